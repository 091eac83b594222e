"""Handing out items in batches, no faster than a rate."""

from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

from stagewire.pipeline.clock import Clock

T = TypeVar("T")

_STEP = 0.1  # seconds between two batches


class Pace:
    def __init__(self, rate: float | None, clock: Clock) -> None:
        """`rate` is in items a second, over all calls. With None, all go in one batch."""
        self._rate = rate
        self._clock = clock
        self._next = 0.0

    async def batches(self, items: Sequence[T]) -> AsyncIterator[Sequence[T]]:
        size = max(1, len(items) if self._rate is None else int(self._rate * _STEP))
        for at in range(0, len(items), size):
            batch = items[at : at + size]
            if self._rate is not None:
                if (wait := self._next - self._clock.monotonic()) > 0:
                    await self._clock.sleep(wait)
                self._next = self._clock.monotonic() + len(batch) / self._rate
            yield batch


AT_ONCE = Pace(None, Clock())
