"""Calling kernels from Python."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Self, Unpack

from stagewire import Message, Runtime, Unavailable
from stagewire.extend import SUBJECT, Options
from stagewire.protocols.ckp.definition.access import claimed_user
from stagewire.protocols.ckp.definition.kernel import Kernel, Subjects
from stagewire.protocols.ckp.times import iso_time
from stagewire.protocols.ckp.wire import envelope, kernel_calls, sessions
from stagewire.protocols.ckp.wire.envelope import KernelError
from stagewire.protocols.ckp.wire.kernel_calls import Body, KernelCalls, OnStream

_PRESENCE_SECONDS = 30
_UNREAD = 10_000


class Client:
    """Calls kernels, ours or any other's. Use it as `async with Client(url) as client:`.

    `token` is a JWT, or a function that returns the present one. `name` is the `X-Kernel-ID`.
    A kernel is given by its name, or as a `Kernel` if it has subjects of its own.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | Callable[[], str] | None = None,
        name: str = "browser",
        **options: Unpack[Options],
    ) -> None:
        self.token = token
        self._name = name
        options.setdefault("nats", url or os.environ.get("NATS_URL"))
        self._app = Runtime("ckp-client", [kernel_calls.REQUESTS, kernel_calls.WATCHED], **options)
        self._calls: dict[str, KernelCalls] = {}
        self._streaming: set[str] = set()
        self._subscribing = asyncio.Lock()

    async def __aenter__(self) -> Self:
        await self._app.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._app.__aexit__()

    async def call(
        self,
        kernel: str | Kernel,
        action: str,
        data: Body | None = None,
        *,
        timeout: float = 30,
        trace_id: str | None = None,
        session: str | None = None,
        on_stream: OnStream | None = None,
        wait: bool = False,
    ) -> Body:
        """The whole result, whose `data` is the answer. `on_stream` is awaited with each event.

        With `wait`, a kernel that does not listen yet has until the timeout to start.
        Raises `KernelError` for an error result, `TimeoutError` for none, and `Unavailable`.
        """
        if trace_id is not None and not envelope.TRACE.fullmatch(trace_id):
            raise KernelError("bad_request", f"a trace ID must match {envelope.TRACE.pattern}")
        name = kernel if isinstance(kernel, str) else kernel.name
        calls = await self._calls_to(name, kernel, streams=on_stream is not None)
        request = {"action": action, "data": {} if data is None else data}
        body = _encoded(request if session is None else {**request, "session": session})
        headers, token = self._headers(trace_id or envelope.new_trace())
        if token:
            headers["Authorization"] = f"Bearer {token}"
        try:
            result = await calls.ask(action, body, headers, timeout, on_stream, wait=wait)
        except TimeoutError:
            raise TimeoutError(f"{name} sent no result for {action} in {timeout:g} s") from None
        if error := envelope.error_in(result):
            raise error
        return result

    async def stream(
        self, kernel: str | Kernel, action: str, data: Body | None = None, *, timeout: float = 300
    ) -> AsyncIterator[Body]:
        """Each stream event in turn, and last the result, which alone has no `type`."""
        events: asyncio.Queue[Body | None] = asyncio.Queue()
        calling = self.call(kernel, action, data, timeout=timeout, on_stream=events.put)
        call = asyncio.create_task(calling)
        call.add_done_callback(lambda _: events.put_nowait(None))
        try:
            while (event := await events.get()) is not None:
                yield event
            yield await call
        finally:
            call.cancel()

    @asynccontextmanager
    async def session(
        self, kernel: str | Kernel, subject: str | None = None
    ) -> AsyncIterator["Session"]:
        """Create a session and close it at the end, or with its `subject`, join another's."""
        creates = subject is None
        if subject is None:
            subject = (await self.call(kernel, "session.create"))["data"]["subject"]
        session = Session(self, kernel, SUBJECT.check(subject))
        behavior = kernel_calls.channel(f"ckp.session.{envelope.new_trace()}", subject)
        await self._app.add(behavior, session._hear)
        presence = asyncio.create_task(self._stay_present(subject))
        try:
            yield session
        finally:
            presence.cancel()
            try:
                if creates:
                    await session.call("session.close", {"session_id": session.id})
            finally:
                await self._app.remove(behavior)

    def _headers(self, trace_id: str) -> tuple[dict[str, str], str | None]:
        token = self.token() if callable(self.token) else self.token
        return envelope.headers_for(trace_id, self._name, claimed_user(token)), token

    async def _calls_to(self, name: str, kernel: str | Kernel, *, streams: bool) -> KernelCalls:
        async with self._subscribing:
            if (calls := self._calls.get(name)) is None:
                subjects = Subjects.of(name) if isinstance(kernel, str) else kernel.subjects
                calls = KernelCalls(self._app, name, subjects)
                await self._app.add(calls.results, calls.take_result)
                self._calls[name] = calls
            if streams and name not in self._streaming:
                await self._app.add(calls.streams, calls.take_stream)
                self._streaming.add(name)
        return calls

    async def _stay_present(self, subject: str) -> None:
        """Send presence messages. They carry no token, as every member could read and use it."""
        clock = self._app.settings.clock
        while True:
            headers, token = self._headers(envelope.new_trace())
            user, now = claimed_user(token), iso_time(clock.now_ns())
            presence = {"type": "presence", "user": user, "user_name": user, "ts": now}
            with suppress(Unavailable):
                await kernel_calls.send_now(self._app, subject, _encoded(presence), headers)
            await clock.sleep(_PRESENCE_SECONDS)


class Session:
    """A shared subject. Iterate over it for results and presence, until it is closed.

    Of the messages that nobody has read, the newest 10,000 are kept.
    """

    def __init__(self, client: Client, kernel: str | Kernel, subject: str) -> None:
        self.subject = subject
        self.id = sessions.checked(subject.rpartition(".")[2])
        self._client = client
        self._kernel = kernel
        self._unread: asyncio.Queue[Body] = asyncio.Queue(_UNREAD)

    async def call(self, action: str, data: Body | None = None, *, timeout: float = 30) -> Body:
        """Like `Client.call`, and every member gets the result too."""
        return await self._client.call(self._kernel, action, data, timeout=timeout, session=self.id)

    async def __aiter__(self) -> AsyncIterator[Body]:
        while True:
            yield (message := await self._unread.get())
            if message.get("action") == "session.close" and message.get("status") == "ok":
                return

    async def _hear(self, message: Message[Body]) -> None:
        if self._unread.full():
            self._unread.get_nowait()
        self._unread.put_nowait(message.payload)


def _encoded(body: Body) -> bytes:
    try:
        return envelope.encode_object(body, "the request")
    except KernelError as error:
        raise KernelError("bad_request", error.detail) from None
