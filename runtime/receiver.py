"""One behavior's way in: from a delivery, through its pipeline, to a verdict."""

import asyncio
import logging
from collections.abc import Awaitable
from typing import TYPE_CHECKING, Any

from msgspec.structs import force_setattr

from stagewire.behaviors.wires.plain import fresh_id
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline, Step
from stagewire.pipeline.errors import WorkerDied
from stagewire.pipeline.message import NESTED_HEADER, REPLY_HEADER, Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.schema import check_size
from stagewire.pipeline.stage import Role, StageLike, role_of
from stagewire.runtime.binding import Binding
from stagewire.runtime.endings import abandon, end_claims, run_endings
from stagewire.runtime.handler import HandlerStage
from stagewire.runtime.lane import Lane
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.leftovers import Leftover
from stagewire.runtime.nesting import Waits
from stagewire.runtime.outcomes import Tally
from stagewire.runtime.progress import restored
from stagewire.runtime.transports.base import Delivery, Verdict
from stagewire.runtime.turns import UNORDERED, Ticket, Turns

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")

_ACK = Verdict.ACK
_MAX_CRASHES = 4
_SHED_LOG_EVERY = 10_000


class Receiver:
    def __init__(self, binding: Binding, node: "Node") -> None:
        self.binding = binding
        self.behavior = behavior = binding.behavior
        self.strategy = behavior.strategy(emitting=False)
        self.ok = Tally(behavior.kind, "receive", "ok")
        waits = Waits(node.identity.id, behavior.kind)
        self.lane = Lane(self._take, node.settings, behavior.concurrency, waits)
        self.cut_short: list[Leftover] = []
        self._node = node
        self._new_context = node.context_for(behavior, emitting=False).__copy__
        self._turns = Turns(behavior.concurrency)
        self._key = None if behavior.concurrency == 1 else UNORDERED
        self._shed = 0
        self.rebuild()

    def rebuild(self) -> None:
        """Take up the binding's present handlers and observers."""
        handler = HandlerStage(self.binding, self._node)
        self.pipeline = self.binding.pipeline("receive", self._node.settings.probes, handler)
        self._halves = _halves(self.pipeline)
        # A node that only observes must not answer in the place of the one that handles.
        self.answers = bool(self.binding.handlers or self.behavior.handlers)

    def deliver(self, delivery: Delivery) -> None:
        """Queue a delivery. With no room, push back, or else shed it."""
        if self.lane.put(delivery):
            return
        delivery.settle(Verdict.RETRY, 1)
        if not delivery.durable:
            drop = Drop("overloaded", "over the backlog or backlog_bytes limit", stage="backlog")
            self._node.outcomes.record(self.ok, "dropped", drop, None)
            if self._shed % _SHED_LOG_EVERY == 0:
                log.warning("%s: shedding, as its backlog is full", self.behavior.kind)
            self._shed += 1

    def _take(self, delivery: Delivery, arrived_ns: int) -> Awaitable[object]:
        if delivery.attempt > 1 or delivery.abandoned:
            return self._node.redeliveries.run(self, delivery)
        return self.run(delivery, None, arrived_ns)

    async def run(
        self, delivery: Delivery, prior: Work | None = None, arrived_ns: int = 0
    ) -> StageResult:
        """Take a delivery to its outcome, and settle it. `prior` tells of earlier tries."""
        node, packet = self._node, delivery.packet
        context = self._new_context()
        context.received = packet
        context.waited, context.arrived_ns = delivery.waited, arrived_ns
        gate, rest = self._halves
        try:
            check_size(packet.data, context.schema.max_size)
            message = context.wire.decode(packet, context.schema)
            if not message.id:
                context.fresh_id = prior is None or not prior.id
                force_setattr(message, "id", prior.id if prior and prior.id else fresh_id(context))
            if delivery.in_reply_to and not message.in_reply_to:
                message = message.replace(in_reply_to=delivery.in_reply_to)
            arrived = message
            if prior is not None and prior.resume in self.pipeline.names:
                gate, rest = _halves(self.pipeline.resumed_at(prior.resume))
                if prior.snapshot:
                    message = restored(message, prior.snapshot, context)
        except Exception as error:
            return await node.failures.unreadable(self, delivery, error, prior)

        if delivery.abandoned or (prior is not None and prior.crashes >= _MAX_CRASHES):
            # Copies and forgeries are still told apart, but none of the user's code runs.
            gate = gate.split(_is_past_dedupe)[0]
            rest = _failing("worker", WorkerDied("each worker that took it died before the end"))

        try:
            ticket = self._ticket(message)
        except Exception as error:
            # It fails only once it has proved genuine, or forgeries could fill the dead letters.
            ticket, rest = None, _failing("ordering_key", error)
        try:
            if ticket is not None:
                context.step_aside = ticket.step_aside
            try:
                result = await gate.run(message, context)
                if type(result) is Continue:
                    if ticket is not None and (called := ticket.start()) is not None:
                        await called
                    result = await rest.run(result.message, context)
            except asyncio.CancelledError:
                if (task := asyncio.current_task()) is None or task.cancelling():
                    raise
                result = Fail(
                    "a stage or the handler awaited something cancelled", stage="cancelled"
                )
            if ticket is not None:
                ticket.leave()
            if context.endings:
                result = await run_endings(context, result)
            if context.record and type(result) is Continue:
                node.ledger.messages.mark_handled(context.record)
            for shared in end_claims(context, result, node.tasks) if context.claims else ():
                await shared
            if not isinstance(result, Continue):
                await node.failures.stopped(self, delivery, result, arrived, context, prior)
                return result
        except BaseException:
            if ticket is not None:
                ticket.leave()
            self._give_back(delivery, message, context)
            raise

        try:
            if context.answer is not None or (self.answers and REPLY_HEADER in message.headers):
                await node.calls.reply(self.behavior, message, context.answer)
        finally:
            node.outcomes.succeeded(self.ok, result, prior.attempts + 1 if prior else 0)
            delivery.settle(_ACK)
        return result

    def _ticket(self, message: Message[Any]) -> Ticket | None:
        """A place in line, or none for a message that a handler here may be waiting for."""
        waits = self.lane.waits
        if waits.kinds and (
            waits.depend_on(message.headers.get(NESTED_HEADER, ""))
            or self._node.calls.awaits(message.in_reply_to)
        ):
            return None
        key_of = self.behavior.ordering_key
        return Ticket(self._turns, key_of(message.payload) if key_of else self._key)

    def _give_back(self, delivery: Delivery, message: Message[Any], context: Context) -> None:
        abandon(context, self._node.tasks)
        if self._node.stopping:
            self.cut_short.append(
                Leftover(delivery, context.arrived_ns, message.id, context.record)
            )
            return
        if context.record:
            self._node.ledger.messages.release(context.record)
        delivery.settle(Verdict.RETRY, 1)


def _failing(name: str, error: Exception) -> Pipeline:
    def fail(message: Message[Any], context: Context) -> StageResult:
        return Fail(error)

    return Pipeline.of_steps([Step(name, fail, fail)])


def _is_past_dedupe(stage: StageLike) -> bool:
    return role_of(stage) not in (Role.VERIFY, Role.ENVELOPE, Role.DEDUPE)


def _halves(pipeline: Pipeline) -> tuple[Pipeline, Pipeline]:
    """The stages that many messages may be in at once, and those that take turns."""
    return pipeline.split(lambda stage: getattr(stage, "in_turn", False))
