"""Trying one call again in place, for a caller that waits on the answer."""

from collections.abc import Awaitable, Callable
from itertools import count
from random import Random
from typing import Protocol, TypeVar

from stagewire.behaviors.strategies import ErrorRetry
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import Unavailable

T = TypeVar("T")


class _Chance(Protocol):
    @property
    def clock(self) -> Clock: ...

    @property
    def random(self) -> Random: ...


async def attempt(call: Callable[[], Awaitable[T]], retry: ErrorRetry, settings: _Chance) -> T:
    """Await `call()` until it succeeds, or raise its last error once `retry` gives up.

    `settings` is `app.settings`.
    """
    tries = count(1)
    while True:
        try:
            return await call()
        except Exception as error:
            # Someone is waiting, so even a broker that is away uses up a try.
            counted = ConnectionError(str(error)) if isinstance(error, Unavailable) else error
            if (delay := retry.delay(counted, next(tries), settings.random)) is None:
                raise
        await settings.clock.sleep(delay)
