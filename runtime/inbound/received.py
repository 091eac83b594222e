"""A received message while it is in hand."""

from collections.abc import Sequence
from typing import Any

from stagewire.pipeline.clock import Timer
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import Panic
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail, StageResult
from stagewire.pipeline.run import Run
from stagewire.runtime.delivery.job import FIRST_TRY, Job
from stagewire.runtime.delivery.lines import READY, Lines
from stagewire.runtime.ledger.messages import Row
from stagewire.runtime.support.fibers import Fiber
from stagewire.runtime.support.threads import Call
from stagewire.runtime.transports.base import Delivery

TAKEN_BACK = Drop("taken_over", stage="turn")


class Received(Job, kw_only=True):
    kind: str
    delivery: Delivery
    lines: Lines
    arrived_ns: int = 0  # when, if it was queued
    is_noted: bool = False  # its stream keeps it, and the shared notes have its progress
    recorded: tuple[str, ...] = ()  # the groups of emits that its handlers have recorded
    was_recalled: bool = False  # it has been tried before, and `progress` says all we know
    rewind: str = ""  # names the rewind that has brought it again, past dedupe
    made_up_id: str = ""  # if its wire format gave it none
    timer: Timer | None = None  # while it rests

    # Of the present try.
    fiber: Fiber | None = None
    run: Run | None = None
    steps: Sequence[Step] = ()
    stage: str = ""  # the last handler that was called
    traced: tuple[str, ...] = ()  # the steps that have left a trace
    turn: Later[None] | None = None
    is_awaited: bool = False  # by its sender, who may want a reply
    is_taken_back: bool = False
    call: Call | None = None  # on a thread
    batch: Sequence[Message[Any]] = ()  # those for which it has called a batch handler
    failed_emit: Fail | None = None  # It cannot be kept, so the message must be tried again.
    batch_rewinds: Sequence[str] = ()  # the `rewind` of each of those
    answer: Any = None  # what the handler returned
    is_answer: bool = False  # a call was waiting for it, so no handler gets it
    is_committing: bool = False  # its last handler's emits are on their way to the ledger

    record: int = 0  # its row in the ledger
    row: Row | None = None  # the same, while that waits for the transaction at its end
    stores_late: bool = False

    @property
    def queues(self) -> bool:
        """Whether a rate limit may give it a time to come back, and has not yet."""
        is_first = self.progress is FIRST_TRY and self.delivery.attempt <= 1
        return is_first and self.delivery.durable

    @property
    def waits_for_turn(self) -> bool:
        return self.state is READY

    def step_aside(self, for_another_process: bool) -> None:
        """It is about to wait for a copy, which may stand behind it. A key has only one owner."""
        if not (for_another_process and self.key):
            self.lines.step_aside(self)

    def go_ahead(self) -> None:
        """Need no turn, as a handler that has one is waiting for this message."""
        was = self.state
        self.lines.leave(self)
        self.key, self.ahead, self.stalls, self.state = None, True, False, was
        if was is READY and self.turn is not None:
            self.lines.overbook(self)
            self.turn.resolve(None)


class HandedIn(Delivery):
    """A packet whose caller waits for the result of its first try, and hears of a panic."""

    result: Later[StageResult | Panic]
