"""MQTT 3.1.1 and 5. With a `data_dir`, the broker keeps our messages while we are away."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import msgspec

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError, StagewireError, Unavailable, describe
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.mqtt.codes import TAKEN_OVER, Cure, reason
from stagewire.runtime.transports.mqtt.connection import Connection, Refused
from stagewire.runtime.transports.mqtt.options import PORTS, read_options
from stagewire.runtime.transports.mqtt.packets import Incoming, Outgoing, topic_of, write_publish
from stagewire.runtime.transports.mqtt.sender import Sender
from stagewire.runtime.transports.mqtt.session import Session
from stagewire.runtime.transports.mqtt.subscriptions import INBOX, Subscription, Subscriptions
from stagewire.runtime.transports.urls import parse_broker
from stagewire.stages.addresses import TOPIC
from stagewire.stages.mqtt import MQTTStage, TopicOptions

log = logging.getLogger("stagewire")

_RECONNECT_WAIT = 0.25
_LONGEST_WAIT = 5.0
_ASK_AGAIN = 2.0
_SETTLED = 30.0  # A connection that lasts so long is in no fight over its client ID.


class MQTTTransport(Transport):
    abilities = MQTTStage.abilities | Ability.SHARES_WORK

    def __init__(self, settings: Settings, url: str, node_id: str) -> None:
        self._options = read_options(settings.mqtt_options)
        self._five = self._options.version == 5
        if self._five:
            self.abilities |= Ability.HEADERS
        if settings.worker is not None:
            # Only a `queue` may share: not all brokers can, and it would hide retained messages.
            self.abilities &= ~Ability.SHARES_WORK
        self._settings = settings
        self._broker = parse_broker(url, PORTS)
        self._node_id = node_id
        self._connection: Connection | None = None
        self._session: Session | None = None
        self._sender = Sender(str(self._broker))
        self._tasks = Tasks()
        self._shares: bool | None = None
        self._thrown_off = 0  # times in a row

    async def start(self) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        self._session = session = Session(settings, self._options.client_id, self._node_id)
        patience = settings.connect_timeout + settings.drain_timeout
        self._subscriptions = Subscriptions(session, self._tasks, patience)
        deadline = loop.time() + settings.connect_timeout
        while isinstance(made := await self._connect(session), Exception):
            if isinstance(made, Refused | ValueError) or loop.time() > deadline:
                raise Unavailable(f"cannot connect to MQTT at {self._broker}: {describe(made)}")
            await asyncio.sleep(0.1)
        self._sender.resume(made)
        self._tasks.spawn(self._stay_connected(session, made))

    async def expect(self, routes: Sequence[Route]) -> None:
        await self._subscriptions.expect(routes)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        if route.address.startswith("$share/") or "/" in route.queue:
            raise ConfigError(f"{route.address}: to share a topic, give queue= a name with no /")
        if route.queue and not await self._can_share():
            raise ConfigError(
                f"{route.address}: queue= needs shared subscriptions ($share), "
                f"and the MQTT broker at {self._broker} has none"
            )
        await self._subscriptions.add(subscription := Subscription(route, deliver))
        return partial(self._subscriptions.remove, subscription)

    async def send(self, route: Route, packet: Packet) -> None:
        await self._sender.send(self._outgoing(route, packet))

    def check(self, route: Route, packet: Packet) -> None:
        self._outgoing(route, packet)

    def inbox(self, token: str) -> Route:
        return Route("mqtt", f"{INBOX}{token}/+")

    def is_inbox(self, address: str) -> bool:
        return address.startswith(INBOX) and "#" not in address

    async def healthy(self) -> bool:
        return await self._round_trip(f"{INBOX}health", 2) and not self._subscriptions.refused

    async def close(self) -> None:
        if self._session is None:
            return
        self._subscriptions.close()
        await self._tasks.cancel()
        inboxes = [s.filter for s in self._subscriptions.all if s.is_inbox]
        try:
            for topic in inboxes or [f"{INBOX}health"]:  # Its answer also shows our acks arrived.
                await self._round_trip(topic, 1)
        finally:
            if self._connection is not None:
                self._connection.close()
            self._sender.give_up()
            self._session.close()

    def _outgoing(self, route: Route, packet: Packet) -> Outgoing:
        TOPIC.check(topic_of(packet.address))
        qos, retain, _ = TopicOptions.of(route)
        message = write_publish(packet, qos, retain, self._five)
        self._sender.check(message, retain)
        return message

    async def _round_trip(self, unwanted_topic: str, timeout: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return bool(self._connection and await self._connection.unsubscribe(unwanted_topic))
        return False

    async def _can_share(self) -> bool:
        if self._five and self._connection is not None:
            return bool(self._connection.limit("SharedSubscriptionAvailable", 1))
        if self._shares is None:
            self._shares = not await self._takes_share_for_a_topic()
        return self._shares

    async def _takes_share_for_a_topic(self) -> bool:
        """nats-server does. Others may hang up on the test, so it has a connection of its own."""
        heard: list[Incoming] = []
        name, timeout = f"sw{secrets.token_hex(10)}", self._settings.connect_timeout
        topic = f"$share/{name}/{INBOX}{name}"
        options = msgspec.structs.replace(self._options, will=None)
        connection = Connection(self._broker, options, name, False, heard.append)
        try:
            with suppress(OSError, ValueError, StagewireError):
                async with asyncio.timeout(timeout):
                    await connection.open(timeout)
                    await connection.subscribe(topic, 0)
                    connection.publish(write_publish(Packet(b"?", topic), 0, False, False), _ignore)
                    await connection.unsubscribe(f"{INBOX}health")
        finally:
            connection.close()
        return bool(heard)

    def _new_connection(
        self, client_id: str, persistent: bool, on_message: Callable[[Incoming], None]
    ) -> Connection:
        return Connection(self._broker, self._options, client_id, persistent, on_message)

    async def _connect(self, session: Session) -> Connection | Exception:
        subscriptions, last = self._subscriptions, self._connection
        connection = self._new_connection(
            session.client_id, session.persistent, subscriptions.on_message
        )
        subscriptions.begin(connection)
        try:
            await connection.open(self._settings.connect_timeout)
            for number in last.unreleased if last and connection.session_present else ():
                connection.release(number)  # Else they would take up room for good.
            await subscriptions.restore(connection)  # First, or we would miss our own emits.
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError | ValueError | StagewireError):
                return error
            raise
        self._connection = connection
        return connection

    async def _stay_connected(self, session: Session, connection: Connection) -> None:
        while True:
            began = time.monotonic()
            await self._until_lost(connection)
            if time.monotonic() - began > _SETTLED:
                self._thrown_off = 0
            connection = await self._reconnect(session, connection)

    async def _until_lost(self, connection: Connection) -> None:
        while not connection.lost.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(connection.lost.wait(), _ASK_AGAIN)
            with suppress(Unavailable):
                await self._subscriptions.ask_again(connection)
        connection.close()

    async def _reconnect(self, session: Session, lost: Connection) -> Connection:
        word, sender = reason(lost.last_word), self._sender
        if lost.last_word == TAKEN_OVER:
            self._report_rival(session, "it says that")
        elif not sender.in_doubt:
            said = f": {word.text}" if lost.last_word else ""
            log.warning("lost MQTT at %s%s", self._broker, said)
        unexplained = lost.hung_up and word.cure is not Cure.WAIT
        if not unexplained:
            sender.give_up()
        if self._thrown_off > 2 and not sender.in_doubt:  # A rival that hurries back too.
            sender.give_up()
            await asyncio.sleep(min(_LONGEST_WAIT, _RECONNECT_WAIT * (self._thrown_off - 2)))
        failure = ""
        while isinstance(made := await self._connect(session), Exception):
            sender.give_up()
            if isinstance(made, Refused) and failure != str(made):
                log.error("MQTT at %s refuses to take us back: %s", self._broker, made)
            failure, unexplained = describe(made), False
            await asyncio.sleep(_RECONNECT_WAIT)
        if not sender.resume(made) and unexplained and not lost.last_word:
            self._tasks.spawn(self._blame_a_rival(session, made))
        log.info("MQTT is back")
        return made

    async def _blame_a_rival(self, session: Session, connection: Connection) -> None:
        """Most brokers give no reason. This one stayed up, so see if a message explains it."""
        while self._sender.in_doubt:
            if connection.lost.is_set():
                return
            await asyncio.sleep(0.01)
        if connection is self._connection:
            self._report_rival(session, "it was back at once, so unless it restarted,")

    def _report_rival(self, session: Session, why: str) -> None:
        self._thrown_off += 1
        text = "MQTT at %s threw off client_id %r: %s another client has taken over that ID"
        log.warning(text, self._broker, session.client_id, why)


def _ignore(code: int) -> None:
    pass
