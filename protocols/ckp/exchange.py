"""Asking another kernel. CKP has no reply inbox, so answers are matched by their trace."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeAlias

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorDrop
from stagewire.pipeline.errors import InvalidMessage, Unavailable, describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail
from stagewire.pipeline.stage import StageLike
from stagewire.protocols.ckp.envelope import TRACE_HEADER, Envelope, KernelError
from stagewire.protocols.ckp.kernel import Subjects
from stagewire.runtime.app import Runtime
from stagewire.stages.dedupe import IDDedupeStage
from stagewire.stages.transport import NATSStage, ViaStage

Body: TypeAlias = dict[str, Any]
OnStream: TypeAlias = Callable[[Body], Awaitable[object]]

_ENVELOPE = Envelope()
_STRAGGLER_WAIT = 1.0
_RECENT = 10_000


def channel(kind: str, via: str | ViaStage, *before: StageLike, **options: Any) -> Behavior[Any]:
    """A behavior for plain CKP bodies on a subject. By default, what cannot be sent is lost."""
    emit = [*before, NATSStage(via) if isinstance(via, str) else via]
    options = {"on_error": ErrorDrop(), "receive": [IDDedupeStage(window=_RECENT)], **options}
    return Behavior(kind, Any, emit=emit, wire=_ENVELOPE, reply=False, **options)


REQUESTS = channel("ckp.request", ">", description="A request to another kernel")


async def send_now(app: Runtime, subject: str, body: bytes, headers: dict[str, str]) -> None:
    sent = await app.emit(REQUESTS, body, subject=subject, headers=headers)
    if isinstance(sent, Fail):
        if isinstance(sent.cause, InvalidMessage):
            raise KernelError("bad_request", sent.cause.detail)
        raise Unavailable(describe(sent.cause))


class _Question:
    def __init__(self, action: str, on_stream: OnStream | None) -> None:
        self.action = action
        self.on_stream = on_stream
        self.streamed = 0
        self.heard = asyncio.Event()
        self.over = asyncio.Event()
        self.result: asyncio.Future[Body] = asyncio.get_running_loop().create_future()


class Exchange:
    """The way to one kernel. Its owner binds `results` and `streams` to the `take_` methods."""

    def __init__(self, app: Runtime, kernel: str, subjects: Subjects) -> None:
        self.subjects = subjects
        self.results = channel(f"ckp.result-of.{kernel}", subjects.result)
        self.streams = channel(f"ckp.stream-of.{kernel}", subjects.stream)
        self._app = app
        self._open: dict[str, _Question] = {}

    async def ask(
        self,
        action: str,
        body: bytes,
        headers: dict[str, str],
        timeout: float,
        on_stream: OnStream | None = None,
    ) -> Body:
        """The result, after all its stream events. Raises `TimeoutError` and `Unavailable`."""
        trace_id, clock = headers[TRACE_HEADER], self._app.settings.clock
        async with clock.timeout(timeout):
            while earlier := self._open.get(trace_id):
                await earlier.over.wait()
            question = self._open[trace_id] = _Question(action, on_stream)
            try:
                await send_now(self._app, self.subjects.input, body, headers)
                result = await question.result
                if on_stream is not None:
                    await self._stragglers(question, result.get("streamed"))
                return result
            finally:
                del self._open[trace_id]
                question.over.set()

    async def take_result(self, message: Message[Body]) -> None:
        question = self._question_of(message)
        if question is None or question.result.done():
            return
        if message.payload.get("action", "") in ("", question.action):
            question.result.set_result(message.payload)

    async def take_stream(self, message: Message[Body]) -> None:
        if (question := self._question_of(message)) and question.on_stream is not None:
            await question.on_stream(message.payload)
            question.streamed += 1
            question.heard.set()

    def _question_of(self, message: Message[Body]) -> _Question | None:
        trace_id = message.payload.get("trace_id") or message.headers.get(TRACE_HEADER)
        return self._open.get(trace_id) if type(trace_id) is str else None

    async def _stragglers(self, question: _Question, sent: object) -> None:
        """A result comes by another subscription, and so can overtake its stream."""
        with suppress(TimeoutError):
            while type(sent) is int and question.streamed < sent:
                question.heard.clear()
                async with self._app.settings.clock.timeout(_STRAGGLER_WAIT):
                    await question.heard.wait()
