"""The end of a try: its marks and claims, its outcome, and the word to its source."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any, Protocol

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import NESTED_HEADER, REPLY_HEADER, Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import Run
from stagewire.runtime.core.on_end import abandon, end_claims, run_endings
from stagewire.runtime.core.outcomes import Outcomes, Tally
from stagewire.runtime.core.records import Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.inbound.arrival import TAKEN_OVER, Arrival, HandedIn, Resumed
from stagewire.runtime.inbound.turns import Ticket
from stagewire.runtime.inbound.verdicts import NotYet, Ruling, Verdicts
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Delivery, Verdict

log = logging.getLogger("stagewire")

_ACK = Verdict.ACK
_PUSH_BACK = 1.0


class Asker(Protocol):
    """Tells a sender that waits how its message ended."""

    def reply(
        self, kind: Behavior[Any], request: Message[Any], answer: Any, /
    ) -> Awaitable[None]: ...

    def refuse(
        self, kind: Behavior[Any], request: Message[Any] | Packet, result: Drop | Fail, /
    ) -> Awaitable[None]: ...


@dataclass
class Settling:
    """One behavior's."""

    verdicts: Verdicts
    messages: Messages
    outcomes: Outcomes
    status: Status
    tasks: Tasks
    asker: Asker
    start: Callable[[Arrival], None] = lambda arrival: None  # runs a held message again
    in_hand: set[Arrival] = field(default_factory=set)
    strangers: int = 0  # messages of unknown senders that may be about to be parked

    def __post_init__(self) -> None:
        self._binding = self.verdicts.binding
        self._redeliveries = self.verdicts.redeliveries
        self.ok = Tally(self._binding.behavior.kind, "receive", "ok")

    def load(self, number: int) -> Arrival | None:
        """Claimed work, as a message that arrives."""
        table = self.verdicts.table
        if (work := table.claimed(number)) is None:
            return None
        return Arrival(Resumed(work, table, self.verdicts.on_kept), 0, work.place, work)

    async def recall(self, arrival: Arrival, context: Context) -> Drop | Fail | None:
        """Set `arrival.work`. Returns the result if no stage is to run now."""
        keys, message = context.keys, context._run.message
        if not (keys and message and context._run.wire.signed) or keys.key_of(message.from_id):
            return await self._recall(arrival, context)
        self.strangers += 1
        try:
            stop = await self._recall(arrival, context)
        finally:
            self.strangers -= 1
        if stop is None and keys.key_of(message.from_id):
            # It must get in line behind what is parked, which comes back at once.
            return Drop("unknown_sender", "it was trusted just now", curable=True, stage="parking")
        return stop

    async def _recall(self, arrival: Arrival, context: Context) -> Drop | Fail | None:
        kind, work = self.ok.kind, arrival.work
        first_sight = arrival.ticket is not None and not arrival.ticket.was_held
        if work is None:
            if self._redeliveries.is_ours(kind, arrival.delivery.packet):
                return Drop(
                    "duplicate_id", "it is in our own retries or dead letters", stage="ledger"
                )
            arrival.work = await self._redeliveries.recall(kind, arrival.delivery)
        elif work.marked:
            await self._redeliveries.remember(work, running=True)
        elif first_sight and (early := (work.due_ns - context.clock.now_ns()) / 1e9) > 0.001:
            return Fail(NotYet("it is not yet due", early))
        return None

    def end_at_once(self, arrival: Arrival, result: Continue, run: Run) -> bool:
        """What `end` does for a first success with nothing to wait for. False for any other."""
        headers = run.message.headers if run.message else {}
        if run.endings or run.answer is not None or arrival.work or not arrival.ticket:
            return False
        if (headers and (REPLY_HEADER in headers or NESTED_HEADER in headers)) or run.shared:
            return False
        arrival.ticket.leave()
        if run.record:
            self.messages.mark_handled(run.record)
        if run.claims:
            end_claims(run, result, self.tasks)
        self.outcomes.succeeded(self.ok, result, 0)
        self.in_hand.discard(arrival)
        arrival.delivery.settle(_ACK)
        return True

    async def end(self, arrival: Arrival, result: StageResult, context: Context) -> StageResult:
        run, ticket, work = context._run, arrival.ticket, arrival.work
        try:
            if ticket is not None:
                if run.waits.queued:
                    run.waits.queued.pop(ticket, None)
                if run.endings or type(result) is not Continue:
                    ticket.free_slot()
            if run.endings:
                result = await run_endings(run, result)
            if isinstance(result, Continue):
                if ticket is not None:
                    ticket.leave()
                if run.record:
                    self.messages.mark_handled(run.record)
                    run.record = 0
            for shared in end_claims(run, result, self.tasks) if run.claims else ():
                await shared
            if not isinstance(result, Continue):
                await self._stopped(arrival, result, context)
                return result
        except asyncio.CancelledError:
            self._cut_short(arrival)
            raise
        try:
            request = run.message
            asks = request is not None and REPLY_HEADER in request.headers and self._binding.handles
            if request is not None and (asks or run.answer is not None):
                await self.asker.reply(self._binding.behavior, request, run.answer)
        finally:
            self.outcomes.succeeded(self.ok, result, work.attempts + 1 if work else 0)
            self._settle(arrival, _ACK, 0)
        return result

    def cancelled(self, arrival: Arrival, error: asyncio.CancelledError) -> Fail:
        """The result where only user code meant the cancellation. Any other is raised again."""
        task = asyncio.current_task()
        if task is not None and task.cancelling():
            if self.status.cancelling or isinstance(arrival.delivery, HandedIn):
                self._cut_short(arrival)
                raise error
            task.uncancel()
        return Fail("a stage or the handler was cancelled", stage="cancelled")

    async def let_go(self, arrival: Arrival) -> Drop:
        """Another host has taken over its source, so it is that one's to handle and to count."""
        self._cut_short(arrival, 0)
        if arrival.work is not None and arrival.work.marked:
            await self._redeliveries.remember(arrival.work)
        return TAKEN_OVER

    def overloaded(self, delivery: Delivery) -> None:
        delivery.settle(Verdict.RETRY, _PUSH_BACK)
        if not delivery.durable:
            drop = Drop("overloaded", "over the backlog or backlog_bytes limit", stage="backlog")
            self.outcomes.record(self.ok, "dropped", drop, None)

    async def put_back(self, arrival: Arrival, *, on_disk: bool) -> None:
        """Return an unfinished message to its source, or else keep it for the next start."""
        delivery, run, work = arrival.delivery, arrival.run, arrival.work
        self.in_hand.discard(arrival)
        if delivery.can_retry:
            if not isinstance(delivery, Resumed):  # The stop gives back all claimed work.
                delivery.settle(Verdict.RETRY)
            if work is not None and work.marked:
                await self._redeliveries.remember(work)  # A stop is not this message's doing.
        elif on_disk and await self._kept_for_next_start(arrival):
            delivery.settle(_ACK)
        elif on_disk and run is not None and run.record:
            return  # Its row stays ours, so the next start finds it there.
        elif not delivery.durable:
            drop = Drop("stopped", "the runtime stopped before it was handled", stage="backlog")
            self.outcomes.record(self.ok, "dropped", drop, run.message if run else None)
        if run is not None and run.record:
            self.messages.release(run.record)

    async def _stopped(self, arrival: Arrival, result: Drop | Fail, context: Context) -> None:
        run, delivery, ticket = context._run, arrival.delivery, arrival.ticket
        attempt = arrival.work.attempts + 1 if arrival.work else 1
        stranger = isinstance(result, Drop) and result.reason == "unknown_sender"
        self.strangers += stranger
        try:
            ruling = await self.verdicts.judge(arrival, result, context)
        finally:
            self.strangers -= stranger
        # After a panic the row stays ours, so that the next start takes it up.
        if run.record and (delivery.can_retry or ruling[:2] != ("failed", Verdict.RETRY)):
            self.messages.release(run.record)
            run.record = 0
        not_yet = isinstance(result, Fail) and isinstance(result.error, NotYet)
        if not not_yet:
            status, parked = ruling.status, ruling.parked
            self.outcomes.record(self.ok, status, result, run.message, attempt, parked=parked)
        if ruling.status != "retrying" and self._binding.handles:
            await self.asker.refuse(self._binding.behavior, run.message or delivery.packet, result)
        if isinstance(delivery, HandedIn):
            delivery.kept = ruling.kept
        if ticket is None or not (
            (ticket.keyed or not_yet) and self._hold(arrival, ticket, ruling)
        ):
            if ticket is not None:
                ticket.leave()
            self._settle(arrival, ruling.verdict, ruling.wait if ruling.wait < inf else _PUSH_BACK)

    def _hold(self, arrival: Arrival, ticket: Ticket, ruling: Ruling) -> bool:
        """Keep its place in its key's line, if it is to be tried again."""
        delivery, work = arrival.delivery, arrival.work
        if delivery.exclusive and not delivery.is_current():
            return False
        if ruling.kept and work is not None:
            number = work.number  # Only that stays in memory.
            ticket.hold(ruling.wait, lambda: self._resume(number, ticket))
            self._settle(arrival, _ACK, 0)
        elif ruling.verdict is Verdict.RETRY and (delivery.durable or ruling.wait == inf):
            delivery.set_aside()
            arrival.run = arrival.run if arrival.run and arrival.run.record else None
            ticket.hold(ruling.wait, lambda: self.start(arrival))
        else:
            return False
        return True

    def _resume(self, number: int, ticket: Ticket) -> None:
        if (arrival := self.load(number)) is None:
            asyncio.get_running_loop().call_soon(ticket.leave)
        else:
            arrival.ticket = ticket
            self.start(arrival)

    def _settle(self, arrival: Arrival, verdict: Verdict, delay: float) -> None:
        self.in_hand.discard(arrival)
        arrival.delivery.settle(verdict, delay)
        if (work := arrival.work) is not None and work.marked and verdict is not Verdict.RETRY:
            self.tasks.spawn(self._redeliveries.forget(work))

    def _cut_short(self, arrival: Arrival, delay: float = _PUSH_BACK) -> None:
        if arrival.ticket is not None:
            arrival.ticket.leave()
        if (run := arrival.run) is not None:
            run.waits.queued.pop(arrival.ticket, None)
            abandon(run, self.tasks)
        if not self.status.cancelling:  # Else the stop puts it back.
            if run is not None and run.record:
                self.messages.release(run.record)
            self._settle(arrival, Verdict.RETRY, delay)

    async def _kept_for_next_start(self, arrival: Arrival) -> bool:
        packet, run = arrival.delivery.packet, arrival.run
        if packet.reply_to:  # Its caller will have given up by the next start.
            return False
        # Without an ID of its own, two messages with the same bytes would be kept as one.
        message_id = run.message.id if run and run.message else f"{arrival.place:024x}"
        work = Work(direction="receive", kind=self.ok.kind, id=message_id, packet=packet)
        work.at_ns, work.place = arrival.arrived_ns, arrival.place
        try:
            await self.verdicts.table.save(work)
        except StagewireError as error:
            log.warning("%s: a message in hand cannot be kept: %s", work.kind, error)
            return False
        return True
