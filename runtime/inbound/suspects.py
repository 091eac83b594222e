"""Finding the message that kills workers, without blaming those that were only near it.

A message that was in hand at two crashes runs alone: other handlers finish first, and new ones
wait. Only a death at such a time counts against it.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import StagewireError, WorkerDied
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.message import NESTED_HEADER, Message
from stagewire.pipeline.results import Fail, StageResult
from stagewire.runtime.core.records import digest
from stagewire.runtime.inbound.arrival import Arrival
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

DIED = WorkerDied("each worker that took it died before the end")
_GUILTY_AFTER = 2  # deaths while it ran alone
_FIRST_PAUSE = 2.0  # how long others wait for it; doubled by each death that proves nothing
_POLL = 0.005
_RECORD_TTL = 24 * 3600.0


class _Record(msgspec.Struct):
    deaths: int = 0
    unclear_deaths: int = 0


class Suspects:
    def __init__(self, state: State, clock: Clock, tasks: Tasks, running: Callable[[], int]):
        self.present = 0
        self._state = state
        self._clock = clock
        self._tasks = tasks
        self._running = running  # how many messages have a turn
        self._floor = asyncio.Lock()
        self._idle_turns = 0  # those of them that wait here
        self._waiting = 0

    async def make_way(self, arrival: Arrival, message: Message[Any]) -> None:
        """Wait while a suspect runs, unless that may be waiting for this message."""
        awaited = message.in_reply_to or NESTED_HEADER in message.headers
        if not (awaited or arrival.is_suspect):
            await self._take_floor(arrival.ticket is not None and arrival.ticket.running)
            self._floor.release()

    async def run(self, stages: Pipeline, message: Message[Any], context: Context) -> StageResult:
        """Run a suspect, which has its turn."""
        key = f"suspect/{message.kind}/{digest(context.packet(message).data).hex()}"
        self.present += 1
        try:
            await self._take_floor(True)
        except BaseException:
            self.present -= 1
            raise
        alone = asyncio.Event()
        watch = self._tasks.spawn(self._keep_alone(key, record := _Record(), alone))
        watch.add_done_callback(lambda _: alone.set())
        try:
            await alone.wait()
            if record.deaths >= _GUILTY_AFTER:
                return Fail(DIED, stage="worker", message=message)
            return await stages.run(message, context)
        finally:
            watch.cancel()
            # Before the floor is free, or the next one's crash would count against this one.
            await self._tasks.finish(self._clear(key, watch))

    async def _keep_alone(self, key: str, record: _Record, alone: asyncio.Event) -> None:
        """Have a death counted for as long as no other handler runs."""
        clock = self._clock
        with suppress(StagewireError):
            if entry := await self._state.get(key):
                known = msgspec.json.decode(entry.value, type=_Record)
                record.deaths, record.unclear_deaths = known.deaths, known.unclear_deaths
        pause = _FIRST_PAUSE * 2 ** min(record.unclear_deaths, 12)
        deadline = clock.monotonic() + pause
        while (crowded := self._running() > self._idle_turns + 1) and clock.monotonic() < deadline:
            await clock.sleep(_POLL)
        if not crowded:
            await self._write(key, _Record(record.deaths + 1, record.unclear_deaths))
            alone.set()
            await clock.sleep(pause)
            while not self._waiting:
                await clock.sleep(_FIRST_PAUSE / 4)
        await self._write(key, _Record(record.deaths, record.unclear_deaths + 1))
        self._leave_floor()

    async def _clear(self, key: str, watch: "asyncio.Task[None]") -> None:
        await asyncio.wait([watch])
        await self._write(key, None)
        if watch.cancelled() or watch.exception():
            self._leave_floor()

    async def _take_floor(self, has_turn: bool) -> None:
        self._idle_turns += has_turn
        self._waiting += 1
        try:
            await self._floor.acquire()
        finally:
            self._idle_turns -= has_turn
            self._waiting -= 1

    def _leave_floor(self) -> None:
        self.present -= 1
        self._floor.release()

    async def _write(self, key: str, record: _Record | None) -> None:
        try:
            if record is None:
                await self._state.delete(key)
            else:
                await self._state.put(key, msgspec.json.encode(record), ttl=_RECORD_TTL)
        except StagewireError as error:
            log.debug("could not note that a message runs alone: %s", error)
