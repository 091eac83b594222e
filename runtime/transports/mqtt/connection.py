"""One MQTT connection. paho runs on our event loop, so no message crosses a thread."""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from stagewire.pipeline.errors import Unavailable
from stagewire.runtime.transports.mqtt.codes import FAILURE, UNANSWERED, Cure, reason
from stagewire.runtime.transports.mqtt.options import Options
from stagewire.runtime.transports.mqtt.packets import Incoming, Outgoing, read_publish
from stagewire.runtime.transports.urls import Broker

log = logging.getLogger("stagewire")

_PING = 5  # We soon notice a dead broker,
_KEEPALIVE = 60  # while it bears with a handler that blocks the event loop.
_RECEIVE_MAXIMUM = 256
_FOREVER = 0xFFFFFFFF
_BUFFER = 1 << 16
_READS = 256  # packets in one turn of the loop
_PUBLISH, _PUBACK, _PUBREC, _PUBREL, _PUBCOMP, _SUBACK, _UNSUBACK = 3, 4, 5, 6, 7, 9, 11
_PINGRESP, _DISCONNECT = 13, 14
_RELEASE = b"\x62\x02"

QOS_2_IDS = 20  # QoS 2 has the packet IDs up to this, so that we know what a crash may have left.


class Refused(Unavailable):
    """The broker answered, and said no."""


class _BufferedClient(Client):
    """paho makes three system calls to read a packet, and one to write each."""

    takes: Callable[[int, bytes], bool]  # sees each packet first
    _unread = b""
    _read_up_to = 0

    def __init__(self, client_id: str, persistent: bool, five: bool, websocket: bool) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            client_id,
            None if five else not persistent,
            protocol=MQTTProtocolVersion.MQTTv5 if five else MQTTProtocolVersion.MQTTv311,
            transport="websockets" if websocket else "tcp",
            reconnect_on_failure=False,
        )
        self.unsent = bytearray()
        self._last_mid = QOS_2_IDS

    @property
    def has_unread(self) -> bool:
        """Whether we, or TLS, hold bytes that the socket no longer shows."""
        return self._read_up_to < len(self._unread) or getattr(self._sock, "pending", int)() > 0

    def flush(self) -> None:
        """Write as much as the socket takes."""
        with suppress(BlockingIOError):
            while self.unsent and self._sock is not None:
                del self.unsent[: super()._sock_send(bytes(self.unsent[:_BUFFER]))]

    def _mid_generate(self) -> int:
        self._last_mid = self._last_mid + 1 if self._last_mid < 0xFFFF else QOS_2_IDS + 1
        return self._last_mid

    def _packet_handle(self) -> MQTTErrorCode:
        try:
            if self.takes(self._in_packet["command"], bytes(self._in_packet["packet"])):
                return MQTTErrorCode.MQTT_ERR_SUCCESS
        except LookupError:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        return super()._packet_handle()

    def _packet_queue(self, command: int, packet: Any, *_: Any, **__: Any) -> MQTTErrorCode:
        self.unsent += packet
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._read_up_to >= len(self._unread):
            self._unread, self._read_up_to = super()._sock_recv(_BUFFER), 0
        start = self._read_up_to
        self._read_up_to = start + bufsize
        return self._unread[start : self._read_up_to]


class Connection:
    """It is never reopened, so nothing old is sent again behind our back."""

    def __init__(
        self,
        broker: Broker,
        options: Options,
        client_id: str,
        persistent: bool,
        on_message: Callable[[Incoming], None],
    ) -> None:
        self.lost = asyncio.Event()
        self.hung_up = True  # Else it was our doing.
        self.last_word = 0  # the reason code of the broker's DISCONNECT
        self.explained = False  # We know what it hung up on.
        self.session_present = False
        self.limits: Any = None  # the properties of the CONNACK
        self.on_tick: Callable[[], None] = lambda: None
        self._broker, self._options, self._persistent = broker, options, persistent
        self.on_message = on_message
        self.five, self.has_will = options.version == 5, options.will is not None
        self._loop = asyncio.get_running_loop()
        self._socket: Any = None
        self._descriptor = -1
        self._packets = self._silent_ticks = 0
        self._keepalive = _KEEPALIVE if options.keepalive is None else int(options.keepalive)
        self._wrote_at = time.monotonic()
        self._stalled = self._will_write = False
        self._timer: asyncio.TimerHandle | None = None
        # Waits are measured in answers to pings, so a slow link or a blocked loop adds nothing.
        self._pongs = 0
        self._patience = 0.0  # in seconds
        # By packet ID, each with the count of pongs when it was sent. The CONNACK's ID is 0.
        self._answers: dict[int, tuple[asyncio.Future[int], int]] = {}
        self._publishing: dict[int, tuple[Callable[[int], None], int]] = {}
        self._released: set[int] = set()  # those of QoS 2 that wait for their PUBCOMP
        self._when_written: list[Callable[[int], None]] = []
        websocket = broker.scheme in ("ws", "wss")
        self._client = _BufferedClient(client_id, persistent, self.five, websocket)
        self._client.takes = self._takes
        self._client.on_connect = self._connected

    async def open(self, timeout: float) -> None:
        """`timeout` also bounds each later wait for an answer."""
        self._patience = timeout
        await asyncio.to_thread(self._dial, timeout)
        if (opened := self._client.socket()) is None:
            raise Unavailable("the connection closed at once")
        self._socket, self._descriptor = opened, opened.fileno()
        self._wrote_at = time.monotonic()
        getattr(opened, "_socket", self._socket).setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        self._client.on_socket_close = lambda *_: self._closed()
        self._loop.add_reader(self._descriptor, self._read)
        if code := await asyncio.wait_for(self._ask(0), timeout):
            cure, text = reason(code)
            raise Unavailable(text) if cure is Cure.WAIT else Refused(text)
        if not self.lost.is_set():
            self._tick()

    def limit(self, name: str, default: int) -> int:
        """What the broker told of itself, which only MQTT 5 can."""
        return getattr(self.limits, name, default)

    @property
    def names_filters(self) -> bool:
        """Whether each message says which of our subscriptions brought it."""
        return self.five and bool(self.limit("SubscriptionIdentifierAvailable", 1))

    def publish(self, message: Outgoing, on_answer: Callable[[int], None]) -> None:
        """`on_answer` gets the reason code, unless the connection is lost first."""
        client, identifier = self._client, b""
        if message.qos:
            numbers = range(1, QOS_2_IDS + 1) if message.qos == 2 else iter(client._mid_generate, 0)
            for number in numbers:
                if number not in self._publishing:
                    break
            self._publishing[number], identifier = (on_answer, self._pongs), number.to_bytes(2)
        else:
            self._when_written.append(on_answer)
        client.unsent += message.head + identifier
        self._send(message.tail)

    def release_up_to(self, highest: int) -> None:
        """Have the broker pass on the QoS 2 messages that an earlier connection left with it."""
        self._send(b"".join(_RELEASE + number.to_bytes(2) for number in range(1, highest + 1)))

    async def subscribe(self, topic: str, qos: int, identifier: int = 0) -> int:
        """The QoS that is granted, or a reason code."""
        properties = None
        if identifier and self.names_filters:
            properties = _properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=identifier)
        return await self._ask(self._client.subscribe(topic, qos, properties=properties)[1])

    async def unsubscribe(self, topic: str) -> bool:
        """Whether the broker has answered, and so has read all that we sent before."""
        try:
            return await self._ask(self._client.unsubscribe(topic)[1]) != UNANSWERED
        except Unavailable:
            return False

    def ack(self, message: Incoming) -> bool:
        """False if it is too late for this connection."""
        self._mind_the_keepalive()
        if self.lost.is_set():
            return False
        self._send((b"\x40\x02" if message.qos == 1 else b"\x50\x02") + message.number.to_bytes(2))
        return True

    def close(self) -> None:
        if self._socket is not None:
            self._client.unsent += b"\xe0\x00"  # DISCONNECT, which also withdraws the will
            self._write()
        self._give_up()

    def _dial(self, timeout: float) -> None:
        client, broker, options = self._client, self._broker, self._options
        if user := options.user or broker.user:
            password = broker.password if options.password is None else options.password
            client.username_pw_set(user, password)
        if options.tls is not None or broker.scheme in ("mqtts", "wss"):
            client.tls_set_context(options.tls)
        if will := options.will:
            client.will_set(will.topic, will.payload, will.qos, will.retain)
        client.ws_set_options((broker.path or "/mqtt") + (broker.query and f"?{broker.query}"))
        client.connect_timeout = timeout
        session: dict[str, Any] = {}
        if self.five:
            session["clean_start"] = not self._persistent
            session["properties"] = _properties(
                PacketTypes.CONNECT,
                SessionExpiryInterval=_FOREVER if self._persistent else 0,
                ReceiveMaximum=_RECEIVE_MAXIMUM,
            )
        client.connect(broker.host, broker.port, self._keepalive, **session)

    def _connected(self, _client: Client, _data: None, flags: Any, code: Any, limits: Any) -> None:
        self.session_present, self.limits = flags.session_present, limits
        self._keepalive = self.limit("ServerKeepAlive", self._keepalive)
        self._answer(0, code.value)

    def _takes(self, command: int, body: bytes) -> bool:
        """paho hangs up on a reason code that it does not expect, and Mosquitto sends some."""
        self._packets += 1
        kind = command >> 4
        if kind == _PUBLISH:
            message = read_publish(command, body, self.five)
            message.connection = self
            self.on_message(message)
        elif kind in (_PUBACK, _PUBREC, _PUBCOMP):
            self._confirmed(kind, body[0] << 8 | body[1], body[2] if len(body) > 2 else 0)
        elif kind == _PUBREL:
            self._send(b"\x70\x02" + body[:2])
        elif kind in (_SUBACK, _UNSUBACK):
            self._answer(body[0] << 8 | body[1], body[-1])
        elif kind == _PINGRESP:
            self._pongs += 1
            self._end_long_waits()
        elif kind == _DISCONNECT:
            self.last_word = body[0] if body else 0
            self._closed()
        else:
            return False
        return True

    def _confirmed(self, kind: int, number: int, code: int) -> None:
        if kind == _PUBREC and code < FAILURE:
            self._released.add(number)
            return self._send(_RELEASE + number.to_bytes(2))
        if kind == _PUBCOMP:
            if number not in self._released:  # It answers `release_up_to`.
                return None
            self._released.remove(number)
        if (publishing := self._publishing.pop(number, None)) is not None:
            publishing[0](code)
        return None

    def _end_long_waits(self) -> None:
        too_old = self._pongs - 1 - max(1, self._patience / self._ping_every)
        for number in [n for n, (_, sent) in self._answers.items() if sent <= too_old]:
            self._answer(number, UNANSWERED)
        if any(sent <= too_old for _, sent in self._publishing.values()):
            self.close()  # Only a new connection frees the message's place in the window.
            self.hung_up, self.last_word = True, UNANSWERED

    @property
    def _ping_every(self) -> float:
        return min(self._options.keepalive or _PING, self._keepalive or _PING) / 2

    def _ask(self, number: int | None) -> "asyncio.Future[int]":
        if number is None or self.lost.is_set():
            raise Unavailable("the MQTT connection was lost")
        self._send(b"")
        answer: asyncio.Future[int] = self._loop.create_future()
        self._answers[number] = answer, self._pongs
        return answer

    def _answer(self, number: int, code: int) -> None:
        answer, _ = self._answers.pop(number, (None, 0))
        if answer is not None and not answer.done():
            answer.set_result(code)

    def _mind_the_keepalive(self) -> None:
        if not 0 < self._keepalive * 1.25 < time.monotonic() - self._wrote_at or self.lost.is_set():
            return
        log.warning("the event loop was blocked for longer than MQTT's keepalive")
        self.hung_up, self._wrote_at = False, time.monotonic()
        if self._persistent:  # The broker may have left, and we must know which acks it has.
            self._give_up()

    def _read(self) -> None:
        self._mind_the_keepalive()
        self._silent_ticks = 0
        for _ in range(_READS):
            before = self._packets
            if self.lost.is_set() or self._client.loop_read() or self._packets == before:
                break
        if not self.lost.is_set() and self._client.has_unread:
            self._loop.call_soon(self._read)

    def _send(self, data: bytes) -> None:
        self._client.unsent += data
        if not self._will_write:
            self._will_write = True
            self._loop.call_soon(self._write)

    def _write(self) -> None:
        self._will_write, unsent = False, self._client.unsent
        self._mind_the_keepalive()
        if self.lost.is_set():
            return
        before = len(unsent)
        try:
            self._client.flush()
        except OSError:
            return self._closed()
        self._wrote_at = time.monotonic()
        if self._stalled and len(unsent) < before:  # Our ping waits behind what it is reading.
            self._silent_ticks = 0
        if self._stalled != bool(unsent):
            self._stalled = not self._stalled
            if self._stalled:
                self._loop.add_writer(self._descriptor, self._write)
            else:
                self._loop.remove_writer(self._descriptor)
        if not unsent and self._when_written:
            written, self._when_written = self._when_written, []
            for on_answer in written:
                on_answer(0)

    def _tick(self) -> None:
        """Silence is counted in ticks, so that a blocked event loop is not held against it."""
        self._silent_ticks += 1
        if self._silent_ticks > 3:
            return self._give_up()
        self._timer = self._loop.call_later(self._ping_every, self._tick)
        self._send(b"\xc0\x00")
        self.on_tick()

    def _give_up(self) -> None:
        self.hung_up = self.hung_up and self.lost.is_set()
        self._closed()
        if (left_open := self._client.socket()) is not None:
            left_open.close()

    def _closed(self) -> None:
        if self.lost.is_set():
            return
        self.lost.set()
        if self._timer is not None:
            self._timer.cancel()
        if self._socket is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
        for answer, _ in self._answers.values():
            if not answer.done():
                answer.set_exception(Unavailable("the MQTT connection was lost"))
        self._answers.clear()


def _properties(packet_type: int, **values: int) -> Properties:
    properties = Properties(packet_type)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
