"""Emits and calls for code that has no event loop: scripts, Flask, Django and plain handlers."""

import asyncio
import atexit
import os
import threading
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, Self, TypeVar

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.outbound.many import check_iterable
from stagewire.runtime.support import greenlets, lockstep

T = TypeVar("T")
R = TypeVar("R")

_LOOK_EVERY = 0.5
_ROOM_POLL = 0.002
_PAYLOADS_AHEAD = 4096

# Handlers, jobs and lifespans inherit it, on their threads too.
_started_by: ContextVar["Blocking | None"] = ContextVar("started_by", default=None)


class _Pipe:
    """Payloads on their way from the caller's thread to the event loop."""

    def __init__(self) -> None:
        self.waiting: deque[Any] = deque()
        self.ended = False
        self._news = asyncio.Event()

    def wake(self, loop: asyncio.AbstractEventLoop) -> None:
        with suppress(RuntimeError):  # It is closed, as the caller is about to learn.
            loop.call_soon_threadsafe(self._news.set)

    async def read(self) -> AsyncIterator[Any]:
        while not self.ended or self.waiting:
            if self.waiting:
                yield self.waiting.popleft()
            else:
                await self._news.wait()
                self._news.clear()


class _Errand:
    """A coroutine on the loop, and its caller. A bare lock costs half of what a `Future` does."""

    def __init__(self, work: Coroutine[Any, Any, Any], loop: asyncio.AbstractEventLoop) -> None:
        self.ended = False
        self._work = work
        self._loop = loop
        self._task: asyncio.Task[None] | None = None
        self._result: Any = None
        self._error: BaseException | None = asyncio.CancelledError()  # until it has ended well
        self._running = threading.Lock()
        self._running.acquire()
        try:
            loop.call_soon_threadsafe(self._begin)
        except RuntimeError:  # The loop has just closed.
            work.close()

    def wait(self, at_most: float) -> bool:
        """Whether it has ended, or never will."""
        return self.ended or self._running.acquire(timeout=at_most) or not self._loop.is_running()

    def result(self, app_name: str) -> Any:
        while not self.wait(_LOOK_EVERY):
            pass
        if isinstance(self._error, asyncio.CancelledError):
            raise ConfigError(f"{app_name} stopped before this had a result")
        if self._error is not None:
            raise self._error
        return self._result

    def _begin(self) -> None:
        self._task = self._loop.create_task(self._run())
        _errands.add(self)

    async def _run(self) -> None:
        try:
            self._result, self._error = await self._work, None
        except BaseException as error:
            self._error = error
        _errands.discard(self)
        self.ended = True
        self._running.release()


_errands: set[_Errand] = set()  # The loop holds a task only weakly, and Ctrl-C frees its caller.


class Blocking:
    """`app.blocking`: like the app's own methods, from any thread but that of its event loop.

    `with app.blocking as client:` runs the app on a thread of its own, unless it runs already.
    """

    def __init__(self, app: Any) -> None:
        self._app = app
        self._lock = threading.Lock()
        self._users = 0
        self._pid = os.getpid()
        self._stop: Callable[[], None] | None = None  # while a thread of ours runs the app

    def emit(
        self, behavior: Behavior[T], payload: T, to: str | None = None, **options: Any
    ) -> StageResult:
        """See `Runtime.emit`."""
        app, answer = self._app, None
        if lockstep.waiter() is None:
            self._loop()  # It raises where this call cannot work.
            answer = app._emit_at_once(behavior, payload, to, **options)
        if isinstance(answer, (Continue, Drop, Fail)):
            return answer
        result: StageResult = self._run(
            lambda: answer or app.emit(behavior, payload, to, **options)
        )
        return result

    def emit_many(
        self, behavior: Behavior[T], payloads: Iterable[T], to: str | None = None, **options: Any
    ) -> list[StageResult]:
        """See `Runtime.emit_many`. The iterable is read on the caller's thread."""
        check_iterable(payloads)
        if isinstance(payloads, AsyncIterable):
            raise ConfigError("app.blocking.emit_many takes a plain iterable, not an async one")
        send = partial(self._app.emit_many, behavior, to=to, **options)
        if (wait_for := lockstep.waiter()) is not None:
            return list(wait_for(send(list(payloads))))
        loop, pipe = self._loop(), _Pipe()
        errand = _Errand(send(pipe.read()), loop)
        try:
            for payload in payloads:
                pipe.waiting.append(payload)
                if len(pipe.waiting) <= 1:
                    pipe.wake(loop)
                while len(pipe.waiting) >= _PAYLOADS_AHEAD and not errand.wait(_ROOM_POLL):
                    pass
                if errand.ended or not loop.is_running():
                    break
        finally:
            pipe.ended = True
            pipe.wake(loop)
            results: list[StageResult] = errand.result(self._app.name)
        return results

    def cancel(self, behavior: Behavior[Any], id: str, *, session: object = None) -> bool:
        """See `Runtime.cancel`."""
        return bool(self._run(lambda: self._app.cancel(behavior, id, session=session)))

    def call(
        self,
        behavior: Behavior[T, R],
        payload: T,
        to: str | None = None,
        timeout: Any = 30,
        **options: Any,
    ) -> Message[R]:
        """See `Runtime.call`."""
        reply: Message[R] = self._run(
            lambda: self._app.call(behavior, payload, to, timeout, **options)
        )
        return reply

    def __enter__(self) -> Self:
        self._after_a_fork()
        if _started_by.get() is self:  # The start and the stop wait for this very code.
            return self
        with self._lock:
            if self._app._loop is None and self._stop is None:
                self._start()
            self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        if _started_by.get() is self:
            return
        with self._lock:
            self._users -= 1
            if self._users <= 0:
                self._end()

    def _run(self, work: Callable[[], Coroutine[Any, Any, Any]]) -> Any:
        if (wait_for := lockstep.waiter()) is not None:
            return wait_for(work())
        loop = self._loop()
        return _Errand(work(), loop).result(self._app.name)

    def _loop(self) -> asyncio.AbstractEventLoop:
        self._after_a_fork()
        loop: asyncio.AbstractEventLoop | None = self._app._loop
        if loop is None:
            raise ConfigError(
                f"{self._app.name} is not running: use `with app.blocking as client:`"
            )
        if loop is asyncio._get_running_loop():
            raise ConfigError("app.blocking would block its own event loop: use `await app.emit`")
        return loop

    def _after_a_fork(self) -> None:
        """Threads do not survive it, so the child starts the app anew, as one more worker."""
        with _forks:
            if self._pid != os.getpid():
                self._pid, self._lock = os.getpid(), threading.Lock()
                if self._stop is not None:
                    self._stop = None
                    self._start()

    def _start(self) -> None:
        greenlets.keep_loops_apart()
        loop, stop = asyncio.new_event_loop(), asyncio.Event()
        started: Future[None] = Future()
        ended: Future[None] = Future()

        async def serve() -> None:
            _started_by.set(self)
            task = asyncio.current_task()
            assert task is not None
            started.add_done_callback(lambda _: tell(task.cancel) if started.cancelled() else None)
            async with self._app:
                if started.set_running_or_notify_cancel():
                    started.set_result(None)
                await stop.wait()

        def tell(action: Callable[[], object]) -> None:
            with suppress(RuntimeError):  # It has ended by itself.
                loop.call_soon_threadsafe(action)

        def main() -> None:
            try:
                with asyncio.Runner(loop_factory=lambda: loop) as runner:
                    runner.run(serve())
                ended.set_result(None)
            except BaseException as error:
                ended.set_exception(error)

        def end() -> None:
            tell(stop.set)
            ended.result()

        threading.Thread(target=main, name="stagewire", daemon=True).start()
        try:
            wait([started, ended], return_when=FIRST_COMPLETED)
        except BaseException:  # Ctrl-C, after which no one would stop the app.
            started.cancel()
            tell(stop.set)
            wait([ended])
            raise
        if not started.done():
            ended.result()
        self._stop = end
        atexit.register(self._end)

    def _end(self) -> None:
        atexit.unregister(self._end)
        stop, self._stop = self._stop, None
        if stop is not None and self._pid == os.getpid():
            stop()


_forks = threading.Lock()
os.register_at_fork(after_in_child=_forks._at_fork_reinit)  # type: ignore[attr-defined]
