"""Asking another kernel. CKP has no reply inbox, so answers are matched by their trace."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeAlias

from stagewire import (
    Behavior,
    CallError,
    ConfigError,
    Fail,
    InvalidMessage,
    Message,
    NoResponders,
    Runtime,
    Unavailable,
)
from stagewire.behaviors import ErrorDrop, IDDedupeStage, NATSStage, ViaStage
from stagewire.extend import PendingReplies, describe
from stagewire.protocols.ckp.definition.kernel import Subjects
from stagewire.protocols.ckp.wire.envelope import TRACE_HEADER, Envelope, KernelError

Body: TypeAlias = dict[str, Any]
OnStream: TypeAlias = Callable[[Body], Awaitable[object]]

_ENVELOPE = Envelope()
_LATE_EVENT_WAIT = 1.0
_ASK_AGAIN = 0.1
_RECENT = 10_000


def channel(kind: str, via: str | ViaStage, **options: Any) -> Behavior[Any]:
    """A behavior for plain CKP bodies on a subject. By default, what cannot be sent is lost."""
    emit = [NATSStage(via) if isinstance(via, str) else via]
    options = {"on_error": ErrorDrop(), "receive": [IDDedupeStage(window=_RECENT)], **options}
    return Behavior(kind, Any, emit=emit, wire=_ENVELOPE, reply=False, **options)


REQUESTS = channel("ckp.request", ">", description="A request to another kernel")
# A request with a reply inbox. No kernel answers there, but NATS does if nobody listens.
WATCHED = Behavior(
    "ckp.watched-request", Any, emit=[NATSStage(">")], wire=_ENVELOPE, on_error=ErrorDrop()
)


async def send_now(app: Runtime, subject: str, body: bytes, headers: dict[str, str]) -> None:
    sent = await app.emit(REQUESTS, body, subject=subject, headers=headers)
    if isinstance(sent, Fail):
        raise _not_sent(sent.cause)


def _not_sent(cause: object) -> Exception:
    if isinstance(cause, InvalidMessage):
        return KernelError("bad_request", cause.detail)
    return Unavailable(describe(cause))


class _Stream:
    """The stream events of one request."""

    def __init__(self, on_stream: OnStream) -> None:
        self.on_stream = on_stream
        self.count = 0
        self.heard = asyncio.Event()


class KernelCalls:
    """Calls to one kernel. The owner binds `results` and `streams` to the `take_` methods."""

    def __init__(self, app: Runtime, kernel: str, subjects: Subjects) -> None:
        self.subjects = subjects
        self.results = channel(f"ckp.result-of.{kernel}", subjects.result)
        self.streams = channel(f"ckp.stream-of.{kernel}", subjects.stream)
        self._app = app
        self._pending = PendingReplies[Body]()
        self._streaming: dict[str, _Stream] = {}

    async def ask(
        self,
        action: str,
        body: bytes,
        headers: dict[str, str],
        timeout: float,
        on_stream: OnStream | None = None,
        *,
        wait: bool = False,
    ) -> Body:
        """The result, after all its stream events. Raises `TimeoutError` and `Unavailable`."""
        trace_id, clock = headers[TRACE_HEADER], self._app.settings.clock

        def answers(result: Body) -> bool:
            return result.get("action", "") in ("", action)

        async with clock.timeout(timeout):
            await self._pending.until_free(trace_id)
            if on_stream is not None:
                self._streaming[trace_id] = _Stream(on_stream)
            try:
                with self._pending.expect(trace_id, answers) as reply:
                    if wait:
                        await self._send_until_heard(body, headers, timeout, reply)
                    else:
                        await send_now(self._app, self.subjects.input, body, headers)
                    result = await reply
                    if stream := self._streaming.get(trace_id):
                        await self._wait_for_late_events(stream, result.get("streamed"))
                    return result
            finally:
                self._streaming.pop(trace_id, None)

    async def take_result(self, message: Message[Body]) -> None:
        self._pending.resolve(_trace_of(message), message.payload)

    async def take_stream(self, message: Message[Body]) -> None:
        if stream := self._streaming.get(_trace_of(message)):
            await stream.on_stream(message.payload)
            stream.count += 1
            stream.heard.set()

    async def _send_until_heard(
        self, body: bytes, headers: dict[str, str], timeout: float, reply: "asyncio.Future[Body]"
    ) -> None:
        """Send again only while NATS reports no listener, so that the request never runs twice."""

        async def send() -> None:
            subject = self.subjects.input
            while True:
                try:
                    await self._app.call(
                        WATCHED, body, None, timeout, subject=subject, headers=headers
                    )
                    return
                except NoResponders:
                    await self._app.settings.clock.sleep(_ASK_AGAIN)
                except ConfigError:  # This login may have no inbox.
                    return await send_now(self._app, subject, body, headers)
                except CallError as error:
                    raise _not_sent(error.__cause__ or error) from None

        sending: asyncio.Future[Any] = asyncio.create_task(send())
        try:
            await asyncio.wait([sending, reply], return_when=asyncio.FIRST_COMPLETED)
            if sending.done():
                sending.result()
        finally:
            sending.cancel()

    async def _wait_for_late_events(self, stream: _Stream, sent: object) -> None:
        """A result comes by another subscription, and so can overtake its stream."""
        with suppress(TimeoutError):
            while type(sent) is int and stream.count < sent:
                stream.heard.clear()
                async with self._app.settings.clock.timeout(_LATE_EVENT_WAIT):
                    await stream.heard.wait()


def _trace_of(message: Message[Body]) -> str:
    trace_id = message.payload.get("trace_id") or message.headers.get(TRACE_HEADER)
    return trace_id if type(trace_id) is str else ""
