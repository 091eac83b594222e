"""Background tasks that are never forgotten: each is awaited, and each crash is logged."""

import asyncio
import logging
from collections.abc import Awaitable, Coroutine
from contextvars import copy_context
from typing import Any

log = logging.getLogger("stagewire")


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        # A task must not inherit the context of whichever handler happened to start it.
        self._context = copy_context()

    def spawn(self, work: Coroutine[Any, Any, object]) -> "asyncio.Task[Any]":
        task = asyncio.create_task(work, context=self._context.copy())
        self._running.add(task)
        task.add_done_callback(self._ended)
        return task

    def finish(self, work: Awaitable[object]) -> "asyncio.Future[Any]":
        """See `work` through, whatever becomes of the caller. Its failure is only logged."""
        return asyncio.shield(self.spawn(_logged(work)))

    async def wait(self) -> None:
        """Return once no task is left."""
        while self._running:
            await asyncio.wait(self._running)

    async def cancel(self) -> None:
        while others := self._running - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=1)

    def __bool__(self) -> bool:
        return bool(self._running)

    def _ended(self, task: "asyncio.Task[Any]") -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


async def _logged(work: Awaitable[object]) -> None:
    try:
        await work
    except Exception as error:
        log.warning("could not finish in the background: %s", error)
