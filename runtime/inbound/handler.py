"""The last stages of a receive pipeline: the user's handlers."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from types import AsyncGeneratorType, GeneratorType
from typing import Any

from stagewire.behaviors.strategies import ErrorPanic, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import stopped
from stagewire.pipeline.errors import InvalidMessage, contained
from stagewire.pipeline.message import NESTED_HEADER, Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.run import Run, current_run
from stagewire.runtime.core.binding import Binding, Handler
from stagewire.runtime.inbound.arrival import TAKEN_OVER
from stagewire.runtime.inbound.batches import Batches
from stagewire.runtime.outbound.atomic import Transactions
from stagewire.runtime.support.lockstep import Lockstep
from stagewire.runtime.support.threads import Threads

log = logging.getLogger("stagewire")

_QUEUE_POLL = 0.005
_NOT_RUN_YET = (GeneratorType, AsyncGeneratorType, map, filter)


class HandlerStage:
    """What a handler returns is the reply to a call, unless it is a `Drop` or a `Fail`."""

    in_turn = True

    def __init__(
        self,
        binding: Binding,
        name: str,
        threads: Threads | None,
        transactions: Transactions,
        queues: dict[Any, Any],
    ) -> None:
        """`queues` outlast this stage, as messages wait in them while a pipeline is rebuilt."""
        kind = binding.behavior.kind
        self.name = name
        handlers = binding.all_handlers()
        self._last = name == list(handlers)[-1]
        self._versions = {version for each in handlers.values() for version in each}
        self._transactions = transactions
        self._handlers = handlers[name]
        self._functions = {v: _awaitable(h.function, threads) for v, h in self._handlers.items()}
        sizes = {v: handler.batch for v, handler in self._handlers.items() if handler.batch}
        calls = {v: partial(_call_with_batch, self._functions[v]) for v in sizes}
        fresh = Batches(binding.behavior.concurrency)
        self._batches: Batches = queues.setdefault((kind, (Batches, name)), fresh)
        self._batches.calls |= calls
        self._batches.sizes |= sizes
        self._special = {
            v for v, handler in self._handlers.items() if handler.atomic or handler.batch
        }
        self._returns_at_once: bool | None = None  # and not something to await, in its turn
        self._own_thread: Threads | None = None
        if threads and _may_queue(binding, self._handlers):
            self._own_thread = queues.setdefault((kind, (Threads, name)), Threads(most=1))

    @classmethod
    def all_of(
        cls,
        binding: Binding,
        threads: Threads | None,
        transactions: Transactions,
        queues: dict[Any, Any],
    ) -> list["HandlerStage"]:
        return [
            cls(binding, name, threads, transactions, queues) for name in binding.all_handlers()
        ]

    def alone(self) -> Callable[[Message[Any], Context], Awaitable[StageResult]]:
        """What to run where no other stage takes a turn, and none wraps this one."""
        return self.process if self._own_thread is None else partial(self._queued, self._own_thread)

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        answer: object
        while (
            self._own_thread is not None
            and self._own_thread.busy
            and not _passes(message, context._run)
        ):
            await context.clock.sleep(_QUEUE_POLL)
        if context._run.exclusive and context._run.is_lost():
            return TAKEN_OVER
        if (function := self._functions.get(message.version)) is None:
            missing = InvalidMessage("no_handler", f"none takes version {message.version}")
            answer = None if message.version in self._versions else Fail(missing)
        elif message.version in self._special:
            answer = await self._in_batch_or_transaction(function, message, context)
        else:
            try:
                if (answer := await function(message)) is not None:
                    answer = await _settled(answer)
            except BaseException as error:
                answer = Fail(contained(error))
        return Continue(message) if answer is None else self._result(answer, message, context)

    async def _in_batch_or_transaction(
        self, function: Callable[..., Any], message: Message[Any], context: Context
    ) -> object:
        if self._handlers[message.version].batch:
            return await self._batches.take(message, context._run)
        run = partial(_call, function, message)
        return await self._transactions.run(run, self.name, message, context, last=self._last)

    async def _queued(
        self, thread: Threads, message: Message[Any], context: Context
    ) -> StageResult:
        """One thread keeps the order, so the next message need not wait for this one's result."""
        run, handler = context._run, self._handlers.get(message.version)
        if NESTED_HEADER in message.headers or not (handler and run.turn) or run.turn.ahead:
            return await self.process(message, context)
        try:
            queued = thread.run(partial(handler.function, message))
            if self._returns_at_once:
                run.turn.share_slot()
            answer = await queued
            if self._returns_at_once is None:
                self._returns_at_once = not isawaitable(answer)
            if answer is not None:
                answer = await _settled(answer)
        except BaseException as error:
            answer = Fail(contained(error))
        return Continue(message) if answer is None else self._result(answer, message, context)

    def _result(self, answer: object, message: Message[Any], context: Context) -> StageResult:
        if isinstance(answer, Drop | Fail):
            return stopped(self.name, answer, message)
        if not isinstance(answer, Continue):
            context._run.answer = answer
        elif isinstance(answer.message, Message) and answer.message.id == message.id:
            return answer  # Any other is the result of an emit.
        return Continue(message)


async def _call(function: Callable[..., Any], argument: Any) -> object:
    try:
        answer = await function(argument)
        return None if answer is None else await _settled(answer)
    except BaseException as error:
        return Fail(contained(error))


async def _call_with_batch(function: Callable[..., Any], messages: list[Message[Any]]) -> object:
    if not isinstance(answer := await _call(function, messages), list | tuple):
        return answer
    answers = [None if each is None else await _call(_settled, each) for each in answer]
    if len(answers) != len(messages) and any(isinstance(each, Drop | Fail) for each in answers):
        detail = f"the handler returned {len(answers)} results for {len(messages)} messages"
        return [Fail(InvalidMessage("invalid_result", detail))] * len(messages)
    return answers


async def _settled(answer: object) -> object:
    """What a handler returned, as a reply, a `Drop`, a `Fail` or None."""
    while isawaitable(answer):  # as from a lambda, or where an `await` was forgotten
        answer = await answer
    # A handler may end in `return await app.emit(...)`, and has then succeeded.
    if isinstance(answer, Fail) and answer.kept:
        return None
    if isinstance(answer, _NOT_RUN_YET) or answer is Drop or answer is Fail:
        return Fail(InvalidMessage("invalid_result", f"the handler returned {answer!r}"))
    return answer


def _may_queue(binding: Binding, handlers: dict[int, Handler]) -> bool:
    behavior = binding.behavior
    if behavior.concurrency > 1 or behavior.ordering_key:
        return False
    if isinstance(last_resort(behavior.strategy(emitting=False)), ErrorPanic):
        return False
    return not any(
        iscoroutinefunction(f) or atomic or batch for f, atomic, batch in handlers.values()
    )


def _passes(message: Message[Any], run: Run) -> bool:
    """Whether those on the handler's thread have come to wait for this very message."""
    chain = message.headers.get(NESTED_HEADER, "")
    return bool(run.turn and run.turn.ahead) or bool(run.waits.depend_on(chain))


def _awaitable(function: Callable[..., Any], threads: Threads | None) -> Callable[..., Any]:
    """An async function as it is, and a plain one on a thread."""
    if iscoroutinefunction(function):
        return function

    async def off_the_loop(argument: object) -> object:
        if threads is None:
            return await Lockstep().run(partial(function, argument))
        call = threads.start(partial(function, argument))
        try:
            return await call.future
        except asyncio.CancelledError:
            run = current_run.get()
            if not call.ended and run is not None and run.turn is not None:
                call.then = run.turn.keep_until_called()
                log.warning("%r was cut short, and keeps its turn until it ends", function)
            raise

    return off_the_loop
