"""The nats-py client, with a short way in and out.

Its own path gives each subscription a queue and a task that run one callback at a time and
drop messages in silence. Ours hands each message straight to the runtime's lanes.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

from nats.aio.client import Client

from stagewire.runtime.transports.base import STATUS_HEADER

# Gets the subject, the reply subject, the data and the headers.
OnMessage: TypeAlias = Callable[[str, str, bytes, dict[str, str]], None]

DESCRIPTION_HEADER = "Description"
_STATUS_AT = len("NATS/1.0 ")


class DirectClient(Client):
    def __init__(self) -> None:
        super().__init__()
        self.lost = asyncio.Event()
        self.direct: dict[int, OnMessage] = {}

    @property
    def has_jetstream(self) -> bool:
        return bool(self._server_info.get("jetstream"))

    def listen(self, subject: str, queue: str, on_message: OnMessage) -> int:
        self._sid += 1
        self.direct[self._sid] = on_message
        self.write(f"SUB {subject} {queue} {self._sid}\r\n".encode())
        return self._sid

    def write(self, command: bytes) -> None:
        """Queue a command. All that is queued in one turn of the loop leaves in one write."""
        self._pending.append(command)
        self._pending_data_size += len(command)
        if self._flush_queue is not None and self._flush_queue.empty():
            self._flush_queue.put_nowait(asyncio.Future())

    def ping(self) -> "asyncio.Future[Any]":
        """Done once the server has read all that was written before."""
        pong: asyncio.Future[Any] = asyncio.Future()
        self._pongs.append(pong)
        self.write(b"PING\r\n")
        return pong

    async def _send_ping(self, future: "asyncio.Future[Any] | None" = None) -> None:
        # The original writes ahead of what is queued, so its pong would prove nothing.
        self._pongs.append(future or asyncio.Future())
        self.write(b"PING\r\n")

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        with suppress(OSError):  # It writes to the socket, even one that is known to be dead.
            await super()._close(status, do_cbs)

    def _notify_connection_lost(self) -> None:
        super()._notify_connection_lost()
        self.lost.set()

    async def _process_msg(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes
    ) -> None:
        if (on_message := self.direct.get(sid)) is None:
            await super()._process_msg(sid, subject, reply, data, headers)
        else:
            address, reply_to = subject.decode(errors="replace"), reply.decode(errors="replace")
            on_message(address, reply_to, data, parse_headers(headers) if headers else {})


def parse_headers(block: bytes) -> dict[str, str]:
    status, *lines = block.decode(errors="replace").split("\r\n")
    headers = {}
    for line in lines:
        name, colon, value = line.partition(":")
        if colon:
            headers[name] = value.strip()
    if code := status[_STATUS_AT : _STATUS_AT + 3]:
        headers[STATUS_HEADER], headers[DESCRIPTION_HEADER] = code, status[_STATUS_AT + 4 :]
    return headers
