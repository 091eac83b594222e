"""One behavior's way out: a message, its stages, its turn, and its outcome."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorRetry
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context, fresh_copy
from stagewire.pipeline.engine import Pipeline, Step, raised
from stagewire.pipeline.errors import (
    ConfigError,
    HeldBack,
    InvalidMessage,
    Panic,
    Unavailable,
    contained,
)
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import ID_HEADER, IDENTITY_HEADER, Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult, is_retried
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.core.deadlocks import waiting_on
from stagewire.runtime.core.failures import note_failure
from stagewire.runtime.core.on_end import abandon, end_claims, run_endings
from stagewire.runtime.core.records import Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.delivery.decide import Keep
from stagewire.runtime.delivery.job import Job, Origin, Places
from stagewire.runtime.delivery.lines import CHECKING, READY, RUNNING, SHARING, Lines
from stagewire.runtime.delivery.outflow import identity
from stagewire.runtime.delivery.steps import is_users
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.outbound import saved
from stagewire.runtime.outbound.headers import own_headers
from stagewire.runtime.outbound.keeping import Keeping
from stagewire.runtime.outbound.outgoing import EFFECTS, Outgoing, Plan, first_with
from stagewire.runtime.outbound.stamps import Stamps, stamped_anew
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks
from stagewire.stages.keys import key_name

ROLLED_BACK = "rolled_back"

_EMITTER, _INPUT, _CALLER = Origin.EMITTER, Origin.INPUT, Origin.CALLER
_SIMPLE = (Role.ID, Role.CONTENT_KEY, Role.STORE)
_KEEP_ORDER = (Role.SIGN, Role.STORE)  # Many emits may be in these at once, and none overtakes.

# The keyed emit whose stages or observers run here. If they emit its key, that must not wait.
_emitting: ContextVar[Outgoing | None] = ContextVar("emitting", default=None)


@dataclass
class Emitter:
    template: Context
    build: Callable[[], Pipeline]
    keeping: Keeping
    messages: Messages
    stamps: Stamps
    places: Places
    status: Status
    tasks: Tasks
    hand_in: Callable[[str, Packet], Awaitable[StageResult]]  # for a local behavior
    warning: str = ""  # of a mistake in the set-up, for the first emit

    def __post_init__(self) -> None:
        self.behavior = behavior = self.keeping.binding.behavior
        self.kind, self.outbox = behavior.kind, self.keeping.outbox
        strategy = behavior.strategy(emitting=True, durable=self.keeping.durable)
        self.template._run.keeps = isinstance(strategy, ErrorRetry)
        self._gives_up, via = behavior.gives_up, behavior.transport
        self.waits_for_handler = behavior.local or bool(via and Ability.ONE_PEER in via.abilities)
        self.lines = Lines(sys.maxsize, _call)
        self.rebuild()

    def rebuild(self) -> None:
        """Take up the binding's present observers."""
        steps = [saved.drafting(s) if is_users(s) else s for s in self.build().steps]
        self.plan = plan = Plan.of(steps)
        before = plan.before.steps
        self.around_id = plan.cut(first_with((Role.ID,), before))
        stored_at = min(first_with(EFFECTS, before) + 1, len(before))
        self.around_ordered = plan.cut(_before_signing(before))
        self.around_store = plan.cut(first_with((Role.STORE,), before))
        # An atomic handler's emits are signed after it, with those of others. Their Store can wait.
        signs = any(role_of(step.stage) is Role.SIGN for step in before[:stored_at])
        held_at = _before_signing(before[:stored_at]) if signs else stored_at
        self.in_handler = plan.cut(held_at)
        self.after_handler = self.in_handler[1].cut(stored_at - held_at)
        self.signs_later = signs
        self.holds_at_once = not self.waits_for_handler and all(map(_never_waits, before[:held_at]))

    def message(
        self,
        payload: Any,
        to: str = "",
        subject: str = "",
        headers: Any = None,
        params: Any = None,
        name: object = None,
        derived: str = "",
        **more: Any,
    ) -> Message[Any]:
        """Its identity is the user's `name` for it, or else the `derived` one, or else fresh."""
        context = self.template
        if self.warning:
            log.warning("%s", self.warning)
            self.warning = ""
        if params:
            if not isinstance(params, Mapping):
                raise ConfigError(f"params= takes a dict of names and values, not {params!r}")
            more["params"] = dict(params)
        if (to or subject) and not (isinstance(to, str) and isinstance(subject, str)):
            raise ConfigError("to= takes a peer's ID and subject= a subject, both as text")
        headers, signed = own_headers(headers) if headers else {}, context._run.wire.signed
        if ID_HEADER in headers and (signed or name is not None):
            given = headers.pop(ID_HEADER) or None
            name = given if name is None else name
        if name is not None:
            if not (isinstance(name, str) and name):
                raise ConfigError(f"id= takes text that is not empty, not {name!r}")
            derived = identity(context.node_name, context.schema.kind, name)
        if derived and signed:
            headers[IDENTITY_HEADER] = derived
        return Message(
            id="" if signed or ID_HEADER in headers else derived,
            kind=context.schema.kind,
            payload=payload,
            version=context.schema.version,
            from_id=context.node_id,
            from_name=context.node_name,
            to_id=to,
            to_name=context.keys.name_of(to) if to and context.keys else "",
            timestamp_ns=self.stamps.now(context.clock),
            subject=subject,
            headers=headers,
            **more,
        )

    def job(self, message: Message[Any], keeper: Origin = _EMITTER) -> Outgoing:
        context, received = fresh_copy(self.template), None
        if keeper is _EMITTER and (run := current_run.get()) and self._must_last(run.job):
            received, keeper = run.job, self.keeping.in_a_handler(run.job)
        place = self.places.next(message.timestamp_ns)
        job = Outgoing(
            keeper, keeper, place, emitter=self, context=context, message=message, plan=self.plan
        )
        context._run.job, job.received = job, received
        return job

    def _must_last(self, received: Job | None) -> bool:
        """Whether this code is the stage or handler of a message, and no emit of it may be lost."""
        is_at_work = received is not None and CHECKING <= received.state <= SHARING
        return is_at_work and not (self._gives_up or self.behavior.local)

    def send(
        self,
        message: Message[Any],
        *,
        keep: bool = True,
        on_id: Callable[[str], None] | None = None,
    ) -> Coroutine[Any, Any, StageResult]:
        """Run a new message through the pipeline. Without `keep`, it is now or never."""
        job = self.job(message, _EMITTER if keep else _CALLER)
        job.on_id = on_id
        job.context._run.keeps &= keep
        if (fault := self.prepare(job)) is not None:
            return self.end(job, fault)
        self.join(job)
        return self._run_as_waiter(job) if self.waits_for_handler else self.run(job)

    def prepare(self, job: Outgoing) -> Fail | None:
        """Give a new emit its payload's type, its subject and its key."""
        message, behavior = job.message, self.behavior
        try:
            if type(message.payload) is dict:
                payload = job.context.schema.coerce(message.payload, message.version)
                job.message = message = message.replace(payload=payload)
            if message.params:
                if behavior.transport is None:
                    raise InvalidMessage("invalid_params", "it has no route")
                job.message = behavior.transport.addressed(message)
        except BaseException as error:
            return raised("ID", error, message)
        if behavior.ordering_key is not None and job.keeper is not _CALLER:
            job.key, outer, run = self.key_of(message), _emitting.get(), current_run.get()
            job.skips_line = bool(
                (outer and outer.in_line and outer.emitter is self and outer.key == job.key)
                or (self.waits_for_handler and run and run.job.ahead)
            )
        return None

    def key_of(self, message: Message[Any]) -> str | None:
        assert self.behavior.ordering_key is not None
        try:
            name = key_name(self.behavior.ordering_key(message.payload))
        except BaseException as error:  # Its receiver will say so.
            contained(error)
            return None
        return name and f"{name}{message.to_id}"

    def join(self, job: Outgoing) -> None:
        """Fix its place among the emits of its key."""
        if job.key and not job.skips_line:
            job.state = CHECKING
            self.lines.join(job, job.work is not None)

    async def begin(self, job: Outgoing, stretch: tuple[Pipeline, Plan]) -> StageResult:
        """Run its first steps in the caller's task, who is then free to reuse the payload."""
        try:
            result = await stretch[0].run(job.message, job.context, job.in_fiber)
        except asyncio.CancelledError as error:
            result = self._cancelled(job, error)
        if type(result) is Continue:
            job.message, job.plan, via = result.message, stretch[1], self.behavior.transport
            if via is not None and via.params and not job.message.subject:
                with suppress(Exception):  # The transport stage will tell.
                    job.message = job.message.replace(subject=via.address(job.message, job.context))
        return result

    def check(self, job: Outgoing) -> Fail | None:
        """What the transport stage would say when it is too late to tell the caller."""
        try:
            if (via := self.behavior.transport) is not None:
                job.checked = job.message, via.packet(job.message, job.context)
                self.outbox.check(via.route, job.checked[1])
        except BaseException as error:
            steps = job.plan.steps
            return raised(steps[first_with((Role.TRANSPORT,), steps)].name, error, job.message)
        return None

    def resumed(self, work: Work, keeper: Origin, *, may_sign: bool = True) -> Outgoing:
        """Kept work as a job that is in its line. Raises if it cannot be read."""
        job = self.job(Message(payload=None, timestamp_ns=self.template.clock.now_ns()), keeper)
        job.work, job.in_fiber = work, True
        job.context._run.waited = job.context._run.keeps = True
        job.may_sign = may_sign or not self.behavior.wire.signed
        saved.take_up(job, work, self.behavior, self.stamps.now(job.context.clock))
        if self.behavior.ordering_key is not None:
            job.key = work.key or self.key_of(job.message)
        if work.key or work.line:  # A delayed emit takes its place only now.
            job.place = work.place
        self.join(job)
        return job

    async def resume(self, work: Work) -> Keep:
        """Try kept work again. Returns where it is afterwards."""
        try:
            job = self.resumed(work, Origin.LEDGER)
        except BaseException as error:
            note_failure(work, fail := raised("decode", error, None), self.template.clock.now_ns())
            await self.keeping.bury(work, fail)
            self.messages.mark_unsent(("failed", work.id, work.kind))
            self.keeping.outcomes.record(self.keeping.ok, "dead_lettered", fail, None, 1)
            return Keep.DEAD_LETTERS
        await self.run(job)
        return job.kept

    async def run(self, job: Outgoing) -> StageResult:
        """Take the emit through what is left of its plan, and to its outcome."""
        status, context, (_, before, rest) = self.status, job.context, job.plan
        status.emits_in_flight += 1
        outer = _emitting.set(job) if job.key else None
        try:
            try:
                result: StageResult = Continue(job.message)
                if before.steps:
                    result = await before.run(job.message, context, job.in_fiber)
                while type(result) is Continue:
                    message, held = result.message, None
                    if job.key or self.outbox.lines or self.outbox.turnstiles:
                        held = await self._wait_for_turn(job, message)
                    result = held or await rest.run(message, context, job.in_fiber)
                    if type(result) is not Fail or job.keeper is not _INPUT:
                        break
                    result = await self._insist(job, result, message)
            except asyncio.CancelledError as error:  # It is passed on if it is meant for us.
                result = raised("cancelled", error, job.message)
            result = await self.end(job, result)
            if self.behavior.local and type(result) is Continue:
                result = await self.hand_in(self.behavior.kind, context.packet(result.message))
        except BaseException as error:
            self._cut_short(job, error)
            if not (isinstance(error, Panic) and job.keeper in (_INPUT, Origin.LEDGER)):
                raise
            status.panic(error)  # There is no caller to raise it to.
            return Fail(error)
        finally:
            if outer is not None:
                _emitting.reset(outer)
            status.emits_in_flight -= 1
            if status.stopping:
                status.changed()
        if job.record > 0:
            self.messages.mark_sent(job.record)
        return result

    async def end(self, job: Outgoing, result: StageResult) -> StageResult:
        """Count the outcome, keep the emit if that is due, and let the next of its key go."""
        context, keeping, work = job.context, self.keeping, job.work
        run, attempt = context._run, work.attempts + 1 if work and work.stage else 0
        try:
            if run.endings:
                result = await run_endings(run, result)
            for shared in end_claims(run, result, self.tasks) if run.claims else ():
                await shared
            if type(result) is Continue:
                try:
                    raw = context.packet(result.message).data
                    result = Continue(result.message.replace(raw=raw))
                    keeping.outcomes.succeeded(keeping.ok, result, attempt)
                except InvalidMessage as error:
                    result = Fail(error, stage="encode")
            if isinstance(result, Drop):
                message = run.identified or job.message
                keeping.outcomes.record(keeping.ok, "dropped", result, message, attempt)
            elif isinstance(result, Fail):
                result = await keeping.follow(job, result, self.lines)
        except Panic:
            self._close(job, result)
            raise
        if work or job.in_line or type(result) is not Continue:
            self._close(job, result)
        run.job = None  # Else the two would keep each other alive.
        return result

    def _close(self, job: Outgoing, result: StageResult) -> None:
        work = job.work
        if job.record and (type(result) is not Continue or (work and work.stage)):
            # A stored emit's row tells whether it left, also once the journal has forgotten.
            failed = "failed" if isinstance(result, Fail) and not is_retried(result) else None
            stored_id = (job.context._run.identified or job.message).id
            ending = "dropped" if isinstance(result, Drop) else failed
            self.messages.mark_unsent((ending, stored_id, self.behavior.kind))
        in_table = work and work.number and (self.outbox.in_ledger or not work.line)
        if work and in_table and job.kept is Keep.NOWHERE:
            self.keeping.table.finish(work)
        self.lines.leave(job)

    async def _run_as_waiter(self, job: Outgoing) -> StageResult:
        with waiting_on(job.message):
            return await self.run(job)

    async def _wait_for_turn(self, job: Outgoing, message: Message[Any]) -> Fail | None:
        """Let it overtake neither the outbox nor an earlier emit of its key."""
        via, outbox, work = self.behavior.transport, self.outbox, job.work
        line = outbox.line_of(via.route, message.to_id) if via and job.context._run.keeps else ""
        if line in outbox.turnstiles and not (work and work.line):
            self.lines.step_aside(job)  # What drains may be of its key.
            ticket = outbox.turnstiles[line].take()
            try:
                await job.wait(ticket)
            finally:
                outbox.leave_turnstile(line, ticket)

        by_key = False
        if job.key and not job.skips_line:
            self.lines.ready(job)
            if job.state is READY:
                job.turn = Later()
                await job.wait(job.turn)
            by_key = job.state is not RUNNING
        if job.group is not None and job.group.failure is not None and job.key:
            return Fail(job.group.failure.cause, stage="atomic")
        if job.key and not by_key:
            by_key = bool(self.keeping.table.holder(("emit", message.kind), job.key, job.place))
        if by_key or outbox.bars(line, work):
            names = job.plan.rest.names or ["turn"]
            # In an outbox line that is broken it stays, whatever else it waits for.
            by_key = by_key and not (work and work.line and outbox.bars(line, work))
            return Fail(HeldBack(by_key=by_key), stage=names[0], message=message)
        return None

    async def _insist(self, job: Outgoing, fail: Fail, message: Message[Any]) -> StageResult:
        """Only its input's keeper answers for this emit, so it waits in memory for its route."""
        if not isinstance(fail.cause, Unavailable) or (job.group and job.group.failure):
            return fail
        clock = job.context.clock
        self.lines.free_slot(job, CHECKING)
        job.stalls = False
        await clock.sleep(fail.cause.retry_after)
        if not (job.may_sign and saved.is_stale(message, self.behavior, clock.now_ns())):
            return Continue(message)
        naming = [step for step in self.plan.steps if role_of(step.stage) in (Role.ID, Role.SIGN)]
        anew = stamped_anew(message, self.stamps.now(clock))
        job.context._run.received = None
        return await Pipeline.of_steps(naming).run(anew, job.context)

    def _cancelled(self, job: Outgoing, error: asyncio.CancelledError) -> Fail:
        try:
            return raised("cancelled", error, job.message)
        except asyncio.CancelledError:
            self._cut_short(job, error)
            raise

    def _cut_short(self, job: Outgoing, error: BaseException) -> None:
        """If it may be stored and unsent, its caller will never learn which. So we finish it."""
        run = job.context._run
        abandon(run, self.tasks)
        packet, message = run.last_packet, run.identified
        ours = (
            run.stores
            and job.keeper in (_EMITTER, Origin.HANDLER)
            and not (job.row or isinstance(error, Panic))
        )
        if ours and packet and message and not self.status.stopping:
            packet = Packet(packet.data, message.subject, packet.headers)
            work = Work(direction="emit", kind=message.kind, id=message.id, packet=packet)
            work.place, work.key = job.place, job.key or ""
            saving = self.tasks.finish(self.keeping.table.save(work))
            saving.add_done_callback(lambda _: self.lines.leave(job))
            return
        if job.record > 0 and (isinstance(error, Panic) or job.keeper is _CALLER):
            self.messages.mark_sent(job.record)
        self.lines.leave(job)


def _never_waits(step: Step) -> bool:
    """True of an atomic emit in our own simplest stages, unless something wraps them."""
    is_simple = not is_users(step) and role_of(step.stage) in _SIMPLE
    return is_simple and step.process == getattr(step.stage, "process", None)


def _before_signing(steps: Sequence[Step]) -> int:
    at = len(steps)
    while at and role_of(steps[at - 1].stage) in _KEEP_ORDER:
        at -= 1
    return at


def _call(job: Job) -> None:
    assert isinstance(job, Outgoing) and job.turn is not None
    job.turn.resolve(None)


def setup_warning(behavior: Behavior[Any], abilities: Ability, lasting_key: bool) -> str:
    roles = {role_of(stage) for stage in behavior.emit}
    if not (behavior.local or roles & {Role.TRANSPORT, Role.GOSSIP}):
        return (
            f"{behavior.kind} is emitted, but goes nowhere: give it a transport such as "
            "NATS(subject), or local=True, or list NoTransport() if that is meant"
        )
    if Ability.DURABLE in abilities and not lasting_key and assemble.find(behavior.emit, Role.SIGN):
        return (
            f"{behavior.kind} is signed with a key that ends with this process, but its broker "
            "keeps messages for longer: give the app a data_dir or a seed"
        )
    return ""
