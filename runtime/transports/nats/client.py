"""The nats-py client, with a short way in and out.

Its own path gives each subscription a queue and a task that run one callback at a time and
drop messages in silence. Ours hands each message straight to the runtime.
"""

import asyncio
from contextlib import suppress
from typing import Any, cast

from nats.aio.client import Client

from stagewire.runtime.transports.nats.parser import DirectParser, OnMessage


class DirectClient(Client):
    def __init__(self) -> None:
        super().__init__()
        self.lost = asyncio.Event()
        self.direct: dict[str, OnMessage] = {}
        self._ps = DirectParser(self, self.direct)

    @property
    def has_jetstream(self) -> bool:
        return bool(self._server_info.get("jetstream"))

    def listen(self, subject: str, queue: str, on_message: OnMessage) -> int:
        self._sid += 1
        self.direct[str(self._sid)] = on_message
        self.write(f"SUB {subject} {queue} {self._sid}\r\n".encode())
        return self._sid

    def write(self, command: bytes) -> None:
        """Queue a command. All that is queued in one turn of the loop leaves in one write."""
        self._pending_data_size += len(command)
        if self._pending:  # One buffer is written much faster than a thousand.
            self._pending[-1] += command
            return
        self._pending.append(cast(bytes, bytearray(command)))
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
        # It writes to the socket, even a dead one, for which uvloop raises RuntimeError.
        with suppress(OSError, RuntimeError):
            await super()._close(status, do_cbs)

    def _notify_connection_lost(self) -> None:
        super()._notify_connection_lost()
        self.lost.set()
