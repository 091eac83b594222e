"""A plain function on a thread, while the event loop stands still. So a test repeats exactly.

The loop moves on only while the function waits for a coroutine, as it does in `app.blocking`.
"""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any, TypeAlias

from stagewire.pipeline.errors import as_exception

Waiter: TypeAlias = Callable[[Coroutine[Any, Any, Any]], Any]

_here = threading.local()


class Lockstep:
    def __init__(self) -> None:
        self._to_loop: SimpleQueue[tuple[Any, Any, BaseException | None]] = SimpleQueue()
        self._to_thread: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    async def run(self, function: Callable[[], object]) -> object:
        loop, context = asyncio.get_running_loop(), copy_context()
        threading.Thread(target=context.run, args=(self._main, function, loop), daemon=True).start()
        cancelled: BaseException | None = None
        while True:
            awaited, result, error = self._to_loop.get()
            if awaited is None:
                if failure := cancelled or (error and as_exception(error)):
                    raise failure
                return result
            try:
                self._to_thread.put((await awaited, None))
            except BaseException as raised:
                cancelled = raised if isinstance(raised, asyncio.CancelledError) else cancelled
                self._to_thread.put((None, raised))

    def wait_for(self, work: Coroutine[Any, Any, Any]) -> Any:
        self._to_loop.put((work, None, None))
        result, error = self._to_thread.get()
        if error is not None:
            raise error
        return result

    def _main(self, function: Callable[[], object], loop: asyncio.AbstractEventLoop) -> None:
        set_waiter(self.wait_for)
        asyncio._set_running_loop(loop)  # It stands still, so this thread may use it.
        try:
            self._to_loop.put((None, function(), None))
        except BaseException as error:
            self._to_loop.put((None, None, error))


def set_waiter(waiter: Waiter | None) -> None:
    """How this thread has a test's event loop run a coroutine."""
    _here.waiter = waiter


def waiter() -> Waiter | None:
    return getattr(_here, "waiter", None)
