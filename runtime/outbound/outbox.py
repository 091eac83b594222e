"""The way to the transports, and the lines in which emits wait so that they leave in order.

TRANSPORT           all emits, where an outage hits all routes at once
TRANSPORT:ADDRESS   those of one route
TRANSPORT/PEER      those for one peer
key/KIND/N          those whose ordering key is that of one that waits for a retry
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import Any, Protocol
from zlib import crc32

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import AlreadySent, StagewireError, Unavailable, contained
from stagewire.pipeline.message import Packet, Route
from stagewire.pipeline.run import Run
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.registry import Transports

log = logging.getLogger("stagewire")

_BATCH = 256
_STORE_WAIT = 1.0
_KEY_LINES = 1024
_IN_ORDER_ANYWAY = Ability.FAILS_AS_ONE | Ability.ONE_PEER

_draining: ContextVar[str] = ContextVar("draining", default="")


class OutboxStore(Protocol):
    """Where the outbox keeps its lines. The ledger is one such store."""

    async def save(self, work: Work) -> None:
        """Commit it to the end of its line and set its `number`, or update it if it has one."""

    async def lines(self) -> list[str]:
        """The lines that hold anything."""

    async def first(self, line: str, count: int) -> list[Work]:
        """The oldest in a line."""

    async def remove(self, works: Sequence[Work]) -> None: ...


def key_line(behavior: Behavior[Any], payload: Any) -> str:
    try:
        key = repr(behavior.ordering_key(payload) if behavior.ordering_key else None)
    except BaseException as error:  # Its receiver will say so.
        contained(error)
        return ""
    return f"key/{behavior.kind}/{crc32(key.encode(errors='replace')) % _KEY_LINES}"


class _Line:
    def __init__(self) -> None:
        self.joining = 0  # emits on their way into the store
        self.joined = asyncio.Event()
        self.broken = False  # A send of the present batch has failed.
        self.flowing: asyncio.Event | None = None  # while it flows: set when it stops or ends

    def stop_flowing(self) -> None:
        if self.flowing is not None:
            self.flowing.set()
            self.flowing = None


class Outbox:
    def __init__(
        self,
        transports: Transports,
        table: WorkTable,
        store: OutboxStore | None,
        clock: Clock,
        resumer: Callable[[str], Callable[[Work], Awaitable[float | None]] | None],
    ) -> None:
        """`resumer` gives the function that tries kept work of a kind again."""
        self.store: OutboxStore = store or table
        self.lines: dict[str, _Line] = {}
        self.tasks = Tasks()
        self._transports = transports
        self._table = table
        self._clock = clock
        self._resumer = resumer
        self._key_locks: defaultdict[tuple[str, str], asyncio.Lock] = defaultdict(asyncio.Lock)

    def send(self, route: Route, packet: Packet, context: Context) -> Awaitable[None]:
        transport, run = self._transports.started.get(route.transport), context._run
        if transport is not None and not run.keeps:
            return transport.send(route, packet)
        # Those that insist wait side by side, and not in a line.
        anyway = Ability.ONE_PEER if run.insists else _IN_ORDER_ANYWAY
        if run.key_line and not self._transports.abilities(route.transport) & anyway:
            return self._send_alone(route, packet, run)
        return self._send_in_turn(route, packet, run)

    def check(self, route: Route, packet: Packet) -> None:
        """Raise `InvalidMessage` for what can never be sent."""
        if (transport := self._transports.started.get(route.transport)) is not None:
            transport.check(route, packet)

    def line_of(self, route: Route, address: str) -> str:
        abilities = self._transports.abilities(route.transport)
        if Ability.ONE_PEER in abilities:
            return f"{route.transport}/{address}"
        # A store of the user's own, and a ledger of format 1, know one line for a transport.
        as_one = Ability.FAILS_AS_ONE in abilities or self.store is not self._table
        if as_one or route.transport in self.lines:
            return route.transport
        return f"{route.transport}:{route.address}"

    def line_to_join(self, route: Route, address: str, run: Run, unreachable: bool) -> str:
        """Where an emit that failed must wait, if in any line."""
        by_key = run.key_line and self.store is self._table
        if by_key and (run.key_line in self.lines or not unreachable):
            return run.key_line
        return self.line_of(route, address) if unreachable else ""

    async def resume(self) -> None:
        """Start on the lines that earlier runs left."""
        if self.store is not self._table:
            await self._move_from_ledger()
        for name in await self.store.lines():
            self._line(name).joined.set()

    async def keep(self, work: Work, name: str) -> None:
        if name not in self.lines and not name.startswith("key/"):
            log.warning("emits for %s now wait in the outbox: %s", name, work.error)
        line = self._line(name)
        line.joining += 1
        try:
            await self.store.save(msgspec.structs.replace(work, number=0, line=name))
        finally:
            line.joining -= 1
            line.joined.set()

    async def drained(self) -> None:
        """Return once no line is flowing."""
        while flowing := [line.flowing for line in self.lines.values() if line.flowing]:
            await flowing[0].wait()

    async def _send_alone(self, route: Route, packet: Packet, run: Run) -> None:
        """With two of one key in flight, the first might fail and the second arrive."""
        # A line has locks of its own, since a new emit holds its lock while it waits for the line.
        async with self._key_locks[_draining.get(), run.key_line]:
            await self._send_in_turn(route, packet, run)

    async def _send_in_turn(self, route: Route, packet: Packet, run: Run) -> None:
        name = route.transport
        transport = self._transports.started.get(name) or await self._transports.get(name)
        while True:
            try:
                if self.lines and run.keeps:
                    run.held_back = True
                    await self._wait_for_turn(run.key_line, self.line_of(route, packet.address))
                    run.held_back = False
                await transport.send(route, packet)
                if run.keeps and Ability.DURABLE not in transport.abilities:
                    await transport.flush()
                return
            except StagewireError as error:
                if (line := self.lines.get(_draining.get())) and type(error) is not AlreadySent:
                    line.broken = True
                if not (run.insists and isinstance(error, Unavailable)):
                    raise
                await self._clock.sleep(error.retry_after)

    async def _wait_for_turn(self, by_key: str, by_route: str) -> None:
        """Let no new emit overtake a line: wait while it flows, and else join it."""
        own = _draining.get()
        if own in self.lines and self.lines[own].broken:
            raise Unavailable("an earlier message in its line has failed")
        for name in (by_key, by_route) if not own else (by_route,) if own == by_key else ():
            while line := self.lines.get(name):
                if line.flowing is None:
                    raise Unavailable("earlier messages still wait to be sent")
                await line.flowing.wait()

    def _line(self, name: str) -> _Line:
        if name not in self.lines:
            self.lines[name] = _Line()
            self.tasks.spawn(self._drain(name, self.lines[name]))
        return self.lines[name]

    async def _move_from_ledger(self) -> None:
        table = self._table
        for name in await table.lines():
            while works := await table.first(name, _BATCH):
                for work in works:
                    number, work.number = work.number, 0
                    await self.store.save(work)
                    work.number = number
                await table.remove(works)

    async def _drain(self, name: str, line: _Line) -> None:
        _draining.set(name)
        singly = "/" in name.partition(":")[0]
        try:
            while True:
                line.joined.clear()
                line.broken = False
                try:
                    many = line.flowing is not None and not singly  # One goes ahead to try the way.
                    works = await self.store.first(name, _BATCH if many else 1)
                    wait = await self._send(works, line) if works else None
                except (StagewireError, OSError) as error:
                    log.warning("the outbox is held up: %s", error)
                    works, wait = [], _STORE_WAIT
                if wait is not None:
                    line.stop_flowing()
                    await self._clock.sleep(wait)
                elif not works and not line.joined.is_set():
                    if not line.joining:
                        return
                    await line.joined.wait()
        finally:
            del self.lines[name]
            line.stop_flowing()

    async def _send(self, works: list[Work], line: _Line) -> float | None:
        """Send in order. Returns how long to wait, if one must stay."""
        if (early := (works[0].due_ns - self._clock.now_ns()) / 1e9) > 0:
            await self._clock.sleep(early)
        waits = await asyncio.gather(*(self._send_one(work, line) for work in works))
        await self.store.remove([w for w, wait in zip(works, waits, strict=True) if wait is None])
        wait = next((wait for wait in waits if wait is not None), None)
        if wait is None and line.flowing is None:
            line.flowing = asyncio.Event()
        return wait

    async def _send_one(self, work: Work, line: _Line) -> float | None:
        if (resume := self._resumer(work.kind)) is not None:
            wait = await resume(work)
            line.broken = line.broken or wait is not None  # Any stage may have failed.
            return wait
        log.warning("the outbox holds a %s, and no behavior here sends that kind", work.kind)
        letter = msgspec.structs.replace(work, number=0, line="", dead=True, reason="unknown_kind")
        await self._table.save(letter)
        return None
