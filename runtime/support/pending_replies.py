"""Waiting for a reply that a protocol matches to its request by a key of its own."""

import asyncio
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeAlias, TypeVar

T = TypeVar("T")

_Waiter: TypeAlias = tuple[asyncio.Future[T], Callable[[T], bool] | None, asyncio.Event]


class PendingReplies(Generic[T]):
    """The callers that wait for a reply. Call `expect` before sending, and `resolve` on receipt."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, list[_Waiter[T]]] = {}

    @contextmanager
    def expect(
        self, key: Hashable, accepts: Callable[[T], bool] | None = None
    ) -> Iterator[asyncio.Future[T]]:
        """Within the block, a future for the first reply under `key` that it `accepts`."""
        reply: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        waiter = (reply, accepts, over := asyncio.Event())
        (waiters := self._waiting.setdefault(key, [])).append(waiter)
        try:
            yield reply
        finally:
            waiters.remove(waiter)
            if not waiters:
                del self._waiting[key]
            over.set()

    def resolve(self, key: Hashable, value: T) -> bool:
        """Give a reply to the caller that has waited longest. False if none takes it."""
        for reply, accepts, _ in self._waiting.get(key, ()):
            if not reply.done() and (accepts is None or accepts(value)):
                reply.set_result(value)
                return True
        return False

    async def until_free(self, key: Hashable) -> None:
        """Return once nobody expects `key`, for callers that could not tell their replies apart."""
        while waiters := self._waiting.get(key):
            _, _, over = waiters[0]
            await over.wait()
