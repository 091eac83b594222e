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
from contextvars import Context, copy_context
from queue import Empty, SimpleQueue
from typing import Any

from stagewire.pipeline.errors import as_exception
from stagewire.pipeline.later import Later

MOST_THREADS = 1024
_PATIENCE = 0.002
_IDLE_SECONDS = 10


class Call(Later[Any], kw_only=True):
    """A function's result. To cancel the wait cannot stop a thread: `on_end` tells of its end."""

    function: Callable[[], object]
    context: Context
    queue: "deque[Call]"
    has_begun: bool = False
    on_end: Callable[[], object] | None = None

    def withdraw(self) -> bool:
        """Whether the call had not begun, and now never will."""
        try:
            self.queue.remove(self)
        except ValueError:
            return False
        return True


class Threads:
    def __init__(self, most: int = MOST_THREADS) -> None:
        self._most = most
        self._loop = asyncio.get_running_loop()
        self._calls: deque[Call] = deque()
        self._ended: deque[tuple[Call, object]] = deque()
        self._wakeups: SimpleQueue[None] = SimpleQueue()
        self._counting = threading.Lock()
        self._threads = self._idle = 0
        self._starting = self._watching = False

    def run(self, function: Callable[[], object]) -> Call:
        self._calls.append(
            call := Call(function=function, context=copy_context(), queue=self._calls)
        )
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
        call.has_begun = True
        try:
            self._ended.append((call, call.context.run(call.function)))
        except BaseException as error:
            self._ended.append((call, as_exception(error)))

    def _hand_back(self) -> None:
        while self._ended:
            call, result = self._ended.popleft()
            call.resolve(result)
            if call.on_end is not None:
                call.on_end()
