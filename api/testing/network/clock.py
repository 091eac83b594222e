"""Time that passes only when there is nothing else to do, and then at once.

It is the event loop's own time that is replaced, so `asyncio.sleep` and `asyncio.timeout` in a
handler follow it too.
"""

import asyncio
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support import lockstep
from stagewire.testing.network.real_io import RealSockets

EPOCH_NS = 1_767_225_600 * 10**9  # the start of 2026
_PATIENCE = 24 * 3600.0
_RESOLUTION = 1e-7  # A float cannot count nanoseconds for more than some months.


class VirtualClock(Clock):
    """The test network's clock. It starts at the same moment in every test."""

    def __init__(self, sockets: RealSockets | None = None) -> None:
        self._sockets = sockets
        self._advancing = 0
        self._now = 0.0
        self._stuck_at = _PATIENCE
        self._threads = 0
        self._idlers: list[asyncio.Future[None]] = []

    def now_ns(self) -> int:
        return self.brokers_ns()

    def brokers_ns(self) -> int:
        """The brokers' time, which goes on evenly where a test steps that of the apps."""
        return EPOCH_NS + round(self._now * 1e9)

    def monotonic(self) -> float:
        return self._now

    async def idle(self) -> None:
        """Return once nothing can run without time passing."""
        self._idlers.append(asyncio.get_running_loop().create_future())
        await self._idlers[-1]
        if self._sockets is not None:
            self._sockets.test_goes_on()

    async def advance(self, seconds: float) -> None:
        """Let time pass, and run all that falls due in it."""
        self._stuck_at = self._now + seconds + _PATIENCE
        self._advancing += 1
        try:
            await asyncio.sleep(seconds)
        finally:
            self._advancing -= 1
        await self.idle()

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Make this the running loop's time."""
        loop: Any = asyncio.get_running_loop()
        if not isinstance(loop, asyncio.SelectorEventLoop):
            raise ConfigError("the test network needs asyncio's own event loop, and not uvloop")
        parts, selector = vars(loop), vars(loop)["_selector"]
        if "time" in parts:
            raise ConfigError("one test network at a time can own the event loop's clock")
        select, run_in_executor, sockets = selector.select, loop.run_in_executor, self._sockets
        watching = nullcontext() if sockets is None else sockets.watching(loop, selector)

        def select_or_skip(timeout: float | None) -> Any:
            if timeout == 0:
                return []
            hold, test_waits = 0.0, bool(self._advancing or self._idlers)
            if sockets is not None:
                hold = max(0, sockets.hold_for(test_waits=test_waits))
            events = select(None if self._threads > 0 else hold)
            if not (events or self._skip(timeout)):
                events = select(None)
            if sockets is not None:
                sockets.heard(events)
            return events

        def run_and_count(executor: Any, *call: Any) -> Any:
            if executor is None or isinstance(executor, ThreadPoolExecutor):
                call = (self._on_a_thread, loop, *call)
            running = run_in_executor(executor, *call)
            self._threads += 1
            running.add_done_callback(self._thread_ended)
            return running

        resolution = parts["_clock_resolution"]
        parts.update(time=self.monotonic, run_in_executor=run_and_count)
        parts["_clock_resolution"], selector.select = _RESOLUTION, select_or_skip
        try:
            with self._waiting_for_aiosqlite(loop), watching:
                yield
        finally:
            del parts["time"], parts["run_in_executor"], selector.select
            parts["_clock_resolution"] = resolution

    def _on_a_thread(self, loop: asyncio.AbstractEventLoop, function: Any, *arguments: Any) -> Any:
        """While it waits in `app.blocking`, time must not wait for it in turn."""

        async def uncounted(work: Any) -> Any:
            self._threads -= 1
            try:
                return await work
            finally:
                self._threads += 1

        lockstep.set_waiter(lambda w: asyncio.run_coroutine_threadsafe(uncounted(w), loop).result())
        try:
            return function(*arguments)
        finally:
            lockstep.set_waiter(None)

    @contextmanager
    def _waiting_for_aiosqlite(self, loop: asyncio.AbstractEventLoop) -> Iterator[None]:
        """It has a thread of its own, which the loop does not know of."""
        connection = sys.modules["aiosqlite"].Connection  # The ledger has imported it.
        originals = {name: getattr(connection, name) for name in ("_connect", "_execute", "close")}

        def counted(method: Any) -> Any:
            async def count(*arguments: Any, **options: Any) -> Any:
                self._threads += (ours := asyncio.get_running_loop() is loop)
                try:
                    return await method(*arguments, **options)
                finally:
                    self._threads -= ours

            return count

        for name, method in originals.items():
            setattr(connection, name, counted(method))
        try:
            yield
        finally:
            for name, method in originals.items():
                setattr(connection, name, method)

    def _skip(self, wait: float | None) -> bool:
        """The loop has nothing to do for `wait` seconds. Returns whether it now has."""
        if self._idlers:
            while self._idlers:
                if not (idler := self._idlers.pop()).done():
                    idler.set_result(None)
            return True
        if wait is None:
            return False
        self._now += wait
        if self._now > self._stuck_at:
            self._stuck_at = self._now + _PATIENCE
            raise TimeoutError("the test has waited a day of network time for something")
        return True

    def _thread_ended(self, _: object) -> None:
        self._threads -= 1
