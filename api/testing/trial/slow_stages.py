"""What a simulation does to the user's stages: it slows their waits, and gives them a clock."""

import asyncio
import types
from collections.abc import Awaitable, Callable, Generator
from typing import Any, TypeVar

from stagewire.pipeline.clock import Clock
from stagewire.testing.network.clock import EPOCH_NS
from stagewire.testing.user_code.waits import could_fail, waiting_frames

T = TypeVar("T")


@types.coroutine
def slowed(
    pending: Awaitable[T], lag: float, is_stuck: Callable[[], bool]
) -> Generator[Any, None, T]:
    """Each time that it waits, it waits for `lag` seconds more, so others can overtake it there.

    One that polls for what never comes is put to sleep for good, which takes no work.
    """
    inner: Generator[Any, None, T] = pending.__await__()
    thrown: BaseException | None = None
    while True:
        try:
            waited_for = inner.send(None) if thrown is None else inner.throw(thrown)
        except StopIteration as end:
            result: T = end.value
            return result
        try:
            thrown = None
            yield waited_for
            if is_stuck():
                yield from asyncio.Event().wait().__await__()
            elif lag:
                yield from asyncio.sleep(lag).__await__()
        except BaseException as error:
            thrown = error


@types.coroutine
def failing_at_its_first_wait(
    pending: Awaitable[T], is_to_fail: Callable[[], bool], error: type[Exception]
) -> Generator[Any, None, T]:
    """A wait inside Stagewire, as for an emit, is left alone."""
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
            thrown = error() if could_fail(waiting_frames(pending)) and is_to_fail() else None
        except BaseException as raised:
            thrown = raised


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
