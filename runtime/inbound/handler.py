"""The last stages of a receive pipeline: the user's handlers."""

import logging
from collections.abc import Awaitable, Callable, Container
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from types import AsyncGeneratorType, GeneratorType
from typing import Any

from stagewire.behaviors.strategies import ErrorPanic, last_resort
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import stopped
from stagewire.pipeline.errors import InvalidMessage, contained
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult, is_retried
from stagewire.pipeline.stage import Answer
from stagewire.runtime.core.binding import Binding, Handler
from stagewire.runtime.delivery.job import Job
from stagewire.runtime.inbound.batches import Batches
from stagewire.runtime.inbound.received import TAKEN_BACK, Received
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.lockstep import Lockstep
from stagewire.runtime.support.threads import Call, Threads
from stagewire.stages.verify import withdrawn_trust

log = logging.getLogger("stagewire")

_NOT_RUN_YET = (GeneratorType, AsyncGeneratorType, map, filter)


class HandlerStage:
    """What a handler returns is the reply to a call, unless it is a `Drop` or a `Fail`."""

    in_turn = True

    def __init__(
        self,
        binding: Binding,
        name: str,
        threads: Threads | None,
        fibers: FiberGroup,
        queues: dict[Any, Any],
        in_session: Callable[[str, str, Handler], Handler],
    ) -> None:
        """`queues` outlast this stage, as messages wait in them while a pipeline is rebuilt.

        `in_session` makes a handler that takes a session into one that does not.
        """
        behavior, handlers = binding.behavior, binding.all_handlers()
        self.name = name
        self.is_last = name == list(handlers)[-1]
        self.is_alone = False  # No other step takes a turn, and none wraps this one.
        self._handlers = own = {
            version: in_session(behavior.kind, name, handler) if handler.takes_session else handler
            for version, handler in handlers[name].items()
        }
        self._lets_pass = _taken_by_others(own, list(handlers.values()), behavior.version)
        self.atomic_versions = {version for version, handler in own.items() if handler.atomic}
        self._async = {
            version: handler.function
            for version, handler in own.items()
            if iscoroutinefunction(handler.function) and not handler.batch
        }

        self._threads = self._pool = threads
        self._returns_at_once: bool | None = None  # and not something to await in its turn
        if threads and _may_queue(binding, own):
            self._threads = queues.setdefault((behavior.kind, (Threads, name)), Threads(most=1))

        fresh = Batches(behavior.concurrency, fibers)
        self._batches: Batches = queues.setdefault((behavior.kind, (Batches, name)), fresh)
        self._batches.wrappers = [s.wrap for s in behavior.receive if hasattr(s, "wrap")]
        for version, (function, _, size, _) in own.items():
            if size:
                self._batches.handlers[version] = (partial(self._call_with_batch, function), size)

    def process(self, message: Message[Any], context: Context) -> Answer:
        job: Received = context._run.job
        job.stage = self.name
        if job.is_answer:
            return Continue(message)
        if job.key and not job.delivery.is_current():
            job.is_taken_back = True
            return TAKEN_BACK
        if (function := self._async.get(message.version)) is not None:
            return self._await(function, message, job)
        if (handler := self._handlers.get(message.version)) is None:
            missing = InvalidMessage(
                "no_handler", f"{self.name} takes no version {message.version}"
            )
            return Continue(message) if message.version in self._lets_pass else Fail(missing)
        if handler.batch:
            return self._batches.take(message, context).then(self._result, message, job)
        if self._threads is None:
            return self._await(partial(_in_lockstep, handler.function), message, job)

        # A handler on our one thread may be waiting for a message that goes ahead.
        threads = self._pool if job.ahead and self._pool else self._threads
        job.call = call = threads.run(
            partial(_if_still_trusted, handler.function, message, context)
        )
        call.on_cancel = partial(_outlives_its_wait, job, call)
        if self._returns_at_once and self.is_alone and threads is not self._pool:
            job.lines.share_slot(job)  # That thread keeps the order.
        return call.then(self._returned, message, job)

    async def _await(
        self, function: Callable[[Any], Any], message: Message[Any], job: Received
    ) -> StageResult:
        try:
            if (answer := await function(message)) is None and job.failed_emit is None:
                return Continue(message)
            answer = await _settled(answer)
        except BaseException as error:
            answer = Fail(contained(error))
        return self._result(answer, message, job)

    def _returned(self, answer: object, message: Message[Any], job: Received) -> Answer:
        job.call = None
        if isinstance(answer, Exception):
            return Fail(answer)
        if self._returns_at_once is None:
            self._returns_at_once = not isawaitable(answer)
        if answer is None and job.failed_emit is None:
            return Continue(message)
        return self._await(lambda _: _settled(answer), message, job)

    def _result(self, answer: object, message: Message[Any], job: Received) -> StageResult:
        if isinstance(answer, Drop | Fail):
            return stopped(self.name, answer, message)
        if job.failed_emit is not None:
            return stopped(self.name, job.failed_emit, message)
        if isinstance(answer, Continue):
            if isinstance(answer.message, Message) and answer.message.id == message.id:
                return answer  # Any other is the result of an emit.
        elif answer is not None:
            job.answer = answer
        return Continue(message)

    async def _call_with_batch(
        self, function: Callable[..., Any], messages: list[Message[Any]], calls: list[Call]
    ) -> object:
        """Returns one answer for all, or a list. `calls` gets what runs on a thread."""
        if iscoroutinefunction(function):
            answer = await _guarded(function, messages)
        elif self._pool is None:
            answer = await _guarded(partial(_in_lockstep, function), messages)
        else:
            calls.append(self._pool.run(partial(function, messages)))
            answer = await _guarded(lambda call: call, calls[-1])
        if not isinstance(answer, list | tuple):
            return answer
        answers = [None if each is None else await _guarded(_settled, each) for each in answer]
        if len(answers) != len(messages) and any(isinstance(each, Drop | Fail) for each in answers):
            detail = f"the handler returned {len(answers)} results for {len(messages)} messages"
            return [Fail(InvalidMessage("invalid_result", detail))] * len(messages)
        return answers


async def _guarded(function: Callable[..., Any], argument: Any) -> object:
    try:
        return await _settled(function(argument))
    except BaseException as error:
        return Fail(contained(error))


async def _settled(answer: object) -> object:
    """What a handler returned, as a reply, a `Drop`, a `Fail` or None."""
    while isawaitable(answer):  # as from a lambda, or where an `await` was forgotten
        answer = await answer
    # A handler may end in `return await app.emit(...)`, and has then succeeded.
    if isinstance(answer, Fail) and is_retried(answer):
        return None
    if isinstance(answer, _NOT_RUN_YET) or answer is Drop or answer is Fail:
        return Fail(InvalidMessage("invalid_result", f"the handler returned {answer!r}"))
    return answer


def _if_still_trusted(function: Callable[..., Any], message: Message[Any], context: Context) -> Any:
    """Its sender may have been revoked while it waited for the thread."""
    return withdrawn_trust(message, context) or function(message)


def _in_lockstep(function: Callable[..., Any], argument: object) -> Awaitable[object]:
    return Lockstep().run(partial(function, argument))


def _outlives_its_wait(job: Received, call: Call) -> None:
    """A thread cannot be stopped, so it keeps the job's slot and key until it ends."""
    job.call = None
    if not (call.done or call.withdraw()):
        stand_in: Job = job.lines.stand_in(job)
        call.on_end = partial(job.lines.leave, stand_in)
        log.warning("a handler of %s was cut short, and keeps its turn until it ends", job.kind)


def _taken_by_others(own: Container[int], every: list[dict[int, Handler]], newest: int) -> set[int]:
    """The versions that may skip a handler. An old one needs a handler that is for old ones."""
    others = [each for each in every if newest not in own or newest not in each]
    return {version for each in others for version in each}


def _may_queue(binding: Binding, handlers: dict[int, Handler]) -> bool:
    behavior = binding.behavior
    if behavior.concurrency > 1 or behavior.ordering_key:
        return False
    if isinstance(last_resort(behavior.strategy(emitting=False)), ErrorPanic):
        return False
    return not any(iscoroutinefunction(h.function) or h.batch for h in handlers.values())
