"""Our own MQTT transport, with the broker in memory where its socket would be."""

import asyncio
from collections.abc import Callable
from typing import cast

from msgspec.structs import replace

from stagewire.pipeline.message import RETAINED_HEADER, Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.backoff import Backoff
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.options import Options
from stagewire.runtime.transports.mqtt.packets import Incoming, Outgoing, read_publish
from stagewire.runtime.transports.mqtt.transport import MQTTTransport
from stagewire.testing.network.links import Cable
from stagewire.testing.network.mqtt_broker import MQTTBroker


class MQTTLink(MQTTTransport):
    def __init__(self, settings: Settings, node_id: str, broker: MQTTBroker, cable: Cable) -> None:
        super().__init__(settings, "mqtt://test-network", node_id)
        self._in_memory, self._cable, self._shares = broker, cable, True
        self._backoff = Backoff(settings.random, brief=0)  # The cable says when it is mended.

    async def send(self, route: Route, packet: Packet) -> None:
        self._cable.check()
        await super().send(route, packet)

    def _new_connection(
        self, client_id: str, persistent: bool, on_message: Callable[[Incoming], None]
    ) -> Connection:
        parts = (self._in_memory, self._cable, self._options, client_id, persistent, on_message)
        return cast(Connection, _Connection(*parts))


class _Connection:
    """What `MQTTTransport` needs of a `Connection`."""

    hung_up = explained = False
    names_filters = True
    last_word = 0

    def __init__(
        self,
        broker: MQTTBroker,
        cable: Cable,
        options: Options,
        client_id: str,
        persistent: bool,
        on_message: Callable[[Incoming], None],
    ) -> None:
        self.lost = asyncio.Event()
        self._broker, self._cable, self._options = broker, cable, options
        self._client_id, self._persistent, self._on_message = client_id, persistent, on_message
        self.five = options.version == 5
        self._unplug: Callable[[], None] | None = None

    async def open(self, timeout: float) -> None:
        await self._cable.connects()
        self._unplug = self._cable.plug(self._break_off)
        self._session, self.session_present = self._broker.connect(
            self._client_id, persistent=self._persistent
        )
        if self._cable.up:
            self._session.resume(self._hear)

    def limit(self, name: str, default: int) -> int:
        return default

    def publish(self, message: Outgoing, on_answer: Callable[[int], None]) -> None:
        named_at = len(message.head) - len(message.topic.encode()) - 2
        body = message.head[named_at:] + (b"\0\0" if message.qos else b"") + message.tail
        self._broker.publish(read_publish(message.head[0], body, self.five))
        asyncio.get_running_loop().call_soon(on_answer, 0)

    def release_up_to(self, highest: int) -> None:
        """This broker passes each message on at once."""

    async def subscribe(self, topic: str, qos: int, identifier: int = 0) -> int:
        self._broker.subscribe(self._session, topic, qos, identifier)
        return qos

    async def unsubscribe(self, topic: str) -> bool:
        if not self.lost.is_set():
            self._session.filters.pop(topic, None)
        return not self.lost.is_set()

    def ack(self, message: Incoming) -> bool:
        if not self.lost.is_set():
            self._session.ack(message.number)
        return not self.lost.is_set()

    def close(self) -> None:
        if self._unplug is not None and not self.lost.is_set():
            self._unplug()
            self._broker.disconnect(self._client_id, self._session)
        self.lost.set()

    def _break_off(self) -> None:
        self.close()
        if will := self._options.will:
            packet = Packet(will.payload, will.topic)
            self._broker.publish(Incoming(packet, 0, will.qos, will.retain, False, None))

    def _hear(self, message: Incoming) -> None:
        if self.lost.is_set():
            return
        sent = message.packet
        headers = {k: v for k, v in sent.headers.items() if self.five and k != RETAINED_HEADER}
        headers |= {RETAINED_HEADER: "1"} if message.retained else {}
        packet = Packet(sent.data, sent.address, headers, sent.reply_to if self.five else "")
        self._on_message(replace(message, packet=packet, connection=self))
