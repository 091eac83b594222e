"""A handler that takes a list. Each message waits in its own try, while one fiber calls it."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import Context as Variables
from contextvars import copy_context
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail, is_retried
from stagewire.pipeline.run import current_run
from stagewire.runtime.inbound.received import TAKEN_BACK, Received
from stagewire.runtime.inbound.replayed import decode_edited
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.threads import Call
from stagewire.stages.verify import withdrawn_trust

_Handler: TypeAlias = Callable[[list[Message[Any]], list[Call]], Awaitable[object]]


class _Entry(NamedTuple):
    message: Message[Any]
    context: Context
    variables: Variables
    answer: Later[object]
    spare: Message[Any] | None  # a copy, where stages made it what it is

    def fresh(self) -> "_Entry":
        """With the message as it was before the handler could change it."""
        run = self.context._run
        source = deepcopy(self.spare)
        if source is None and (work := run.job.work) and work.edit:
            source = decode_edited(work, run.wire, self.context.schema)
        source = source or run.wire.decode(run.received, self.context.schema)
        message = self.message.replace(payload=source.payload, headers=dict(source.headers))
        return self._replace(message=message)


class Batches:
    def __init__(self, concurrency: int, fibers: FiberGroup) -> None:
        # By version. All versions wait in one line, and a batch has only one.
        self.handlers: dict[int, tuple[_Handler, int]] = {}
        self.wrappers: list[Callable[[Any], Any]] = []  # such as a `Timeout`, for each call
        self._free = concurrency
        self._fibers = fibers
        self._gathering = False
        self._waiting: deque[_Entry] = deque()

    def take(self, message: Message[Any], context: Context) -> Later[object]:
        """Gives the message's `Drop`, `Fail` or reply, or None."""
        job: Received = context._run.job
        answer: Later[object] = Later()
        answer.on_cancel = lambda: answer.resolve(None)
        spare = None
        if job.traced:
            with suppress(Exception):  # Then a second call gets the payload as it arrived.
                spare = deepcopy(message)
        entry = _Entry(message, context, copy_context(), answer, spare)
        if job.ahead:
            self._fibers.run(self._try([entry]))
            return answer
        job.lines.share_slot(job)  # A key stays held, so a batch has at most one message of each.
        self._waiting.append(entry)
        if self._free and not self._gathering:
            self._gathering = True
            asyncio.get_running_loop().call_soon(self._gather, 0, 0)
        return answer

    def _gather(self, seen: int, idle: int) -> None:
        """Those in the backlog are a turn of the event loop away. None is waited for longer."""
        waiting = self._waiting
        while waiting and self._free:
            version = waiting[0].message.version
            size = self.handlers[version][1]
            if len(waiting) < size and idle < 2:
                idle = idle + 1 if len(waiting) == seen else 0
                asyncio.get_running_loop().call_soon(self._gather, len(waiting), idle)
                return
            batch = list[_Entry]()
            while waiting and len(batch) < size and waiting[0].message.version == version:
                batch.append(waiting.popleft())
            self._free -= 1
            self._fibers.run(self._take_turn(batch))
        self._gathering = False

    async def _take_turn(self, batch: list[_Entry]) -> None:
        try:
            await self._try(batch)
        finally:
            self._free += 1
            if self._waiting and not self._gathering:
                self._gathering = True
                self._gather(0, 0)

    async def _try(self, batch: list[_Entry]) -> None:
        """A batch that fails is halved, and so on, until the guilty message stands alone."""
        for entry in batch:
            job: Received = entry.context._run.job
            if job and job.key and not (entry.answer.done or job.delivery.is_current()):
                job.is_taken_back = True
                entry.answer.resolve(TAKEN_BACK)
            elif revoked := withdrawn_trust(entry.message, entry.context):
                entry.answer.resolve(revoked)
        if not (batch := [entry for entry in batch if not entry.answer.done]):
            return
        calls = list[Call]()
        # One message's context variables must not stand for those of the others.
        variables = batch[0].variables.copy() if len(batch) == 1 else None
        answer = await self._fibers.run(self._call(batch, calls), variables).parked()
        for call in calls:  # A thread that was cut short runs on, and nothing may run beside it.
            if not call.done:
                ended: Later[None] = Later()
                call.on_end = partial(ended.resolve, None)
                await ended.parked()

        outage = isinstance(answer, Fail) and isinstance(answer.cause, Unavailable)
        if isinstance(answer, Fail) and len(batch) > 1 and not outage:
            for half in (batch[: len(batch) // 2], batch[len(batch) // 2 :]):
                await self._try([entry.fresh() for entry in half if not entry.answer.done])
            return
        if not (isinstance(answer, list) and len(answer) == len(batch)):
            answer = [answer if isinstance(answer, Drop | Fail) else None] * len(batch)
        for entry, own in zip(batch, answer, strict=True):
            entry.answer.resolve(None if isinstance(own, Fail) and is_retried(own) else own)

    async def _call(self, batch: list[_Entry], calls: list[Call]) -> object:
        first, messages = batch[0], [entry.message for entry in batch]
        current_run.set(first.context._run)
        job: Received = first.context._run.job
        job.batch = tuple(messages)
        job.batch_rewinds = [entry.context._run.job.rewind for entry in batch]
        handler = self.handlers[first.message.version][0]

        def process(*_: object) -> Awaitable[object]:
            return handler(messages, calls)

        for wrap in self.wrappers:
            process = wrap(process)
        try:
            answer = await process(first.message, first.context) or []
            failed_emit, job.failed_emit = job.failed_emit, None  # It may be of any of them.
            return failed_emit or answer
        except asyncio.CancelledError:  # If that is meant for us, so is the wait for this.
            return Fail("the handler was cancelled")
