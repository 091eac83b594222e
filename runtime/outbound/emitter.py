"""One behavior's way out: a message, its stages, and its outcome."""

import asyncio
import sys
from collections import defaultdict
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorRetry
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context, fresh_copy
from stagewire.pipeline.engine import Pipeline, Step, raised
from stagewire.pipeline.errors import ConfigError, InvalidMessage, Panic
from stagewire.pipeline.message import ID_HEADER, NESTED_HEADER, OUR_HEADERS, Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.core.deadlocks import MAX_CHAIN, waiting_on
from stagewire.runtime.core.failures import note_failure
from stagewire.runtime.core.on_end import abandon, end_claims, run_endings
from stagewire.runtime.core.records import Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.outbound.failures import Failures
from stagewire.runtime.outbound.outbox import key_line
from stagewire.runtime.outbound.resuming import EFFECTS, resumed
from stagewire.runtime.outbound.stamps import Stamps
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks

_EXPECTED, _BATCH = "Nats-Expected-", "Nats-Batch-"
_NAMING = (Role.ID, Role.CONTENT_KEY)
_KEEP_ORDER = (Role.SIGN, Role.STORE, Role.GOSSIP, Role.TRANSPORT, Role.NOTIFY)


@dataclass
class Emitter:
    template: Context
    build: Callable[[], Pipeline]
    failures: Failures
    messages: Messages
    stamps: Stamps
    status: Status
    tasks: Tasks
    hand_in: Callable[[str, Packet], Awaitable[StageResult]]  # for a local behavior
    warning: str = ""  # of a mistake in the set-up, for the first emit

    def __post_init__(self) -> None:
        self.behavior = behavior = self.failures.binding.behavior
        self.template._run.keeps = isinstance(self.failures.strategy, ErrorRetry)
        via = behavior.transport
        self.waits_for_handler = behavior.local or bool(via and Ability.ONE_PEER in via.abilities)
        self._filled_route = via if via and via.params else None
        self.key_locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.rebuild()

    def rebuild(self) -> None:
        """Take up the binding's present observers."""
        self.pipeline = self.build()
        self.around_effects = self.pipeline.split(lambda stage: role_of(stage) in EFFECTS)
        self.around_ordered = _split(self.pipeline)
        # Whether a stage of the user's, after the first effect, could let one emit pass another.
        self.may_reorder = len(self.around_effects[1].steps) > len(self.around_ordered[1].steps)

    def message(
        self,
        payload: Any,
        to: str = "",
        subject: str = "",
        headers: Any = None,
        params: Any = None,
        **more: Any,
    ) -> Message[Any]:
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
        return Message(
            kind=context.schema.kind,
            payload=payload,
            version=context.schema.version,
            from_id=context.node_id,
            from_name=context.node_name,
            to_id=to,
            to_name=context.keys.name_of(to) if to and context.keys else "",
            timestamp_ns=self.stamps.now(context.clock),
            subject=subject,
            headers=_own_headers(headers) if headers else {},
            **more,
        )

    def send(
        self,
        message: Message[Any],
        *,
        keep: bool = True,
        on_id: Callable[[str], None] | None = None,
    ) -> Coroutine[Any, Any, StageResult]:
        """Run a new message through the pipeline. Without `keep`, it is now or never."""
        context = fresh_copy(self.template)
        context._run.on_id = on_id
        context._run.keeps = context._run.keeps and keep
        if self.waits_for_handler:
            return self._run_as_waiter(message, context, keep)
        return self.run(self.pipeline, message, context, keep=keep)

    async def _run_as_waiter(
        self, message: Message[Any], context: Context, keep: bool
    ) -> StageResult:
        with waiting_on(message):
            running = self.run(self.pipeline, message, context, keep=keep)
            # Local handlers that emit run inside each other, and a new task has a new stack.
            nested = len(message.headers.get(NESTED_HEADER, "")) >= MAX_CHAIN
            return await (asyncio.create_task(running) if nested and _deep() else running)

    async def resume(self, work: Work) -> float | None:
        """Try kept work again. Returns how long to wait if it must stay in its line."""
        context = fresh_copy(self.template)
        run, clock, before = context._run, context.clock, work.due_ns
        run.waited = run.unattended = run.keeps = True
        try:
            now = self.stamps.now(clock)
            pipeline, message = resumed(work, self.pipeline, self.behavior, context, now)
        except BaseException as error:
            note_failure(work, fail := raised("decode", error, None), clock.now_ns())
            await self.failures.bury(work, fail)
            self.messages.mark_unsent(("failed", work.id, work.kind))
            self.failures.outcomes.record(self.failures.ok, "dead_lettered", fail, None, 1)
            return None
        try:
            async with self._turn_of(work, message):
                await self.run(pipeline, message, context, prior=work)
        except Panic as panic:
            self.status.panic(panic)
        stays = work.line and work.due_ns != before
        return max(0.0, (work.due_ns - clock.now_ns()) / 1e9) if stays else None

    def _turn_of(self, work: Work, message: Message[Any]) -> AbstractAsyncContextManager[None]:
        """Kept emits resume many at once, so those of one key could pass each other."""
        behavior = self.behavior
        if behavior.ordering_key is None or behavior.local:
            return nullcontext()
        if not self.waits_for_handler and all(map(_keeps_order, self.pipeline.steps)):
            return nullcontext()
        # A line has locks of its own, since others hold theirs while they wait for the line.
        return self.key_locks[f"{work.line} {key_line(behavior, message.payload)}"]

    async def run(
        self,
        pipeline: Pipeline,
        message: Message[Any],
        context: Context,
        prior: Work | None = None,
        *,
        keep: bool = True,
    ) -> StageResult:
        run, status = context._run, self.status
        status.emits_in_flight += 1
        try:
            result = await self.stages(pipeline, message, context)
            result = await self.end(result, message, context, prior, keep=keep)
            if type(result) is not Continue or (prior and prior.stage):
                self._note_ending(result, message, context)
            if type(result) is Continue and self.behavior.local:
                result = await self.hand_in(message.kind, context.packet(result.message))
        except BaseException as error:
            abandon(run, self.tasks)
            if isinstance(error, Panic) and run.record > 0:
                self.messages.mark_sent(run.record)
            elif run.stores and not (status.stopping or prior or isinstance(error, Panic)):
                self.tasks.spawn(self._keep_cancelled(message, context, keep))
            raise
        finally:
            status.emits_in_flight -= 1
        if run.record > 0:
            self.messages.mark_sent(run.record)
        return result

    async def stages(
        self, stages: Pipeline, message: Message[Any], context: Context
    ) -> StageResult:
        try:
            if type(message.payload) is dict and context._run.identified is None:
                payload = context.schema.coerce(message.payload, message.version)
                message = message.replace(payload=payload)
            if message.params:
                if (via := self.behavior.transport) is None:
                    raise InvalidMessage("invalid_params", "it has no route")
                message = via.addressed(message)
        except BaseException as error:
            return raised("ID", error, message)
        if self.behavior.ordering_key and context._run.keeps and not context._run.key_line:
            context._run.key_line = key_line(self.behavior, message.payload)
        try:
            return await stages.run(message, context)
        except asyncio.CancelledError as error:  # It is passed on if it is meant for this task.
            return raised("cancelled", error, message)

    def pinned(self, message: Message[Any], context: Context) -> Message[Any]:
        """With the subject that its payload gives now, as its caller may reuse the payload."""
        if self._filled_route is not None and not message.subject:
            with suppress(Exception):  # The transport stage will tell.
                return message.replace(subject=self._filled_route.address(message, context))
        return message

    async def end(
        self,
        result: StageResult,
        message: Message[Any],
        context: Context,
        prior: Work | None = None,
        *,
        keep: bool,
    ) -> StageResult:
        run, outcomes, ok = context._run, self.failures.outcomes, self.failures.ok
        if run.endings:
            result = await run_endings(run, result)
        for shared in end_claims(run, result, self.tasks) if run.claims else ():
            await shared
        attempt = prior.attempts + 1 if prior and prior.stage else 0
        if isinstance(result, Continue):
            try:
                result = Continue(result.message.replace(raw=context.packet(result.message).data))
            except InvalidMessage as error:
                result = Fail(error, stage="encode")
            else:
                outcomes.succeeded(ok, result, attempt)
                return result
        if isinstance(result, Drop):
            outcomes.record(ok, "dropped", result, run.identified or message, attempt)
            return result
        try:
            return await self.failures.follow(
                result, result.message or message, context, prior, keep
            )
        except Panic:
            self._note_ending(result, message, context)
            raise

    def _note_ending(self, result: StageResult, message: Message[Any], context: Context) -> None:
        """A stored emit's row tells whether it left, also once the journal has forgotten."""
        if (run := context._run).record:
            failed = "failed" if isinstance(result, Fail) and not result.kept else None
            ending = "dropped" if isinstance(result, Drop) else failed
            first_id = run.wire.first_id(message) if run.record < 0 else ""
            stored_id = first_id or (run.identified or message).id
            self.messages.mark_unsent((ending, stored_id, message.kind))

    async def _keep_cancelled(self, message: Message[Any], context: Context, keep: bool) -> None:
        """It may be stored and unsent, and its caller will never learn which. So we finish it."""
        run = context._run
        if keep and (packet := run.last_packet) is not None and run.identified is not None:
            packet = Packet(packet.data, run.identified.subject, packet.headers)
            work = Work(direction="emit", kind=message.kind, id=run.identified.id, packet=packet)
            await self.failures.table.save(work)
            self.failures.on_kept()
        elif run.record > 0:
            self.messages.mark_sent(run.record)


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


def _keeps_order(step: Step, roles: tuple[Role, ...] = (*_NAMING, *_KEEP_ORDER)) -> bool:
    return role_of(step.stage) in roles or step.name[0] == "<"


def _split(pipeline: Pipeline) -> tuple[Pipeline, Pipeline]:
    """The stages that must see one message at a time, and those that keep the order anyway."""
    at = len(steps := pipeline.steps)
    while at and _keeps_order(steps[at - 1], _KEEP_ORDER):
        at -= 1
    return Pipeline.of_steps(steps[:at]), Pipeline.of_steps(steps[at:])


def _deep() -> bool:
    """Whether half of the stack is used up."""
    with suppress(ValueError):
        return bool(sys._getframe(sys.getrecursionlimit() // 2))
    return False


def _own_headers(headers: Mapping[str, str]) -> dict[str, str]:
    """What is about the input must not travel on, where a handler passes its headers along."""
    own = dict(headers)
    try:
        names, _ = "".join(own), "".join(own.values())  # The quickest test that all are text.
    except TypeError:
        odd = next(n for n, v in own.items() if not (isinstance(n, str) and isinstance(v, str)))
        raise ConfigError(f"the header {odd!r} must have text as its name and its value") from None
    if not OUR_HEADERS.isdisjoint(own):
        for name in OUR_HEADERS:
            own.pop(name, None)
    if "Nats-" in names and (run := current_run.get()) and run.message:
        for each in run.batch or (run.message,):
            if own.get(ID_HEADER) == each.id:
                del own[ID_HEADER]
            if _EXPECTED in names or _BATCH in names:
                _remove_conditions(own, each)
    return own


def _remove_conditions(headers: dict[str, str], received: Message[Any]) -> None:
    """Those that `received` came with were for its own stream."""
    for name, value in received.headers.items():
        # An expected sequence of 0 means "only if it is the first", and fits any stream.
        if name.startswith((_EXPECTED, _BATCH)) and value != "0" and headers.get(name) == value:
            del headers[name]
