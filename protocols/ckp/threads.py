"""Plain functions off the event loop, at a fraction of the cost of `asyncio.to_thread`.

One thread works through all that arrived in a turn of the loop, and hands the results back
together. Others join it only when calls are left waiting, which means that one is slow.
"""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context, copy_context
from queue import Empty, SimpleQueue
from typing import Any

MOST_THREADS = 512
_PATIENCE = 0.002
_IDLE_SECONDS = 10


class Threads:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._calls: deque[tuple[asyncio.Future[Any], Context, Callable[[], object]]] = deque()
        self._ended: deque[tuple[asyncio.Future[Any], object, Exception | None]] = deque()
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._counting = threading.Lock()
        self._threads = self._idle = 0
        self._starting = self._watching = False

    def run(self, function: Callable[[], object]) -> "asyncio.Future[Any]":
        future = self._loop.create_future()
        self._calls.append((future, copy_context(), function))
        if not self._starting:
            self._starting = True
            self._loop.call_soon(self._start)
        return future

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
            self._loop.call_later(_PATIENCE, self._watch, min(helpers * 2, 32))

    def _wake_one(self) -> None:
        with self._counting:
            if self._idle:
                self._idle -= 1
                self._wakeups.put(None)
            elif self._threads < MOST_THREADS:
                threading.Thread(target=self._work, name="ckp-handler", daemon=True).start()
                self._threads += 1

    def _work(self) -> None:
        while True:
            with suppress(IndexError):
                while True:
                    self._call(*self._calls.popleft())
            with self._counting:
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

    def _call(
        self, future: "asyncio.Future[Any]", context: Context, function: Callable[[], object]
    ) -> None:
        try:
            if not future.cancelled():
                self._ended.append((future, context.run(function), None))
        except BaseException as error:
            self._ended.append((future, None, as_exception(error)))

    def _hand_back(self) -> None:
        while self._ended:
            future, result, error = self._ended.popleft()
            if future.cancelled():
                continue
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)


def as_exception(error: BaseException) -> Exception:
    """An error that a future can carry, and that will not end the process."""
    if isinstance(error, Exception) and not isinstance(error, StopIteration):
        return error
    wrapper = RuntimeError(f"it raised {error!r}")
    wrapper.__cause__ = error
    return wrapper
