"""Background tasks that are never forgotten: each is awaited, and each crash is logged."""

import asyncio
from collections.abc import Awaitable, Coroutine, Sequence
from contextvars import copy_context
from typing import Any

from stagewire.runtime.support.logs import log

_CANCELS = 3
_CANCEL_WAIT = 0.3


class Tasks:
    """A group of background tasks, to be awaited or cancelled together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        # A task must not inherit the context of whichever handler happened to start it.
        self._context = copy_context()

    def spawn(
        self, work: Coroutine[Any, Any, object], *, inherit: bool = False
    ) -> "asyncio.Task[Any]":
        """Start `work`. Only with `inherit` does it see the caller's context variables."""
        task = asyncio.get_running_loop().create_task(
            work, context=None if inherit else self._context.copy()
        )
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
        """Cancel them all. A task that ignores this is logged and left behind."""
        await cancel_all([self])

    def __len__(self) -> int:
        return len(self._running)

    def _ended(self, task: "asyncio.Task[Any]") -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


async def cancel_all(groups: Sequence[Tasks]) -> None:
    """Cancel several groups at one moment, so that none starts what another has let go."""
    for _ in range(_CANCELS):
        running = {task for group in groups for task in group._running} - {asyncio.current_task()}
        if not running:
            return
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=_CANCEL_WAIT)
    for group in groups:
        if stuck := group._running - {asyncio.current_task()}:
            log.warning("%d tasks go on although they were cancelled", len(stuck))
            group._running -= stuck


async def _logged(work: Awaitable[object]) -> None:
    try:
        await work
    except Exception as error:
        log.warning("could not finish in the background: %s", error)
