"""Doing a thing again in memory: after a failure, or at intervals."""

import logging
from collections.abc import Awaitable, Callable
from itertools import count
from typing import NoReturn, TypeVar

from stagewire.behaviors.strategies import ErrorRetry
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.settings import Settings

log = logging.getLogger("stagewire")

T = TypeVar("T")


async def retrying(attempt: Callable[[], Awaitable[T]], retry: ErrorRetry, settings: Settings) -> T:
    """The result of `attempt`, tried as often as `retry` allows. Its last error is raised."""
    failures = count(1)
    while True:
        try:
            return await attempt()
        except Exception as error:
            if (delay := retry.delay(error, next(failures), settings.random)) is None:
                raise
        await settings.clock.sleep(delay)


async def every(period: float, job: Callable[[], Awaitable[object]], clock: Clock) -> NoReturn:
    """Run `job` each `period` seconds, without drift and without making up for missed turns.

    A `StagewireError` is logged when it first occurs, and stops nothing.
    """
    due, last_error = clock.monotonic(), ""
    while True:
        due = max(due + period, clock.monotonic())
        await clock.sleep(max(0, due - clock.monotonic()))
        try:
            await job()
        except StagewireError as error:
            if str(error) != last_error:
                log.warning("%s", error)
            last_error = str(error)
        else:
            last_error = ""
