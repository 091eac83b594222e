"""What becomes of a received message that did not get through.

the run ended in                     we                        the source hears
Drop                                 count it                  ACK
Drop that a change here could cure   park it, if it must last  ACK
Drop with retry_after                wait, if it is durable    RETRY, or ACK once we keep it
Fail, with attempts left             wait                      RETRY, or ACK once we keep it
Fail, ErrorQueue                     keep a dead letter        DEAD
Fail, ErrorLog or ErrorDrop          give it up                REJECT
Fail, ErrorPanic                     stop                      RETRY
any of these, and no room to keep it                           RETRY, or we hold it in memory
"""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from stagewire.behaviors.strategies import ErrorPanic, ErrorQueue, ErrorRetry, Strategy, last_resort
from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import (
    ConfigError,
    InvalidMessage,
    LedgerError,
    Panic,
    StagewireError,
    Unavailable,
)
from stagewire.pipeline.message import REPLY_HEADER
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.failures import MAX_ERROR, note_failure, panic_of, report
from stagewire.runtime.core.outcomes import Status
from stagewire.runtime.core.records import FROM_THE_TOP, Work
from stagewire.runtime.core.resume_point import resume_point
from stagewire.runtime.inbound.arrival import Arrival, HandedIn, Resumed
from stagewire.runtime.inbound.parking import park
from stagewire.runtime.inbound.redeliveries import Redeliveries
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.outbound.dead_letters import DeadLetters
from stagewire.runtime.transports.base import Verdict

log = logging.getLogger("stagewire")

_NO_ROOM_WAIT = 1.0
_PARKED_WAIT, _DEAD_WAIT = 5.0, 60.0  # where they can be kept nowhere but in their source
_LEAST_WAIT = 0.001  # With less, a message could come back before the clock has moved.


class NotYet(Unavailable):
    """It is not yet due, or an earlier message of its key waits. That is no try."""


class Ruling(NamedTuple):
    status: Status
    verdict: Verdict
    wait: float = 0  # until the next try
    parked: bool = False

    @property
    def kept(self) -> bool:
        """Whether it waits in our own work table."""
        return self.status == "retrying" and self.verdict is Verdict.ACK


_NO_ROOM = Ruling("retrying", Verdict.RETRY, _NO_ROOM_WAIT)


@dataclass
class Verdicts:
    """One behavior's."""

    binding: Binding
    abilities: Ability  # of its transport
    table: WorkTable
    redeliveries: Redeliveries
    dead_letters: DeadLetters
    panic: Callable[[Panic], None]
    on_kept: Callable[[], None]
    on_parked: Callable[[Work], None]
    keep_elsewhere: Callable[[Work], Awaitable[None]] | None  # the dead and parked, with no disk
    marks_all = False  # Its source counts no attempts, so any delivery may be a retry.
    _refused = False  # The last that could not be kept will not be soon.

    async def judge(self, arrival: Arrival, result: Drop | Fail, context: Context) -> Ruling:
        """Decide, and commit what that takes. `arrival.work` then tells of this try too."""
        if isinstance(result, Fail):
            return await self._failed(arrival, result, context)
        delivery, run = arrival.delivery, context._run
        if result.retry_after is not None and delivery.can_retry and not delivery.durable:
            return Ruling("dropped", Verdict.RETRY, result.retry_after)
        waits = result.retry_after is not None and delivery.durable
        lasts = delivery.durable or (run.stores and not is_call(arrival, context))
        if not (waits or (result.curable and lasts)):
            return Ruling("dropped", Verdict.ACK)
        work = self._work(arrival, context)
        work.at_ns, work.stage, work.reason = context.clock.now_ns(), result.stage, result.reason
        work.error = result.detail[:MAX_ERROR]
        if waits:
            if past_handlers := self._past_handlers(result.stage, work):
                work.resume, work.snapshot = past_handlers, b""
            wait = max(_LEAST_WAIT, result.retry_after or 0)
            return await self._postpone(arrival, work, wait, context)
        park(work, result, context)
        if not await self._keep(arrival, work, context):
            return await self._left_unacked(work, _PARKED_WAIT)
        self.on_parked(work)
        return Ruling("dropped", Verdict.ACK, parked=True)

    async def _failed(self, arrival: Arrival, fail: Fail, context: Context) -> Ruling:
        strategy, cause = self._strategy(arrival), fail.cause
        work = self._work(arrival, context)
        if isinstance(cause, NotYet) and cause.retry_after:
            work.saves += 1  # Its row is ours already, and stays as it is.
            return Ruling("retrying", Verdict.ACK, cause.retry_after)
        if isinstance(cause, NotYet):
            if not work.resume:
                work.resume, work.snapshot = resume_point(fail, context)
            work.at_ns = work.at_ns or context.clock.now_ns()
            return await self._postpone(arrival, work, 0, context)
        past_handlers = self._past_handlers(fail.stage, work)
        note_failure(work, fail, context.clock.now_ns())
        work.crashes = work.parked = 0
        if context._run.message is None:  # What we had accepted must not end as it cannot be read.
            strategy = ErrorQueue() if work.number else last_resort(strategy)
        # A caller waits for the answer, and decides for itself whether to ask again.
        if isinstance(strategy, ErrorRetry) and not is_call(arrival, context):
            wait = strategy.delay(cause, work.attempts, context.random)
            if wait is not None:
                if not self._came_further(work, fail):
                    work.resume, work.snapshot = resume_point(fail, context)
                work.resume = work.resume or past_handlers
                return await self._postpone(arrival, work, wait, context)
        work.resume, work.snapshot = past_handlers, b""
        return await self._give_up(arrival, work, fail, strategy, context)

    async def _postpone(
        self, arrival: Arrival, work: Work, wait: float, context: Context
    ) -> Ruling:
        delivery = arrival.delivery
        if delivery.counts_attempts or (context._run.source_keeps and not delivery.final):
            self.marks_all = self.marks_all or not delivery.counts_attempts
            if work.attempts or work.marked or self._past_handlers("", work):
                await self.redeliveries.remember(work)
            return Ruling("retrying", Verdict.RETRY, wait)
        work.due_ns = context.clock.now_ns() + int(wait * 1e9)
        if not await self._keep(arrival, work, context):
            return _NO_ROOM
        self.on_kept()
        return Ruling("retrying", Verdict.ACK, wait)

    async def _give_up(
        self, arrival: Arrival, work: Work, fail: Fail, strategy: Strategy, context: Context
    ) -> Ruling:
        final = last_resort(strategy)
        if isinstance(final, ErrorQueue):
            letter = self.dead_letters.letter(self.binding, work)
            if not await self._keep(arrival, letter, context):
                return await self._left_unacked(work, _DEAD_WAIT)
            work.saves = letter.saves
            await self.dead_letters.announce(self.binding, letter, fail)
            return Ruling("dead_lettered", Verdict.DEAD)
        report(final, work, fail)
        if not isinstance(final, ErrorPanic):
            return Ruling("failed", Verdict.REJECT)
        if isinstance(arrival.delivery, HandedIn):
            arrival.delivery.panic = panic_of(work, fail)
            return Ruling("failed", Verdict.RETRY)
        self.panic(panic_of(work, fail))
        return Ruling("failed", Verdict.RETRY, inf)

    async def _left_unacked(self, work: Work, wait: float) -> Ruling:
        if not self._refused:
            return _NO_ROOM
        if work.marked:  # Else its next delivery would look like the sequel of a crash.
            await self.redeliveries.remember(work)
        return Ruling("retrying", Verdict.RETRY, wait)

    async def _keep(self, arrival: Arrival, work: Work, context: Context) -> bool:
        """Commit the work. With no room, leave it to its source, or wait if it has none."""
        while True:
            try:
                if work.dead and self.keep_elsewhere is not None and arrival.delivery.durable:
                    await self.keep_elsewhere(work)
                else:
                    await self.table.save(work, hold=bool(arrival.ticket and arrival.ticket.keyed))
            except StagewireError as error:
                self._refused = isinstance(error, ConfigError | InvalidMessage)
                level = logging.DEBUG if isinstance(error, LedgerError) else logging.WARNING
                log.log(level, "%s %r cannot be kept yet: %s", work.kind, work.id, error)
                if arrival.delivery.can_retry:
                    work.dead = False
                    return False
                await context.clock.sleep(_NO_ROOM_WAIT)
            else:
                return True

    def _came_further(self, work: Work, fail: Fail) -> bool:
        """Whether an earlier try got past the stage that failed now, as past a `CircuitBreaker`."""
        if (reached := work.resume.removeprefix(FROM_THE_TOP)) in ("", fail.stage):
            return False
        names = [*Pipeline(self.binding.behavior.receive).names, *self.binding.all_handlers()]
        return reached in names and fail.stage in names[: names.index(reached)]

    def _past_handlers(self, failed: str, work: Work) -> str:
        """A `resume` that starts from the top, and yet repeats no handler that has succeeded."""
        later = list(self.binding.all_handlers())[1:]
        names = (failed, work.resume.removeprefix(FROM_THE_TOP))
        return next((FROM_THE_TOP + name for name in names if name in later), "")

    def _strategy(self, arrival: Arrival) -> Strategy:
        delivery, work = arrival.delivery, arrival.work
        if isinstance(delivery, Resumed):  # Only its row can tell what its source was like.
            durable = work is not None and bool(work.stage)
        else:
            durable = delivery.durable and delivery.can_retry
        durable = durable or STREAM in self.abilities
        return self.binding.behavior.strategy(emitting=False, durable=durable)

    def _work(self, arrival: Arrival, context: Context) -> Work:
        message, packet = context._run.message, arrival.delivery.packet
        if arrival.work is None:
            kind = self.binding.behavior.kind
            arrival.work = Work(direction="receive", kind=kind, id=packet.sequence, packet=packet)
        arrival.work.place = arrival.place
        if message is not None:
            arrival.work.id = message.id
        return arrival.work


def is_call(arrival: Arrival, context: Context) -> bool:
    """Whether its caller waits, and it is tried only once. A stream's calls are retried."""
    message, delivery = context._run.message, arrival.delivery
    asks = delivery.packet.reply_to or (message is not None and REPLY_HEADER in message.headers)
    return bool(asks) and not (delivery.durable and delivery.can_retry)
