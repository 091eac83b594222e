"""What follows an emit's `Fail`: a retry, the outbox, a dead letter, or just its result."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stagewire.behaviors.strategies import ErrorPanic, ErrorQueue, ErrorRetry, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import (
    InvalidMessage,
    StagewireError,
    Unavailable,
    Unreachable,
    contained,
)
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Fail
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.failures import kept, note_failure, panic_of, report
from stagewire.runtime.core.outcomes import Outcomes, Status, Tally
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.outbound.dead_letters import DeadLetters
from stagewire.runtime.outbound.outbox import Outbox


@dataclass
class Failures:
    """One behavior's."""

    binding: Binding
    durable: bool  # whether its transport is a stream
    table: WorkTable
    outbox: Outbox
    dead_letters: DeadLetters
    outcomes: Outcomes
    on_kept: Callable[[], None]

    def __post_init__(self) -> None:
        behavior = self.binding.behavior
        self.ok = Tally(behavior.kind, "emit", "ok")
        self.strategy = behavior.strategy(emitting=True, durable=self.durable)

    async def follow(
        self, fail: Fail, message: Message[Any], context: Context, prior: Work | None, keep: bool
    ) -> Fail:
        """Apply the strategy and count the outcome. Without `keep`, nothing is written down."""
        unattended, cause = context._run.unattended, fail.cause
        strategy = self.binding.behavior.strategy(emitting=True, durable=self.durable or unattended)
        work = prior or Work(direction="emit", kind=message.kind, id=message.id, packet=Packet(b""))
        note_failure(work, fail, context.clock.now_ns())
        status: Status = "failed"
        wait = None
        if isinstance(strategy, ErrorRetry):
            wait = strategy.delay(cause, work.attempts, context.random)
        elif unattended and isinstance(cause, Unavailable):  # It was accepted, so it must wait.
            wait = cause.retry_after
        final = last_resort(strategy)
        # A caller who is told of a fault in its own message can mend it. We cannot.
        keep = keep and (unattended or not isinstance(cause, InvalidMessage))
        try:
            if keep and wait is not None:
                await self._postpone(work, message, fail, wait, context)
                status = "retrying"
            elif keep and isinstance(final, ErrorQueue):
                await self.bury(pack(work, fail.stage, message, context), fail)
                status = "dead_lettered"
        except StagewireError as error:
            if prior is not None and not isinstance(error, InvalidMessage):
                raise
            if unattended:  # Its row stays marked as unsent, for the next start to send.
                context._run.record = 0
            fail = dataclasses.replace(fail, error=error)
        if not (status == "retrying" and prior is not None and isinstance(cause, Unavailable)):
            self.outcomes.record(self.ok, status, fail, message, max(1, work.attempts))
        if status == "failed":
            report(final, work, fail)
            if isinstance(final, ErrorPanic):
                raise panic_of(work, fail)
        return kept(fail) if status == "retrying" else fail

    async def bury(self, work: Work, fail: Fail) -> None:
        await self.table.save(letter := self.dead_letters.letter(self.binding, work))
        work.saves = letter.saves
        await self.dead_letters.announce(self.binding, letter, fail)

    async def _postpone(
        self, work: Work, message: Message[Any], fail: Fail, wait: float, context: Context
    ) -> None:
        resumed_at = work.resume
        pack(work, fail.stage, message, context)
        via, due_ns = self.binding.behavior.transport, context.clock.now_ns() + int(wait * 1e9)
        work.due_ns = due_ns + (due_ns == work.due_ns)  # A new time is the sign that it stays.
        if work.line:
            if work.resume != resumed_at or not isinstance(fail.cause, Unavailable):
                await self.outbox.store.save(work)
            return
        line, run = "", context._run
        if via is not None:
            to = fail.message.to_id if fail.message else ""
            line = self.outbox.line_to_join(via.route, to, run, isinstance(fail.cause, Unreachable))
        if line:
            await self.outbox.keep(work, line)
        else:
            await self.table.save(work)
            self.on_kept()


def pack(work: Work, stage: str, message: Message[Any], context: Context) -> Work:
    """Write the message down as that stage gets it. Raises `InvalidMessage`."""
    run = context._run
    try:
        if not (message.body and message.id):
            message = run.wire.identify(message, context)
        packet = run.received or run.wire.encode(message)
    except StagewireError:
        raise
    except BaseException as error:
        raise InvalidMessage("invalid_payload", repr(contained(error))) from error
    work.id, work.resume = message.id, work.resume if stage in run.passed else stage
    work.packet = Packet(packet.data, message.subject, packet.headers, message.reply_to)
    return work
