"""Emits that wait for a broker or a peer, and leave in order when it is back."""

import asyncio
import logging
from collections.abc import Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Protocol

import msgspec

from stagewire.pipeline.errors import StagewireError, Unavailable
from stagewire.pipeline.message import Route
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.tasks import Tasks

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")

_BATCH = 256
_STORE_WAIT = 1.0

_draining: ContextVar[bool] = ContextVar("draining", default=False)


class OutboxStore(Protocol):
    """Where the outbox keeps its lines. The ledger is one such store."""

    async def save(self, work: Work) -> None:
        """Commit it to the end of its line and set its `number`, or update it if it has one."""

    async def lines(self) -> list[str]:
        """The lines that hold anything."""

    async def first(self, line: str, count: int) -> list[Work]:
        """The oldest in a line."""

    async def remove(self, works: Sequence[Work]) -> None: ...


def line_of(route: Route, address: str) -> str:
    """Each broker has one line, and each mesh peer its own."""
    return f"mesh/{address}" if route.transport == "mesh" else route.transport


class _Line:
    def __init__(self) -> None:
        self.joining = 0  # emits on their way into the store
        self.joined = asyncio.Event()
        self.flowing: asyncio.Event | None = None  # while it flows: set when it stops or ends

    def stop_flowing(self) -> None:
        if self.flowing is not None:
            self.flowing.set()
            self.flowing = None


class Outbox:
    def __init__(self, node: "Node") -> None:
        self.store: OutboxStore = node.settings.outbox or node.ledger.work
        self.lines: dict[str, _Line] = {}
        self.tasks = Tasks()
        self._node = node

    async def resume(self) -> None:
        """Start on the lines that earlier runs left."""
        if self.store is not self._node.ledger.work:
            await self._move_from_ledger()
        for name in await self.store.lines():
            self._line(name).joined.set()

    async def keep(self, work: Work) -> None:
        if work.line not in self.lines:
            log.warning("emits for %s now wait in the outbox: %s", work.line, work.error)
        line = self._line(work.line)
        line.joining += 1
        try:
            await self.store.save(work)
        finally:
            line.joining -= 1
            line.joined.set()

    async def wait_for_turn(self, name: str) -> None:
        """Let no new emit overtake a line: wait while it flows, and else join it."""
        while not _draining.get() and (line := self.lines.get(name)):
            if line.flowing is None:
                raise Unavailable("earlier messages still wait for this transport")
            await line.flowing.wait()

    async def drained(self) -> None:
        """Return once no line is flowing."""
        while flowing := [line.flowing for line in self.lines.values() if line.flowing]:
            await flowing[0].wait()

    def _line(self, name: str) -> _Line:
        if name not in self.lines:
            self.lines[name] = _Line()
            self.tasks.spawn(self._drain(name, self.lines[name]))
        return self.lines[name]

    async def _move_from_ledger(self) -> None:
        table = self._node.ledger.work
        for name in await table.lines():
            while works := await table.first(name, _BATCH):
                for work in works:
                    number, work.number = work.number, 0
                    await self.store.save(work)
                    work.number = number
                await table.remove(works)

    async def _drain(self, name: str, line: _Line) -> None:
        _draining.set(True)
        clock = self._node.settings.clock
        try:
            while True:
                line.joined.clear()
                try:
                    # One goes ahead to try the way. A peer is always sent one at a time.
                    many = line.flowing is not None and not name.startswith("mesh/")
                    works = await self.store.first(name, _BATCH if many else 1)
                    wait = await self._send(works, line) if works else None
                except (StagewireError, OSError) as error:
                    log.warning("the outbox is held up: %s", error)
                    works, wait = [], _STORE_WAIT
                if wait is not None:
                    line.stop_flowing()
                    await clock.sleep(wait)
                elif not works and not line.joined.is_set():
                    if not line.joining:
                        return
                    await line.joined.wait()
        finally:
            del self.lines[name]
            line.stop_flowing()

    async def _send(self, works: list[Work], line: _Line) -> float | None:
        """Send in order. Returns how long to wait, if one must stay."""
        early = (works[0].due_ns - self._node.settings.clock.now_ns()) / 1e9
        if early > 0:
            await self._node.settings.clock.sleep(early)
        waits = await asyncio.gather(*(self._send_one(work) for work in works))
        await self.store.remove([w for w, wait in zip(works, waits, strict=True) if wait is None])
        wait = next((wait for wait in waits if wait is not None), None)
        if wait is None and line.flowing is None:
            line.flowing = asyncio.Event()
        return wait

    async def _send_one(self, work: Work) -> float | None:
        if (emitter := self._node.emitters.get(work.kind)) is not None:
            return await emitter.resume(work)
        log.warning("the outbox holds a %s, and no behavior here sends that kind", work.kind)
        await self._node.ledger.work.save(moved(work, dead=True, reason="unknown_kind"))
        return None


def moved(work: Work, **changes: object) -> Work:
    """A copy of work that leaves its line, to be saved in the ledger as new."""
    return msgspec.structs.replace(work, number=0, line="", **changes)
