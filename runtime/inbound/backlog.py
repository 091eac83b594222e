"""One behavior's backlog, and the workers that empty it.

A worker takes messages for as long as none makes it wait, so the common case costs no task
a message. When one does wait, more workers start, and their waits are batched.
"""

from bisect import insort
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from stagewire.pipeline.clock import Clock
from stagewire.runtime.core.deadlocks import Waits
from stagewire.runtime.inbound.arrival import Arrival
from stagewire.runtime.settings import Limits
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Delivery

WINDOW = 2048  # messages in flight
_SHIFT = 256  # After so many a worker ends, which lets the event loop do other things.
_OVERHEAD = 384  # about what Python needs for a delivery, beside its bytes


class Backlog:
    def __init__(
        self,
        run: Callable[[Arrival], Coroutine[Any, Any, object]],
        load: Callable[[int], Arrival | None],
        overloaded: Callable[[Delivery], None],
        waits: Waits,
        clock: Clock,
        limits: Limits,
        concurrency: int,
        last_place: int,
    ) -> None:
        self.queue: deque[Arrival] = deque()
        self.earlier: deque[tuple[int, int]] = deque()  # places and numbers in the work table
        self.tasks = Tasks()
        self.before_each: Callable[[], None] | None = None  # It may `pause`.
        self._run = run
        self._load = load
        self._overloaded = overloaded
        self._waits = waits
        self._clock = clock
        self._room = limits.backlog_bytes
        self._length = limits.backlog
        self._window = max(WINDOW, concurrency)
        self._place = last_place
        self._workers = self._starting = self._pauses = 0

    def arrival(self, delivery: Delivery) -> Arrival:
        now = self._clock.now_ns()
        self._place = now if now > self._place else self._place + 1
        return Arrival(delivery, now, self._place)

    def put(self, delivery: Delivery) -> None:
        # A stream is asked only for what we can soon finish, and a refusal would reorder it.
        if (self._room <= 0 and not delivery.counts_attempts) or len(self.queue) >= self._length:
            return self._overloaded(delivery)
        awaited = self._waits.kinds and self._waits.may_depend_on(delivery.packet)
        if awaited and len(self.tasks) < 2 * self._window:
            return self.start(self.arrival(delivery))
        self._room -= len(delivery.packet.data) + _OVERHEAD
        self.queue.append(self.arrival(delivery))
        return None if self._starting else self._hire()

    def put_in_place(self, arrival: Arrival) -> None:
        """Queue a message that first arrived earlier."""
        self._room -= len(arrival.delivery.packet.data) + _OVERHEAD
        insort(self.queue, arrival, key=lambda each: each.place)
        self._hire()

    def resume(self, claimed: list[tuple[int, int]]) -> None:
        """Take up claimed work in arrival order, ahead of what is queued."""
        earlier, last = self.earlier, max(claimed, default=(0, 0))
        ahead = []
        while earlier and earlier[0] < last:
            ahead.append(earlier.popleft())
        earlier.extendleft(sorted(ahead + claimed, reverse=True))
        self._hire()

    def start(self, arrival: Arrival) -> None:
        """Run a message now, as all the workers may be waiting for it."""
        self.tasks.spawn(self._run(arrival))

    def pause(self) -> None:
        """Start no message until a matching `go_on`."""
        self._pauses += 1

    def go_on(self) -> None:
        self._pauses -= 1
        self._hire()

    def wind_down(self, *, keyed: bool) -> None:
        """Leave the ledger's work where it is. What has a key must not overtake it."""
        if self.earlier and keyed:
            self.pause()
        self.earlier.clear()

    def close(self) -> list[Arrival]:
        """Take no more, and hand over all that has not started."""
        left = list(self.queue)
        self.queue.clear()
        self.earlier.clear()
        self._length = 0
        return left

    def _hire(self) -> None:
        if self._workers < self._window and (self.queue or self.earlier) and not self._pauses:
            self._workers += 1
            self._starting += 1
            self.tasks.spawn(self._work())

    def _next(self) -> Arrival | None:
        if self.before_each is not None:
            self.before_each()
        if self._pauses:
            return None
        while self.earlier:
            if self._room <= 0 and self._workers - self._starting > 1:
                return None
            arrival = self._load(self.earlier[0][1])
            if arrival and self.queue and self.queue[0].delivery.precedes(arrival.delivery.packet):
                break
            self.earlier.popleft()
            if arrival is not None:
                self._room -= len(arrival.delivery.packet.data) + _OVERHEAD
                return arrival
        return self.queue.popleft() if self.queue else None

    async def _work(self) -> None:
        self._starting -= 1
        queue, earlier, run = self.queue, self.earlier, self._run
        arrival = None
        try:
            if self._workers - self._starting > 1:  # Another waits, so more of us will help.
                for _ in range(min(2, len(queue) + len(earlier) - 1 - self._starting)):
                    if self._room > 0 or not earlier:
                        self._hire()
            # The further behind, the longer the shift, so that reading does not outrun us.
            for _ in range(max(_SHIFT, len(queue) // 64)):
                if queue and not (earlier or self._pauses or self.before_each):
                    arrival = queue.popleft()
                elif (arrival := self._next()) is None:
                    break
                if not self._starting and (queue or earlier):
                    self._hire()
                size = len(arrival.delivery.packet.data) + _OVERHEAD
                try:
                    await run(arrival)
                finally:
                    self._room += size
        finally:
            self._workers -= 1
            if not self._starting and (arrival is not None or not self._workers):
                self._hire()
