"""One behavior's backlog, and the workers that empty it.

A worker takes messages for as long as none makes it wait, so the common case costs no task
a message. When one does wait, more workers start, and their waits are batched.
"""

from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from typing import Any

from stagewire.pipeline.message import Message
from stagewire.runtime.nesting import Waits
from stagewire.runtime.settings import Settings
from stagewire.runtime.tasks import Tasks
from stagewire.runtime.transports.base import Delivery

WINDOW = 2048  # messages in flight
_SHIFT = 256  # After so many a worker ends, which lets the event loop do other things.
_OVERHEAD = 384  # about what Python needs for a delivery, beside its bytes

# The lane whose message this task works on.
current_lane: ContextVar["Lane | None"] = ContextVar("current_lane", default=None)


def waiting_on(message: Message[Any]) -> AbstractContextManager[None]:
    """Note that this task's handler, if it is one, waits until `message` is handled."""
    lane = current_lane.get()
    return nullcontext() if lane is None else lane.waits.on(message)


class Lane:
    def __init__(
        self,
        run: Callable[[Delivery, int], Awaitable[object]],
        settings: Settings,
        concurrency: int,
        waits: Waits,
    ) -> None:
        self.backlog: deque[tuple[Delivery, int]] = deque()  # each with the time it arrived
        self.tasks = Tasks()
        self.waits = waits
        self._run = run
        self._clock = settings.clock
        self._room = settings.limits.backlog_bytes
        self._length = settings.limits.backlog
        self._window = max(WINDOW, concurrency)
        self._workers = self._starting = 0

    def put(self, delivery: Delivery) -> bool:
        """Queue a delivery. False means that the backlog is full."""
        # A stream is asked only for what we can soon finish, and a refusal would reorder it.
        if (self._room <= 0 and not delivery.counts_attempts) or len(self.backlog) >= self._length:
            return False
        self._room -= len(delivery.packet.data) + _OVERHEAD
        arrival = (delivery, self._clock.now_ns())
        if self.waits.kinds and self.waits.may_depend_on(delivery.packet):
            self.backlog.appendleft(arrival)
            self._hire(spare=self._window)
        else:
            self.backlog.append(arrival)
            if not self._starting:
                self._hire()
        return True

    def close(self) -> list[tuple[Delivery, int]]:
        """Take no more, and hand over all that has not started."""
        left = list(self.backlog)
        self.backlog.clear()
        self._length = 0
        return left

    def _hire(self, spare: int = 0) -> None:
        if self._workers < self._window + spare:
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
            # The further behind, the longer the shift, so that reading does not outrun us.
            for _ in range(max(_SHIFT, len(backlog) // 64)):
                if not backlog:
                    break
                delivery, arrived_ns = backlog.popleft()
                if backlog and not self._starting:
                    self._hire()
                try:
                    await run(delivery, arrived_ns)
                finally:
                    self._room += len(delivery.packet.data) + _OVERHEAD
        finally:
            self._workers -= 1
            if backlog and not self._starting:
                self._hire()
