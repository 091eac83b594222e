"""Sending what is committed to the outbox, and firing timers.

A commit in this process starts the relay at once. It also looks every second, for what other hosts
have left. It keeps no cursor, so a row that commits late is never passed over.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakSet

from sqlalchemy import Connection, RootTransaction

from stagewire.pipeline.errors import (
    AlreadySent,
    HeldBack,
    InvalidMessage,
    StagewireError,
    Unavailable,
    describe,
)
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import Continue, Fail
from stagewire.runtime.core.status import Status
from stagewire.runtime.database import queries, saved
from stagewire.runtime.database.engines import UsersEngine
from stagewire.runtime.database.queries import Retry, Waiting
from stagewire.runtime.database.saved import SavedEmit
from stagewire.runtime.delivery.decide import NO_STORE_WAIT, Keep
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.logs import Repeats, log
from stagewire.runtime.support.tasks import Tasks

_LOOK_EVERY = 1.0
_TIDY_EVERY = 3600.0
# Under load a round waits, so that more rows share its cost. It waits longer for busy handlers.
_LINGER, _MOST_LINGERS = 0.004, 12
_LONGEST_ROUND = 5.0  # well within the time for which the database lets us keep its lock
_COMMIT_POLL = 0.0005
_CONNECTIONS = 2  # of the user's pool, at most
_DAY_NS = 86_400 * 10**9

# In a test all hosts are in this process, and tell each other when to look. So days pass quickly.
_SIMULATED: WeakSet["Relay"] = WeakSet()


@dataclass
class _Round:
    """What became of the rows that were read together."""

    until: float  # when it begins no more sends
    is_cut_short: bool = False
    done: list[int] = field(default_factory=list)
    retries: list[Retry] = field(default_factory=list)
    outage: Unavailable | None = None


@dataclass(eq=False)
class Relay:
    engine: UsersEngine
    settings: Settings
    emitters: Mapping[str, Emitter]
    fibers: FiberGroup
    status: Status
    handlers_run: Callable[[], int]  # how many with a session

    def __post_init__(self) -> None:
        self._loop, self._clock = asyncio.get_running_loop(), self.settings.clock
        self._tasks = Tasks()  # one for each flow that is being sent, or commit that is awaited
        self._woken = asyncio.Event()
        self._has_news: dict[str, bool] = {}  # the flows that are being sent
        self._not_before: dict[str, float] = {}  # by flow
        self._connections = asyncio.Semaphore(_CONNECTIONS)
        self._warnings = Repeats()
        self._is_running = False
        self._working = 0

    @property
    def busy(self) -> bool:
        return bool(self._working or self._has_news)

    async def start(self) -> None:
        async with self.engine.link() as link:
            unknown = await link.run(queries.other_kinds, self.settings.name, list(self.emitters))
        if unknown:
            text = "stagewire_outbox holds emits of %s, which wait for a host that has such a kind"
            log.warning(text, ", ".join(unknown))
        self._is_running = True
        if not self.settings.threads:
            _SIMULATED.add(self)
        await self._look()

    async def run(self) -> None:
        period, tidied = _LOOK_EVERY if self.settings.threads else _TIDY_EVERY, -_TIDY_EVERY
        while True:
            self._working += 1
            try:
                wait = min(period, await self._look())
                if self._clock.monotonic() >= tidied + _TIDY_EVERY and not await self._tidy():
                    tidied = self._clock.monotonic()
            except StagewireError as error:
                self._warn("the outbox and timers in the database are held up", error)
                wait = _LOOK_EVERY
            finally:
                self._working -= 1
            await self._clock.wait(self._woken, wait + 1e-6)

    async def close(self) -> None:
        self._is_running = False
        await self._tasks.cancel()
        _SIMULATED.discard(self)
        for other in _SIMULATED:
            other._woken.set()

    def committed(self, kinds: Iterable[str], has_timers: bool) -> None:
        for kind in kinds:
            self._wake(self._flow_of(kind))
        if has_timers:
            self._woken.set()

    def committing(self, transaction: RootTransaction, kinds: set[str], has_timers: bool) -> None:
        """For any thread. SQLAlchemy tells when a connection begins to commit, but not the end."""

        async def follow() -> None:
            try:
                while transaction.is_active:
                    await asyncio.sleep(_COMMIT_POLL)
                self.committed(kinds, has_timers)
            finally:
                self._working -= 1
                self.status.changed()

        def begin() -> None:
            if self._is_running:
                self._working += 1
                self._tasks.spawn(follow())

        with suppress(RuntimeError):  # The app has stopped, and the next start finds the rows.
            self._loop.call_soon_threadsafe(begin)

    def _kinds(self) -> tuple[str, ...]:
        """A process that only emits leaves local kinds to the hosts that run handlers."""
        listens = self.settings.listen
        return tuple(k for k, each in self.emitters.items() if listens or not each.behavior.local)

    def _flow_of(self, kind: str) -> str:
        """The kinds of a named stream leave in one order. Any other kind is a flow of its own."""
        via = self.emitters[kind].behavior.transport if kind in self.emitters else None
        stream = via and getattr(via.route.options, "stream", None)
        return f"stream {stream}" if stream else f"kind {kind}"

    async def _look(self) -> float:
        """Start what waits, and return how long no timer is due."""
        app, fired = self.settings.name, None
        while True:
            async with self.engine.link() as link:
                kinds, due_ns = await link.run(queries.look, app, self._kinds())
            self.committed(kinds, False)
            if due_ns is None or due_ns == fired:  # Another transaction has hold of that timer.
                return _TIDY_EVERY if due_ns is None else _LOOK_EVERY
            if due_ns > (now_ns := self._clock.now_ns()):
                return (due_ns - now_ns) / 1e9
            await self.engine.write(queries.fire_timers, app, now_ns)
            fired = due_ns

    async def _tidy(self) -> bool:
        before_ns = self._clock.now_ns() - self.settings.limits.handled_days * _DAY_NS
        return await self.engine.write(queries.forget_handled, self.settings.name, before_ns)

    def _wake(self, flow: str) -> None:
        if self._is_running and self._not_before.get(flow, 0) <= self._clock.monotonic():
            if flow not in self._has_news:
                self._tasks.spawn(self._send_flow(flow))
            self._has_news[flow] = True

    def _wake_in(self, flow: str, wait: float) -> None:
        self._clock.call_later(wait + 1e-3, lambda: self._wake(flow))

    async def _send_flow(self, flow: str) -> None:
        try:
            while self._has_news[flow] and not (self.status.cancelling or self.status.panicked):
                self._has_news[flow] = False
                async with self._connections:
                    more = await self._send_some(flow)
                if more:
                    self._has_news[flow] = True
                elif self._has_news[flow]:
                    await self._linger()
        except StagewireError as error:
            self._warn(f"the emits of the {flow} wait in the database", error)
            wait = error.retry_after if isinstance(error, Unavailable) else _LOOK_EVERY
            self._not_before[flow] = self._clock.monotonic() + wait
            self._wake_in(flow, wait)
        finally:
            del self._has_news[flow]
            self.status.changed()

    async def _linger(self) -> None:
        for _ in range(_MOST_LINGERS):
            await self._clock.sleep(_LINGER)
            if not self.handlers_run():
                return

    async def _send_some(self, flow: str) -> bool:
        """Returns whether more rows wait."""
        app, engine = self.settings.name, self.engine
        kinds = tuple(kind for kind in self._kinds() if self._flow_of(kind) == flow)
        if not kinds:
            return False
        async with engine.link() as link:
            # If the removal is lost in a crash, the rows leave again and count as copies.
            await link.run(queries.lock, f"{app} {flow}", durable=False)
            rows, more = await link.run(queries.first, app, kinds, self._clock.now_ns())
            if engine.is_sqlite:  # No writer may have to wait for the broker.
                await link.run(Connection.rollback)
            ending = _Round(until=self._clock.monotonic() + _LONGEST_ROUND)
            lines: defaultdict[object, list[Waiting]] = defaultdict(list)
            for row in rows:
                lines[row.key or row.number].append(row)
            for sending in [self.fibers.run(self._send_line(x, ending)) for x in lines.values()]:
                await sending
            if ending.done or ending.retries:
                async with engine.writing:
                    await link.run(queries.finish, ending.done, ending.retries)
                    await link.run(Connection.commit)
        for retry_ns in {retry.retry_ns // 10**8 for retry in ending.retries}:
            self._wake_in(flow, (retry_ns + 1) / 10 - self._clock.now_ns() / 1e9)
        if ending.outage is not None:
            raise ending.outage
        return more or ending.is_cut_short

    async def _send_line(self, rows: list[Waiting], ending: _Round) -> None:
        """One key's rows, each only once the one before it has left."""
        for row in rows:
            if self._clock.monotonic() > ending.until:
                ending.is_cut_short = True
                return
            try:
                retry = await self._send(row)
            except Unavailable as outage:
                ending.outage = outage
                return
            except Exception as error:
                retry_ns = self._clock.now_ns() + int(NO_STORE_WAIT * 1e9)
                retry = Retry(row.number, row.emit, retry_ns, describe(error))
            if retry is not None:
                self._warn(f"an emit of {row.kind} stays in stagewire_outbox", retry.error)
                ending.retries.append(retry._replace(error=retry.error.replace("\0", "")))
                return
            ending.done.append(row.number)

    async def _send(self, row: Waiting) -> Retry | None:
        """None if the row is done with. Raises `Unavailable` if its whole route is down."""
        emitter, emit = self.emitters[row.kind], saved.read(row.emit)
        context, work = emitter.template, emit.work(row.kind)
        if emit.ready is not None and emit.version != context.schema.version:
            await _send_as_it_is(emitter, emit.data, emit.ready)
            return None
        try:
            job = emitter.resumed(work, Origin.DATABASE)
        except InvalidMessage:
            if emit.ready is None:
                raise
            await _send_as_it_is(emitter, emit.data, emit.ready)
            return None
        if upcast := emitter.behavior.upcasts.get(job.message.version):
            try:  # A timer's key and subject come from a payload of the newest type.
                payload = context.schema.coerce(upcast(job.message.payload), context.schema.version)
            except BaseException:
                emitter.lines.leave(job)
                raise
            job.message = job.message.replace(payload=payload, version=context.schema.version)
        if job.message.from_id and not job.message.signature:  # The host that wrote it has not.
            job.message = job.message.replace(from_id=context.node_id, from_name=context.node_name)
        job.stores_late = True  # Else its own row from an earlier try would make it a duplicate.
        result = await emitter.run(job)
        if isinstance(result, Continue) and job.row is not None:
            await emitter.messages.commit_together(0, [job.row._replace(outbox=None)]).parked()
        if not isinstance(result, Fail) or job.kept is not Keep.SOURCE:
            return None
        cause = result.cause
        is_its_own = emitter.waits_for_handler or (isinstance(cause, HeldBack) and cause.by_key)
        if isinstance(cause, Unavailable) and not is_its_own:
            raise cause
        return Retry(
            row.number,
            SavedEmit.of(work, job.message.version, emit.ready),
            work.due_ns,
            describe(cause),
        )

    def _warn(self, what: str, why: object) -> None:
        self._warnings.warn(what, str(why), self._clock.monotonic())


async def _send_as_it_is(emitter: Emitter, data: bytes, ready: tuple[str, dict[str, str]]) -> None:
    """An earlier version of the app wrote it. This one may not read it, but its receivers may."""
    if (via := emitter.behavior.transport) is None:
        raise InvalidMessage("no_route", f"{emitter.behavior.kind} no longer has a transport")
    with suppress(AlreadySent):
        await emitter.outbox.send(via.route, Packet(data, *ready), emitter.template)
    emitter.keeping.outcomes.counts[emitter.keeping.ok] += 1
