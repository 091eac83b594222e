"""Doing a thing at intervals."""

from collections.abc import Awaitable, Callable
from typing import NoReturn

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.support.logs import log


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
