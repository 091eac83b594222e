"""`Runtime`: what a user holds."""

import asyncio
import dataclasses
import logging
import os
from collections.abc import AsyncIterable, Callable, Coroutine, Iterable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from functools import cached_property, partial
from itertools import count
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, Unpack

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.clock import Duration, due_ns, seconds
from stagewire.pipeline.errors import ConfigError, contained
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Drop, StageResult
from stagewire.pipeline.stage import Answer, name_of
from stagewire.runtime.blocking import Blocking
from stagewire.runtime.core.binding import Binding, DeadLetterHook, Handler
from stagewire.runtime.core.outcomes import Outcomes, Tally, Watcher
from stagewire.runtime.inbound.subscriptions import receiver_of
from stagewire.runtime.keys.environment import given_cards, given_seed
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer, Peers
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.node import Node
from stagewire.runtime.operating.on_call import OnCall
from stagewire.runtime.outbound import atomic, delays, many
from stagewire.runtime.outbound.stamps import Stamps
from stagewire.runtime.recovery.schedules import Schedule
from stagewire.runtime.recovery.ticks import Ticks
from stagewire.runtime.router import Declarations
from stagewire.runtime.service import Service, lifespan_of
from stagewire.runtime.settings import Options, Settings

if TYPE_CHECKING:
    from stagewire.runtime.database.database import Database
    from stagewire.runtime.gossip.gossiper import Gossiper
    from stagewire.runtime.transports.nats.kv.bucket import Bucket

log = logging.getLogger("stagewire")

T = TypeVar("T")
R = TypeVar("R")

_ADDRESSING = {"subject", "headers", "params"}
_LAST_CHANCE = 0.5  # what a step of the stop gets when those before it have used up the time


class Runtime(Declarations):
    """An app: it sends and receives its `behaviors`, and runs their handlers.

    Run it with `stagewire run`, or as `async with app:`, which may be entered again after it ends.
    `name` is what logs and peers call it, and copies with one name share the work. `services` are
    parts that start and stop with it. The `options` are its settings, such as `data_dir` and the
    `nats` URL.
    """

    def __init__(
        self,
        name: str,
        behaviors: Iterable[Behavior[Any]] = (),
        *,
        services: Iterable[Service] = (),
        **options: Unpack[Options],
    ) -> None:
        self.settings = _settings(Settings(name=name), options)  # its options, as attributes
        self._bindings: dict[str, Binding] = {}
        self._declared = []
        self._ticks: dict[str, Ticks] = {}
        self.blocking = Blocking(self)  # a `Blocking`: emits and calls with no `await`
        self._outcomes = Outcomes()
        self._stamps = Stamps()
        self._node: Node | None = None
        self._services = list(services)
        self._started: list[Service] = []
        for behavior in behaviors:
            self._bind(behavior)
        for service in self._services:
            service.app = self
            for behavior in service.behaviors:
                self._bind(behavior)
            service.init()

    def configure(self, **options: Unpack[Options]) -> Self:
        """Change settings while it is not running."""
        if self._node is not None:
            raise ConfigError(f"{self.name} is running, so its settings are fixed")
        before, self.settings = self.settings, _settings(self.settings, options)
        if (before.folder, before.seed) != (self.settings.folder, self.settings.seed):
            vars(self).pop("identity", None)
            if (trusted := vars(self).pop("_peers", None)) is not None:
                self._peers.adopt(trusted)
        return self

    @property
    def name(self) -> str:
        """What logs and peers call this node."""
        return self.settings.name

    @property
    def behaviors(self) -> list[Behavior[Any]]:
        """All the behaviors that it sends or receives."""
        return [binding.behavior for binding in self._bindings.values()]

    @cached_property
    def identity(self) -> Identity:
        """This node's key, which can also `seal` and `open` data."""
        return Identity.load(self.name, self.settings.folder, self.settings.seed or given_seed())

    @property
    def id(self) -> str:
        """This node's ID, as peers know it."""
        return self.identity.id

    @property
    def public_key(self) -> bytes:
        """The 32 bytes that peers verify this node's messages with."""
        return self.identity.public_key

    @cached_property
    def _peers(self) -> Peers:
        peers = Peers(self.settings.folder, self.settings.limits.peers)
        peers.give(given_cards())
        return peers

    @property
    def peers(self) -> list[Peer]:
        """The nodes it trusts."""
        self._peers.refresh()
        return list(self._peers)

    def trust(
        self,
        id: str,
        public_key: bytes,
        url: str | None = None,
        *,
        name: str = "",
        seals: bool | None = None,
    ) -> None:
        """Accept a peer's signature from now on. `url` is its mesh address.

        `seals` says whether its messages need a seal. By default they do, once one has had it.
        """
        self._peers.trust(id, public_key, url, name, seals)

    def revoke(self, id: str, *, after: datetime | None = None) -> None:
        """Refuse a peer until it is trusted again. What its source took before `after` is good."""
        self._peers.revoke(id, int(after.timestamp() * 1e6) * 1000 if after else 0)

    def subscribe(
        self, behavior: Behavior[T], observer: Callable[[Message[T]], object]
    ) -> Callable[[], None]:
        """Call `observer(message)` for each one emitted or received. It cannot change the outcome.

        Returns a function that ends the subscription.
        """
        binding = self._binding(behavior)
        binding.observers.append(observer)
        self._changed(binding)
        return lambda: binding.observers.remove(observer)

    def watch(self, watcher: Watcher) -> Callable[[], None]:
        """Call `watcher(outcome)` as each try ends. Returns a function that stops that."""
        self._outcomes.watchers.append(watcher)
        return lambda: self._outcomes.watchers.remove(watcher)

    def on_dead_letter(self, behavior: Behavior[Any], hook: DeadLetterHook) -> None:
        """Await `hook(work)` for each dead letter, after it is kept and before the broker hears."""
        self._binding(behavior).dead_letter_hooks.append(hook)

    def outcomes(self) -> dict[Tally, int]:
        """How many messages have ended in which way, in this process."""
        return dict(self._outcomes.counts)

    async def emit(
        self,
        behavior: Behavior[T],
        payload: T,
        to: str | None = None,
        *,
        subject: str = "",
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, object] | None = None,
        delay: Duration | datetime | None = None,
        id: str | None = None,
        session: object = None,
    ) -> StageResult:
        """Send a payload. Returns `Continue`, or the `Drop` or `Fail` that stopped it.

        A `Fail` whose `kept` is true will be sent later, so do not emit it again.

        `to` is a peer's ID. `subject` fills in a route that has a wildcard, and `params` one
        that has parameters. With `delay`, it is kept, and sent after that many seconds or at
        that time. Two emits of one kind and sender with the same `id` are
        duplicates, whatever their payloads.

        With a SQLAlchemy `session` or connection, it is written in that transaction, and leaves if
        that commits. If the result is a `Fail`, the transaction cannot commit.
        """
        node = self._running
        if (session is not None or node.database) and (
            database := self._database_for(session, is_timer=delay is not None)
        ):
            due = None if delay is None else due_ns(delay, self.settings.clock)
            kind = self._binding(behavior).behavior.kind
            options = (to or "", subject, headers, params, id, due)
            return (await database.emit(kind, [payload], session, *options))[0]
        if node.loop is not asyncio.get_running_loop():
            again = self.emit(
                behavior,
                payload,
                to,
                subject=subject,
                headers=headers,
                params=params,
                delay=delay,
                id=id,
            )
            return await _on_loop_of(node, again)
        if node.subscribing:
            await node.subscribing.wait()
        emitter = node.emitters[self._binding(behavior).behavior.kind]
        transaction = node.transactions.current()
        derived = "" if transaction is None else transaction.next_identity()
        message = emitter.message(payload, to or "", subject, headers, params, id, derived)
        if delay is not None:
            due = due_ns(delay, self.settings.clock)
            return await delays.delay(emitter, message, due, transaction, node.broker_delays)
        if node.holds_handlers and emitter.behavior.local:
            return await delays.delay(emitter, message, message.timestamp_ns, transaction, None)
        if transaction is not None:
            return await atomic.hold(emitter, message, transaction)
        return await emitter.send(message)

    def _emit_at_once(
        self, behavior: Behavior[T], payload: T, to: str | None, **options: Any
    ) -> Answer | None:
        """An atomic handler's emit is only collected, so its thread need not wait for the loop."""
        node, name = self._running, options.pop("id", None)
        emitter = node.emitters[self._binding(behavior).behavior.kind]
        transaction = node.transactions.current()
        if not (transaction and emitter.holds_at_once and options.keys() <= _ADDRESSING):
            return None
        derived = transaction.next_identity()
        message = emitter.message(payload, to or "", name=name, derived=derived, **options)
        return atomic.hold_at_once(emitter, message, transaction)

    async def emit_many(
        self,
        behavior: Behavior[T],
        payloads: Iterable[T] | AsyncIterable[T],
        to: str | None = None,
        *,
        subject: str = "",
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, object] | None = None,
        session: object = None,
    ) -> list[StageResult]:
        """Emit each payload, in order and with many in flight. Returns their results in order."""
        if database := self._database_for(session):
            kind = self._binding(behavior).behavior.kind
            return await database.emit(kind, payloads, session, to or "", subject, headers, params)
        if (node := self._running).loop is not asyncio.get_running_loop():
            again = self.emit_many(
                behavior, payloads, to, subject=subject, headers=headers, params=params
            )
            return await _on_loop_of(node, again)
        await node.subscribing.wait()
        emitter = node.emitters[self._binding(behavior).behavior.kind]
        if emitter.waits_for_handler or node.transactions.current():
            emit = partial(self.emit, behavior, to=to, subject=subject, headers=headers)
            return [await emit(payload, params=params) async for payload in many.each(payloads)]
        return await many.emit_many(
            emitter,
            payloads,
            node.sending,
            to=to or "",
            subject=subject,
            headers=headers,
            params=params,
        )

    async def cancel(self, behavior: Behavior[Any], id: str, *, session: object = None) -> bool:
        """Take back the delayed emit that was given this `id`. Returns whether one waited.

        With a `session`, or in an atomic handler, it is part of that transaction.
        """
        kind = self._binding(behavior).behavior.kind
        if not (isinstance(id, str) and id):
            raise ConfigError(f"cancel takes the id= of a delayed emit, not {id!r}")
        if database := self._database_for(session):
            return await database.cancel(kind, id, session)
        if (node := self._running).loop is not asyncio.get_running_loop():
            return await _on_loop_of(node, self.cancel(behavior, id))
        if (transaction := node.transactions.current()) is not None:
            return await node.cancels.cancel_later(node.emitters[kind], id, transaction.delayed)
        return await node.cancels.cancel(node.emitters[kind], id)

    def _database_for(self, session: object, *, is_timer: bool = False) -> "Database | None":
        """The user's database, if it is to take this emit or cancel."""
        node = self._running
        if (database := node.database) is None:
            if session is not None:
                raise ConfigError(f"session= needs Runtime({self.name!r}, ..., database=engine)")
            return None
        joins = session is not None or database.unit() is not None
        return database if joins or (is_timer and not node.transactions.current()) else None

    async def call(
        self,
        behavior: Behavior[T, R],
        payload: T,
        to: str | None = None,
        timeout: Duration = 30,
        *,
        subject: str = "",
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, object] | None = None,
    ) -> Message[R]:
        """Emit, and return the reply, whose payload is what the other side's handler returned.

        Raises `TimeoutError`, or `CallError` if the request was not sent or was refused.
        """
        if (node := self._running).loop is not asyncio.get_running_loop():
            again = self.call(
                behavior, payload, to, timeout, subject=subject, headers=headers, params=params
            )
            return await _on_loop_of(node, again)
        if node.subscribing:
            await node.subscribing.wait()
        return await node.calls.call(
            self._binding(behavior).behavior,
            payload,
            seconds(timeout),
            to=to or "",
            subject=subject,
            headers=headers,
            params=params,
        )

    async def receive(
        self,
        raw: bytes,
        behavior: Behavior[Any] | None = None,
        *,
        subject: str = "",
        headers: Mapping[str, str] | None = None,
    ) -> StageResult:
        """Run wire bytes through the receive pipeline and the handler. Bad bytes never raise.

        `behavior` is needed only where the bytes do not name their kind and several could fit.
        """
        if (node := self._running).loop is not asyncio.get_running_loop():
            again = self.receive(raw, behavior, subject=subject, headers=headers)
            return await _on_loop_of(node, again)
        data = raw.encode(errors="surrogatepass") if isinstance(raw, str) else bytes(raw)
        packet = Packet(data, subject, dict(headers or {}))
        bindings = [self._binding(behavior)] if behavior else list(self._bindings.values())
        behavior = bindings[0].behavior if len(bindings) == 1 else None
        if behavior is None or behavior.local:
            wires = [b.behavior.wire for b in bindings if b.behavior.wire.names_kind]
            if not wires:
                detail = "these bytes name no kind, so pass the behavior to receive()"
                return self._outcomes.stray(Drop("unknown_kind", detail, stage="decode"))
            found = receiver_of(packet, wires[0], node.receivers)
            if isinstance(found, Drop):
                return self._outcomes.stray(found)
            behavior = found.behavior
        return await node.receive(behavior.kind, packet)

    async def add(
        self, behavior: Behavior[T], handler: Callable[[Message[T]], object] | None = None
    ) -> None:
        """Add a behavior while the app runs. Returns once its subscription is live."""
        node = self._running
        if behavior.kind in self._bindings:
            raise ConfigError(f"{self.name} already has the kind {behavior.kind}")
        if handler is not None:
            Binding(behavior).set_handler(Handler(handler), None, None)
        added = self._bind(behavior)
        if handler is not None:
            added[0].set_handler(Handler(handler), None, None)
        try:
            for receiver in [node.add(binding) for binding in added]:
                await node.listen(receiver)
        except BaseException:
            await self.remove(behavior)
            raise

    async def remove(self, behavior: Behavior[Any]) -> None:
        """Unsubscribe a behavior, finish its messages in hand, and forget it."""
        await self._running.remove(self._binding(behavior).behavior.kind)
        del self._bindings[behavior.kind]

    async def gossip(self) -> None:
        """Run a gossip round now, and wait for its exchanges."""
        await self._gossiper.round()

    async def sync(
        self, peer_id: str, mode: Literal["page", "recent", "sample"] = "page", size: int = 0
    ) -> int:
        """Fetch a peer's stored messages: all, the newest `size`, or a sample of `size`.

        Returns how many were new and passed their pipeline. Raises `ConnectionError`.
        """
        return await self._gossiper.sync(peer_id, mode, size)

    @property
    def _gossiper(self) -> "Gossiper":
        if (gossiper := self._running.gossip) is None:
            raise ConfigError(f"no behavior of {self.name} has a Gossip stage")
        return gossiper

    async def provision(self, behavior: Behavior[Any]) -> None:
        """Create the behavior's stream now, and not at its first emit."""
        if via := behavior.transport:
            await (await self._running.transports.get(via.route.transport)).provision(via.route)

    async def replay(
        self,
        *,
        kind: str | None = None,
        id: str | None = None,
        stage: str | None = None,
        reason: str | None = None,
        group: str | None = None,
        limit: int | None = None,
        rate: float | None = None,
    ) -> int:
        """Run the dead letters and parked messages that match again. Returns how many.

        With `limit` it takes the oldest so many, and with `rate` at most so many a second.
        """
        return await self.on_call.replay(
            kind=kind, id=id, stage=stage, reason=reason, group=group, limit=limit, rate=rate
        )

    @property
    def on_call(self) -> OnCall:
        """What an operator does to the running app: its status, pauses, and dead letters."""
        return self._running.on_call

    def receives(self, behavior: Behavior[Any]) -> bool:
        """Whether it subscribes to this behavior when it runs."""
        return self._binding(behavior).listens

    def backlog(self) -> dict[str, int]:
        """How many received messages wait in memory for their pipeline, by kind."""
        receivers = self._node.receivers if self._node else {}
        return {kind: len(receiver.lane.queue) for kind, receiver in receivers.items()}

    async def bucket(self, name: str, **config: Any) -> "Bucket":
        """A JetStream key-value bucket, created with `config` if it is missing."""
        return await self._running.transports.bucket(name, **config)

    @property
    def ledger(self) -> Ledger:
        """The running app's ledger: stored messages, dead letters and recent outcomes."""
        return self._running.ledger

    async def health(self) -> dict[str, bool]:
        """Whether the ledger, and each transport in use, works right now."""
        node = self._node
        if node is None or not node.status.ready or node.status.stopping:
            return {"running": False}
        health = {"ledger": await node.ledger.healthy(), **await node.transports.health()}
        return health | ({"database": await node.database.healthy()} if node.database else {})

    async def wait(self) -> None:
        """Wait until the runtime stops, or a behavior with `ErrorPanic` fails."""
        await self._running.status.ended.wait()

    async def __aenter__(self) -> Self:
        if self._node is not None and self._node.pid != os.getpid():
            self._node.abandon()
            self._node, self._started = None, []
        if self._node is not None:
            raise ConfigError(f"{self.name} is running already")
        self.settings = _with_given_urls(self.settings)
        self._node = Node(self.settings, self.identity, self._peers, self._outcomes, self._stamps)
        try:
            await self._node.start(
                [*self._bindings.values(), *self._ticks.values()], self._lifespans()
            )
        except BaseException:
            self._node = None
            raise
        try:
            for service in self._services if self.settings.listen else ():
                await service.start()
                self._started.append(service)
        except BaseException:
            await self.__aexit__()
            raise
        self._node.status.ready = True
        return self

    async def __aexit__(self, *_: object) -> None:
        if (node := self._node) is None or node.pid != os.getpid():
            return
        patience = self.settings.drain_timeout
        deadline = node.loop.time() + patience
        try:
            while self._started:
                service = self._started.pop()
                try:
                    async with asyncio.timeout_at(max(deadline, node.loop.time() + _LAST_CHANCE)):
                        await service.stop()
                except BaseException as error:
                    log.error(
                        "the service %s failed to stop", service.name, exc_info=contained(error)
                    )
        finally:
            try:
                await node.stop(max(deadline - node.loop.time(), min(patience, _LAST_CHANCE)))
            finally:
                self._node = None
        if node.status.panicked is not None:
            raise node.status.panicked

    def _lifespans(self) -> Iterator[AbstractAsyncContextManager[object]]:
        if self.settings.lifespan is not None:
            yield lifespan_of(self.settings.lifespan, self)
        for service in self._services if self.settings.listen else ():
            yield lifespan_of(service.lifespan)

    @property
    def _loop(self) -> asyncio.AbstractEventLoop | None:
        return node.loop if (node := self._node) and node.pid == os.getpid() else None

    @property
    def _running(self) -> Node:
        if self._node is None:
            raise ConfigError(f"{self.name} is not running: use it inside `async with app:`")
        return self._node

    def _bind(self, behavior: Behavior[Any]) -> list[Binding]:
        """Register a behavior, and its reply if that is one. Returns what is new."""
        if not isinstance(behavior, Behavior):
            raise ConfigError(f"{self.name}: {behavior!r} is no Behavior")
        if (known := self._bindings.get(behavior.kind)) is not None:
            if behavior not in (known.shared, known.behavior):
                raise ConfigError(f"{self.name}: two behaviors have the kind {behavior.kind}")
            return []
        binding = self._bindings[behavior.kind] = Binding(behavior)
        reply = behavior.reply
        return [binding, *(self._bind(reply) if isinstance(reply, Behavior) else [])]

    def _binding(self, behavior: Behavior[Any]) -> Binding:
        try:
            return self._bindings[behavior.kind]
        except AttributeError:
            raise ConfigError(f"{self.name} needs a Behavior here, and got {behavior!r}") from None
        except KeyError:
            raise ConfigError(
                f"{behavior!r} is not among the behaviors of {self.name}: "
                "list it in Runtime(name, [...]) or Router([...])"
            ) from None

    def _adopt(self, behavior: Behavior[Any]) -> None:
        if self._node is not None and behavior.kind not in self._bindings:
            raise ConfigError(f"{self.name} is running: `await app.add({behavior.kind})` first")
        self._bind(behavior)

    def _handle(
        self, behavior: Behavior[Any], handler: Handler, name: str | None, version: int | None
    ) -> None:
        self._binding(behavior).set_handler(handler, name, version)
        self._changed(self._binding(behavior))

    def _set_policy(self, behavior: Behavior[Any], on_error: Any, concurrency: int | None) -> None:
        if self._node is not None:
            raise ConfigError(f"{self.name} is running, so on_error= and concurrency= are fixed")
        self._binding(behavior).set_policy(on_error, concurrency)

    def _repeat(self, schedule: Schedule, function: Callable[[], object], name: str | None) -> None:
        if self._node is not None:
            raise ConfigError(f"{self.name} is running, so its repeating jobs are fixed")
        if name is not None and name in self._ticks:
            raise ConfigError(f"{self.name} has a repeating job called {name!r} already")
        names = (f"{name or name_of(function)}{f'#{n}' if n > 1 else ''}" for n in count(1))
        name = next(each for each in names if each not in self._ticks)
        self._ticks[name] = Ticks(name, schedule, function)

    def _changed(self, binding: Binding) -> None:
        if (node := self._node) is not None and node.loop is not asyncio._get_running_loop():
            node.loop.call_soon_threadsafe(self._changed, binding)
        elif node is not None:
            receiver = node.receivers[binding.behavior.kind]
            receiver.rebuild()
            node.emitters[binding.behavior.kind].rebuild()
            node.subscribing.spawn(node.listen(receiver))

    def __repr__(self) -> str:
        return f"Runtime({self.name!r})"


def _on_loop_of(node: Node, work: Coroutine[Any, Any, R]) -> "asyncio.Future[R]":
    """For a caller on another thread, with an event loop of its own."""
    if node.pid != os.getpid():
        work.close()
        raise ConfigError("the app was started before a fork: start it in this process too")
    return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, node.loop))


def _with_given_urls(settings: Settings) -> Settings:
    nats = settings.nats or os.environ.get("STAGEWIRE_NATS", "").strip() or None
    mqtt = settings.mqtt or os.environ.get("STAGEWIRE_MQTT", "").strip() or None
    return dataclasses.replace(settings, nats=nats, mqtt=mqtt)


def _settings(base: Settings, options: Options) -> Settings:
    if unknown := sorted(set(options) - set(Options.__annotations__)):
        raise ConfigError(f"Runtime has no option {unknown[0]!r}")
    return dataclasses.replace(base, **options)
