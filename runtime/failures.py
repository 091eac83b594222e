"""What becomes of a received message that did not get through.

the run ended in                     we                        the source hears
Continue, or Drop                    count it                  ACK
Drop with retry_after                wait, if it is durable    RETRY, or ACK once we keep it
Fail, with attempts left             wait                      RETRY, or ACK once we keep it
Fail, ErrorQueue                     keep a dead letter        DEAD
Fail, ErrorLog or ErrorDrop          give it up                REJECT
Fail, ErrorPanic                     stop                      RETRY
any of these, and no room to keep it                           RETRY, or we hold it in memory
"""

import dataclasses
import logging
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.strategies import (
    ErrorLog,
    ErrorPanic,
    ErrorQueue,
    ErrorRetry,
    FinalStrategy,
    last_resort,
)
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import raised
from stagewire.pipeline.errors import (
    InvalidMessage,
    KeptForRetry,
    LedgerError,
    Panic,
    StagewireError,
    Unavailable,
    describe,
)
from stagewire.pipeline.message import REPLY_HEADER, Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.outcomes import Status
from stagewire.runtime.progress import progress_of
from stagewire.runtime.transports.base import Delivery, Verdict

if TYPE_CHECKING:
    from stagewire.runtime.node import Node
    from stagewire.runtime.receiver import Receiver

log = logging.getLogger("stagewire")

_NO_ROOM_WAIT = 1.0
_MAX_ERROR = 2_000


class HandedIn(Delivery):
    """A packet whose caller waits for the result, and is the one to hear of a panic."""

    panic: Panic | None = None
    kept = False


class Failures:
    def __init__(self, node: "Node") -> None:
        self._node = node

    async def unreadable(
        self, receiver: "Receiver", delivery: Delivery, error: Exception, prior: Work | None
    ) -> Drop | Fail:
        """Bytes that are no message are dropped, unless we had accepted them before."""
        accepted = prior is not None and prior.number > 0
        if isinstance(error, InvalidMessage) and not accepted:
            drop = Drop(error.reason, error.detail, stage="decode")
            self._node.outcomes.record(receiver.ok, "dropped", drop, None)
            if receiver.answers:
                await self._node.calls.refuse_unreadable(receiver.behavior, delivery.packet, drop)
            delivery.settle(Verdict.ACK)
            return drop
        fail = raised("decode", error, None)
        kind, packet = receiver.behavior.kind, delivery.packet
        work = prior or Work(direction="receive", kind=kind, id=packet.sequence, packet=packet)
        note_failure(work, fail, self._node.settings.clock.now_ns())
        strategy = ErrorQueue() if accepted else last_resort(receiver.strategy)
        status, verdict = await self._give_up(receiver, delivery, work, fail, strategy)
        self._node.outcomes.record(receiver.ok, status, fail, None, work.attempts)
        delivery.settle(verdict, _NO_ROOM_WAIT)
        return fail

    async def stopped(
        self,
        receiver: "Receiver",
        delivery: Delivery,
        result: Drop | Fail,
        message: Message[Any],
        context: Context,
        prior: Work | None,
    ) -> None:
        node = self._node
        status: Status = "dropped"
        verdict, delay, attempt = Verdict.ACK, None, prior.attempts + 1 if prior else 1
        if isinstance(result, Fail) or (result.retry_after is not None and delivery.durable):
            kind, packet = receiver.behavior.kind, delivery.packet
            work = prior or Work(direction="receive", kind=kind, id=message.id, packet=packet)
            work.id = message.id
            if isinstance(result, Drop):
                work.stage, work.reason, work.error = result.stage, result.reason, result.detail
                delay = result.retry_after
            else:
                note_failure(work, result, context.clock.now_ns())
                work.resume, work.snapshot = progress_of(result, message, context)
                # A caller waits for the answer, and decides for itself whether to ask again.
                is_call = REPLY_HEADER in message.headers and not delivery.waited
                if isinstance(receiver.strategy, ErrorRetry) and not is_call:
                    delay = receiver.strategy.delay(result.cause, work.attempts, context.random)
            if delay is not None:
                status, verdict = "retrying", await self._postpone(delivery, work, delay)
            elif isinstance(result, Fail):
                final = last_resort(receiver.strategy)
                status, verdict = await self._give_up(receiver, delivery, work, result, final)
        elif result.retry_after is not None and delivery.can_retry:
            verdict = Verdict.RETRY
        # After a panic the row stays ours, so that the next start takes it up.
        left_for_next_start = status == "failed" and verdict is Verdict.RETRY
        if context.record and (delivery.can_retry or not left_for_next_start):
            node.ledger.messages.release(context.record)
        node.outcomes.record(receiver.ok, status, result, message, attempt)
        if status != "retrying" and receiver.answers:
            await node.calls.refuse(receiver.behavior, message, result)
        delivery.settle(verdict, _NO_ROOM_WAIT if delay is None else delay)

    async def _postpone(self, delivery: Delivery, work: Work, delay: float) -> Verdict:
        if delivery.counts_attempts:
            await self._node.redeliveries.remember(delivery, work)
            return Verdict.RETRY
        work.due_ns = self._node.settings.clock.now_ns() + int(delay * 1e9)
        work.crashes = 0
        if not await self._keep(delivery, work):
            return Verdict.RETRY
        if isinstance(delivery, HandedIn):
            delivery.kept = True
        self._node.retries.wake()
        return Verdict.ACK

    async def _give_up(
        self,
        receiver: "Receiver",
        delivery: Delivery,
        work: Work,
        fail: Fail,
        strategy: FinalStrategy,
    ) -> tuple[Status, Verdict]:
        if isinstance(strategy, ErrorQueue):
            work.dead, work.resume, work.snapshot = True, "", b""
            work.packet = receiver.behavior.wire.redact(work.packet)
            if not await self._keep(delivery, work):
                return "retrying", Verdict.RETRY
            await self._node.dead_letters.announce(receiver.binding, strategy, work, fail)
            return "dead_lettered", Verdict.DEAD
        report(strategy, work, fail)
        if isinstance(strategy, ErrorPanic):
            if isinstance(delivery, HandedIn):
                delivery.panic = panic_of(work, fail)
            else:
                self._node.panic(panic_of(work, fail))
            return "failed", Verdict.RETRY
        return "failed", Verdict.REJECT

    async def _keep(self, delivery: Delivery, work: Work) -> bool:
        """Commit the work. With no room, leave it to its source, or wait if it has none."""
        while True:
            try:
                await self._node.ledger.work.save(work)
            except StagewireError as error:
                level = logging.DEBUG if isinstance(error, LedgerError) else logging.WARNING
                log.log(level, "%s %s cannot be kept yet: %s", work.kind, work.id, error)
                if delivery.can_retry:
                    return False
                await self._node.settings.clock.sleep(_NO_ROOM_WAIT)
            else:
                return True


def note_failure(work: Work, fail: Fail, now_ns: int) -> None:
    work.at_ns, work.stage, work.reason = now_ns, fail.stage, fail.reason
    work.error = describe(fail.cause)[:_MAX_ERROR]
    work.attempts += not isinstance(fail.cause, Unavailable)


def kept(fail: Fail) -> Fail:
    """The `Fail` that tells an emit's caller that we will try again."""
    error = KeptForRetry(f"{describe(fail.cause)}; it is kept for retry, so do not emit it again")
    error.__cause__ = fail.error if isinstance(fail.error, Exception) else None
    return dataclasses.replace(fail, error=error)


def report(strategy: FinalStrategy, work: Work, fail: Fail) -> None:
    """Log a failure that ends here, if the strategy says so."""
    if isinstance(strategy, ErrorLog | ErrorQueue):
        what = (work.kind, work.id, work.direction, work.stage, work.error)
        log.warning("%s %r: %s failed at %s: %s", *what, exc_info=fail.users_error)


def panic_of(work: Work, fail: Fail) -> Panic:
    panic = Panic(f"{work.kind} {work.id!r} failed at {work.stage}: {work.error}")
    panic.__cause__ = fail.cause if isinstance(fail.cause, Exception) else None
    return panic
