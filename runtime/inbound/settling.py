"""The end of a try: carrying out what `decide` says, counting it, and telling the source."""

import logging
from collections.abc import Awaitable, Callable
from copy import copy
from dataclasses import dataclass, field
from math import inf
from typing import Any, Protocol

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import BY_DEFAULT, ErrorLog, ErrorQueue, Strategy, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import HeldBack, LedgerError, Panic, StagewireError, Unavailable
from stagewire.pipeline.message import REPLY_HEADER, Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult, retried
from stagewire.pipeline.run import Run
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.failures import (
    MAX_ERROR,
    let_go_of,
    note_failure,
    panic_of,
    report,
)
from stagewire.runtime.core.on_end import abandon, end_claims, run_endings
from stagewire.runtime.core.outcomes import Outcomes, Tally
from stagewire.runtime.core.records import WHEN_ITS_TURN_COMES, Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.delivery.decide import NO_ROOM_WAIT, Decision, End, Keep, decide, judge
from stagewire.runtime.delivery.job import FIRST_TRY, Origin, Verdict
from stagewire.runtime.delivery.lane import Lane
from stagewire.runtime.delivery.lines import RESTING, SAVING
from stagewire.runtime.delivery.steps import joined, passed_before
from stagewire.runtime.inbound.parking import park
from stagewire.runtime.inbound.plans import Plans
from stagewire.runtime.inbound.received import HandedIn, Received
from stagewire.runtime.inbound.redeliveries import Redeliveries
from stagewire.runtime.inbound.replayed import refusal
from stagewire.runtime.ledger.allowance import Allowance
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.outbound.group_records import GroupRecords
from stagewire.runtime.outbound.notices import Notices
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

_ACK, _STREAM = Verdict.ACK, Origin.STREAM
_PUSH_BACK = 1.0
_INTERRUPTIONS = {
    End.STOPPED: Drop("stopped", "the runtime stopped before it was handled", stage="backlog"),
    End.OVERLOADED: Drop("overloaded", "over the backlog or backlog_bytes limit", stage="backlog"),
    End.TAKEN_BACK: Drop("taken_over", stage="turn"),
}


class Asker(Protocol):
    """Tells a sender that waits how its message ended."""

    def reply(
        self, kind: Behavior[Any], request: Message[Any], answer: Any, /
    ) -> Awaitable[None]: ...

    def refuse(
        self, kind: Behavior[Any], request: Message[Any] | Packet, result: Drop | Fail, /
    ) -> Awaitable[None]: ...


class Store(Protocol):
    """Where messages wait that are no longer in hand: our ledger, or a stream of our own."""

    def lasts(self, job: Received, keep: Keep) -> bool:
        """Whether what we would keep of it there outlasts this process."""

    def holder(self, job: Received) -> str:
        """Whether an earlier message of its key is "dead" or "waiting". Else empty."""

    async def keep(self, job: Received, work: Work, keep: Keep) -> bool:
        """Raises if it is not safe. False if it was to wait behind others, and need not."""

    def finish(self, job: Received, keep: Keep, work: Work | None) -> Awaitable[None] | None:
        """It came from a store, and is now as `keep` says. Let go what waited behind it."""


@dataclass
class Settling:
    """Ends each try at one behavior's messages, and tells their source."""

    binding: Binding
    template: Context
    is_streamed: bool  # by its transport's abilities
    store: Store
    messages: Messages
    allowance: Allowance
    has_disk: bool
    redeliveries: Redeliveries
    records: GroupRecords
    notices: Notices
    outcomes: Outcomes
    status: Status
    tasks: Tasks
    fibers: FiberGroup
    asker: Asker
    on_parked: Callable[[Work], None]
    in_hand: dict[int, Received] = field(default_factory=dict)  # by the `id` of the delivery
    parking: int = 0  # messages on their way to being parked
    lane: Lane = field(init=False)
    plans: Plans = field(init=False)

    def __post_init__(self) -> None:
        self.ok = Tally(self.binding.behavior.kind, "receive", "ok")
        via = self.binding.behavior.transport
        self._parks = self.has_disk or self.template._run.stores
        self._counted = bool(via and getattr(via.route.options, "max_deliver", None))
        self._remembers = self.ok.kind in self.messages.ids.remembered_kinds

    def ends_at_once(self, job: Received, result: Continue, run: Run) -> bool:
        """What `end` does for a success with nothing to wait for. False for any other."""
        if run.endings or job.row or job.work or job.answer is not None or job.is_awaited:
            return False
        if run.claims or job.record:
            if run.shared == "nats":  # A claim in the ledger ends with no wait.
                return False
            self._note_handled(job, result, run)
        self.outcomes.succeeded(self.ok, result, 0 if job.progress is FIRST_TRY else _attempt(job))
        self._settle(job, _ACK, 0, result)
        return True

    async def end(self, job: Received, result: StageResult, context: Context) -> None:
        run = context._run
        run.waits.queued.pop(job, None)
        if job.state < RESTING:
            self.lane.lines.free_slot(job)
        if run.endings:
            result = await run_endings(run, result)
        if isinstance(result, Continue):
            return await self._succeeded(job, result, run)
        for shared in end_claims(run, result, self.tasks):
            await shared
        if job.is_taken_back:
            return await self._interrupted(job, End.TAKEN_BACK)
        await self._stopped(job, result, context)
        return let_go_of(result) if isinstance(result, Fail) else None

    def interrupt(self, job: Received, end: End) -> Awaitable[None]:
        """Give up a message that is unfinished, through no fault of its own."""
        return self.fibers.run(self._interrupted(job, end))

    async def _interrupted(self, job: Received, end: End) -> None:
        if job.timer is not None:
            job.timer.cancel()
        self._note_progress(job, job.stage, end)
        await self._carry_out(job, end, 0, _INTERRUPTIONS[end], None)

    def overloaded(self, job: Received) -> None:
        decision = decide(End.OVERLOADED, job.keeper)
        if decision.status:
            self.outcomes.record(self.ok, decision.status, _INTERRUPTIONS[End.OVERLOADED], None)
        job.delivery.settle(decision.verdict or Verdict.RETRY, _PUSH_BACK)

    def cancelled(self, job: Received, run: Run) -> None:
        """Its try was cut short: by a stop, which will put it back, or by its caller."""
        run.waits.queued.pop(job, None)
        abandon(run, self.tasks)
        if not self.status.cancelling:
            self.lane.lines.leave(job)
            self.interrupt(job, End.TAKEN_BACK)

    async def _succeeded(self, job: Received, result: Continue, run: Run) -> None:
        if not job.work:  # Else the next of its key must not see its row.
            self.lane.lines.leave(job)
        job.is_committing = True
        while job.row is not None:
            try:
                await self.messages.commit_together(0, [job.row]).parked()
                job.row = None
            except StagewireError:  # The writer has logged it.
                await self.template.clock.sleep(NO_ROOM_WAIT)
        for shared in self._note_handled(job, result, run):
            await shared
        if job.work and (letting_go := self.store.finish(job, Keep.NOWHERE, None)):
            await letting_go
        self.lane.lines.leave(job)
        try:
            request = run.message
            asks = request is not None and REPLY_HEADER in request.headers and self.binding.handles
            if request is not None and (asks or job.answer is not None):
                await self.asker.reply(self.binding.behavior, request, job.answer)
        finally:
            self.outcomes.succeeded(self.ok, result, _attempt(job))
            self._settle(job, _ACK, 0, result)

    def _note_handled(self, job: Received, result: Continue, run: Run) -> list[Awaitable[object]]:
        if job.record:
            self.messages.mark_handled(job.record)
            job.record = 0
        if not run.claims:
            return []
        if self._remembers and (message := run.message):
            self.messages.ids.note_handled(message, run)
        return end_claims(run, result, self.tasks)

    async def _stopped(self, job: Received, result: Drop | Fail, context: Context) -> None:
        behavior, progress = self.binding.behavior, job.progress
        durable = self.is_streamed or job.origin in (_STREAM, Origin.SESSION)
        strategy = behavior.strategy(emitting=False, durable=durable)
        if isinstance(result, Drop) and job.work and job.work.replayed:
            if refused := refusal(result, job.work, self.binding, job.steps):
                result, strategy = refused, ErrorQueue()
        elif context._run.message is None:
            # What we had accepted must not end because it cannot be read.
            strategy = ErrorQueue() if job.work else last_resort(strategy)
        elif strategy is BY_DEFAULT and isinstance(result, Fail) and not job.work:
            is_told = job.keeper in (Origin.CALLER, Origin.SENDER)
            waits = isinstance(result.cause, HeldBack)
            if is_told or not (waits or self.allowance.take(job.size)):
                strategy = ErrorLog()

        counts = isinstance(result, Fail) and not isinstance(result.cause, Unavailable)
        attempts, attempt = progress.attempts + counts, progress.next_try
        end, wait = judge(result, job.keeper, attempts, strategy, context.random)
        if not (isinstance(result, Fail) and isinstance(result.cause, HeldBack)):
            others = attempt - attempts
            job.progress = progress.replace(attempts=attempts, other_tries=others, crashes=0)
        self._note_progress(job, result.stage, end)
        self.parking += end is End.CURABLE
        try:
            await self._carry_out(job, end, wait, result, strategy, attempt)
        finally:
            self.parking -= end is End.CURABLE

    def _note_progress(self, job: Received, stopped_at: str, end: End) -> None:
        """Add the steps that its next try may skip."""
        plans, passed = self.plans, job.progress.passed
        ran = passed_before(job.steps, stopped_at) or passed_before(job.steps, job.stage)
        new = [name for name in ran if name not in job.traced]
        # A drop makes stages give back what they took.
        if end in (End.POSTPONED, End.CURABLE) or not plans.sees_traces:
            new = [name for name in new if name in plans.handlers]
        passed = joined(passed, new)
        if end in (End.CURABLE, End.DEAD):  # By its replay, any stage may have been mended.
            passed = tuple(name for name in passed if name in plans.handlers | plans.rate_limits)
        if passed != job.progress.passed:
            job.progress = job.progress.replace(passed=passed)

    async def _carry_out(
        self,
        job: Received,
        end: End,
        wait: float,
        result: Drop | Fail,
        strategy: Strategy | None,
        attempt: int = 1,
    ) -> None:
        delivery, message = job.delivery, job.run.message if job.run else None
        work = self._work(job, result, message)
        decision = await self._keep(job, end, wait, work, result)
        self._release_row(job, keep_claim=decision.keep is Keep.LINE and end is End.PANIC)

        told: StageResult | Panic = result
        if isinstance(result, Fail) and strategy is not None:
            if decision.status == "failed":
                report(last_resort(strategy), work, result)
            if end is End.PANIC and isinstance(delivery, HandedIn):
                told = panic_of(work, result)
            elif end is End.PANIC:
                self.status.panic(panic_of(work, result))
            elif self.binding.behavior.local and decision.keep in (Keep.LEDGER, Keep.BEHIND):
                told = retried(result, lasting=self.has_disk)
        if decision.status is not None:
            parked = decision.keep is Keep.PARKING
            self.outcomes.record(self.ok, decision.status, result, message, attempt, parked=parked)
        if decision.status not in (None, "retrying") and strategy and self.binding.handles:
            await self.asker.refuse(self.binding.behavior, message or delivery.packet, result)

        if decision.verdict is not None:
            self._settle(job, decision.verdict, decision.wait, told)
        else:
            _tell(job, told)
            self._rest(job, decision.wait)

    async def _keep(
        self, job: Received, end: End, wait: float, work: Work, result: Drop | Fail
    ) -> Decision:
        """Put the message where it is to wait. Where there is no room, decide again."""
        clock, lines = self.template.clock, self.lane.lines
        keeper = (
            Origin.CALLER if end is End.PANIC and isinstance(job.delivery, HandedIn) else job.keeper
        )
        facts = {"keyed": bool(job.key), "counted": self._counted, "parks": self._parks}
        decision = decide(end, keeper, wait, **facts)
        if not self.store.lasts(job, decision.keep):
            decision = decide(end, keeper, wait, **facts, lasting=False)

        while decision.keep not in (Keep.NOWHERE, Keep.LINE, Keep.SOURCE):
            lines.stall(job, SAVING)
            try:
                if await self._write(job, work, result, decision):
                    return decision
                decision = decide(End.BEHIND, keeper)
            except StagewireError as error:
                level = logging.DEBUG if isinstance(error, LedgerError) else logging.WARNING
                log.log(level, "%s %r cannot be kept yet: %s", work.kind, work.id, error)
                if end is End.STOPPED:
                    job.record = 0  # A stored row stays ours, so the next start finds it there.
                    return decide(end, keeper, lasting=False)._replace(keep=Keep.NOWHERE)
                if keeper in (_STREAM, Origin.SENDER, Origin.CALLER):
                    decision = decide(End.NO_ROOM, keeper, NO_ROOM_WAIT, **facts)
                else:
                    await clock.sleep(NO_ROOM_WAIT)  # Its try need not be run again for that.

        if decision.keep is Keep.NOWHERE:
            if job.work and (letting_go := self.store.finish(job, decision.keep, None)):
                await letting_go
            return decision
        lines.stall(job, RESTING)
        if keeper is _STREAM and job.progress is not FIRST_TRY and end is not End.BEHIND:
            if 0 < decision.wait < inf:
                due_ns = clock.now_ns() + int(decision.wait * 1e9)
                job.progress = job.progress.replace(due_ns=due_ns, wait=decision.wait)
            # A short wait for a rate limit is not worth a write.
            if end is not End.POSTPONED or decision.keep is Keep.SOURCE or job.is_noted:
                await self.redeliveries.note(job)
        return decision

    async def _write(
        self, job: Received, work: Work, result: Drop | Fail, decision: Decision
    ) -> bool:
        keep = decision.keep
        if keep is Keep.PARKING and isinstance(result, Drop):
            park(work, result, self.template, job.run.message if job.run else None)
        elif keep is Keep.DEAD_LETTERS:
            work = self.notices.letter(self.binding, work)
        elif keep is Keep.BEHIND:
            work.due_ns, work.stage, work.reason, work.error = WHEN_ITS_TURN_COMES, "", "", ""
        elif decision.status is not None:
            work.due_ns = work.at_ns + int(decision.wait * 1e9)
        if not await self.store.keep(job, work, keep):
            return False
        if job.work and (letting_go := self.store.finish(job, keep, work)):
            await letting_go
        if keep is Keep.PARKING:
            self.on_parked(work)
        elif keep is Keep.DEAD_LETTERS and isinstance(result, Fail):
            await self.notices.announce(self.binding, work, result)
        return True

    def _work(self, job: Received, result: Drop | Fail, message: Message[Any] | None) -> Work:
        """The message as it is to be kept. An interruption leaves what was noted before."""
        packet, now_ns = job.delivery.packet, self.template.clock.now_ns()
        # Without an ID of its own, two messages with the same bytes would be kept as one.
        unnamed = packet.sequence or f"{job.place:024x}"
        work = Work(direction="receive", kind=job.kind, id=unnamed, packet=packet, at_ns=now_ns)
        if job.work is not None:
            work = copy(job.work)
        work.id, work.place, work.origin = (
            message.id if message else work.id,
            job.place,
            job.origin.value,
        )
        if message is not None or not job.work:
            work.key = (job.key or "") if message else None
        job.progress.write_to(work)
        if result is _INTERRUPTIONS[End.STOPPED] or result is _INTERRUPTIONS[End.TAKEN_BACK]:
            return work
        if isinstance(result, Fail):
            note_failure(work, result, now_ns)
            work.parked = 0
        else:
            work.at_ns, work.stage, work.reason = now_ns, result.stage, result.reason
            work.error = result.detail[:MAX_ERROR]
        return work

    def _release_row(self, job: Received, *, keep_claim: bool) -> None:
        if job.row is not None:
            self.messages.add_unhandled(job.row)
        elif job.record and not keep_claim:  # After a panic, the next start takes it up.
            self.messages.release(job.record)
        job.row, job.record = None, job.record if keep_claim else 0

    def _rest(self, job: Received, wait: float) -> None:
        job.run = job.fiber = job.answer = job.failed_emit = None
        job.traced, job.stage, job.batch, job.ahead, job.is_committing = (), "", (), False, False
        if wait <= 0:
            self.lane.lines.due(job)
        elif wait < inf:
            job.timer = self.template.clock.call_later(wait, lambda: self.lane.lines.due(job))
        job.delivery.set_aside()

    def _settle(
        self, job: Received, verdict: Verdict, delay: float, told: StageResult | Panic
    ) -> None:
        delivery = job.delivery
        self.in_hand.pop(id(delivery), None)
        self.lane.finish(job)
        job.run = job.fiber = None  # Else they and the job would keep each other alive.
        if (job.is_noted or job.recorded) and verdict is not Verdict.RETRY:
            self.tasks.finish(self._forget(job, handled=isinstance(told, Continue)))
        delivery.settle(verdict, delay)
        if type(delivery) is HandedIn:
            _tell(job, told)

    async def _forget(self, job: Received, *, handled: bool) -> None:
        """A dead letter's replay needs its groups, and so does a delivery after a lost ack."""
        if job.is_noted:
            await self.redeliveries.forget(job)
        if job.recorded and handled and await job.delivery.is_settled():
            for cause in set(job.recorded):
                await self.records.forget(cause, on_broker=job.origin is _STREAM)


def _attempt(job: Received) -> int:
    """0 stands for a first try, whose success the journal skips."""
    return job.progress.next_try if job.work or job.progress.next_try > 1 else 0


def _tell(job: Received, told: StageResult | Panic) -> None:
    if isinstance(job.delivery, HandedIn):
        job.delivery.result.resolve(told)
