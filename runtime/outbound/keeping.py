"""Carrying out what `decide` says of an emit that failed."""

import dataclasses
from dataclasses import dataclass

from stagewire.behaviors.strategies import BY_DEFAULT, ErrorLog, last_resort
from stagewire.pipeline.errors import HeldBack, InvalidMessage, StagewireError, Unavailable
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import Fail, retried
from stagewire.pipeline.stage import Role
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.failures import note_failure, panic_of, report
from stagewire.runtime.core.outcomes import Outcomes, Tally
from stagewire.runtime.core.records import WHEN_ITS_TURN_COMES, Work
from stagewire.runtime.delivery.decide import Decision, End, Keep, decide_emit, judge
from stagewire.runtime.delivery.job import Job, Origin
from stagewire.runtime.delivery.lines import SAVING, Lines
from stagewire.runtime.ledger.allowance import Allowance
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.outbound.notices import Notices
from stagewire.runtime.outbound.outbox import Outbox
from stagewire.runtime.outbound.outgoing import Outgoing, first_with
from stagewire.runtime.outbound.saved import unreadable, written


@dataclass
class Keeping:
    """Keeps one behavior's failed emits: for a retry, in the outbox, or as dead letters."""

    binding: Binding
    durable: bool  # whether its transport is a stream
    table: WorkTable
    outbox: Outbox
    notices: Notices
    outcomes: Outcomes
    allowance: Allowance
    has_disk: bool

    def __post_init__(self) -> None:
        self.ok = Tally(self.binding.behavior.kind, "emit", "ok")

    def in_a_handler(self, received: Job) -> Origin:
        """Who answers for a handler's emit. No source is acked for what is only in our memory."""
        source_keeps = received.keeper in (Origin.STREAM, Origin.SESSION, Origin.SENDER)
        lasts = self.has_disk or not self.outbox.in_ledger  # as the user's own outbox does
        return Origin.INPUT if source_keeps and not lasts else Origin.HANDLER

    async def follow(self, job: Outgoing, fail: Fail, lines: Lines) -> Fail:
        """Apply the strategy and count the outcome. Returns what the emitter is told."""
        context, cause, is_new = job.context, fail.cause, job.work is None
        unattended = job.keeper in (Origin.LEDGER, Origin.INPUT, Origin.DATABASE)
        strategy = self.binding.behavior.strategy(emitting=True, durable=self.durable or unattended)
        if job.keeper is Origin.HANDLER and isinstance(strategy, ErrorLog):
            is_held = isinstance(cause, HeldBack)
            strategy = BY_DEFAULT if is_held or self.allowance.take(job.received.size) else strategy
        elif job.keeper is Origin.INPUT and job.received is not None:
            job.received.failed_emit = job.received.failed_emit or Fail(cause)
        attempts = job.progress.attempts + (not isinstance(cause, Unavailable))
        job.progress = job.progress.replace(attempts=attempts)
        end, wait = judge(fail, job.keeper, attempts, strategy, context.random, emitting=True)
        waits = self._where_it_waits(job, fail, end)
        decision = decide_emit(waits, job.keeper, wait, lasting=self.has_disk)

        message, status = fail.message or job.message, decision.status or "retrying"
        if decision.keep is not Keep.NOWHERE:
            try:
                lines.stall(job, SAVING)
                await self._keep(job, fail, decision)
                job.kept = decision.keep
            except StagewireError as error:
                if not (is_new or isinstance(error, InvalidMessage)):
                    raise
                if unattended:  # Its row stays marked as unsent, for the next start to send.
                    job.record = 0
                fail, status = dataclasses.replace(fail, error=error), "failed"

        if is_new or not (status == "retrying" and isinstance(cause, Unavailable)):
            self.outcomes.record(self.ok, status, fail, message, max(1, attempts))
        if status == "failed" or end is End.PANIC:
            work = Work(direction="emit", kind=message.kind, id=message.id, packet=Packet(b""))
            note_failure(work, fail, context.clock.now_ns())
            report(last_resort(strategy), work, fail)
            if end is End.PANIC:
                raise panic_of(work, fail)
        lasting = self.has_disk or (decision.keep is Keep.OUTBOX and not self.outbox.in_ledger)
        return retried(fail, lasting=lasting) if status == "retrying" else fail

    async def bury(self, work: Work, fail: Fail) -> None:
        letter = self.notices.letter(self.binding, work)
        letter.number = work.number if self.outbox.in_ledger or not work.line else 0
        await self.table.save(letter)
        await self.notices.announce(self.binding, letter, fail)

    def _where_it_waits(self, job: Outgoing, fail: Fail, end: End) -> End:
        """The outbox is for a route that is down. A stage that fails holds up no other kind."""
        via, in_outbox = self.binding.behavior.transport, bool(job.work and job.work.line)
        if end not in (End.UNSENT, End.FAILED, End.HELD) or via is None:
            return End.FAILED if end is End.UNSENT else end
        if in_outbox and not self.outbox.in_ledger:
            return End.UNSENT
        if end is End.HELD and not in_outbox:
            is_down = self.outbox.line_of(via.route, job.message.to_id) in self.outbox.lines
            return End.UNSENT if is_down else end
        sent_at = first_with((Role.TRANSPORT,), job.plan.steps)
        by_route = isinstance(fail.cause, HeldBack) or _position(job, fail) == sent_at
        return End.FAILED if end is End.UNSENT and not by_route else end

    async def _keep(self, job: Outgoing, fail: Fail, decision: Decision) -> None:
        now_ns, message = job.context.clock.now_ns(), fail.message or job.message
        before = job.work and (job.work.progress, job.work.attempts)
        try:
            work = written(job, message, _position(job, fail))
        except InvalidMessage:
            if job.keeper is not Origin.HANDLER or decision.keep is not Keep.DEAD_LETTERS:
                raise
            work = unreadable(job, message)
        note_failure(work, fail, now_ns)
        work.due_ns = now_ns + int(decision.wait * 1e9)
        if decision.keep is Keep.DEAD_LETTERS:
            await self.bury(work, fail)
        elif decision.keep is Keep.OUTBOX and (via := self.binding.behavior.transport):
            if work.line in self.outbox.lines and before == (work.progress, work.attempts):
                self.outbox.lines[work.line].broken = True  # Its row says all there is to say.
            else:
                await self.outbox.keep(work, self.outbox.line_of(via.route, message.to_id))
        elif decision.keep is not Keep.SOURCE:  # The relay writes that to the user's database.
            if decision.keep is Keep.BEHIND:
                work.due_ns, work.stage = WHEN_ITS_TURN_COMES, ""
            work.line = ""
            await job.wait(self.table.write(work))


def _position(job: Outgoing, fail: Fail) -> int:
    """How many of its steps it has got past."""
    names = [step.name for step in job.plan.steps]
    if isinstance(fail.cause, HeldBack):
        return len(names) - len(job.plan.rest.steps)
    if fail.stage in names:
        return names.index(fail.stage)
    return len(names) if fail.stage == "on_end" and fail.message else 0
