"""A received message while it is in hand, and the deliveries that come from no transport."""

from collections.abc import Callable

import msgspec

from stagewire.pipeline.errors import Panic
from stagewire.pipeline.results import Drop
from stagewire.pipeline.run import Run
from stagewire.runtime.core.records import Work
from stagewire.runtime.inbound.turns import Ticket
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.transports.base import Delivery, Verdict

TAKEN_OVER = Drop("taken_over", stage="turn")
_SUSPECT_AFTER = 2  # crashes with it in hand; one is chance


class Arrival(msgspec.Struct, eq=False):
    delivery: Delivery
    arrived_ns: int = 0  # when, if it was queued
    place: int = 0  # its rank in arrival order
    work: Work | None = None  # what is known of earlier tries
    ticket: Ticket | None = None
    run: Run | None = None  # of the present try

    @property
    def is_suspect(self) -> bool:
        """Whether it may be what kills workers."""
        return self.work is not None and self.work.crashes >= _SUSPECT_AFTER


class HandedIn(Delivery):
    """A packet whose caller waits for the result, and is the one to hear of a panic."""

    panic: Panic | None = None
    kept = False


class Resumed(Delivery):
    """A packet from our own work table."""

    durable = can_retry = waited = True

    def __init__(self, work: Work, table: WorkTable, wake: Callable[[], None]) -> None:
        self.packet = work.packet
        self._work = work
        self._table = table
        self._wake = wake

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        if self._work.saves:  # It has been given a new time, or is a dead letter.
            return
        if verdict is Verdict.RETRY:
            self._table.release(self._work, delay)
            self._wake()
        else:
            self._table.remove_later(self._work)
