"""What a simulation does to the user's stages: it slows their waits, and gives them a clock."""

import asyncio
import types
from collections.abc import Awaitable, Callable, Generator
from typing import Any, TypeVar

from stagewire.pipeline.clock import Clock
from stagewire.testing.network.clock import EPOCH_NS
from stagewire.testing.user_code.waits import could_fail, waiting_frames

T = TypeVar("T")


def slowed(pending: Awaitable[T], lag: float, is_stuck: Callable[[], bool]) -> Awaitable[T]:
    """Each time that it waits, it waits for `lag` seconds more, so others can overtake it there.

    One that polls for what never comes is put to sleep for good, which takes no work.
    """

    async def wait_longer() -> None:
        if is_stuck():
            await asyncio.Event().wait()
        elif lag:
            await asyncio.sleep(lag)

    return _after_each_wait(pending, wait_longer)


def failing_at_its_first_wait(
    pending: Awaitable[T], is_to_fail: Callable[[], bool], error: type[Exception]
) -> Awaitable[T]:
    """A wait inside Stagewire, as for an emit, is left alone."""

    async def failure() -> Exception | None:
        return error() if could_fail(waiting_frames(pending)) and is_to_fail() else None

    return _after_each_wait(pending, failure)


@types.coroutine
def _after_each_wait(
    pending: Awaitable[T], step: Callable[[], Awaitable[Exception | None]]
) -> Generator[Any, None, T]:
    """An error that `step` returns is raised in `pending`, at the place where that waited."""
    inner: Generator[Any, None, T] = pending.__await__()
    thrown: BaseException | None = None
    while True:
        try:
            waited_for = inner.send(None) if thrown is None else inner.throw(thrown)
        except StopIteration as end:
            result: T = end.value
            return result
        try:
            yield waited_for
            thrown = yield from step().__await__()
        except BaseException as error:
            thrown = error


class RunClock(Clock):
    """The network's clock, set back by `behind` seconds. It tells `on_read` of each look.

    It counts whole microseconds, so that no verdict hangs on how floats were added up.
    """

    def __init__(self, clock: Clock, behind: float, on_read: Callable[[], None]) -> None:
        self._clock, self._behind, self._on_read = clock, behind, on_read

    def now_ns(self) -> int:
        return EPOCH_NS + round(self.monotonic() * 1e6) * 1000

    def monotonic(self) -> float:
        self._on_read()
        return round(self._clock.monotonic() - self._behind, 6)
