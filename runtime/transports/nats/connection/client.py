"""The nats-py client, with a short way in and out.

Its own path gives each subscription a queue and a task that run one callback at a time and
drop messages in silence. Ours hands each message straight to the runtime. On TCP, no task
stands between the socket and us, in either direction.

Only this file uses nats-py's private names.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from nats.aio.client import Client
from nats.aio.transport import TcpTransport

from stagewire.runtime.transports.nats.connection.parser import MessageParser, OnMessage


class DirectClient(Client):
    def __init__(self) -> None:
        super().__init__()
        self.lost = asyncio.Event()
        self.direct: dict[str, OnMessage] = {}
        self.on_too_many: Callable[[int], None] = lambda sid: None  # subscriptions
        self._unanswered: deque[tuple[int, asyncio.Future[Any]]] = deque()  # each SUB, and its pong
        self._socket: asyncio.WriteTransport | None = None  # unless it is a WebSocket
        self._loop = asyncio.get_running_loop()

    @property
    def has_jetstream(self) -> bool:
        return bool(self._server_info.get("jetstream"))

    @property
    def server_version(self) -> str:
        return str(self._server_info.get("version", ""))

    def serves(self, domain: str | None) -> bool:
        """Whether the JetStream of that domain, or with None the nearest, is this server's."""
        return self.has_jetstream and domain in (None, self._server_info.get("domain"))

    def discovered(self) -> list[tuple[str, str | None]]:
        """The address of each server that the cluster told of, and its certificate's name."""
        return [(each.uri.netloc, each.tls_name) for each in self._server_pool if each.discovered]

    def listen(self, subject: str, queue: str, on_message: OnMessage) -> int:
        self._sid += 1
        self.direct[str(self._sid)] = on_message
        self.write(f"SUB {subject} {queue} {self._sid}\r\n".encode())
        # An error over a limit names no subscription, so a ping marks where each one ends.
        self._unanswered.append((self._sid, pong := self.ping()))
        pong.add_done_callback(lambda _: self._unanswered.popleft())
        return self._sid

    def write(self, command: bytes) -> None:
        """Queue a command. All that is queued in one turn of the loop leaves in one write."""
        self._pending_data_size += len(command)
        if self._pending:  # One buffer is written much faster than a thousand.
            self._pending[-1] += command
            return
        self._pending.append(cast(bytes, bytearray(command)))
        if self._socket is not None:
            self._loop.call_soon(self._write_pending, self._socket)
        elif self._flush_queue is not None and self._flush_queue.empty():
            self._flush_queue.put_nowait(asyncio.Future())

    def ping(self) -> "asyncio.Future[Any]":
        """Done once the server has read all that was written before."""
        pong: asyncio.Future[Any] = asyncio.Future()
        self._pongs.append(pong)
        self.write(b"PING\r\n")
        return pong

    async def learn_limits(self) -> None:
        """An account's own limits come in a second INFO, after the connection is made."""
        pong = self.ping()
        lost = asyncio.ensure_future(self.lost.wait())
        try:
            await asyncio.wait((pong, lost), return_when=asyncio.FIRST_COMPLETED)
        finally:
            lost.cancel()
        if self.lost.is_set():
            raise self.last_error or ConnectionResetError("the server hung up")

    async def discard(self) -> None:
        """Close it, whatever state it is in."""
        with suppress(Exception):
            await asyncio.wait_for(self.close(), 1)
        if self._transport is not None:
            with suppress(Exception):
                self._transport.close()  # type: ignore[no-untyped-call]

    def _write_pending(self, socket: asyncio.WriteTransport) -> None:
        pending, self._pending, self._pending_data_size = self._pending, [], 0
        if not socket.is_closing():
            socket.write(b"".join(pending))

    async def _process_connect_init(self) -> None:
        await super()._process_connect_init()
        deliver, transport = MessageParser(self.direct).deliver, cast(Any, self._transport)
        if isinstance(self._transport, TcpTransport):
            feed, self._socket = transport._io_reader.feed_data, transport._io_writer.transport
            transport._io_reader.feed_data = lambda data: feed(deliver(data))
        else:
            parser, parse = cast(Any, self._ps), self._ps.parse
            parser.parse = lambda data: parse(deliver(data))

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        await super()._process_info(info, initial_connection)
        if info.get("max_payload", 0) > 0:  # The original reads it from the first INFO alone.
            self._max_payload = info["max_payload"]

    async def _process_err(self, err_msg: str) -> None:
        """The original hangs up on a subscription too many, though the server does not."""
        sid = next((sid for sid, pong in self._unanswered if not pong.done()), None)
        if sid is not None and "maximum subscriptions" in err_msg:
            self.on_too_many(sid)
        else:
            await super()._process_err(err_msg)

    async def _send_ping(self, future: "asyncio.Future[Any] | None" = None) -> None:
        # The original writes ahead of what is queued, so its pong would prove nothing.
        self._pongs.append(future or asyncio.Future())
        self.write(b"PING\r\n")

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        # It writes to the socket, even a dead one, for which uvloop raises RuntimeError.
        with suppress(OSError, RuntimeError):
            await super()._close(status, do_cbs)

    def _notify_connection_lost(self) -> None:
        super()._notify_connection_lost()
        self.lost.set()
