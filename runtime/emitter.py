"""One behavior's way out: from a payload, through its pipeline, to sent or kept."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import msgspec

from stagewire.behaviors.strategies import ErrorPanic, ErrorQueue, ErrorRetry, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline, raised
from stagewire.pipeline.errors import (
    ConfigError,
    InvalidMessage,
    Panic,
    StagewireError,
    Unreachable,
)
from stagewire.pipeline.message import NESTED_HEADER, REPLY_HEADER, Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.atomic import Held, Transaction, current_transaction
from stagewire.runtime.binding import Binding
from stagewire.runtime.endings import abandon, end_claims, run_endings
from stagewire.runtime.failures import kept, note_failure, panic_of, report
from stagewire.runtime.lane import waiting_on
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.ledger.work import STORED
from stagewire.runtime.outbox import line_of, moved
from stagewire.runtime.outcomes import Status, Tally
from stagewire.stages.store import DefaultStoreStage
from stagewire.stages.transport import MeshOnlyStage

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")

_OUR_HEADERS = (REPLY_HEADER, NESTED_HEADER)  # They must not travel on with passed-on headers.
_IN_LEDGER = -1  # a `record` that says so without naming the row


class Emitter:
    def __init__(self, binding: Binding, node: "Node") -> None:
        self.binding = binding
        self.behavior = behavior = binding.behavior
        self.ok = Tally(behavior.kind, "emit", "ok")
        self._node = node
        self._strategy = behavior.strategy(emitting=True)
        self._template = node.context_for(behavior, emitting=True)
        self._template.keeps = isinstance(self._strategy, ErrorRetry)
        self._waits_for_handler = behavior.local or isinstance(behavior.transport, MeshOnlyStage)
        self.rebuild()

    def rebuild(self) -> None:
        self.pipeline = self.binding.pipeline("emit", self._node.settings.probes)

    def message(
        self, payload: Any, to: str = "", subject: str = "", headers: Any = None, **more: Any
    ) -> Message[Any]:
        node, schema = self._node, self._template.schema
        if to or subject or headers:
            _check_addressing(to, subject, headers)
        return Message(
            kind=schema.kind,
            payload=payload,
            version=schema.version,
            from_id=node.identity.id,
            from_name=node.identity.name,
            to_id=to,
            to_name=node.keys.name_of(to) if to else "",
            timestamp_ns=node.next_timestamp(),
            subject=subject,
            headers={k: v for k, v in headers.items() if k not in _OUR_HEADERS} if headers else {},
            **more,
        )

    async def emit(self, payload: Any, **addressing: Any) -> StageResult:
        message = self.message(payload, **addressing)
        transaction = current_transaction.get()
        if transaction is not None and transaction.open and transaction.node is self._node:
            return await self._hold(message, transaction)
        return await self.send(message)

    async def send(
        self,
        message: Message[Any],
        *,
        keep: bool = True,
        on_id: Callable[[str], None] | None = None,
    ) -> StageResult:
        """Run a new message through the pipeline. Without `keep`, it is now or never."""
        context = self._template.__copy__()
        context.on_id = on_id
        context.keeps = context.keeps and keep
        if not self._waits_for_handler:
            return await self._run(self.pipeline, message, context, keep=keep)
        with waiting_on(message):
            return await self._run(self.pipeline, message, context, keep=keep)

    async def resume(self, work: Work) -> float | None:
        """Try kept work again. Returns how long to wait if it must stay in its line."""
        context = self._template.__copy__()
        context.waited = context.unattended = True
        roles = [role_of(step.stage) for step in self.pipeline.steps]
        names = self.pipeline.names
        at = names.index(work.resume) if work.resume in names else None
        if at is None:
            later = (Role.STORE, Role.GOSSIP, Role.TRANSPORT)
            at = next((i for i, role in enumerate(roles) if role in later), len(names))
        if work.resume == STORED or Role.STORE in roles[:at]:
            context.record = _IN_LEDGER
        try:
            message = context.wire.decode(work.packet, context.schema)
        except Exception as error:
            fail = raised("decode", error, None)
            note_failure(work, fail, context.clock.now_ns())
            await self._bury(work, ErrorQueue(), fail)
            self._node.outcomes.record(self.ok, "dead_lettered", fail, None, work.attempts)
            return None
        message = message.replace(id=work.id if Role.ID in roles[:at] else "", raw=b"")
        if Role.SIGN not in roles[at:] and Role.ID not in roles[at:]:
            context.received = work.packet  # The bytes that were signed, and no others.
        pipeline = self.pipeline.resumed_at(names[at]) if at < len(names) else Pipeline()
        before = work.due_ns
        try:
            await self._run(pipeline, message, context, prior=work)
        except Panic as panic:
            self._node.panic(panic)
        stays = work.line and work.due_ns != before
        return max(0.0, (work.due_ns - context.clock.now_ns()) / 1e9) if stays else None

    async def _hold(self, message: Message[Any], transaction: Transaction) -> StageResult:
        """Run up to the Store stage now, and the rest once the handler has committed."""
        before, after = self.pipeline.split(lambda stage: role_of(stage) is Role.STORE)
        store = after.steps[0].stage if after.steps else None
        if not isinstance(store, DefaultStoreStage):
            raise ConfigError(f"an atomic handler emits {message.kind}, which has no Store stage")
        context = self._template.__copy__()
        result = await before.run(self._coerced(message), context)
        if not isinstance(result, Continue):
            # Nothing may be kept for a retry, since the handler can still fail.
            return await self._end(result, message, context, None, keep=False)
        row = self._node.ledger.messages.row(
            result.message, context, store.priority, unique_content=store.unique_content
        )
        transaction.emits.append(Held(row, partial(self._release, after, result.message, context)))
        return result

    async def _release(
        self, rest: Pipeline, message: Message[Any], context: Context, stored: int | str
    ) -> None:
        if isinstance(stored, str):
            await self._end(Drop(stored, stage=rest.names[0]), message, context, None, keep=False)
        else:
            context.record, context.unattended = stored, True
            await self._run(rest, message, context)

    def _coerced(self, message: Message[Any]) -> Message[Any]:
        if type(message.payload) is not dict:
            return message
        return message.replace(
            payload=self._template.schema.coerce(message.payload, message.version)
        )

    async def _run(
        self,
        pipeline: Pipeline,
        message: Message[Any],
        context: Context,
        prior: Work | None = None,
        *,
        keep: bool = True,
    ) -> StageResult:
        node = self._node
        node.emits_in_flight += 1
        try:
            try:
                message = self._coerced(message)
            except InvalidMessage as error:
                result: StageResult = Fail(error, stage="ID")
            else:
                result = await pipeline.run(message, context)
            result = await self._end(result, message, context, prior, keep=keep)
            if type(result) is Continue and self.behavior.local:
                result = await node.receive(self.behavior.kind, context.packet(result.message))
        except BaseException as error:
            abandon(context, node.tasks)
            if context.stores and not (node.stopping or isinstance(error, Panic)):
                node.tasks.spawn(self._keep_cancelled(message, context, keep))
            raise
        finally:
            node.emits_in_flight -= 1
        if context.record > 0:
            node.ledger.messages.mark_sent(context.record)
        return result

    async def _keep_cancelled(self, message: Message[Any], context: Context, keep: bool) -> None:
        """It may be stored and unsent, and its caller will never learn which. So we finish it."""
        packet = context.last_packet
        if keep and packet is not None and context.identified is not None:
            packet = Packet(packet.data, message.subject, packet.headers)
            work = Work(
                direction="emit", kind=message.kind, id=context.identified.id, packet=packet
            )
            await self._node.ledger.work.save(work)
            self._node.retries.wake()
        elif context.record > 0:
            self._node.ledger.messages.mark_sent(context.record)

    async def _end(
        self,
        result: StageResult,
        message: Message[Any],
        context: Context,
        prior: Work | None,
        *,
        keep: bool,
    ) -> StageResult:
        node = self._node
        if context.endings:
            result = await run_endings(context, result)
        for shared in end_claims(context, result, node.tasks) if context.claims else ():
            await shared
        attempt = prior.attempts + 1 if prior else 0
        if isinstance(result, Continue):
            sent = result.message
            try:
                result = Continue(sent.replace(raw=context.packet(sent).data))
            except InvalidMessage as error:
                result = Fail(error, stage="encode")
            else:
                node.outcomes.succeeded(self.ok, result, attempt)
                return result
        if isinstance(result, Drop):
            node.outcomes.record(self.ok, "dropped", result, context.identified or message, attempt)
            return result
        return await self._failed(result, result.message or message, context, prior, keep)

    async def _failed(
        self, fail: Fail, message: Message[Any], context: Context, prior: Work | None, keep: bool
    ) -> Fail:
        strategy, final = self._strategy, last_resort(self._strategy)
        work = prior or Work(direction="emit", kind=message.kind, id=message.id, packet=Packet(b""))
        counted = work.attempts
        note_failure(work, fail, context.clock.now_ns())
        status: Status = "failed"
        # A caller who is told of a fault in its own message can mend it. We cannot.
        keep = keep and (context.unattended or not isinstance(fail.cause, InvalidMessage))
        try:
            if keep and isinstance(strategy, ErrorRetry | ErrorQueue):
                self._pack(work, fail, message, context)
                delay = None
                if isinstance(strategy, ErrorRetry):
                    delay = strategy.delay(fail.cause, work.attempts, context.random)
                if delay is not None:
                    await self._postpone(work, fail, message, delay, work.attempts > counted)
                    status = "retrying"
                elif isinstance(final, ErrorQueue):
                    await self._bury(work, final, fail)
                    status = "dead_lettered"
        except StagewireError as error:
            if prior is not None:
                raise
            fail = dataclasses.replace(fail, error=error)
        if not (status == "retrying" and prior is not None and work.attempts == counted):
            self._node.outcomes.record(self.ok, status, fail, message, max(1, work.attempts))
        if status == "retrying":
            return kept(fail)
        if status == "failed":
            report(final, work, fail)
            if isinstance(final, ErrorPanic):
                if context.record > 0:
                    self._node.ledger.messages.mark_sent(context.record)
                raise panic_of(work, fail)
        return fail

    def _pack(self, work: Work, fail: Fail, message: Message[Any], context: Context) -> None:
        """Write the message down as the failed stage got it."""
        if not message.body:
            message = context.wire.identify(message, context)
        packet = context.received or context.wire.encode(message)
        work.id, work.resume = message.id, fail.stage
        work.packet = Packet(packet.data, message.subject, packet.headers, message.reply_to)

    async def _postpone(
        self, work: Work, fail: Fail, message: Message[Any], delay: float, counted: bool
    ) -> None:
        node, via = self._node, self.behavior.transport
        work.due_ns = node.settings.clock.now_ns() + int(delay * 1e9) + 1
        if work.line:
            if counted:
                await node.outbox.store.save(work)
        elif via is not None and isinstance(fail.cause, Unreachable):
            line = line_of(via.route, message.to_id)
            await node.outbox.keep(msgspec.structs.replace(work, number=0, line=line))
        else:
            await node.ledger.work.save(work)
            node.retries.wake()

    async def _bury(self, work: Work, queue: ErrorQueue, fail: Fail) -> None:
        work.dead, work.packet = True, self.behavior.wire.redact(work.packet)
        await self._node.ledger.work.save(moved(work) if work.line else work)
        await self._node.dead_letters.announce(self.binding, queue, work, fail)


def _check_addressing(to: object, subject: object, headers: Mapping[Any, Any] | None) -> None:
    if not (isinstance(to, str) and isinstance(subject, str)):
        raise ConfigError("to= takes a peer's ID and subject= a subject, both as text")
    for name, value in headers.items() if headers else ():
        if not (isinstance(name, str) and isinstance(value, str)):
            raise ConfigError(f"the header {name!r} must have text as its name and its value")
