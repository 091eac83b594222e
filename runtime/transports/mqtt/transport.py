"""MQTT 3.1.1 at QoS 1. With a `data_dir`, the broker keeps our messages while we are away."""

import asyncio
import logging
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import count

from paho.mqtt.client import MQTTMessage

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import (
    ConfigError,
    StagewireError,
    Unavailable,
    Unreachable,
    describe,
)
from stagewire.pipeline.message import RETAINED_HEADER, Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import Lock
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe, Verdict
from stagewire.runtime.transports.mqtt.connection import Connection, Refused
from stagewire.runtime.transports.urls import parse_broker
from stagewire.stages.addresses import TOPIC
from stagewire.stages.mqtt import MQTTStage

log = logging.getLogger("stagewire")

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_OPTIONS = {"user", "password", "tls", "keepalive", "client_id"}
_INBOX = "stagewire/inbox/"
_IN_FLIGHT = 256
_RECONNECT_WAIT = 0.25


@dataclass(eq=False)
class _Subscription:
    route: Route
    deliver: Deliver
    live: bool = True

    @property
    def filter(self) -> str:
        route = self.route
        return f"$share/{route.queue}/{route.address}" if route.queue else route.address

    @property
    def qos(self) -> int:
        # A reply needs no session, and must not wait behind messages that are not yet acked.
        return 0 if self.route.address.startswith(_INBOX) else 1


class _Received(Delivery):
    """MQTT has no nak, so a retry is made here, with the ack held back."""

    __slots__ = ("attempt", "connection", "durable", "message", "subscription", "unsettled")

    connection: Connection
    message: MQTTMessage
    subscription: _Subscription
    unsettled: list[_Subscription]

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        if verdict is Verdict.RETRY and self.durable:
            asyncio.get_running_loop().call_later(delay, self._again)
        else:
            self.unsettled.remove(self.subscription)
            if not self.unsettled:
                self.connection.ack(self.message)

    def _again(self) -> None:
        if self.subscription.live and not self.connection.lost.is_set():
            self.subscription.deliver(self)


class MQTTTransport(Transport):
    abilities = MQTTStage.abilities | Ability.SHARES_WORK

    def __init__(self, settings: Settings, url: str, node_id: str) -> None:
        if unknown := sorted(set(settings.mqtt_options) - _OPTIONS):
            raise ConfigError(f"mqtt_options has no {unknown[0]!r}, only {sorted(_OPTIONS)}")
        self._settings = settings
        self._broker = parse_broker(url, _PORTS)
        self._node_id = node_id
        self._persistent = settings.folder is not None and settings.listen
        self._slot: Lock | None = None
        self._connection: Connection | None = None
        self._subscriptions: list[_Subscription] = []
        self._room = asyncio.Semaphore(_IN_FLIGHT)
        self._tasks = Tasks()
        self._lost_with: bytes | None = None
        # What the session brings while we start or stop may have no subscriber. It stays unacked.
        self._unclaimed: list[tuple[Connection, MQTTMessage]] = []
        self._patience: asyncio.TimerHandle | None = None
        self._dormant: set[str] = set()
        self._expected = 0  # subscriptions still to come, whose topics may overlap with the others

    async def start(self) -> None:
        self._client_id = self._settings.mqtt_options.get("client_id") or self._own_client_id()
        self._be_patient()
        loop = asyncio.get_running_loop()
        deadline = loop.time() + self._settings.connect_timeout
        while error := await self._connect():
            if isinstance(error, Refused | ValueError) or loop.time() > deadline:
                raise Unavailable(f"cannot connect to MQTT at {self._broker}: {describe(error)}")
            await asyncio.sleep(0.1)
        self._tasks.spawn(self._stay_connected())

    async def expect(self, routes: Sequence[Route]) -> None:
        self._expected = len(routes)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        subscription = _Subscription(route, deliver)
        self._subscriptions.append(subscription)
        self._dormant.discard(subscription.filter)
        self._expected -= self._expected > 0
        asyncio.get_running_loop().call_soon(self._offer_unclaimed)

        async def unsubscribe() -> None:
            alone = [s.filter for s in self._subscriptions].count(subscription.filter) == 1
            if alone and self._persistent and subscription.qos:
                # If we are stopping, the session must go on collecting for the next start.
                self._dormant.add(subscription.filter)
                self._be_patient()
            elif alone and self._connection is not None:
                await self._connection.unsubscribe(subscription.filter)
            subscription.live = False
            self._subscriptions.remove(subscription)

        if self._connection is not None:
            try:
                with suppress(Unavailable):  # Then it goes live with the next connection.
                    await self._connection.subscribe(subscription.filter, subscription.qos)
            except ConfigError:
                self._subscriptions.remove(subscription)
                raise
        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        TOPIC.check(packet.address)
        async with self._room:
            if self._connection is None:
                raise Unavailable(f"MQTT at {self._broker} is not connected")
            try:
                await self._connection.publish(packet.address, packet.data)
            except Unavailable:
                before, self._lost_with = self._lost_with, packet.data
                if before != packet.data:
                    raise
                # MQTT 3.1.1 refuses a message by hanging up. Waiting for that to pass is no use.
                raise Unreachable(
                    f"the broker keeps closing the connection on this message of "
                    f"{len(packet.data)} bytes: is it over the broker's size limit?"
                ) from None

    def inbox(self, token: str) -> Route:
        return Route("mqtt", f"{_INBOX}{token}/+")

    def is_inbox(self, address: str) -> bool:
        return address.startswith(_INBOX)

    async def healthy(self) -> bool:
        return await self._round_trip(f"{_INBOX}health", 2)

    async def close(self) -> None:
        if self._patience is not None:
            self._patience.cancel()
        await self._tasks.cancel()
        inboxes = [s.filter for s in self._subscriptions if not s.qos]
        for topic in inboxes or [f"{_INBOX}health"]:  # Its answer also shows our acks arrived.
            await self._round_trip(topic, 1)
        if self._connection is not None:
            self._connection.close()
            self._connection = None
        if self._slot is not None:
            self._slot.release()
            self._slot = None

    async def _round_trip(self, unwanted_topic: str, timeout: float) -> bool:
        if (connection := self._connection) is None:
            return False
        try:
            await asyncio.wait_for(connection.unsubscribe(unwanted_topic), timeout)
        except TimeoutError:
            return False
        return not connection.lost.is_set()

    def _own_client_id(self) -> str:
        """The same from run to run, and never shared by two live processes."""
        folder, worker = self._settings.folder, self._settings.worker
        if folder is None or not self._persistent:
            return f"sw{secrets.token_hex(10)}"
        for slot in count(worker or 0):
            self._slot = Lock.take(folder / "run" / f"mqtt-{slot}.lock")
            if self._slot is not None:
                break
        return f"sw{sha256(f'{self._node_id}/{slot}'.encode()).hexdigest()[:20]}"

    async def _connect(self) -> Exception | None:
        settings = self._settings
        connection = Connection(self._client_id, self._persistent, self._on_message)
        try:
            await connection.open(self._broker, settings.mqtt_options, settings.connect_timeout)
            for subscription in self._subscriptions:  # First, or we would miss our own emits.
                await connection.subscribe(subscription.filter, subscription.qos)
            self._connection = connection
        except BaseException as error:
            self._connection = None
            connection.close()
            if isinstance(error, OSError | ValueError | StagewireError):
                return error
            raise
        return None

    async def _stay_connected(self) -> None:
        while self._connection is not None:
            await self._connection.lost.wait()
            self._connection.close()
            self._connection = None
            self._unclaimed.clear()
            log.warning("lost MQTT at %s", self._broker)
            while await self._connect():
                await asyncio.sleep(_RECONNECT_WAIT)
            log.info("MQTT is back")

    def _on_message(self, connection: Connection, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        takers = [s for s in self._subscriptions if TOPIC.matches(s.route.address, topic)]
        if self._expected or (not takers and message.qos and self._patience is not None):
            self._unclaimed.append((connection, message))
            return
        if not takers:
            log.debug("no behavior here takes the MQTT topic %r", topic)
            connection.ack(message)
        headers = {RETAINED_HEADER: "1"} if message.retain else {}
        for subscription in tuple(takers):
            delivery = _Received(Packet(bytes(message.payload), topic, headers))
            delivery.connection, delivery.message = connection, message
            delivery.subscription, delivery.unsettled = subscription, takers
            delivery.durable = self._persistent and message.qos > 0
            delivery.attempt = 2 if message.dup else 1
            subscription.deliver(delivery)

    def _be_patient(self) -> None:
        if self._patience is not None:
            self._patience.cancel()
        wait = self._settings.connect_timeout + self._settings.drain_timeout
        self._patience = asyncio.get_running_loop().call_later(wait, self._lose_patience)

    def _lose_patience(self) -> None:
        self._patience = None
        if self._unclaimed:
            log.warning("%d MQTT messages were for topics no longer taken", len(self._unclaimed))
        self._offer_unclaimed()
        while self._dormant and self._connection is not None:
            self._tasks.spawn(self._connection.unsubscribe(self._dormant.pop()))

    def _offer_unclaimed(self) -> None:
        unclaimed, self._unclaimed = self._unclaimed, []
        for connection, message in unclaimed:
            self._on_message(connection, message)
