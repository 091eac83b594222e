"""The way to the transports, and the lines in which emits wait while their route is down.

TRANSPORT           all emits, where an outage hits all routes at once
TRANSPORT:ADDRESS   those of one route
TRANSPORT/PEER      those for one peer
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol

import msgspec

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.decide import Keep
from stagewire.runtime.delivery.outflow import Flow
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.support.turnstile import Turnstile
from stagewire.runtime.transports.registry import Transports

log = logging.getLogger("stagewire")

_BATCH = 256
_STORE_WAIT = 1.0


class OutboxStore(Protocol):
    """Where the outbox keeps its lines. The ledger is one such store."""

    async def save(self, work: Work) -> None:
        """Commit it to the end of its line and set its `number`, or update it if it has one."""

    async def lines(self) -> list[str]:
        """The lines that hold anything."""

    async def first(self, line: str, count: int) -> list[Work]:
        """The oldest in a line."""

    async def remove(self, works: Sequence[Work]) -> None: ...


class _Line:
    def __init__(self) -> None:
        self.flow = Flow.DOWN
        self.joining = 0  # emits on their way into the store
        self.joined = asyncio.Event()
        self.broken = False  # A send of the present batch has failed.


class Outbox:
    def __init__(
        self,
        transports: Transports,
        table: WorkTable,
        store: OutboxStore | None,
        clock: Clock,
        resume: Callable[[Work], Later[Keep | None]],
    ) -> None:
        """`resume` tries kept work again, and says where that is afterwards."""
        self.store: OutboxStore = store or table
        self.in_ledger = store is None
        self.lines: dict[str, _Line] = {}
        self.turnstiles: dict[str, Turnstile] = {}  # New emits wait here while a line drains.
        self.tasks = Tasks()
        self._transports = transports
        self._table = table
        self._clock = clock
        self._resume = resume

    def send(self, route: Route, packet: Packet, context: Context) -> Awaitable[None]:
        if (transport := self._transports.started.get(route.transport)) is None:
            return self._connect_and_send(route, packet, context)
        return transport.submit(route, packet, context._run.keeps)

    def check(self, route: Route, packet: Packet) -> None:
        """Raise `InvalidMessage` for what can never be sent."""
        if (transport := self._transports.started.get(route.transport)) is not None:
            transport.check(route, packet)

    async def learn_limits(self, route: Route) -> None:
        """So that `check` knows those of the route's stream."""
        await (await self._transports.get(route.transport)).provision(route)

    def line_of(self, route: Route, peer: str) -> str:
        abilities = self._transports.abilities(route.transport)
        if Ability.ONE_PEER in abilities:
            return f"{route.transport}/{peer}"
        # A store of the user's own, and a ledger of format 1, know one line for a transport.
        if Ability.FAILS_AS_ONE in abilities or not self.in_ledger or route.transport in self.lines:
            return route.transport
        return f"{route.transport}:{route.address}"

    def bars(self, name: str, kept: Work | None) -> bool:
        """Whether an emit for that line must not be sent now, as earlier ones wait."""
        if kept is not None and kept.line:
            return kept.line in self.lines and self.lines[kept.line].broken
        return name in self.lines

    def leave_turnstile(self, name: str, ticket: Later[None]) -> None:
        (turnstile := self.turnstiles[name]).leave(ticket)
        if not turnstile:
            del self.turnstiles[name]

    async def resume(self) -> None:
        """Start on the lines that earlier runs left."""
        if not self.in_ledger:
            await self._move_from_ledger()
        for name in await self.store.lines():
            self._line(name).joined.set()

    async def keep(self, work: Work, name: str) -> None:
        """Put it in that line, or leave it in the one that it came from."""
        if name not in self.lines and not work.line:
            log.warning("emits for %s now wait in the outbox: %s", name, work.error)
        line = self._line(work.line or name)
        line.broken |= bool(work.line)
        moves = not (work.line or self.in_ledger)
        line.joining += 1
        try:
            number = 0 if moves else work.number
            await self.store.save(
                msgspec.structs.replace(work, number=number, line=work.line or name)
            )
        finally:
            line.joining -= 1
            line.joined.set()
        if moves and work.number:
            self._table.finish(work)

    async def drained(self) -> None:
        """Return once no line is draining."""
        while self.turnstiles:
            name, turnstile = next(iter(self.turnstiles.items()))
            try:
                await (ticket := turnstile.take())
            finally:
                self.leave_turnstile(name, ticket)

    async def _connect_and_send(self, route: Route, packet: Packet, context: Context) -> None:
        await self._transports.get(route.transport)
        await self.send(route, packet, context)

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
                    await self.store.save(msgspec.structs.replace(work, number=0))
                await table.remove(works)

    async def _drain(self, name: str, line: _Line) -> None:
        to_peer, ticket = "/" in name.partition(":")[0], None
        try:
            while True:
                line.joined.clear()
                try:
                    many = line.flow is Flow.DRAINING and not to_peer  # One tries the way first.
                    works = await self.store.first(name, _BATCH if many else 1)
                    wait = await self._send(works, line) if works else None
                except (StagewireError, OSError) as error:
                    log.warning("the outbox is held up: %s", error)
                    works, wait = [], _STORE_WAIT
                if wait is not None:
                    if ticket is not None:
                        self.leave_turnstile(name, ticket)
                    line.flow, ticket = Flow.DOWN, None
                    await self._clock.sleep(wait)
                elif works and ticket is None:
                    line.flow = Flow.DRAINING
                    ticket = self.turnstiles.setdefault(name, Turnstile()).take()
                elif not works and not line.joined.is_set():
                    if not line.joining:
                        return
                    await line.joined.wait()
        finally:
            del self.lines[name]
            if ticket is not None:
                self.leave_turnstile(name, ticket)

    async def _send(self, works: list[Work], line: _Line) -> float | None:
        """Send in order. Returns how long to wait, if one must stay."""
        if (early := (works[0].due_ns - self._clock.now_ns()) / 1e9) > 0:
            await self._clock.sleep(early)
        line.broken, wait, done = False, None, []
        for work, trying in [(work, self._resume(work)) for work in works]:
            if (kept := await trying) in (Keep.OUTBOX, None):
                wait = wait or max(0.001, (work.due_ns - self._clock.now_ns()) / 1e9)
            elif kept is Keep.NOWHERE or not self.in_ledger:  # Else its row has left the line.
                done.append(work)
        await self.store.remove(done)
        return wait
