"""What goes wrong with packets, drawn from one seed."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import ConfigError

_HELD_BACK = 0.1  # at most, for a packet that others are to overtake
_APART = 1e-6  # Timers that fall due together run in no set order.


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The share of packets that are lost, copied or overtaken, and the longest delay in seconds."""

    lose: float = 0
    copy: float = 0
    reorder: float = 0
    delay: float = 0

    def __post_init__(self) -> None:
        if self.delay < 0 or not all(0 <= p <= 1 for p in (self.lose, self.copy, self.reorder)):
            raise ConfigError("lose, copy and reorder run from 0 to 1, and delay from 0 up")


class Courier:
    """Takes every packet on the network to where it goes, or fails to."""

    def __init__(self, faults: Faults, random: Random, clock: Clock) -> None:
        self.faults = faults
        self.under_way = 0
        self._random = random
        self._clock = clock
        self._last_arrivals: dict[object, float] = {}

    def loses(self) -> bool:
        return self._random.random() < self.faults.lose

    def copies(self) -> bool:
        return self._random.random() < self.faults.copy

    def carry(
        self,
        to: object,
        arrive: Callable[[], object],
        after: float = 0,
        *,
        faultless: bool = False,
    ) -> float:
        """Call `arrive` after a trip, whose length is returned. Only faults change the order."""
        wait = 0 if faultless else self._trip(to, after)

        def end() -> None:
            self.under_way -= 1
            arrive()

        self.under_way += 1
        if wait:
            self._clock.call_later(wait, end)
        else:
            asyncio.get_running_loop().call_soon(end)
        return wait

    async def travel(self, to: object) -> None:
        """Wait for as long as a trip takes."""
        arrived = asyncio.Event()
        self.carry(to, arrived.set)
        await arrived.wait()

    def _trip(self, to: object, after: float) -> float:
        now, last = self._clock.monotonic(), self._last_arrivals.get(to, -1.0)
        wait = self._random.uniform(0, self.faults.delay)
        if after:
            return wait + after
        if self._random.random() < self.faults.reorder:
            return wait + self._random.uniform(0, _HELD_BACK)
        if wait or last >= now:
            wait = max(wait, last + _APART - now)
            self._last_arrivals[to] = now + wait
        return wait
