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

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import StagewireError, WorkerDied
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.runtime.core.records import digest
from stagewire.runtime.core.shared_notes import SharedNotes
from stagewire.runtime.core.status import Status
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.delivery.lane import Lane, Pause
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

SUSPECT_AFTER = 2  # crashes with it in hand; one is chance
DIED = Fail(WorkerDied("each worker that took it died before the end"), stage="worker")

_GUILTY_AFTER = 2  # deaths while it ran alone
_FIRST_PAUSE = 2.0  # how long others wait for it; doubled by each death that proves nothing
_RECORD_TTL = 24 * 3600.0


class _Record(msgspec.Struct):
    deaths: int = 0
    unclear_deaths: int = 0


class Suspects:
    def __init__(
        self, notes: SharedNotes, status: Status, tasks: Tasks, lanes: Callable[[], list[Lane]]
    ) -> None:
        self.step = Step("worker", self._take_the_floor, self._take_the_floor)
        self.present = 0
        self._notes = notes
        self._status = status
        self._tasks = tasks
        self._lanes = lanes
        self._floor = asyncio.Lock()
        self._waiting = 0  # suspects that have a slot, and wait here

    async def _take_the_floor(self, message: Message[Any], context: Context) -> StageResult:
        """Returns once the suspect may run. It keeps the floor until its try has ended."""
        alone: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        watch = self._tasks.spawn(self._keep_alone(message, context, alone))

        async def leave(_: StageResult) -> None:
            watch.cancel()
            await asyncio.wait([watch])

        context.on_end(leave)
        return DIED if await alone else Continue(message)

    async def _keep_alone(
        self, message: Message[Any], context: Context, alone: "asyncio.Future[bool]"
    ) -> None:
        """Have a death counted for as long as no other handler runs. `alone` gets the verdict."""
        key = f"suspect/{message.kind}/{digest(context.packet(message).data).hex()}"
        on_broker, clock = context._run.job.origin is Origin.STREAM, context.clock
        lanes, cleared = self._lanes(), False

        async def write(deaths: int, unclear: int) -> None:
            value = msgspec.json.encode(_Record(deaths, unclear))
            with suppress(StagewireError):
                await self._notes.put(key, value, _RECORD_TTL, on_broker=on_broker)

        async def clear() -> None:
            with suppress(StagewireError):
                await self._notes.delete(key, on_broker=on_broker)

        self._waiting += 1
        self._status.changed()
        try:
            await self._floor.acquire()
        finally:
            self._waiting -= 1
        self.present += 1
        for lane in lanes:
            lane.pause(Pause.SUSPECT)
        try:
            record = await self._read(key, on_broker)
            pause = _FIRST_PAUSE * 2 ** min(record.unclear_deaths, 12)
            with suppress(TimeoutError):
                async with clock.timeout(pause):
                    await self._status.until(lambda: self._others_running(lanes) <= 0)
            if self._others_running(lanes) <= 0:
                await write(record.deaths + 1, record.unclear_deaths)
                alone.set_result(record.deaths >= _GUILTY_AFTER)
                await clock.sleep(pause)
                await self._status.until(lambda: self._waiting or any(map(_has_more, lanes)))
            await write(record.deaths, record.unclear_deaths + 1)
            if not alone.done():
                alone.set_result(record.deaths >= _GUILTY_AFTER)
        except asyncio.CancelledError:
            # Before the floor is free, or the next one's crash would count against this one.
            cleared = True
            await clear()
        finally:
            self.present -= 1
            self._floor.release()
            for lane in lanes:
                lane.go_on(Pause.SUSPECT)
        if not cleared:
            try:
                await asyncio.Event().wait()
            finally:
                await clear()

    def _others_running(self, lanes: list[Lane]) -> int:
        return sum(lane.lines.running for lane in lanes) - self._waiting - 1

    async def _read(self, key: str, on_broker: bool) -> _Record:
        with suppress(StagewireError):
            if entry := await self._notes.get(key, on_broker=on_broker):
                return msgspec.json.decode(entry.value, type=_Record)
        return _Record()


def _has_more(lane: Lane) -> bool:
    return bool(lane.queue or lane.earlier or lane.trying > lane.lines.running)
