"""The last stage of a receive pipeline: the user's handler."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from typing import TYPE_CHECKING, Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.atomic import atomically
from stagewire.runtime.binding import Binding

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
        try:
            if message.version in self._atomic:
                answer = await atomically(handler, message, context, self._node)
            else:
                answer = await handler(message)
        except Exception as error:
            return Fail(error)
        except asyncio.CancelledError:
            if (task := asyncio.current_task()) is None or task.cancelling():
                raise
            return Fail("the handler awaited something that was cancelled")
        if answer is not None:
            if isinstance(answer, Continue | Drop | Fail):
                return answer
            context.answer = answer
        return Continue(message)

    def _awaitable(self, function: Callable[..., Any]) -> Callable[..., Awaitable[object]]:
        if iscoroutinefunction(function):
            return function
        threads = self._node.settings.threads

        async def off_the_loop(*arguments: object) -> object:
            answer = (
                await asyncio.to_thread(function, *arguments) if threads else function(*arguments)
            )
            return await answer if isawaitable(answer) else answer

        return off_the_loop


def _with_payload(
    function: Callable[..., Awaitable[object]], message: Message[Any]
) -> Awaitable[object]:
    return function(message, message.payload)
