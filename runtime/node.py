"""A runtime from one start to one stop: its parts, and the order they come and go in."""

import asyncio
import logging
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorQueue, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import Panic
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import Fail, StageResult
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.stage import Role
from stagewire.runtime.binding import Binding
from stagewire.runtime.calls import Calls
from stagewire.runtime.dead_letters import DeadLetters, notice_behavior
from stagewire.runtime.emitter import Emitter
from stagewire.runtime.failures import Failures, HandedIn, kept
from stagewire.runtime.identity import Identity
from stagewire.runtime.intake import Intake
from stagewire.runtime.keyring import Keyring
from stagewire.runtime.lane import current_lane
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.leftovers import Leftover, put_back
from stagewire.runtime.outbox import Outbox, line_of
from stagewire.runtime.outcomes import Outcomes, Tally
from stagewire.runtime.peers import Peers
from stagewire.runtime.receiver import Receiver
from stagewire.runtime.redeliveries import Redeliveries
from stagewire.runtime.retries import Retries
from stagewire.runtime.settings import Settings
from stagewire.runtime.switchboard import Switchboard
from stagewire.runtime.tasks import Tasks
from stagewire.runtime.transports.kv_state import KVState
from stagewire.stages.transport import MeshOnlyStage

if TYPE_CHECKING:
    from stagewire.runtime.gossip.gossiper import Gossiper

log = logging.getLogger("stagewire")

_MAX_THREADS = 1024
_EMIT_POLL = 0.005


class Node:
    def __init__(
        self, settings: Settings, identity: Identity, peers: Peers, outcomes: Outcomes
    ) -> None:
        self.settings = settings
        self.identity = identity
        self.peers = peers
        self.outcomes = outcomes
        self.emitters: dict[str, Emitter] = {}
        self.receivers: dict[str, Receiver] = {}
        self.emits_in_flight = 0
        self.ready = False
        self.stopping = False
        self.panicked: Panic | None = None
        self.ended = asyncio.Event()  # It has panicked, or has stopped.
        self.tasks = Tasks()
        self.subscribing = Tasks()  # for handlers and observers that came after the start
        # For plain handlers. It starts a thread only when none is idle.
        self.threads = ThreadPoolExecutor(_MAX_THREADS, "stagewire-handler")
        self.keys = Keyring(identity, peers, settings, lambda: self.emits_in_flight)
        self.ledger = Ledger(settings)
        self.switchboard = Switchboard(self)
        self.intake = Intake(self)
        self.calls = Calls(self)
        self.failures = Failures(self)
        self.dead_letters = DeadLetters(self)
        self.redeliveries = Redeliveries(self)
        self.retries = Retries(self)
        self.outbox = Outbox(self)
        self.gossip: Gossiper | None = None
        in_nats = KVState(self.switchboard, settings)
        self.state: State = in_nats if settings.shared == "nats" else self.ledger.state
        # What must outlive this process needs a disk, ours or the broker's.
        real_nats = settings.nats and "nats" not in settings.transports
        self.lasting_state: State = in_nats if real_nats and not settings.folder else self.state
        self._loops = Tasks()
        self._memories: dict[Any, Any] = {}
        self._last_timestamp = 0

    async def start(self, bindings: Iterable[Binding]) -> None:
        await self.ledger.__aenter__()
        try:
            self.outcomes.journal, self.outcomes.clock = self.ledger.journal, self.settings.clock
            if self.settings.shared is None and self.settings.worker is None:
                self.ledger.messages.lookups.start()
            receivers = [self.add(binding) for binding in bindings]
            by_mqtt = []
            for receiver in receivers:
                if via := receiver.behavior.transport:
                    await self.switchboard.get(via.route.transport)
                    by_mqtt += [receiver] if via.route.transport == "mqtt" else []
            await self.retries.sweep()
            await self.outbox.resume()
            # An MQTT session delivers as soon as anything subscribes, so those go together.
            for outcome in await asyncio.gather(*map(self.listen, by_mqtt), return_exceptions=True):
                if outcome is not None:
                    raise outcome
            for receiver in receivers:
                await self.listen(receiver)
            self._loops.spawn(self.retries.run())
        except BaseException:
            await self.stop(0)
            raise

    def add(self, binding: Binding) -> Receiver:
        behavior = binding.behavior
        if self.gossip is None and assemble.find((*behavior.emit, *behavior.receive), Role.GOSSIP):
            from stagewire.runtime.gossip.gossiper import Gossiper

            self.gossip = Gossiper(self)
        if not assemble.find(behavior.receive, Role.STORE):
            self.ledger.messages.unstored_kinds.add(behavior.kind)
        self.emitters[behavior.kind] = Emitter(binding, self)
        receiver = self.receivers[behavior.kind] = Receiver(binding, self)
        for emitting in (True, False):
            final = last_resort(behavior.strategy(emitting=emitting))
            if isinstance(final, ErrorQueue) and (notice := notice_behavior(behavior, final)):
                self.emitters[notice.kind] = Emitter(Binding(notice), self)
        return receiver

    async def listen(self, receiver: Receiver) -> None:
        await self.intake.listen(receiver)
        if self.gossip is not None:
            await self.gossip.start()
        self.retries.wake()

    def add_derived(self, reply: Behavior[Any]) -> str:
        """Make sure that a reply's behavior is there, and return its kind."""
        if reply.kind not in self.receivers:
            receiver = self.add(Binding(reply, answers_calls=True))
            if isinstance(reply.transport, MeshOnlyStage):
                self.intake.expect_by_mesh(receiver)
        return reply.kind

    async def listen_for_replies(self, kind: str) -> None:
        receiver = self.receivers[kind]
        if not receiver.binding.answers_calls:
            receiver.binding.answers_calls = True
            receiver.rebuild()
        await self.intake.listen(receiver)

    async def remove(self, kind: str) -> None:
        await self.intake.stop_listening(kind)
        receiver = self.receivers[kind]
        if current_lane.get() is not receiver.lane:
            await receiver.lane.tasks.wait()
        self.calls.forget(kind)
        for name in (kind, f"{kind}:reply", f"{kind}:refused", f"{kind}:dead"):
            self.receivers.pop(name, None)
            self.emitters.pop(name, None)
            self.ledger.messages.unstored_kinds.discard(name)
        for key in [key for key in self._memories if isinstance(key, tuple) and kind in key]:
            del self._memories[key]

    async def receive(self, kind: str, packet: Packet, *, waited: bool = False) -> StageResult:
        """Run a packet through its pipeline in the caller's task."""
        receiver, delivery = self.receivers[kind], HandedIn(packet)
        delivery.waited = waited
        token = current_lane.set(receiver.lane)
        try:
            result = await receiver.run(delivery)
        finally:
            current_lane.reset(token)
        if delivery.panic is not None:
            raise delivery.panic
        if delivery.kept and receiver.behavior.local and isinstance(result, Fail):
            return kept(result)
        return result

    def context_for(self, behavior: Behavior[Any], *, emitting: bool) -> Context:
        settings, limits = self.settings, self.settings.limits
        stages = behavior.emit if emitting else behavior.receive
        return Context(
            node_id=self.identity.id,
            node_name=self.identity.name,
            clock=settings.clock,
            random=settings.random,
            personality=settings.personality,
            keys=self.keys,
            ledger=self.ledger.messages,
            surely_unstored=self.ledger.messages.lookups.is_newest,
            transport=self.switchboard,
            gossip=self.gossip,
            state=self.state,
            shared=settings.shared,
            memories=self._memories,
            wire=behavior.wire,
            schema=Schema(
                behavior.kind,
                behavior.types,
                max_size=limits.message_size,
                max_depth=limits.json_depth,
            ),
            emitting=emitting,
            stores=assemble.find(stages, Role.STORE) is not None,
        )

    def next_timestamp(self) -> int:
        """Now, and never the same twice, since IDs are made from it."""
        self._last_timestamp = max(self._last_timestamp + 1, self.settings.clock.now_ns())
        return self._last_timestamp

    def line_of(self, work: Work) -> str:
        """The outbox line for an emit that a dead process left unsent."""
        emitter = self.emitters.get(work.kind)
        via = emitter.behavior.transport if emitter else None
        return "" if via is None or isinstance(via, MeshOnlyStage) else line_of(via.route, "")

    def panic(self, panic: Panic) -> None:
        if self.panicked is None:
            log.critical("%s", panic)
            self.panicked, self.stopping = panic, True
            self.tasks.spawn(self._stop_intake())
            self.ended.set()

    async def stop(self, deadline: float) -> None:
        """Stop intake, finish what is in hand for `deadline` seconds, keep the rest, and close."""
        self.stopping = True
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(deadline):
                    await self._drain()
            left = await self._cancel_work()
            await asyncio.gather(*(put_back(self, *each) for each in left))
            with suppress(TimeoutError):
                await asyncio.wait_for(self.tasks.wait(), 1)
            if self.settings.folder is None and any(lost := self.ledger.totals()[1:]):
                log.warning(
                    "with no data_dir, %d waiting messages and %d dead letters end here", *lost
                )
        finally:
            await self._close(flush=True)

    async def crash(self) -> None:
        """Stop as a killed process would: nothing more is settled or written. For tests."""
        self.stopping = True
        await self.ledger.writer.close(flush=False)
        await self._cancel_work()
        await self._close(flush=False)

    async def _stop_intake(self) -> None:
        await self.subscribing.wait()
        await self._loops.cancel()
        await self.intake.stop()

    async def _drain(self) -> None:
        await self._stop_intake()
        groups = [self.retries.tasks, *(r.lane.tasks for r in self.receivers.values())]
        while any(groups) or self.emits_in_flight:
            for tasks in groups:
                await tasks.wait()
            if self.emits_in_flight:
                await asyncio.sleep(_EMIT_POLL)
        await self.outbox.drained()
        if self.gossip is not None:
            await self.gossip.last_round()

    async def _cancel_work(self) -> list[tuple[Tally, Leftover]]:
        await self._loops.cancel()
        await self.subscribing.cancel()
        if self.gossip is not None:
            await self.gossip.stop()
        receivers = list(self.receivers.values())
        backlogs = [[Leftover(*arrival) for arrival in r.lane.close()] for r in receivers]
        for tasks in (self.retries.tasks, self.outbox.tasks, *(r.lane.tasks for r in receivers)):
            await tasks.cancel()
        return [
            (receiver.ok, left)
            for receiver, backlog in zip(receivers, backlogs, strict=True)
            for left in (*sorted(receiver.cut_short, key=lambda left: left.arrived_ns), *backlog)
        ]

    async def _close(self, *, flush: bool) -> None:
        try:
            self.calls.abort()
            self.threads.shutdown(wait=False, cancel_futures=True)
            await self.tasks.cancel()
            await self.switchboard.close()
        finally:
            self.outcomes.journal = None
            await self.keys.close()
            await self.ledger.close(flush=flush)
            self.ended.set()
