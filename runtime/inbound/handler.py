"""The last stage of a receive pipeline: the user's handler."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from inspect import isasyncgen, isawaitable, iscoroutinefunction, isgenerator
from typing import Any, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage, contained
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.outbound.atomic import Transactions
from stagewire.runtime.support.threads import Threads

log = logging.getLogger("stagewire")

_Function: TypeAlias = Callable[[Message[Any]], Awaitable[object]]


class HandlerStage:
    """What a handler returns is the reply to a call, unless it is a `Drop` or a `Fail`."""

    name = "handler"
    in_turn = True

    def __init__(self, binding: Binding, threads: Threads | None, transactions: Transactions):
        self._transactions = transactions
        self._handlers: dict[int, _Function] = {}
        self._atomic = {version for version, handler in binding.handlers.items() if handler.atomic}
        for version, paired in binding.behavior.handlers.items():
            self._handlers[version] = partial(_with_payload, awaitable(paired, threads))
        for version, handler in binding.handlers.items():
            self._handlers[version] = awaitable(handler.function, threads)

    @classmethod
    def all_of(
        cls, binding: Binding, threads: Threads | None, transactions: Transactions
    ) -> list["HandlerStage"]:
        return [cls(binding, threads, transactions)] if binding.handles else []

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        if (handler := self._handlers.get(message.version)) is None:
            return Fail(InvalidMessage("no_handler", f"none takes version {message.version}"))
        if message.version in self._atomic:
            run = partial(_result, handler, message, context)
            return await self._transactions.run(run, self.name, message, context)
        return await _result(handler, message, context)


async def _result(handler: _Function, message: Message[Any], context: Context) -> StageResult:
    try:
        answer = await handler(message)
        if answer is None:
            return Continue(message)
        while isawaitable(answer):  # as from a lambda, or where an `await` was forgotten
            answer = await answer
    except BaseException as error:
        return Fail(contained(error))
    if isinstance(answer, Continue | Drop | Fail):
        return Continue(message) if _is_of_an_emit_underway(answer, message) else answer
    if isgenerator(answer) or isasyncgen(answer) or answer is Drop or answer is Fail:
        return Fail(InvalidMessage("invalid_result", f"the handler returned {answer!r}"))
    context._run.answer = answer
    return Continue(message)


def awaitable(function: Callable[..., Any], threads: Threads | None) -> Callable[..., Any]:
    """An async function as it is, and a plain one on a thread."""
    if iscoroutinefunction(function):
        return function

    async def off_the_loop(*arguments: object) -> object:
        if threads is None:
            return function(*arguments)
        call = threads.start(partial(function, *arguments))
        try:
            return await call.future
        except asyncio.CancelledError:
            run = current_run.get()
            if not call.ended and run is not None and run.turn is not None:
                call.then = run.turn.keep_until_called()
                log.warning("%r was cut short, and keeps its turn until it ends", function)
            raise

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
