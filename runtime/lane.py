"""One behavior's backlog, and the workers that empty it.

A worker takes messages for as long as none makes it wait, so the common case costs no task
a message. When one does wait, more workers start, and their waits are batched.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from contextvars import ContextVar

from stagewire.runtime.settings import Limits
from stagewire.runtime.tasks import Tasks
from stagewire.runtime.transports.base import Delivery

WINDOW = 512  # messages in flight
_SHIFT = 256  # After so many a worker ends, which lets the event loop do other things.
_OVERHEAD = 256  # about what Python needs for a delivery, beside its bytes

# The lane whose message this task works on.
current_lane: ContextVar["Lane | None"] = ContextVar("current_lane", default=None)


class Lane:
    def __init__(
        self, run: Callable[[Delivery], Awaitable[object]], limits: Limits, concurrency: int
    ) -> None:
        self.backlog: deque[Delivery] = deque()
        self.tasks = Tasks()
        self.blocked = 0  # how many of its handlers wait for another handler
        self._run = run
        self._room = limits.backlog_bytes
        self._length = limits.backlog
        self._window = max(WINDOW, concurrency)
        self._workers = self._starting = 0

    def put(self, delivery: Delivery) -> bool:
        """Queue a delivery. False means that the backlog is full."""
        if self._room <= 0 or len(self.backlog) >= self._length:
            return False
        self._room -= len(delivery.packet.data) + _OVERHEAD
        self.backlog.append(delivery)
        if not self._starting:
            self._hire()
        return True

    def close(self) -> list[Delivery]:
        """Take no more, and hand over all that has not started."""
        left = list(self.backlog)
        self.backlog.clear()
        self._length = 0
        return left

    def _hire(self) -> None:
        # Past the window only if a handler may be waiting for a message in the backlog.
        if self._workers < self._window * (2 if self.blocked else 1):
            self._workers += 1
            self._starting += 1
            self.tasks.spawn(self._work())

    async def _work(self) -> None:
        self._starting -= 1
        current_lane.set(self)
        backlog, run = self.backlog, self._run
        try:
            if self._workers - self._starting > 1:  # Another waits, so more of us will help.
                for _ in range(min(2, len(backlog) - 1 - self._starting)):
                    self._hire()
            for _ in range(_SHIFT):
                if not backlog:
                    break
                delivery = backlog.popleft()
                self._room += len(delivery.packet.data) + _OVERHEAD
                if backlog and not self._starting:
                    self._hire()
                await run(delivery)
        finally:
            self._workers -= 1
            if backlog and not self._starting:
                self._hire()
