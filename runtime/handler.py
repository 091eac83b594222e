"""The last stage of a receive pipeline: the user's handler."""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from typing import TYPE_CHECKING, Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import NESTED_HEADER, Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.atomic import atomically
from stagewire.runtime.binding import Binding
from stagewire.runtime.nesting import current_chain

if TYPE_CHECKING:
    from stagewire.runtime.node import Node


class HandlerStage:
    """What a handler returns is the reply to a call, unless it is a `Drop` or a `Fail`."""

    name = "handler"
    in_turn = True

    def __init__(self, binding: Binding, node: "Node") -> None:
        self._node = node
        self._handlers: dict[int, Callable[[Message[Any]], Awaitable[object]]] = {}
        self._atomic = {version for version, handler in binding.handlers.items() if handler.atomic}
        for version, paired in binding.behavior.handlers.items():
            self._handlers[version] = partial(_with_payload, self._awaitable(paired))
        for version, handler in binding.handlers.items():
            self._handlers[version] = self._awaitable(handler.function)
        self.noop = not (self._handlers or binding.answers_calls)

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        if message.in_reply_to and self._node.calls.resolve(message):
            return Continue(message)
        if (handler := self._handlers.get(message.version)) is None:
            if not self._handlers:
                return Drop("unexpected_reply", "no call to its sender waits for it")
            return Fail(InvalidMessage("no_handler", f"none takes version {message.version}"))
        chain = message.headers.get(NESTED_HEADER)
        outer_chain = current_chain.set(chain) if chain else None
        try:
            if message.version in self._atomic:
                answer = await atomically(handler, message, context, self._node)
            else:
                answer = await handler(message)
        except Exception as error:
            return Fail(error)
        finally:
            if outer_chain is not None:
                current_chain.reset(outer_chain)
        if answer is not None:
            if not isinstance(answer, Continue | Drop | Fail):
                context.answer = answer
            elif not _is_of_an_emit_underway(answer, message):
                return answer
        return Continue(message)

    def _awaitable(self, function: Callable[..., Any]) -> Callable[..., Awaitable[object]]:
        if iscoroutinefunction(function):
            return function
        node = self._node

        async def off_the_loop(*arguments: object) -> object:
            if node.settings.threads:
                job = partial(copy_context().run, function, *arguments)
                answer = await asyncio.get_running_loop().run_in_executor(node.threads, job)
            else:
                answer = function(*arguments)
            return await answer if isawaitable(answer) else answer

        return off_the_loop


def _is_of_an_emit_underway(result: StageResult, handled: Message[Any]) -> bool:
    """A handler may end in `return await app.emit(...)`, and has then succeeded."""
    if isinstance(result, Continue):
        return isinstance(result.message, Message) and result.message.id != handled.id
    return isinstance(result, Fail) and result.kept


def _with_payload(
    function: Callable[..., Awaitable[object]], message: Message[Any]
) -> Awaitable[object]:
    return function(message, message.payload)
