"""Time, in one place, so that a test can own it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import datetime, timedelta
from typing import Protocol, TypeAlias

from stagewire.pipeline.errors import ConfigError

Duration: TypeAlias = float | timedelta


def seconds(duration: Duration) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else float(duration)


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock:
    """The real clock. For a test's own time, override `now_ns`, `monotonic` and `call_later`."""

    def now_ns(self) -> int:
        """Unix time in nanoseconds."""
        return time.time_ns()

    def monotonic(self) -> float:
        """Seconds that never run backwards."""
        return time.monotonic()

    def call_later(self, delay: float, callback: Callable[[], object]) -> Timer:
        """Run `callback` on the event loop in `delay` seconds."""
        return asyncio.get_running_loop().call_later(delay, callback)

    async def sleep(self, delay: float) -> None:
        """Wait for `delay` seconds."""
        await self.wait(asyncio.Event(), delay)

    async def wait(self, event: asyncio.Event, at_most: float) -> None:
        """Wait until `event` is set or the time is up, and leave it cleared."""
        timer = self.call_later(at_most, event.set)
        try:
            await event.wait()
        finally:
            timer.cancel()
            event.clear()

    @asynccontextmanager
    async def timeout(self, delay: float) -> AsyncIterator[None]:
        """Like `asyncio.timeout`, on this clock."""
        async with asyncio.timeout(None) as limit:
            timer = self.call_later(delay, lambda: limit.reschedule(0))
            try:
                yield
            finally:
                timer.cancel()


def due_ns(delay: Duration | datetime, clock: Clock) -> int:
    """When a delay ends, in Unix nanoseconds. A `datetime` with no zone is local time."""
    now = clock.now_ns()
    try:
        if isinstance(delay, datetime):
            due = round(delay.timestamp() * 1e6) * 1000
        else:
            due = now + int(seconds(delay) * 1e9)
        if not isinstance(delay, str | bool) and due < 2**62:
            return max(now, due)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ConfigError(f"delay takes seconds, a timedelta or a datetime, not {delay!r}")
