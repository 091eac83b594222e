"""The waits between tries to get back to a broker."""

import asyncio
from random import Random
from time import monotonic

_FIRST, _LONGEST = 0.05, 2.0  # after a try that fails
_FREE_LOSSES = 3  # So many brief connections in a row are replaced at once.
_STEP, _LONGEST_AFTER_A_LOSS = 0.25, 5.0


class Backoff:
    """A broker that takes us and hangs up is spared as much as one that does not answer."""

    def __init__(self, random: Random, *, brief: float) -> None:
        """A connection that is lost within `brief` seconds counts against the next."""
        self._random = random
        self._brief = brief
        self._connected_at = monotonic()
        self._losses = 0
        self._wait = _FIRST

    def connected(self) -> None:
        self._connected_at, self._wait = monotonic(), _FIRST

    def forgive(self) -> None:
        """The cause of the last losses is known, and will not come again soon."""
        self._losses = 0

    async def after_a_loss(self) -> None:
        self._losses = self._losses + 1 if monotonic() - self._connected_at < self._brief else 0
        if self._losses > _FREE_LOSSES:
            await self._sleep(min(_STEP * (self._losses - _FREE_LOSSES), _LONGEST_AFTER_A_LOSS))

    async def after_a_failure(self) -> None:
        await self._sleep(self._wait)
        self._wait = min(2 * self._wait, _LONGEST)

    async def _sleep(self, seconds: float) -> None:
        # The clients of a broker that restarts should not all come back at one moment.
        await asyncio.sleep(seconds * self._random.uniform(0.5, 1))
