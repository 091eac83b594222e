"""One behavior's way in: decode, stages, turn, handler, verdict."""

import asyncio
from collections.abc import Callable
from typing import Any

from msgspec.structs import force_setattr

from stagewire.behaviors.wires.plain import fresh_id
from stagewire.pipeline.context import Context, fresh_copy
from stagewire.pipeline.engine import Pipeline, raised
from stagewire.pipeline.errors import InvalidMessage, contained
from stagewire.pipeline.message import (
    NESTED_HEADER,
    REPLY_HEADER,
    RETAINED_HEADER,
    TAKEN_HEADER,
    Message,
)
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.deadlocks import Waits
from stagewire.runtime.core.failures import kept
from stagewire.runtime.core.resume_point import restored
from stagewire.runtime.inbound.arrival import TAKEN_OVER, Arrival, HandedIn, Resumed
from stagewire.runtime.inbound.backlog import Backlog
from stagewire.runtime.inbound.plans import Plan, Plans, ending_in
from stagewire.runtime.inbound.settling import Settling
from stagewire.runtime.inbound.suspects import Suspects
from stagewire.runtime.inbound.turns import ONE_LINE, UNORDERED, Ticket, Turns
from stagewire.runtime.inbound.verdicts import NotYet, is_call
from stagewire.runtime.outbound.atomic import current_transaction
from stagewire.runtime.settings import Limits

_CATCH_UP_POLL = 0.005


class Receiver:
    def __init__(
        self,
        binding: Binding,
        template: Context,
        pipeline: Callable[[], Pipeline],
        settling: Settling,
        suspects: Suspects,
        limits: Limits,
        last_place: int,
        keeps_little: bool,
    ) -> None:
        """`keeps_little` says that our ledger cannot be relied on to outlast the process."""
        self.binding = binding
        self.behavior = behavior = binding.behavior
        self.waits: Waits = template._run.waits
        self.turns = Turns(behavior.concurrency, template.clock)
        self.backlog = Backlog(
            self.run,
            settling.load,
            settling.overloaded,
            self.waits,
            template.clock,
            limits,
            behavior.concurrency,
            last_place,
        )
        self.settling = settling
        self.max_size = limits.message_size
        settling.start = self.backlog.start
        self.template = template
        self._pipeline = pipeline
        self._suspects = suspects
        via = behavior.transport
        self._retains = getattr(via, "retains", False)
        self._params_of = via.params_of if via and via.params else None
        self._keeps_little = keeps_little
        self._key = ONE_LINE if behavior.concurrency == 1 else UNORDERED
        self.rebuild()

    def rebuild(self) -> None:
        """Take up the binding's present handlers and observers."""
        self._plans = Plans(
            self._pipeline(), self._suspects, keyed=bool(self.behavior.ordering_key)
        )

    async def hand_in(self, delivery: HandedIn) -> StageResult:
        """Run a packet through its pipeline in the caller's task."""
        caller = current_run.get()
        while self.backlog.earlier and self.behavior.ordering_key and caller is None:
            await self.template.clock.sleep(_CATCH_UP_POLL)
        # This message is marked as handled by itself, so its emits cannot wait on its caller.
        outer = current_transaction.get()
        current_transaction.set(None)
        try:
            result = await self.run(self.backlog.arrival(delivery))
        finally:
            current_transaction.set(outer)
            current_run.set(caller)
        if delivery.panic is not None:
            raise delivery.panic
        if delivery.kept and self.behavior.local and isinstance(result, Fail):
            return kept(result)
        return result

    async def put_back(self, *, on_disk: bool) -> None:
        """Take no more, and give up all that is unfinished, in the order in which it came."""
        left = sorted([*self.settling.in_hand, *self.backlog.close()], key=lambda a: a.place)
        await asyncio.gather(*(self.settling.put_back(each, on_disk=on_disk) for each in left))

    async def run(self, arrival: Arrival) -> StageResult:
        """Take a delivery to its outcome, and settle it."""
        context, settling, suspects = self._begin(arrival), self.settling, self._suspects
        delivery = arrival.delivery
        try:
            result = self._decode(arrival, context)
            if type(result) is Continue:
                message = result.message
                ticket, plan = self._queue_up(arrival, message, context)
                if (
                    arrival.work
                    or delivery.attempt > 1
                    or settling.verdicts.marks_all
                    or delivery.abandoned
                ):
                    message, plan = await self._recall(arrival, message, plan, context)
                if suspects.present:
                    await suspects.make_way(arrival, message)
                if not (context._run.fresh_id and plan.only_dedupes):
                    result = await plan.early(message, context)
            if type(result) is Continue:
                if (turn := ticket.start()) is not None:
                    delivery.waits_for(turn)
                if turn is None or await turn:
                    if suspects.present:
                        await suspects.make_way(arrival, message)
                    if delivery.exclusive and not delivery.is_current():
                        return await settling.let_go(arrival)
                    result = await plan.in_turn(result.message, context)
                    if delivery.exclusive and result == TAKEN_OVER and delivery.is_lost():
                        return await settling.let_go(arrival)
                elif not delivery.is_current():
                    return await settling.let_go(arrival)
                else:
                    behind = NotYet("an earlier message of its key waits", 0)
                    result = Fail(behind, stage=plan.first_in_turn, message=result.message)
        except asyncio.CancelledError as error:
            result = settling.cancelled(arrival, error)
        if type(result) is Continue and settling.end_at_once(arrival, result, context._run):
            return result
        return await settling.end(arrival, result, context)

    def _begin(self, arrival: Arrival) -> Context:
        context, delivery = fresh_copy(self.template), arrival.delivery
        run = arrival.run = context._run
        run.received, run.arrived_ns, run.place = delivery.packet, arrival.arrived_ns, arrival.place
        run.waited, run.handed_in = delivery.waited, type(delivery) is HandedIn
        if delivery.durable:
            run.waited = run.can_wait = True
            if delivery.can_retry and type(delivery) is not Resumed:
                run.source_keeps = self._keeps_little
                if delivery.exclusive:
                    run.exclusive = run.source_keeps = True
                    run.is_lost = delivery.is_lost
        current_run.set(run)
        self.settling.in_hand.add(arrival)
        return context

    def _decode(self, arrival: Arrival, context: Context) -> StageResult:
        run, delivery, work = context._run, arrival.delivery, arrival.work
        try:
            if len(delivery.packet.data) > self.max_size:
                context.schema.check_size(delivery.packet.data)
            message = run.wire.decode(delivery.packet, context.schema)
        except BaseException as error:
            accepted = work is not None and (work.stage or work.crashes) and not work.parked
            if accepted or not isinstance(error, InvalidMessage):
                return raised("decode", error, None)
            curable = error.reason != "unknown_kind"
            return Drop(error.reason, error.detail, curable=curable, stage="decode")
        if not message.id:
            run.fresh_id = work is None or not work.id
            force_setattr(message, "id", work.id if work and work.id else fresh_id(context))
        if delivery.in_reply_to and not message.in_reply_to:
            message = message.replace(in_reply_to=delivery.in_reply_to)
        claimed = RETAINED_HEADER in message.headers  # Only the broker may say so.
        if claimed and not (self._retains and RETAINED_HEADER in delivery.packet.headers):
            headers = {k: v for k, v in message.headers.items() if k != RETAINED_HEADER}
            force_setattr(message, "headers", headers)
        if self._params_of is not None:
            force_setattr(message, "params", self._params_of(delivery.packet.address))
        run.message = message
        return Continue(message)

    def _queue_up(
        self, arrival: Arrival, message: Message[Any], context: Context
    ) -> tuple[Ticket, Plan]:
        """Give it its place in line, unless it has one from an earlier try."""
        plan, ticket, key_of = self._plans.first_try, arrival.ticket, self.behavior.ordering_key
        try:
            ticket = ticket or self.turns.ticket(key_of(message.payload) if key_of else self._key)
        except BaseException as error:
            # It fails only once it has proved genuine, or forgeries could fill the dead letters.
            plan = Plan(plan.early, ending_in(Fail(contained(error), stage="ordering_key")), "")
            ticket = self.turns.ticket(UNORDERED)
        arrival.ticket = context._run.turn = ticket
        if headers := message.headers:
            ticket.patient = REPLY_HEADER in headers and is_call(arrival, context)
            if headers.get(TAKEN_HEADER) == context.node_name and arrival.delivery.durable:
                taken = Drop("duplicate_id", "it was taken ahead of the stream", stage="turn")
                plan = Plan(ending_in(taken), plan.in_turn, "")
            elif self.waits.depend_on(headers.get(NESTED_HEADER, "")):
                ticket.go_ahead()
            elif NESTED_HEADER in headers:
                self.waits.queued[ticket] = message
        if message.in_reply_to and self.binding.answers_calls and self.waits.kinds:
            ticket.go_ahead()
        return ticket, plan

    async def _recall(
        self, arrival: Arrival, message: Message[Any], plan: Plan, context: Context
    ) -> tuple[Message[Any], Plan]:
        """Take up an earlier try where it stopped."""
        context._run.tried = True
        stop = await self.settling.recall(arrival, context)
        if stop is not None:
            return message, Plan(ending_in(stop), plan.in_turn, "")
        if plan is not self._plans.first_try:
            return message, plan
        if (work := arrival.work) and self._plans.resumes_at(work.resume) and work.snapshot:
            try:
                message = restored(message, work.snapshot, context)
            except BaseException as error:  # The payload's type has changed since.
                contained(error)
                work.resume, work.snapshot = "", b""
        return message, self._plans.later_try(arrival)
