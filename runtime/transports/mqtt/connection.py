"""One MQTT connection. paho runs on our event loop, so no message crosses a thread."""

import asyncio
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.runtime.transports.urls import Broker

_KEEPALIVE = 5
_BUFFER = 1 << 16
_DISCONNECT = b"\xe0\x00"
_READS = 256  # packets in one turn of the loop


class Refused(Unavailable):
    """The broker answered, and said no."""


class _BufferedClient(Client):
    """paho makes three system calls to read a packet, and one to write each ack."""

    _unread = b""
    _read_up_to = 0

    def __init__(self, client_id: str, persistent: bool) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, not persistent, manual_ack=True)
        self.unsent = bytearray()

    @property
    def has_unread(self) -> bool:
        """Whether we, or TLS, hold bytes that the socket no longer shows."""
        return self._read_up_to < len(self._unread) or getattr(self._sock, "pending", int)() > 0

    def flush(self) -> None:
        """Write as much as the socket takes."""
        self.loop_write()
        with suppress(BlockingIOError):
            while self.unsent and self._sock is not None:
                del self.unsent[: super()._sock_send(bytes(self.unsent[:_BUFFER]))]

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read_up_to >= len(self._unread):
            self._unread, self._read_up_to = super()._sock_recv(_BUFFER), 0
        start = self._read_up_to
        self._read_up_to = start + bufsize
        return self._unread[start : self._read_up_to]

    def _sock_send(self, buf: bytes | bytearray) -> int:
        self.unsent += buf
        return len(buf)


class Connection:
    """It is never reopened, so paho has nothing old to send again behind our back."""

    def __init__(
        self,
        client_id: str,
        persistent: bool,
        on_message: Callable[["Connection", MQTTMessage], None],
    ) -> None:
        self.lost = asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._on_message = on_message
        self._socket: Any = None
        self._descriptor = -1
        self._packets = 0
        self._stalled = False
        self._timer: asyncio.TimerHandle | None = None
        self._answers: dict[int, asyncio.Future[Any]] = {}  # by packet ID; 0 is the CONNACK
        self._client = client = _BufferedClient(client_id, persistent)
        client.max_inflight_messages = 0
        client.on_connect = lambda _c, _u, _flags, code, _p: self._answer(0, code)
        client.on_publish = lambda _c, _u, mid, code, _p: self._answer(mid, code)
        client.on_subscribe = lambda _c, _u, mid, codes, _p: self._answer(mid, codes[0])
        client.on_unsubscribe = lambda _c, _u, mid, _codes, _p: self._answer(mid, None)
        client.on_message = self._received

    async def open(self, broker: Broker, options: Mapping[str, Any], timeout: float) -> None:
        client = self._client
        if user := options.get("user", broker.user):
            client.username_pw_set(user, options.get("password", broker.password))
        if options.get("tls") is not None or broker.scheme != "mqtt":
            client.tls_set_context(options.get("tls"))
        client.connect_timeout = timeout
        keepalive = options.get("keepalive", _KEEPALIVE)
        await asyncio.to_thread(client.connect, broker.host, broker.port, keepalive)
        if (opened := client.socket()) is None:
            raise Unavailable("the connection closed at once")
        self._socket, self._descriptor = opened, opened.fileno()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_socket_close = lambda *_: self._closed()
        client.on_socket_register_write = self._write_soon
        self._loop.add_reader(self._descriptor, self._read)
        self._tick()
        self._write()
        code = await asyncio.wait_for(self._expect(0), timeout)
        if code.is_failure:
            raise Refused(str(code))

    def publish(self, topic: str, data: bytes) -> "asyncio.Future[Any]":
        return self._expect(self._client.publish(topic, data, qos=1).mid)

    async def subscribe(self, topic: str, qos: int) -> None:
        if (await self._expect(self._client.subscribe(topic, qos)[1])).is_failure:
            raise ConfigError(f"the MQTT broker refused a subscription to {topic}")

    async def unsubscribe(self, topic: str) -> None:
        with suppress(Unavailable):
            await self._expect(self._client.unsubscribe(topic)[1])

    def ack(self, message: MQTTMessage) -> None:
        if not self.lost.is_set():
            self._client.ack(message.mid, message.qos)

    def close(self) -> None:
        if self._socket is not None:
            self._write()
            self._client.unsent += _DISCONNECT  # paho would close the socket before we write it.
            self._write()
        self._closed()
        if (left_open := self._client.socket()) is not None:
            left_open.close()

    def _expect(self, mid: int | None) -> "asyncio.Future[Any]":
        if mid is None or self.lost.is_set():
            raise Unavailable("the MQTT connection was lost")
        answer = self._answers[mid] = self._loop.create_future()
        return answer

    def _answer(self, mid: int, code: Any) -> None:
        self._packets += 1
        if (answer := self._answers.pop(mid, None)) is not None and not answer.done():
            answer.set_result(code)

    def _received(self, client: Client, userdata: None, message: MQTTMessage) -> None:
        self._packets += 1
        self._on_message(self, message)

    def _read(self) -> None:
        for _ in range(_READS):
            before = self._packets
            if self._client.loop_read() or self._packets == before:
                break
        if not self.lost.is_set() and self._client.has_unread:
            self._loop.call_soon(self._read)

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        try:
            if not self.lost.is_set():
                self._client.flush()
        except OSError:
            self._closed()
        if not self.lost.is_set() and self._stalled != bool(self._client.unsent):
            self._stalled = not self._stalled
            if self._stalled:
                self._loop.add_writer(self._descriptor, self._write)
            else:
                self._loop.remove_writer(self._descriptor)

    def _tick(self) -> None:
        self._timer = self._loop.call_later(1, self._tick)
        self._client.loop_misc()

    def _closed(self) -> None:
        if self.lost.is_set():
            return
        self.lost.set()
        if self._timer is not None:
            self._timer.cancel()
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
        for answer in self._answers.values():
            if not answer.done():
                answer.set_exception(Unavailable("the MQTT connection was lost"))
        self._answers.clear()
