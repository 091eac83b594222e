"""Plain functions off the event loop, at a fraction of the cost of `asyncio.to_thread`.

One thread works through all that arrived in a turn of the loop, and hands the results back
together. Others join it only when calls are left waiting, which means that one is slow. They
are daemons, so one that never ends cannot keep the process alive.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from queue import Empty, SimpleQueue
from typing import Any

from stagewire.pipeline.errors import as_exception

MOST_THREADS = 1024
_PATIENCE = 0.002
_IDLE_SECONDS = 10


class Call:
    """`future` has its result. Cancelling that cannot stop a thread: `then` tells of the end."""

    __slots__ = ("context", "ended", "function", "future", "then")

    def __init__(self, function: Callable[[], object], future: "asyncio.Future[Any]") -> None:
        self.function = function
        self.future = future
        self.context = copy_context()
        self.ended = False
        self.then: Callable[[], object] | None = None


class Threads:
    def __init__(self, most: int = MOST_THREADS) -> None:
        self._most = most
        self.busy = 0  # calls that have not ended
        self._loop = asyncio.get_running_loop()
        self._calls: deque[Call] = deque()
        self._ended: deque[tuple[Call, object, Exception | None]] = deque()
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._counting = threading.Lock()
        self._threads = self._idle = 0
        self._starting = self._watching = False

    def run(self, function: Callable[[], object]) -> "asyncio.Future[Any]":
        return self.start(function).future

    def start(self, function: Callable[[], object]) -> Call:
        self._calls.append(call := Call(function, self._loop.create_future()))
        self.busy += 1
        if not self._starting:
            self._starting = True
            self._loop.call_soon(self._start)
        return call

    def _start(self) -> None:
        self._starting = False
        self._wake_one()
        if not self._watching:
            self._watching = True
            self._loop.call_later(_PATIENCE, self._watch, 1)

    def _watch(self, helpers: int) -> None:
        waiting = len(self._calls)
        self._hand_back()  # A slow call must not hold up the results of those before it.
        for _ in range(min(helpers, waiting)):
            self._wake_one()
        self._watching = waiting > 0
        if self._watching:
            patience = _PATIENCE * (helpers if self._threads >= self._most else 1)
            self._loop.call_later(patience, self._watch, min(helpers * 2, 32))

    def _wake_one(self) -> None:
        with self._counting:
            if self._idle:
                self._idle -= 1
                self._wakeups.put(None)
            elif self._threads < self._most:
                threading.Thread(target=self._work, name="stagewire-handler", daemon=True).start()
                self._threads += 1

    def _work(self) -> None:
        while True:
            with suppress(IndexError):
                while True:
                    self._call(self._calls.popleft())
            with self._counting:
                if self._calls:  # It came just now, and may have found no thread to wake.
                    continue
                self._idle += 1
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._hand_back)
            if not self._woken():
                return

    def _woken(self) -> bool:
        while True:
            try:
                self._wakeups.get(timeout=_IDLE_SECONDS)
            except Empty:
                with self._counting:
                    if self._idle:  # Else a wake-up is on its way to us.
                        self._idle -= 1
                        self._threads -= 1
                        return False
            else:
                return True

    def _call(self, call: Call) -> None:
        try:
            result = None if call.future.cancelled() else call.context.run(call.function)
            self._ended.append((call, result, None))
        except BaseException as error:
            self._ended.append((call, None, as_exception(error)))

    def _hand_back(self) -> None:
        while self._ended:
            call, result, error = self._ended.popleft()
            call.ended = True
            self.busy -= 1
            if call.future.cancelled():
                if call.then is not None:
                    call.then()
            elif error is None:
                call.future.set_result(result)
            else:
                call.future.set_exception(error)
