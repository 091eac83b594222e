"""One behavior's pump. It gives each message of its lane a try: decode, stages, turn, handlers."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any
from weakref import WeakSet

from msgspec.structs import force_setattr

from stagewire.behaviors.strategies import ErrorDrop, ErrorLog
from stagewire.behaviors.wires.plain import fresh_id
from stagewire.pipeline.context import Context, fresh_copy
from stagewire.pipeline.engine import Pipeline, raised
from stagewire.pipeline.errors import HeldBack, InvalidMessage, StagewireError, contained
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import (
    NESTED_HEADER,
    REPLY_HEADER,
    RETAINED_HEADER,
    TAKEN_HEADER,
    Message,
)
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Role, role_of
from stagewire.runtime.core.deadlocks import Waits, is_nested
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.decide import End
from stagewire.runtime.delivery.job import (
    FIRST_TRY,
    IN_ARRIVAL_ORDER,
    Job,
    Origin,
    Places,
    Progress,
)
from stagewire.runtime.delivery.lane import OVERHEAD, Lane
from stagewire.runtime.delivery.lines import DUE, QUEUED, READY, RESTING, RUNNING, SAVING, SHARING
from stagewire.runtime.inbound.handler import HandlerStage
from stagewire.runtime.inbound.plans import Plan, Plans, ending_in
from stagewire.runtime.inbound.received import TAKEN_BACK, HandedIn, Received
from stagewire.runtime.inbound.replayed import decode_edited
from stagewire.runtime.inbound.settling import Settling
from stagewire.runtime.inbound.suspects import DIED, SUSPECT_AFTER, Suspects
from stagewire.runtime.outbound.atomic import Transactions, current_transaction
from stagewire.runtime.settings import Limits
from stagewire.runtime.support.fibers import Fiber, Fibers
from stagewire.runtime.transports.base import Delivery
from stagewire.stages.keys import key_name
from stagewire.stages.verify import withdrawn_trust

_STREAM, _SESSION, _SENDER, _NOBODY, _CALLER, _LEDGER = list(Origin)[:6]
_TO_US = {RETAINED_HEADER, REPLY_HEADER, TAKEN_HEADER, NESTED_HEADER}


class Receiver:
    def __init__(
        self,
        settling: Settling,
        *,
        pipeline: Callable[[], Pipeline],
        fibers: Fibers,
        transactions: Transactions,
        suspects: Suspects,
        places: Places,
        limits: Limits,
        read_holds: Callable[["Receiver"], None],
    ) -> None:
        self.settling, self.binding, self.template = settling, settling.binding, settling.template
        self.behavior = behavior = self.binding.behavior
        self.kind = behavior.kind
        self.waits: Waits = self.template._run.waits
        self.lane = settling.lane = Lane(behavior.concurrency, limits, _call, self._wake)
        self.max_size = limits.message_size
        self._pipeline = pipeline
        self._fibers = fibers
        self._transactions = transactions
        self._suspects = suspects
        self._places = places
        self._read_holds = read_holds
        self._terms: WeakSet[Any] = WeakSet()
        self._is_feeding = False
        self.sharers: dict[str, Receiver] = {}  # by kind, all on its lane, if that is shared
        via = behavior.transport
        self._retains = getattr(via, "retains", False)
        self._params_of = via.params_of if via and via.params else None
        # Gossip is offered from the ledger, so the row must be there by then.
        self._may_store_late = not any(role_of(s) is Role.GOSSIP for s in behavior.receive)
        self.rebuild()

    def rebuild(self) -> None:
        """Take up the binding's present handlers and observers."""
        behavior = self.behavior
        gives_up = isinstance(behavior.strategy(emitting=False, durable=True), ErrorLog | ErrorDrop)
        keyed, pipeline = bool(behavior.ordering_key), self._pipeline()
        batched = self.binding.width > behavior.concurrency
        tries_again = keyed or batched or not gives_up or len(self.binding.all_handlers()) > 1
        self._plans = self.settling.plans = Plans(pipeline, keyed=keyed, tries_again=tries_again)

    def share_lane_of(self, other: "Receiver") -> None:
        """Their messages start in one order, and as few at once as either of them allows."""
        self.lane = self.settling.lane = other.lane
        self.sharers = other.sharers
        self.sharers |= {other.behavior.kind: other, self.behavior.kind: self}
        lines = self.lane.lines
        fewer = max(0, lines.slots - self.behavior.concurrency)
        lines.slots, lines.free = lines.slots - fewer, lines.free - fewer

    def put(self, delivery: Delivery) -> None:
        """Take a delivery from a transport."""
        packet, now = delivery.packet, self.template.clock.now_ns()
        if delivery.durable:
            keeper = _STREAM if delivery.can_retry and delivery.attempt else _SESSION
            origin = _STREAM if packet.sequence else keeper  # They differ at `max_deliver`.
            # Such a broker sends only so much ahead, and a refusal would change the order.
            if_full = (
                keeper is _STREAM or not delivery.can_retry or bool(self.behavior.ordering_key)
            )
            if delivery.term is not None and delivery.term not in self._terms:
                self._terms.add(delivery.term)
                self._read_holds(self)
        else:
            origin = _CALLER if packet.reply_to else _SENDER if delivery.can_retry else _NOBODY
            keeper, if_full = origin, False
        size, lane = len(packet.data) + OVERHEAD, self.lane
        job = Received(
            origin,
            keeper,
            self._places.next(now),
            packet.sequence,
            size,
            kind=self.kind,
            delivery=delivery,
            lines=lane.lines,
            arrived_ns=now,
            stores_late=self._may_store_late and delivery.durable,
        )
        if (self.waits.kinds or self._suspects.present) and self._is_awaited(delivery):
            self._begin_now(job)
        elif lane.arrive(job, if_full):
            self.settling.in_hand[id(delivery)] = job
            delivery._holder = self
            if not self._is_feeding:
                self._wake()
        else:
            self.settling.overloaded(job)

    def resume(self, work: Work, carrier: Delivery | None = None) -> None:
        """Take kept work from our ledger, or from a stream of ours that is its `carrier`."""
        origin, keeper = Origin(work.origin or _NOBODY), _LEDGER if carrier is None else _STREAM
        job = self._job(carrier or Delivery(work.packet), origin, work.place)
        job.keeper, job.work, job.progress = keeper, work, Progress.of(work)
        if (keys := self.template.keys) is not None:
            job.delivery.packet = keys.unlocked(work.packet, self.behavior.wire)
        self.settling.in_hand[id(job.delivery)] = job
        self.lane.resume(job)

    def hand_in(self, delivery: HandedIn) -> Awaitable[StageResult]:
        """Run a packet through its pipeline at once, for a caller that waits for the result."""
        job = self.put_first(delivery)

        def give_up() -> None:
            if job.fiber is not None and not job.is_committing:
                job.fiber.cancel()

        delivery.result = Later(on_cancel=give_up)
        return delivery.result  # type: ignore[return-value]

    def put_first(self, delivery: Delivery) -> Received:
        now = self.template.clock.now_ns()
        job = self._job(
            delivery, _CALLER if delivery.packet.reply_to else _NOBODY, self._places.next(now)
        )
        job.arrived_ns = now
        self._begin_now(job)
        return job

    def only_waits(self, delivery: Delivery) -> bool:
        """Whether no stage or handler is at work on it."""
        if (job := self.settling.in_hand.get(id(delivery))) is None or job.is_taken_back:
            return False
        rests = job.state in (RESTING, DUE) and job.fiber is None
        is_queued = job.state is SHARING and job.call is not None and not job.call.has_begun
        return job.state in (QUEUED, READY) or rests or is_queued

    def give_back(self, delivery: Delivery) -> None:
        """Return it to its source untried, if it only waits."""
        if self.only_waits(delivery):
            job = self.settling.in_hand[id(delivery)]
            if job.state is SHARING and not (job.call and job.call.withdraw()):
                return
            job.is_taken_back = True
            self.lane.lines.leave(job)
            if job.fiber is None:
                self.settling.interrupt(job, End.TAKEN_BACK)
            elif job.call is not None:
                job.call.resolve(HeldBack(by_key=False))
            else:
                _call(job)

    def fibers(self) -> list[Fiber]:
        jobs = self.settling.in_hand.values()
        return [job.fiber for job in jobs if job.fiber is not None and not job.fiber.ended]

    async def put_back(self) -> None:
        """Give up all that is unfinished, in the order in which it came."""
        left = sorted(self.settling.in_hand.values(), key=lambda job: job.place)
        for queue in (self.lane.queue, self.lane.earlier):
            others = [job for job in queue if self.sharers and job.kind != self.behavior.kind]  # type: ignore[attr-defined]
            queue.clear()
            queue.extend(others)
        for putting_back in [self.settling.interrupt(job, End.STOPPED) for job in left]:
            await putting_back

    def _job(self, delivery: Delivery, origin: Origin, place: int) -> Received:
        packet, kind, lines = delivery.packet, self.behavior.kind, self.lane.lines
        size = len(packet.data) + OVERHEAD
        return Received(
            origin, origin, place, packet.sequence, size, kind=kind, delivery=delivery, lines=lines
        )

    def _is_awaited(self, delivery: Delivery) -> bool:
        if self._suspects.present and is_nested(delivery.packet):
            return True
        return self.lane.trying < 2 * self.lane.window and self.waits.may_depend_on(delivery.packet)

    def _begin_now(self, job: Received) -> None:
        self.settling.in_hand[id(job.delivery)] = job
        self.lane.admit(job)
        job.fiber = self._fibers.start(self._try(job))

    def _wake(self) -> None:
        if not self._is_feeding:
            self._is_feeding = True
            self._fibers.feed(self._next_fiber)

    def _next_fiber(self) -> Fiber | None:
        job: Any = self.lane.take()
        if job is None:
            self._is_feeding = False
            return None
        receiver = self.sharers[job.kind] if self.sharers else self
        fiber = job.fiber = Fiber(receiver._try(job), self._fibers.variables.copy(), self._fibers)
        return fiber

    async def _try(self, job: Received) -> None:
        """Take a job to the end of one try, in a fiber of its own."""
        lane, delivery, fiber = self.lane, job.delivery, job.fiber
        context = fresh_copy(self.template)
        run = job.run = context._run
        run.job, run.received = job, delivery.packet
        run.waited = delivery.durable or job.work is not None
        current_run.set(run)
        try:
            try:
                message = self._decode(job, context)
                if type(message) is Message:
                    plan = self._take_place(job, message)
                    if job.progress is not FIRST_TRY or delivery.attempt > 1 or delivery.abandoned:
                        plan = await self._recall(job, message, plan)
                    job.steps, early, in_turn = plan
                    result = await early.run(message, context, True)
                else:
                    result = message  # type: ignore[assignment]
                if type(result) is Continue and (in_turn or job.key):
                    lane.lines.ready(job)
                    if job.state is READY:
                        job.turn = Later()
                        await job.turn.parked()
                        lane.lines.start(job)
                        result = withdrawn_trust(result.message, context) or result
                    if job.key or job.state is not RUNNING:
                        result = self._obstacle(job, plan) or result
                    for pipeline, atomic in in_turn:
                        if type(result) is not Continue:
                            break
                        if atomic is None or result.message.version not in atomic.atomic_versions:
                            result = await pipeline.run(result.message, context, True)
                        else:
                            result = await self._atomically(job, atomic, pipeline, result, context)
            except asyncio.CancelledError:
                if (fiber and fiber.cancelled) or self.settling.status.cancelling:
                    raise
                result = Fail("a stage or the handler was cancelled", stage="cancelled")
            if not (type(result) is Continue and self.settling.ends_at_once(job, result, run)):
                await self.settling.end(job, result, context)
        except BaseException:
            if job.fiber is fiber:
                self.settling.cancelled(job, run)
            raise
        finally:
            lane.trying -= 1
            if not self._is_feeding and lane.queue:
                self._wake()

    def _decode(self, job: Received, context: Context) -> Message[Any] | Drop | Fail:
        run, packet, work = context._run, job.delivery.packet, job.work
        try:
            if len(packet.data) > self.max_size:
                context.schema.check_size(packet.data)
            if work is not None and work.edit:
                message = decode_edited(work, run.wire, context.schema)
            else:
                message = run.wire.decode(packet, context.schema)
        except BaseException as error:
            accepted = work is not None and (work.stage or work.crashes) and not work.parked
            if accepted or not isinstance(error, InvalidMessage):
                return raised("decode", error, None)
            curable = error.reason != "unknown_kind"
            return Drop(error.reason, error.detail, curable=curable, stage="decode")

        if not message.id:
            job.made_up_id = name = job.made_up_id or (work.id if work else fresh_id(context))
            force_setattr(message, "id", name)
            run.fresh_id = work is None
        if job.delivery.in_reply_to and not message.in_reply_to:
            force_setattr(message, "in_reply_to", job.delivery.in_reply_to)
        if self._params_of is not None:
            force_setattr(message, "params", self._params_of(packet.address))
        run.message = message
        return message

    def _take_place(self, job: Received, message: Message[Any]) -> Plan:
        """Put it in its line, unless it stands there from an earlier try."""
        plan, key_of = self._plans.first_try, self.behavior.ordering_key
        if not job.in_line:
            try:
                job.key = key_name(key_of(message.payload)) if key_of else IN_ARRIVAL_ORDER
            except BaseException as error:
                # It fails only once it has proved genuine, so no forgery becomes a dead letter.
                fail = Fail(contained(error), stage="ordering_key")
                plan = self._plans.guarded(plan, ending_in(fail))
            if plan.in_turn or job.key:
                came_before = job.work is not None or job.stalls or job.delivery.attempt > 1
                self.lane.lines.join(job, came_before)
        if message.in_reply_to and self.binding.answers_calls and self.waits.kinds:
            job.go_ahead()
        if message.headers and not _TO_US.isdisjoint(message.headers):
            return self._heed_headers(job, message, plan)
        return plan

    def _heed_headers(self, job: Received, message: Message[Any], plan: Plan) -> Plan:
        headers, delivery = message.headers, job.delivery
        by_broker = self._retains and RETAINED_HEADER in delivery.packet.headers
        if RETAINED_HEADER in headers and not by_broker:
            others = {name: value for name, value in headers.items() if name != RETAINED_HEADER}
            force_setattr(message, "headers", others)
        job.is_awaited = REPLY_HEADER in headers or NESTED_HEADER in headers
        if REPLY_HEADER in headers and job.keeper in (_SESSION, _SENDER, _NOBODY):
            job.origin = job.keeper = _CALLER
        if headers.get(TAKEN_HEADER) == self.template.node_name and delivery.durable:
            taken = Drop("duplicate_id", "it was taken ahead of the stream", stage="turn")
            return plan._replace(early=Pipeline.of_steps([ending_in(taken)]))
        if (chain := headers.get(NESTED_HEADER)) is not None:
            if self._suspects.present or self.waits.depend_on(chain):
                job.go_ahead()
            else:
                self.waits.queued[job], job.needs_quiet = message, True
        return plan

    async def _recall(self, job: Received, message: Message[Any], plan: Plan) -> Plan:
        """The plan for a message that has been tried before, here or elsewhere."""
        plans, delivery, redeliveries = self._plans, job.delivery, self.settling.redeliveries
        stop: Drop | Fail | None = None
        if not job.was_recalled and (delivery.attempt > 1 or delivery.abandoned):
            if job.work is None and redeliveries.is_ours(job, message.id):
                stop = Drop(
                    "duplicate_id", "it is in our own retries or dead letters", stage="ledger"
                )
            else:
                await redeliveries.recall(job)
                due_in = (job.progress.due_ns - self.template.clock.now_ns()) / 1e9
                if (wait := min(job.progress.wait, due_in)) > 0.001:
                    stop = Fail(
                        HeldBack(by_key=True, in_store=False, retry_after=wait), stage="turn"
                    )
        job.was_recalled, job.progress = True, plans.understood(job.progress)
        force_setattr(message, "attempt", job.progress.next_try)

        if stop is not None:
            return plan._replace(early=Pipeline.of_steps([ending_in(stop)]))
        if plan is not plans.first_try:
            return plan
        plan = plans.later_try(job.progress.passed)
        if delivery.abandoned:
            return plans.guarded(plan, ending_in(DIED))
        if job.progress.crashes >= SUSPECT_AFTER:
            return plans.guarded(plan, self._suspects.step)
        return plan

    def _obstacle(self, job: Received, plan: Plan) -> Drop | Fail | None:
        """Why a job whose wait is over cannot take its turn after all."""
        if job.is_taken_back or not job.delivery.is_current():
            job.is_taken_back = True
            return TAKEN_BACK
        if job.state is not RUNNING:
            held = HeldBack(by_key=True, in_store=job.state is SAVING, retry_after=0)
        elif holder := self.settling.store.holder(job):
            # A call is not kept. It looks again soon, unless it would have to wait for a replay.
            held = HeldBack(by_key=True, in_store=job.keeper is not _CALLER or holder == "dead")
        else:
            return None
        return Fail(held, stage=plan.in_turn[0].pipeline.names[0] if plan.in_turn else "turn")

    async def _atomically(
        self,
        job: Received,
        handler: HandlerStage,
        pipeline: Pipeline,
        result: Continue,
        context: Context,
    ) -> StageResult:
        transactions, message = self._transactions, result.message
        transaction = transactions.begin(
            context.node_name, context._run.message or message, handler.name
        )
        ending: StageResult = result
        try:
            job.stage = handler.name
            if not (job.was_recalled and await transactions.recall(transaction, job)):
                outer = current_transaction.set(transaction)
                try:
                    ending = await pipeline.run(message, context, True)
                finally:
                    transaction.is_open = False
                    current_transaction.reset(outer)
                if type(ending) is not Continue:
                    return ending
            if handler.is_last:
                self.lane.lines.free_slot(job)  # The next handler need not wait for the broker.
            failure = transaction.failure or await transactions.send(
                transaction, job, last=handler.is_last
            )
        except StagewireError as error:
            failure = Fail(error)
        finally:
            if transaction.emits:
                transactions.roll_back(transaction)
        if failure is None:
            return ending
        job.is_committing = False
        return Fail(failure.error, stage=handler.name, message=message)


def _call(job: Job) -> None:
    assert isinstance(job, Received)
    if job.turn is not None:
        job.turn.resolve(None)
