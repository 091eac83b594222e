"""An answer that comes with those of many other messages, such as from one commit."""

import asyncio
import types
from collections.abc import Awaitable, Callable, Generator
from typing import Any, Generic, TypeVar

import msgspec

T = TypeVar("T", covariant=True)
R = TypeVar("R")


class Later(msgspec.Struct, Generic[T], eq=False):
    """Await it like a future. The runtime can also wait for it without a task, by `parked`.

    An exception is a value like any other to the steps of `then`, and is raised at the end.
    """

    value: Any = None
    done: bool = False
    on_done: Callable[[], object] | None = None
    on_cancel: Callable[[], object] | None = None  # Its waiter has given up.
    steps: tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...] = ()

    def resolve(self, value: object) -> None:
        """Only the first value counts."""
        if not self.done:
            self.value, self.done = value, True
            if (on_done := self.on_done) is not None:
                self.on_done = None
                on_done()

    def then(self, step: Callable[..., Any], *arguments: Any) -> "Later[Any]":
        """Have the waiter get `step(value, *arguments)`, which may be async."""
        self.steps += ((step, arguments),)
        return self

    def hand_over(self, to: "Later[Any]") -> None:
        """Give this answer to the waiter of `to`, which runs these steps ahead of its own."""
        to.steps = self.steps + to.steps
        self.on_done = lambda: to.resolve(self.value)
        if self.done:
            to.resolve(self.value)

    @types.coroutine
    def parked(self) -> Generator[Any, None, T]:
        """Wait in a fiber. No user code may be on the stack, as the task can change meanwhile."""
        try:
            if not self.done:
                yield self
        except asyncio.CancelledError:
            self._cancelled()
            raise
        value, self.value = self.value, None
        for step, arguments in self.steps:
            if type(value := step(value, *arguments)) is types.CoroutineType:
                value = yield from value.__await__()
        if isinstance(value, Exception):
            raise value
        return value  # type: ignore[no-any-return]

    def __await__(self) -> Generator[Any, None, T]:
        if not self.done:
            woken: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self.on_done = lambda: None if woken.done() else woken.set_result(None)
            try:
                yield from woken
            except asyncio.CancelledError:
                self._cancelled()
                raise
        if self.steps or isinstance(self.value, Exception):
            return (yield from self.parked())
        value, self.value = self.value, None
        return value  # type: ignore[no-any-return]

    def _cancelled(self) -> None:
        self.on_done = None
        if self.on_cancel is not None:
            self.on_cancel()


NOTHING: Later[None] = Later(done=True)  # for an awaitable answer that is there at once


def after(pending: Awaitable[Any], step: Callable[..., R], *arguments: Any) -> Awaitable[R]:
    """`step(value, *arguments)` once `pending` has a value, which may be its exception."""
    if isinstance(pending, Later) and pending is not NOTHING:
        pending.steps += ((step, arguments),)
        return pending
    return _after(pending, step, arguments)


async def _after(pending: Awaitable[Any], step: Callable[..., R], arguments: tuple[Any, ...]) -> R:
    try:
        value = await pending
    except Exception as error:
        value = error
    return step(value, *arguments)
