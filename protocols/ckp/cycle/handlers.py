"""Loading a kernel's code, and calling it."""

import asyncio
import importlib.util
import inspect
import os
import sys
import traceback
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from stagewire import ConfigError, StageLike
from stagewire.extend import describe, on_thread, safe_name, signature_of
from stagewire.protocols.ckp.cycle import guard
from stagewire.protocols.ckp.definition.kernel import SESSION_ACTIONS, TASK_ACTIONS, Kernel
from stagewire.protocols.ckp.logs import Log
from stagewire.protocols.ckp.processor import (
    BaseProcessor,
    handlers_of,
    importing,
    instance_of,
    is_builtin,
    serial_flag,
)
from stagewire.protocols.ckp.sealing import handling
from stagewire.protocols.ckp.storage.instances import Draft
from stagewire.protocols.ckp.wire.envelope import KernelError, Request

Code: TypeAlias = BaseProcessor | type[BaseProcessor] | Callable[..., Any] | None
Stream: TypeAlias = Callable[[Request, str, dict[str, Any]], Awaitable[None]]
Runner: TypeAlias = Callable[[Callable[[], object]], Awaitable[Any]]

PROCESSOR = "tool/processor.py"


class Handler(NamedTuple):
    function: Callable[..., Any]
    is_async: bool
    extras: frozenset[str]
    takes_body: bool

    @classmethod
    def of(cls, function: Callable[..., Any], *, takes_body: bool = False) -> "Handler":
        named = list(signature_of(function).parameters)[1:]
        extras = frozenset(named) & {"stream", "trace_id", "user"}
        return cls(function, inspect.iscoroutinefunction(function), extras, takes_body)


class Handlers:
    def __init__(
        self,
        kernel: Kernel,
        code: Code,
        log: Log,
        stream: Stream,
        draft: Callable[[Request], Draft],
    ) -> None:
        self.by_action: dict[str, Handler] = {}
        self.before: Sequence[StageLike] = ()
        self.after: Sequence[StageLike] = ()
        self.loaded = False
        self.serial = kernel.serial or serial_flag.get()
        self._kernel = kernel
        self._code = code
        self._log = log
        self._stream = stream
        self._draft = draft

    def start(self, *, threads: bool) -> None:
        self._run_on_thread: Runner = on_thread if threads else _inline
        # conceptkernel runs handlers on the main thread, which an SQLite connection may need.
        self._run_plain: Runner = _inline if self.serial else self._run_on_thread
        self._one_at_a_time = asyncio.Lock()  # across input, edges and sessions
        self._waking = asyncio.Lock()
        self._storage = os.path.realpath(self._kernel.storage) + os.sep
        guard.install()

    def load(self) -> None:
        kernel = self._kernel
        code: Any = self._code or _class_in(kernel.folder / PROCESSOR)
        for_all = code
        if isinstance(code, type):
            with _blamed_on(kernel.folder / PROCESSOR):
                code = instance_of(code, str(kernel.folder))
        if isinstance(code, BaseProcessor):
            vars(code)["_ckp_kernel"] = kernel
            self.before, self.after = code.before_handler, code.after_handler
            self.by_action = {name: Handler.of(f) for name, f in handlers_of(code).items()}
            takes_all = type(code).handle_message is not BaseProcessor.handle_message
            for_all = code.handle_message if takes_all else None
        if for_all is not None:
            ours = {*(TASK_ACTIONS if kernel.has_tasks else ()), *SESSION_ACTIONS}
            handler = Handler.of(for_all, takes_body=True)
            self.by_action |= {name: handler for name in kernel.actions if name not in ours}
        self.loaded = True

    async def wake(self) -> None:
        """Load a cold kernel's code. If that fails, the next message tries again."""
        async with self._waking:
            if not self.loaded:
                await self._run_plain(self.load)
                self._log.write("info", "processor.loaded")

    def call(self, handler: Handler, request: Request) -> Awaitable[Any]:
        return self._call_alone(handler, request) if self.serial else self._call(handler, request)

    async def _call_alone(self, handler: Handler, request: Request) -> Any:
        async with self._one_at_a_time:
            return await self._call(handler, request)

    async def _call(self, handler: Handler, request: Request) -> Any:
        data = request.data
        argument = {"action": request.action, "data": data} if handler.takes_body else data
        extras = self._extras(handler, request) if handler.extras else {}
        guarding, current = guard.guarded.set(self._storage), handling.set((request, self._draft))
        try:
            if handler.is_async:
                return await handler.function(argument, **extras)
            run = self._run_on_thread if "stream" in extras else self._run_plain
            answer = await run(partial(handler.function, argument, **extras))
            if type(answer) is not dict and inspect.isawaitable(answer):
                return await answer
            return answer
        except asyncio.CancelledError as error:
            if (task := asyncio.current_task()) is None or task.cancelling():
                raise
            raise KernelError("handler_error", describe(error)) from error
        finally:
            handling.reset(current)
            guard.guarded.reset(guarding)

    def _extras(self, handler: Handler, request: Request) -> dict[str, Any]:
        loop = asyncio.get_running_loop()

        async def send(type: str, data: dict[str, Any]) -> None:
            await self._stream(request, type, data)

        def stream(type: str, data: dict[str, Any]) -> Awaitable[None] | None:
            try:
                if asyncio.get_running_loop() is loop:
                    return send(type, data)
            except RuntimeError:
                pass  # A plain handler calls it from its thread, and has nothing to await.
            return asyncio.run_coroutine_threadsafe(send(type, data), loop).result()

        offered = {"stream": stream, "trace_id": request.trace_id, "user": request.caller.user}
        return {name: offered[name] for name in handler.extras}


async def _inline(function: Callable[[], object]) -> Any:
    return function()


@contextmanager
def _blamed_on(file: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)]
        line = frames[-1].lineno if frames else getattr(error, "lineno", None)
        raise ConfigError(f"{file}{f', line {line}' if line else ''}: {describe(error)}") from error


def _class_in(file: Path) -> type[BaseProcessor]:
    name = f"ckp_{safe_name(str(file))}"
    spec = importlib.util.spec_from_file_location(name, file)
    if not file.is_file() or spec is None or spec.loader is None:
        raise ConfigError(f"{file} is missing")
    if str(file.parent) not in sys.path:
        sys.path.insert(0, str(file.parent))
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    token = importing.set(True)
    try:
        with _blamed_on(file):
            spec.loader.exec_module(module)
    finally:
        importing.reset(token)
    classes = {value for value in vars(module).values() if isinstance(value, type)}
    ours = {c for c in classes if issubclass(c, BaseProcessor) and not is_builtin(c)}
    ours = {c for c in ours if c.__module__ == name} or ours
    leaves = [c for c in ours if not any(c in other.__mro__[1:] for other in ours)]
    if len(leaves) != 1:
        wanted = "one subclass of stagewire.protocols.ckp.KernelProcessor"
        raise ConfigError(f"{file} must define {wanted}, and defines {len(leaves)}")
    return leaves[0]
