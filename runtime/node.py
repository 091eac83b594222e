"""A runtime from one start to one stop: it builds the parts, and starts and stops them in order."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM, Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import StageResult
from stagewire.pipeline.run import Run, current_run
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.stage import Role, name_of
from stagewire.pipeline.upcasting import UpcastingSchema
from stagewire.runtime.calls.calls import Calls, ReplyStage
from stagewire.runtime.calls.deadlock_notices import Rings
from stagewire.runtime.calls.replies import Replies
from stagewire.runtime.core.binding import Binding, Handler
from stagewire.runtime.core.deadlocks import Waits
from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.core.shared_notes import SharedNotes
from stagewire.runtime.core.status import Status
from stagewire.runtime.core.workers import Crew
from stagewire.runtime.delivery.job import Places
from stagewire.runtime.delivery.lane import Lane, Pause
from stagewire.runtime.inbound.handler import HandlerStage
from stagewire.runtime.inbound.received import HandedIn
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.inbound.redeliveries import Redeliveries
from stagewire.runtime.inbound.settling import Settling
from stagewire.runtime.inbound.shared_consumers import consumer_of
from stagewire.runtime.inbound.subscriptions import Subscriptions
from stagewire.runtime.inbound.suspects import Suspects
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.keyring import Keyring
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.allowance import Allowance
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.operating.following import Following
from stagewire.runtime.operating.on_call import OnCall
from stagewire.runtime.operating.stores import Stores
from stagewire.runtime.outbound.atomic import Transactions
from stagewire.runtime.outbound.broker_delays import BrokerDelays
from stagewire.runtime.outbound.cancels import Cancels
from stagewire.runtime.outbound.emitter import Emitter, setup_warning
from stagewire.runtime.outbound.group_records import GroupRecords
from stagewire.runtime.outbound.keeping import Keeping
from stagewire.runtime.outbound.notices import Notices, notice_behavior
from stagewire.runtime.outbound.outbox import Outbox
from stagewire.runtime.outbound.own_records import OwnRecords
from stagewire.runtime.outbound.stamps import Stamps
from stagewire.runtime.recovery import stranded
from stagewire.runtime.recovery.dead_letters import DeadLetters
from stagewire.runtime.recovery.jobs import Jobs
from stagewire.runtime.recovery.orphans import Orphans
from stagewire.runtime.recovery.replays import Replays
from stagewire.runtime.recovery.scheduler import Scheduler
from stagewire.runtime.recovery.ticks import PREFIX
from stagewire.runtime.recovery.unparking import Unparking
from stagewire.runtime.settings import Settings
from stagewire.runtime.support import forks  # noqa: F401  (importing it sets its hooks)
from stagewire.runtime.support.fibers import Fiber, FiberGroup, Fibers
from stagewire.runtime.support.tasks import Tasks, cancel_all
from stagewire.runtime.support.threads import Threads
from stagewire.runtime.transports.registry import Transports

if TYPE_CHECKING:
    from stagewire.runtime.database.database import Database
    from stagewire.runtime.gossip.gossiper import Gossiper

log = logging.getLogger("stagewire")

_ABANDONED: list["Node"] = []  # If they were collected, they would close the parent's sockets.
_SIMULATED: WeakSet["Node"] = WeakSet()
_CANCELS, _CANCEL_WAIT = 3, 0.3  # how often a try is cancelled, and how long it gets each time
_LOOK_EVERY = 30.0  # for delayed emits that another host has put on the broker
_LAST_WORDS = 1.0  # what each closing step gets, even when the stop has run out of time


class Node:
    def __init__(
        self,
        settings: Settings,
        identity: Identity,
        peers: Peers,
        outcomes: Outcomes,
        stamps: Stamps,
    ) -> None:
        self.pid = os.getpid()
        self._crew = crew = Crew(settings)
        settings = crew.settings
        self.settings, self.identity, self.peers = settings, identity, peers
        self.outcomes, self._stamps, clock = outcomes, stamps, settings.clock
        self.loop = asyncio.get_running_loop()
        self.emitters: dict[str, Emitter] = {}
        self.receivers: dict[str, Receiver] = {}
        self.tasks = tasks = Tasks()
        self.subscribing = Tasks()  # for handlers and observers that came after the start
        self.gossip: Gossiper | None = None
        self._loops = Tasks()
        self._memories: dict[Any, Any] = {}
        self._waits: dict[str, Waits] = {}
        self._lifespans = AsyncExitStack()
        self._in_lifespan = False
        self._looked_for_delays = clock.monotonic()
        self.holds_handlers = True  # while the lifespans are entered or left
        self._held: list[Receiver] | None = []  # until handlers may run
        self._threads = Threads() if settings.threads else None

        self.status = status = Status(lambda: tasks.spawn(self._stop_intake()))
        self.keys = Keyring(identity, peers, settings, self._emits_in_company)
        self.ledger = ledger = Ledger(settings)
        self.transports = transports = Transports(settings, identity, peers)
        self._state = transports.state if settings.shared == "nats" else ledger.state
        notes = SharedNotes(transports.state if transports.has_state else None, ledger.state)
        receivers, table = self.receivers, ledger.work
        self._places = Places()
        self._fibers = Fibers(clock, status.changed)
        self.sending = FiberGroup(self._fibers)  # emits that no caller's task runs
        self._helping = FiberGroup(self._fibers)  # batches, and the putting back of messages

        self.subscriptions = Subscriptions(
            receivers, transports, settings, crew.name, outcomes, status
        )
        stores = Stores(settings, self._bindings, lambda: identity.seed, ledger, transports)
        self.on_call = OnCall(stores)
        self.letters = DeadLetters(settings, transports, table, outcomes, tasks, stores.proofs)
        self.scheduler = Scheduler(
            table=table,
            emitters=self.emitters,
            handled_here=self.subscriptions.handled_here,
            letters=self.letters,
            fibers=self.sending,
            clock=clock,
            shares_ledger=bool(settings.folder) and settings.threads,
        )
        self._following = Following(
            settings, stores.orders, stores.proofs, self.subscriptions, self.scheduler
        )
        self.outbox = Outbox(transports, table, settings.outbox, clock, self.scheduler.resume_emit)
        own_records = OwnRecords(identity, self.keys)
        self._records = GroupRecords(notes, own_records, clock)
        self.broker_delays = BrokerDelays(
            settings, own_records, transports, self.emitters, self.sending
        )
        self.database: Database | None = None
        if settings.database is not None:
            from stagewire.runtime.database import database

            self.database = database.Database(
                settings, self.emitters, self.sending, self._threads, status
            )
        self.cancels = Cancels(ledger, self.broker_delays, self.database)
        self.transactions = Transactions(
            emitters=self.emitters,
            messages=ledger.messages,
            table=table,
            records=self._records,
            fibers=self.sending,
            broker_delays=self.broker_delays,
            cancels=self.cancels,
            has_disk=settings.has_disk,
        )
        self._allowance = Allowance(ledger.database, settings.limits, clock)
        self._notices = Notices(settings.limits.message_size, self.keys.locked)
        self._redeliveries = Redeliveries(notes, table)
        self._suspects = Suspects(notes, status, tasks, self._handlers_lanes)
        self._jobs = Jobs(ledger, transports, crew)
        self._orphans = Orphans(ledger, self.emitters, self.outbox, clock)
        self._replays = replays = Replays(self.letters, receivers, status, tasks)
        self._unparking = Unparking(
            ledger, peers, receivers, self.scheduler, replays, status, tasks
        )
        self.replies = Replies(self.emitters, transports, self.keys, self._add_reply)
        rings = Rings(receivers, self.replies, clock, tasks)
        self.calls = Calls(
            receivers, self.replies, rings, outcomes, clock, self._listen_for_replies
        )

    async def start(
        self, bindings: list[Binding], lifespans: Iterable[AbstractAsyncContextManager[object]]
    ) -> None:
        """Subscribe, take up what was left, enter the lifespans, and only then run handlers."""
        settings, ledger = self.settings, self.ledger
        try:
            await ledger.__aenter__()
        except BaseException:
            self._crew.leave()
            raise
        try:
            self.outcomes.begin(ledger.journal.add, settings.clock, self.tasks)
            ledger.work.on_pushed_out = self.outcomes.pushed_out
            self._places.last = ledger.last_place()
            receivers = [self.add(binding) for binding in bindings]
            if self.database is not None:
                await self.database.open()
            await self.subscriptions.connect(receivers)
            await self._orphans.adopt()
            await self._orphans.name_keys()
            await self._following.start()
            await self.subscriptions.listen(receivers, all_known=True)
            if settings.shared == "nats":
                await self.transports.state.open()
            await self.outbox.resume()
            await self._unparking.start()
            await self._jobs.start(bindings)
            if settings.listen:
                await stranded.revive(ledger, list(self.receivers))
                await self.broker_delays.look()
            await self.scheduler.start_due()
            for receiver in receivers:
                if receiver.lane.earlier and receiver.behavior.ordering_key is not None:
                    receiver.lane.pause(Pause.CATCHING_UP)
                    self._loops.spawn(self._catch_up(receiver))
            if settings.folder and not settings.threads:
                self._meet_simulated_workers()
            self._loops.spawn(self.scheduler.run(self._sweep))
            self._loops.spawn(self._following.run())
            for lifespan in lifespans:
                await self._lifespans.enter_async_context(lifespan)
                self._in_lifespan = self._in_lifespan or not isinstance(lifespan, nullcontext)
            held, self._held = self._held or [], None
            for receiver in held:
                receiver.lane.go_on(Pause.STARTING)
            self.holds_handlers = False
            # A process that only emits leaves the handlers to those that share its ledger.
            self.scheduler.runs_local = settings.listen or not settings.folder
            self.scheduler.wake()
            if self.database is not None:
                await self.database.relay.start()
                self._loops.spawn(self.database.relay.run())
            if self.gossip is not None:
                await self.gossip.start()
        except BaseException:
            await self.stop(0)
            raise

    async def stop(self, patience: float) -> None:
        """Stop intake, finish what is in hand for `patience` seconds, keep the rest, and close."""
        deadline, self.status.stopping = self.loop.time() + patience, True
        try:
            await self._until(deadline, self._drain)
            await self._cut_short(
                [r for r in self.receivers.values() if not r.binding.answers_calls]
            )
            deadline = max(deadline, self.loop.time() + _LAST_WORDS)
            if self._in_lifespan:
                if not await self._until(deadline, self._leave_lifespans):
                    log.error("the lifespan did not end within drain_timeout")
                await self._until(deadline, self._drain)
        finally:
            try:
                await self._cut_short(list(self.receivers.values()), self.outbox.tasks)
                await self._until(self.loop.time() + _LAST_WORDS, self._hand_over)
            finally:
                await self._close(flush=True)

    async def crash(self) -> None:
        """Stop as a killed process would: nothing more is settled or written. For tests."""
        self.status.stopping = True
        await self.ledger.writer.close(flush=False)
        await self._cancel(list(self.receivers.values()), self.outbox.tasks)
        await self._close(flush=False)
        with suppress(Exception):  # Nothing else would free what they hold.
            await self._lifespans.aclose()

    def abandon(self) -> None:
        """In a forked child: let go of the parent's ledger, and never touch the rest."""
        self.ledger.database.abandon()
        if self.database is not None:
            self.database.abandon()
        _ABANDONED.append(self)

    @property
    def busy(self) -> bool:
        """Whether it has a message in hand."""
        lanes = (receiver.lane for receiver in self.receivers.values())
        sends = self.status.emits_in_flight or self.sending.running()
        relays = self.database is not None and self.database.relay.busy
        return bool(sends) or relays or any(lane.is_busy for lane in lanes)

    def add(self, binding: Binding) -> Receiver:
        """Build a behavior's way out and its way in."""
        behavior, settings, ledger = binding.behavior, self.settings, self.ledger
        if self.gossip is None and assemble.find((*behavior.emit, *behavior.receive), Role.GOSSIP):
            from stagewire.runtime.gossip.gossiper import Gossiper
            from stagewire.runtime.gossip.member import Member

            parts = (self.identity, self.peers, ledger, self.receivers, self.outcomes, self.status)
            self.gossip = Gossiper(Member(settings, *parts), self.transports)
        if assemble.find(behavior.receive, Role.STORE):
            ledger.messages.ids.stored_kinds.add(behavior.kind)
        if (
            settings.has_disk
            and behavior.wire.signed
            and assemble.find(behavior.receive, Role.DEDUPE)
        ):
            ledger.messages.ids.remembered_kinds.add(behavior.kind)

        self._add_emitter(binding)
        if (notice := notice_behavior(behavior)) is not None:
            teller = self._add_emitter(Binding(notice))
            self._notices.publishers[behavior.kind] = lambda n: teller.send(teller.message(n))

        settling = Settling(
            binding=binding,
            template=self._context(behavior, emitting=False),
            is_streamed=STREAM in self._abilities(behavior),
            store=self.letters,
            messages=ledger.messages,
            allowance=self._allowance,
            has_disk=settings.has_disk,
            redeliveries=self._redeliveries,
            records=self._records,
            notices=self._notices,
            outcomes=self.outcomes,
            status=self.status,
            tasks=self.tasks,
            fibers=self._helping,
            asker=self.replies,
            on_parked=self._unparking.parked,
        )
        receiver = self.receivers[behavior.kind] = Receiver(
            settling,
            pipeline=partial(self._receive_pipeline, binding),
            fibers=self._fibers,
            transactions=self.transactions,
            suspects=self._suspects,
            places=self._places,
            limits=settings.limits,
            read_holds=self.letters.read_holds,
        )
        if binding.listens and (consumer := consumer_of(behavior)):
            for other in self.subscriptions.others_on(consumer, receiver)[:1]:
                receiver.share_lane_of(other)
        if self._held is not None and (binding.handles or not binding.answers_calls):
            self._held.append(receiver)
            receiver.lane.pause(Pause.STARTING)
        return receiver

    async def listen(self, receiver: Receiver) -> None:
        """Take up a behavior, or a handler of one, that came after the start."""
        # First, as its first message may become a dead letter at once.
        await self.letters.start(self.subscriptions.handled_here(), self._replays.take)
        await self.subscriptions.listen([receiver])
        await stranded.revive(self.ledger, [receiver.behavior.kind])
        if receiver in self.subscriptions.handled_here():
            await self._unparking.for_kinds([receiver.behavior.kind])
        if self.gossip is not None and self._held is None:
            await self.gossip.start()
        self.scheduler.wake()

    async def remove(self, kind: str) -> None:
        await self.subscriptions.stop_listening(kind)
        receiver, run = self.receivers[kind], current_run.get()
        if run is None or run.waits is not receiver.waits:
            await self.status.until(lambda: not receiver.lane.is_busy)
            if not receiver.sharers:
                receiver.lane.pause(Pause.STOPPED)
            await receiver.put_back()
        self.replies.kinds.pop(kind, None)
        self._notices.publishers.pop(kind, None)
        for name in (kind, f"{kind}:reply", f"{kind}:refused", f"{kind}:dead"):
            self.receivers.pop(name, None)
            self.emitters.pop(name, None)
            self.ledger.messages.ids.stored_kinds.discard(name)
            self.ledger.messages.ids.remembered_kinds.discard(name)
        for key in [key for key in self._memories if isinstance(key, tuple) and kind in key]:
            del self._memories[key]
        await self.ledger.work.release_all(kind)

    def receive(self, kind: str, packet: Packet) -> Awaitable[StageResult]:
        """Run a packet through its pipeline, and give its result."""
        return self.receivers[kind].hand_in(HandedIn(packet))

    def _add_emitter(self, binding: Binding) -> Emitter:
        behavior, abilities = binding.behavior, self._abilities(binding.behavior)
        keeping = Keeping(
            binding,
            STREAM in abilities,
            self.ledger.work,
            self.outbox,
            self._notices,
            self.outcomes,
            self._allowance,
            self.settings.has_disk,
        )
        lasting_key = self.identity.lasting or self.settings.has_disk
        emitter = self.emitters[behavior.kind] = Emitter(
            template=self._context(behavior, emitting=True),
            build=partial(binding.pipeline, "emit", self.settings.probes),
            keeping=keeping,
            messages=self.ledger.messages,
            stamps=self._stamps,
            places=self._places,
            status=self.status,
            tasks=self.tasks,
            hand_in=self.receive,
            warning=setup_warning(behavior, abilities, lasting_key),
        )
        return emitter

    def _receive_pipeline(self, binding: Binding) -> Pipeline:
        last: list[Any] = [
            HandlerStage(
                binding, name, self._threads, self._helping, self._memories, self._in_session
            )
            for name in binding.all_handlers()
        ]
        if binding.answers_calls:
            last.insert(0, ReplyStage(self.calls, is_last=not last))
        return binding.pipeline("receive", (self._following.probe, *self.settings.probes), last)

    def _in_session(self, kind: str, name: str, handler: Handler) -> Handler:
        if self.database is None:
            what = f"{name_of(handler.function)} takes a session"
            raise ConfigError(f"{kind}: {what}, so the app needs a database=")
        return self.database.handlers.adapt(kind, name, handler)

    def _context(self, behavior: Behavior[Any], *, emitting: bool) -> Context:
        settings, limits, kind = self.settings, self.settings.limits, behavior.kind
        stages = behavior.emit if emitting else behavior.receive
        schema: Callable[..., Schema] = Schema
        if behavior.upcasts and not emitting:
            schema = partial(UpcastingSchema, upcasts=behavior.upcasts)
        return Context(
            node_id=self.identity.id,
            node_name=self.identity.name,
            emitting=emitting,
            clock=settings.clock,
            random=settings.random,
            personality=settings.personality,
            keys=self.keys,
            ledger=self.ledger.messages,
            transport=self.outbox,
            gossip=self.gossip,
            state=self._state,
            schema=schema(
                kind, behavior.types, max_size=limits.message_size, max_depth=limits.json_depth
            ),
            _run=Run(
                stores=assemble.find(stages, Role.STORE) is not None,
                shared=settings.shared,
                memories=self._memories,
                wire=behavior.wire,
                via=behavior.transport,
                waits=None if emitting else Waits(self.identity.id, kind, self._waits),
            ),
        )

    def _abilities(self, behavior: Behavior[Any]) -> Ability:
        via = behavior.transport
        return (
            via.abilities or self.transports.abilities(via.route.transport) if via else Ability.NONE
        )

    def _add_reply(self, reply: Behavior[Any]) -> str:
        if reply.kind not in self.receivers:
            self.subscriptions.expect(self.add(Binding(reply, answers_calls=True)))
        return reply.kind

    async def _listen_for_replies(self, kind: str) -> None:
        receiver = self.receivers[kind]
        if not receiver.binding.answers_calls:
            receiver.binding.answers_calls = True
            receiver.rebuild()
        if self._held and receiver in self._held and not receiver.binding.handles:
            self._held.remove(receiver)
            receiver.lane.go_on(Pause.STARTING)
        await self.subscriptions.listen([receiver])

    def _bindings(self) -> list[Binding]:
        return [receiver.binding for receiver in self.receivers.values()]

    def _handlers_lanes(self) -> list[Lane]:
        return [r.lane for r in self.receivers.values() if not r.binding.answers_calls]

    def _emits_in_company(self) -> int:
        """How many emits could be signed in a batch. One in an atomic handler holds its turn."""
        if self.transactions.current() or (self.database and self.database.unit()):
            return 0
        return max(1, self.status.emits_in_flight + len(self._fibers.ready))

    async def _catch_up(self, receiver: Receiver) -> None:
        """What the ledger kept must not overtake what the broker has yet to bring again."""
        await self.subscriptions.caught_up(receiver)
        receiver.lane.go_on(Pause.CATCHING_UP)

    def _meet_simulated_workers(self) -> None:
        """In a test, all workers are in this process. One that is alone need not poll for them."""
        for other in _SIMULATED:
            if other.settings.folder == self.settings.folder and not other.status.ended.is_set():
                self.scheduler.shares_ledger = other.scheduler.shares_ledger = True
                other.scheduler.wake()
        _SIMULATED.add(self)

    async def _sweep(self) -> None:
        self.outcomes.remind()
        self.peers.refresh()
        if self._crew.has_grown():
            templates = [emitter.template for emitter in self.emitters.values()]
            for template in templates + [receiver.template for receiver in self.receivers.values()]:
                template._run.shared = self.settings.shared
        if self._crew.has_become_first():
            await self._lead()
        if await self._orphans.adopt():
            await self._orphans.name_keys()
            await self.outbox.resume()
        await self._jobs.mend()
        if self.settings.listen and self.status.ready:
            await stranded.bury(
                self.ledger, self.scheduler.sides(), self.outcomes, self.settings.clock.now_ns()
            )
            if (now := self.settings.clock.monotonic()) >= self._looked_for_delays + _LOOK_EVERY:
                self._looked_for_delays = now
                self._loops.spawn(self.broker_delays.look())

    async def _lead(self) -> None:
        """Take over what only the first worker does: a broker's session, the mesh's port."""
        for name in list(self.transports.started):
            if self.transports.abilities(name) & Ability.ONE_PEER or (
                name in self.subscriptions.left_to_first and self._has_sessions(name)
            ):
                self.subscriptions.forget(name)
                self.calls.inboxes.pop(name, None)
                await self.transports.started.pop(name).close()
        await self.subscriptions.listen(list(self.receivers.values()))
        if self.gossip is not None:
            await self.gossip.lead()

    def _has_sessions(self, transport: str) -> bool:
        return Ability.DURABLE in self.transports.abilities(transport)

    async def _until(self, deadline: float, step: Callable[[], Awaitable[None]]) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await step()
                return True
        return False

    async def _stop_intake(self) -> None:
        await self.subscribing.wait()
        await self._loops.cancel()
        for receiver in self.receivers.values():
            receiver.lane.caught_up()  # No more is taken from the ledger.
        await self.subscriptions.stop()
        await self.letters.stop()
        await self.broker_delays.stop()

    async def _drain(self) -> None:
        await self._stop_intake()
        await self.status.until(lambda: not self.busy)
        await self.outbox.drained()
        if self.gossip is not None:
            await self.gossip.last_round()

    async def _leave_lifespans(self) -> None:
        self.status.cancelling = self.scheduler.runs_local = False
        self.holds_handlers = True
        await self._lifespans.aclose()

    async def _cancel(self, receivers: list[Receiver], *more: Tasks) -> None:
        self.status.cancelling = True
        for receiver in receivers:
            receiver.lane.pause(Pause.STOPPED)

        def running() -> list[Fiber]:
            tries = [fiber for receiver in receivers for fiber in receiver.fibers()]
            return [*tries, *self._helping.running(), *self.sending.running()]

        gossip = self.gossip.tasks if self.gossip else []
        for fiber in running():
            fiber.cancel()
        await cancel_all([self._loops, self.subscribing, *gossip, *more])
        for _ in range(_CANCELS):
            ended = partial(self.status.until, lambda: not running())
            if await self._until(self.loop.time() + _CANCEL_WAIT, ended):
                return
            for fiber in running():
                fiber.cancel()
        log.warning("%d tasks go on although they were cancelled", len(running()))

    async def _cut_short(self, receivers: list[Receiver], *more: Tasks) -> None:
        await self._cancel(receivers, *more)
        await asyncio.gather(*(receiver.put_back() for receiver in receivers))

    async def _hand_over(self) -> None:
        with suppress(StagewireError):
            await self.ledger.work.release_all()
            if self.settings.folder is None:
                await self.ledger.work.remove_kinds(PREFIX, but=[])
        if self.settings.folder is None and any(
            lost := (*self.ledger.totals()[1:], self.ledger.parked())
        ):
            text = "with no data_dir, messages end here: %d waiting, %d dead and %d parked"
            log.warning(text, *lost)
        await self.tasks.wait()

    async def _close(self, *, flush: bool) -> None:
        try:
            self._unparking.stop()
            self.calls.abort()
            await self.tasks.cancel()
            if self.database is not None:
                await self.database.close()
            await self.transports.close()
        finally:
            self.outcomes.end()
            await self.keys.close()
            try:
                await self.ledger.close(flush=flush)
            finally:
                self._crew.leave()
            self.status.ended.set()
