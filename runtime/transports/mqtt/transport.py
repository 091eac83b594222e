"""MQTT 3.1.1 and 5. With a `data_dir`, the broker keeps our messages while we are away."""

import asyncio
import dataclasses
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError, StagewireError, Unavailable, describe
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.backoff import Backoff
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.mqtt import probes
from stagewire.runtime.transports.mqtt.codes import TAKEN_OVER, Cure, reason
from stagewire.runtime.transports.mqtt.connection import QOS_2_IDS, Connection, Refused
from stagewire.runtime.transports.mqtt.options import PORTS, read_options
from stagewire.runtime.transports.mqtt.packets import Incoming, Outgoing, topic_of, write_publish
from stagewire.runtime.transports.mqtt.sender import Sender
from stagewire.runtime.transports.mqtt.session import Session
from stagewire.runtime.transports.mqtt.sides import Sides
from stagewire.runtime.transports.mqtt.subscriptions import (
    INBOX,
    NO_TOPIC,
    Subscription,
    Subscriptions,
    filter_of,
)
from stagewire.runtime.transports.urls import parse_broker
from stagewire.stages.addresses import TOPIC
from stagewire.stages.mqtt import MQTTStage, TopicOptions

log = logging.getLogger("stagewire")

_ASK_AGAIN = 2.0
_SETTLED = 10.0  # A connection that lasts so long is in no fight over its client ID.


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
        self._url, self._broker = url, parse_broker(url, PORTS)
        self._node_id = node_id
        self._connection: Connection | None = None
        self._session: Session | None = None
        self._sender = Sender(str(self._broker), self._before_qos_2)
        self._backoff = Backoff(settings.random, brief=_SETTLED)
        self._tasks = Tasks()
        self._subscribing = asyncio.Lock()
        self._shares: bool | None = None
        self._copies: bool | None = None  # whether the broker sends a copy for each filter

    async def start(self) -> None:
        settings, loop = self._settings, asyncio.get_running_loop()
        self._session = session = Session(settings, self._options.client_id, self._node_id)
        self._subscriptions = Subscriptions(session, self._tasks, settings)
        self._sides = Sides(session, partial(self._connect_side, session))
        deadline = loop.time() + settings.connect_timeout
        while isinstance(made := await self._connect(session), Exception):
            if isinstance(made, Refused | ValueError) or loop.time() > deadline:
                raise Unavailable(f"cannot connect to MQTT at {self._broker}: {describe(made)}")
            await asyncio.sleep(0.1)
        session.resumed = made.session_present
        self._sender.resume(made)
        self._tasks.spawn(self._stay_connected(session, made))

    async def expect(self, routes: Sequence[Route]) -> None:
        assert self._session is not None
        await self._sides.expect(routes)
        here = [r for r in routes if not self._sides.has(r) or self._session.had(filter_of(r))]
        await self._subscriptions.expect(here)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        if route.address.startswith("$share/") or "/" in route.queue:
            raise ConfigError(f"{route.address}: to share a topic, give queue= a name with no /")
        subscription = Subscription(route, deliver)
        leave = partial(self._subscriptions.remove, subscription)
        async with self._subscribing:
            if route.queue and not await self._can_share():
                raise ConfigError(
                    f"{route.address}: queue= needs shared subscriptions ($share), "
                    f"and the MQTT broker at {self._broker} has none"
                )
            if not (self._sides.has(route) or await self._is_in_doubt_here(subscription)):
                await self._subscriptions.add(subscription)
                return leave
            leave_side = await self._sides.subscribe(route, deliver)
            await self._subscriptions.hand_over(subscription)

        async def unsubscribe() -> None:
            await leave_side()
            if subscription in self._subscriptions.all:
                await leave()

        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        await self._sender.send(self._outgoing(route, packet))

    def check(self, route: Route, packet: Packet) -> None:
        self._outgoing(route, packet)

    def inbox(self, token: str) -> Route:
        return Route("mqtt", f"{INBOX}{token}/+")

    def is_inbox(self, address: str) -> bool:
        return address.startswith(INBOX) and "#" not in address

    async def healthy(self) -> bool:
        if not await self._round_trip(NO_TOPIC, 2):
            return False
        is_refused = self._subscriptions.refused or self._sender.is_ignored
        return not is_refused and await self._sides.healthy()

    async def close(self) -> None:
        if self._session is None:
            return
        self._subscriptions.close()
        await self._tasks.cancel()
        inboxes = [s.filter for s in self._subscriptions.all if s.is_inbox]
        try:
            await self._sides.close()
            for topic in inboxes or [NO_TOPIC]:  # Its answer also shows our acks arrived.
                await self._round_trip(topic, 1)
        finally:
            if self._connection is not None:
                self._connection.close()
            self._sender.give_up()
            self._session.close()

    def _outgoing(self, route: Route, packet: Packet) -> Outgoing:
        TOPIC.check(topic_of(packet.address))
        qos, retain, _ = TopicOptions.of(route)
        if not qos and " " in packet.address and not self._sender.takes_spaces:
            qos = 1  # If the broker hangs up on it, we must learn which message that was.
        message = write_publish(packet, qos, retain, self._five)
        self._sender.check(message, retain)
        return message

    async def _round_trip(self, unwanted_topic: str, timeout: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                return bool(self._connection and await self._connection.unsubscribe(unwanted_topic))
        return False

    async def _can_share(self) -> bool:
        assert self._connection is not None
        if self._shares is None:
            self._shares = await probes.can_share(self._connection)
        return self._shares

    async def _is_in_doubt_here(self, subscription: Subscription) -> bool:
        """Whether we could not tell its messages from those of a filter that we have."""
        assert self._connection is not None
        if self._connection.names_filters or subscription.is_inbox:
            return False
        if not (others := self._subscriptions.overlapping(subscription.filter)):
            return False
        if any(name.startswith("$share/") for name in (subscription.filter, *others)):
            return True
        if self._copies is None:
            self._copies = await probes.sends_a_copy_for_each_filter(self._connection)
        return self._copies

    async def _connect_side(self, session: Session, number: int) -> tuple[Transport, Session]:
        own = {"client_id": f"{session.client_id}-side{number}", "will": None}
        settings = dataclasses.replace(
            self._settings,
            mqtt_options={**self._settings.mqtt_options, **own},
            data_dir=self._settings.data_dir if session.persistent else None,
            shared=None,
            worker=None,
        )
        side, ours = MQTTTransport(settings, self._url, self._node_id), self._connection
        side._shares = self._shares
        assert ours is not None
        was_up = not ours.lost.is_set()
        try:
            await side.start()
            if was_up and not await ours.unsubscribe(NO_TOPIC):
                ours.explained = True
                raise ConfigError(
                    f"topics that overlap need a second connection to MQTT at {self._broker}, "
                    'which allows one for each login: use mqtt_options={"version": 5}'
                )
        except BaseException:
            await side.close()
            raise
        assert side._session is not None
        return side, side._session

    def _new_connection(
        self, client_id: str, persistent: bool, on_message: Callable[[Incoming], None]
    ) -> Connection:
        return Connection(self._broker, self._options, client_id, persistent, on_message)

    async def _connect(self, session: Session) -> Connection | Exception:
        subscriptions = self._subscriptions
        connection = self._new_connection(
            session.client_id, session.persistent, subscriptions.on_message
        )
        subscriptions.begin(connection)
        try:
            await connection.open(self._settings.connect_timeout)
            self._take_up(session, connection)
            await subscriptions.restore(connection)  # First, or we would miss our own emits.
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError | ValueError | StagewireError):
                return error
            raise
        self._connection = connection
        self._backoff.connected()
        return connection

    def _take_up(self, session: Session, connection: Connection) -> None:
        """Deal with what the broker has kept of the session, or has lost."""
        if connection.session_present:
            if session.notes.unreleased == QOS_2_IDS:  # Else they would take up room for good.
                connection.release_up_to(QOS_2_IDS)
                session.amend(unreleased=0)
            return
        session.amend(unreleased=0)
        if any(not name.startswith(INBOX) for name in session.filters):
            text = "MQTT at %s no longer has the session of %r, so what waited there is lost"
            log.warning(text, self._broker, session.client_id)

    def _before_qos_2(self, connection: Connection) -> None:
        session = self._session
        assert session is not None
        if connection.session_present:
            connection.release_up_to(max(session.notes.unreleased, QOS_2_IDS))
        session.amend(unreleased=QOS_2_IDS)

    async def _stay_connected(self, session: Session, connection: Connection) -> None:
        while True:
            await self._until_lost(connection)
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
        if not sender.in_doubt:  # The search for a guilty message has an end, and others wait.
            await self._backoff.after_a_loss()
        failure = ""
        while isinstance(made := await self._connect(session), Exception):
            sender.give_up()
            if isinstance(made, Refused) and failure != str(made):
                log.error("MQTT at %s refuses to take us back: %s", self._broker, made)
            failure, unexplained = describe(made), False
            await self._backoff.after_a_failure()
        if sender.resume(made) or lost.explained:
            self._backoff.forgive()
        elif unexplained and not lost.last_word:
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
        text = "MQTT at %s threw off client_id %r: %s another client has taken over that ID"
        log.warning(text, self._broker, session.client_id, why)
