"""A node's subscriptions: kept up on the broker, and given the messages that match."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from zlib import crc32

from stagewire.pipeline.errors import ConfigError, Unavailable
from stagewire.pipeline.message import Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Delivery, Verdict
from stagewire.runtime.transports.mqtt.acks import Acks
from stagewire.runtime.transports.mqtt.codes import FAILURE, Cure, reason
from stagewire.runtime.transports.mqtt.connection import Connection
from stagewire.runtime.transports.mqtt.packets import Incoming
from stagewire.runtime.transports.mqtt.session import Session
from stagewire.stages.addresses import TOPIC
from stagewire.stages.mqtt import TopicOptions

log = logging.getLogger("stagewire")

INBOX = "stagewire/inbox/"
NO_TOPIC = f"{INBOX}health"  # To unsubscribe from it is a round trip that needs no right.
_TOPICS = 10_000  # for which we remember who takes them
_RETAINED = 100_000
_UNRECORDED_WAIT = 2.0
_STRIKES = 3  # hang-ups in a row on one SUBSCRIBE, until we take them for a refusal
_AFTER_A_HANG_UP = 60.0  # Asking again interrupts all topics.
_BACKLOG_BEGINS = 1.0  # By then a resumed session has begun to bring what waited.


def filter_of(route: Route) -> str:
    return f"$share/{route.queue}/{route.address}" if route.queue else route.address


@dataclass(eq=False)
class Subscription:
    route: Route
    deliver: Deliver
    live: bool = True
    retained: dict[str, int] = field(default_factory=dict)  # by topic, if it was the last heard

    def __post_init__(self) -> None:
        self.filter = filter_of(self.route)
        self.identifier = crc32(self.filter.encode()) % 0xFFFFFFF + 1  # the same in every run
        self.qos, _, self._skips_retained = TopicOptions.of(self.route)
        self.is_inbox = self.route.address.startswith(INBOX)
        if self.is_inbox:  # A reply needs no session, and must not wait behind unacked messages.
            self.qos = 0

    def takes_retained(self, message: Incoming) -> bool:
        """Each SUBSCRIBE brings it anew: at a reconnect, and where filters overlap."""
        topic = message.packet.address
        if self._skips_retained or self.retained.get(topic) == message.fingerprint:
            return False
        if len(self.retained) < _RETAINED or topic in self.retained:
            self.retained[topic] = message.fingerprint
        return True


class _Received(Delivery):
    """MQTT has no nak. What is not acked comes again with the session's next connection."""

    __slots__ = ("acks", "attempt", "durable", "message")

    acks: Acks
    message: Incoming

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        if verdict is not Verdict.RETRY or not self.durable:
            self.message.unsettled -= 1
            if not self.message.unsettled:
                self.acks.send(self.message)


class Subscriptions:
    def __init__(self, session: Session, tasks: Tasks, settings: Settings) -> None:
        self.all: list[Subscription] = []
        self.refused: dict[str, str] = {}  # filters that the broker no longer takes, and why
        self._strikes: Counter[str] = Counter()
        self._struck_at = 0.0
        self._restored = asyncio.Event()
        self._timeout = settings.connect_timeout
        self._session = session
        self._tasks = tasks
        self._connection: Connection | None = None
        self._acks = Acks()
        self._takers: dict[str, list[Subscription]] = {}
        self._strays: set[str] = set()
        self._expected: list[Route] = []  # still to come, and their topics may overlap with others
        # The session has these, and no behavior does. One may yet come, or we may be stopping,
        # so for a while their messages stay unacked.
        self._dormant = set(session.filters)
        self._unknown_past = session.persistent and not session.recorded
        self._unclaimed: list[Incoming] = []
        self._patience = settings.connect_timeout + settings.drain_timeout
        self._timer: asyncio.TimerHandle | None = None
        self._be_patient(self._patience)

    def begin(self, connection: Connection) -> None:
        self._acks.begin(connection)

    async def restore(self, connection: Connection) -> None:
        """Subscribe on a new connection. One that is refused harms no other."""
        if not connection.session_present and self._session.persistent:
            self._acks.forget()
        self._connection = connection
        for subscription in {s.filter: s for s in self.all}.values():
            await self._renew(connection, subscription)
        self._restored.set()

    async def ask_again(self, connection: Connection) -> None:
        for subscription in {s.filter: s for s in self.all if s.filter in self.refused}.values():
            await self._renew(connection, subscription)

    async def expect(self, routes: Sequence[Route]) -> None:
        self._expected = list(routes)
        wanted = dict.fromkeys(map(filter_of, routes), False)
        self._session.note(wanted)
        for name, came_late in list(self._session.filters.items()):
            if name not in wanted and not came_late:
                await self._drop(name)
        if self._unknown_past:
            self._be_patient(min(self._patience, _UNRECORDED_WAIT))
        self._offer_unclaimed()

    async def add(self, subscription: Subscription) -> None:
        name = subscription.filter
        if subscription.route in self._expected:
            self._expected.remove(subscription.route)
        elif name not in self._session.filters:
            self._session.note({name: not subscription.is_inbox})  # No inbox outlives its run.
        self.all.append(subscription)
        self._takers.clear()
        self._dormant.discard(name)
        asyncio.get_running_loop().call_soon(self._offer_unclaimed)
        if self._connection and (refusal := await self._ask_first(self._connection, subscription)):
            self._take_out(subscription)
            self.refused.pop(name, None)
            self._strikes.pop(name, None)
            raise ConfigError(refusal)

    async def hand_over(self, subscription: Subscription) -> None:
        """Another connection has it from now on. This one brings only what waited here."""
        if self._session.had(subscription.filter):
            await self.add(subscription)
            self._tasks.spawn(self._leave_when_idle(subscription))
        elif subscription.route in self._expected:
            self._expected.remove(subscription.route)
            self._session.forget(subscription.filter)
            self._offer_unclaimed()

    def overlapping(self, name: str) -> list[str]:
        """The other filters that can match a topic that this one matches."""
        others = {s.filter for s in self.all if not s.is_inbox}
        return [] if name in others else [each for each in others if filters_overlap(name, each)]

    async def remove(self, subscription: Subscription) -> None:
        name = subscription.filter
        if subscription.live and [s.filter for s in self.all].count(name) == 1:
            self.refused.pop(name, None)
            if self._session.persistent and subscription.qos:
                # If we are stopping, the session must go on collecting for the next start.
                self._dormant.add(name)
                self._be_patient(self._patience)
            elif self._connection is not None:
                await self._connection.unsubscribe(name)
        self._take_out(subscription)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for subscription in self.all:
            subscription.live = False

    def on_message(self, message: Incoming) -> None:
        if not message.qos or self._acks.is_new(message):
            self._hand_out(message)

    def _hand_out(self, message: Incoming) -> None:
        packet = message.packet
        if (takers := self._takers.get(topic := packet.address)) is None:
            if len(self._takers) >= _TOPICS:
                self._takers.clear()
            takers = self._takers[topic] = [s for s in self.all if filter_matches(s.filter, topic)]
        if self._expected or (not takers and message.qos and self._may_be_claimed(topic)):
            return self._unclaimed.append(message)
        if not takers:
            self._stray(message)
        if message.subscriptions and len(takers) > 1:  # MQTT 5 may send a copy for each filter.
            takers = [s for s in takers if s.identifier in message.subscriptions] or takers
        if message.retained:
            takers = [s for s in takers if s.takes_retained(message)]
        if not takers:
            return self._acks.send(message)
        message.unsettled = len(takers)
        for subscription in takers:
            if subscription.retained and not message.retained:
                subscription.retained.pop(topic, None)
            delivery = _Received(packet)
            delivery.acks, delivery.message = self._acks, message
            delivery.durable = self._session.persistent and message.qos > 0
            delivery.attempt = 2 if message.dup else 1
            subscription.deliver(delivery)
        return None

    def _may_be_claimed(self, topic: str) -> bool:
        return self._unknown_past or any(filter_matches(name, topic) for name in self._dormant)

    def _stray(self, message: Incoming) -> None:
        """It may come of a subscription that is not on our record. We try its topic as that."""
        topic = message.packet.address
        if message.qos and self._session.persistent and topic not in self._strays:
            if not self._strays:
                log.warning("MQTT messages on %r are dropped: no behavior takes it now", topic)
            if len(self._strays) < _TOPICS:
                self._strays.add(topic)
                self._tasks.spawn(self._drop(topic))

    async def _ask_first(self, connection: Connection, subscription: Subscription) -> str:
        """If the broker hangs up, the next connections show whether this was the cause."""
        was_up = not connection.lost.is_set() or connection.explained
        with suppress(Unavailable):
            return await self._ask(connection, subscription)
        if was_up:
            self._restored.clear()
            with suppress(TimeoutError):  # It is an outage, and it goes live when that is over.
                await asyncio.wait_for(self._restored.wait(), self._timeout)
        return self.refused.get(subscription.filter, "")

    async def _ask(self, connection: Connection, subscription: Subscription) -> str:
        """Returns why the broker refused, if it did."""
        name, was_up = subscription.filter, not connection.lost.is_set()
        if (
            self._strikes[name] >= _STRIKES
            and time.monotonic() < self._struck_at + _AFTER_A_HANG_UP
        ):
            return f"the MQTT broker closes the connection on a subscription to {name}"
        qos = max(s.qos for s in (subscription, *self.all) if s.filter == name)
        try:
            code = await connection.subscribe(name, qos, subscription.identifier)
        except Unavailable:
            if was_up and connection.hung_up and reason(connection.last_word).cure is not Cure.WAIT:
                self._strikes[name] += 1
                self._struck_at, connection.explained = time.monotonic(), True
            raise
        self._strikes.pop(name, None)
        if code < qos:
            log.warning("the MQTT broker grants %s only QoS %d, and not %d", name, code, qos)
        if code < FAILURE:
            return ""
        why = reason(code).text
        if code == FAILURE and " " in name:
            why = "the login may lack the right, and nats-server takes no space in a topic"
        elif code == FAILURE:
            why = (
                "the login may lack the right, or this may be over a limit (on nats-server, a "
                f"client's subscriptions times max_ack_pending; we have {len(self.all)})"
            )
        return f"the MQTT broker refused a subscription to {name}: {why}"

    async def _renew(self, connection: Connection, subscription: Subscription) -> None:
        name = subscription.filter
        if not (subscription.live and (refusal := await self._ask(connection, subscription))):
            self.refused.pop(name, None)
        elif name not in self.refused:
            self.refused[name] = refusal
            log.error("%s. The other topics go on, and we keep asking", refusal)

    async def _leave_when_idle(self, subscription: Subscription) -> None:
        await asyncio.sleep(_BACKLOG_BEGINS)
        while not await self._is_idle():
            await asyncio.sleep(_BACKLOG_BEGINS / 10)
        self._take_out(subscription)
        await self._drop(subscription.filter)

    async def _is_idle(self) -> bool:
        """Whether the broker has all our acks, and has sent nothing more upon them."""
        if self._acks.are_owed or self._connection is None:
            return False
        return await self._connection.unsubscribe(NO_TOPIC) and not self._acks.are_owed

    def _take_out(self, subscription: Subscription) -> None:
        subscription.live = False
        self.all = [each for each in self.all if each is not subscription]
        self._takers.clear()

    async def _drop(self, name: str) -> None:
        if self._has(name):
            return
        self._dormant.discard(name)
        done = self._connection is not None and await self._connection.unsubscribe(name)
        if done and not self._has(name):
            self._session.forget(name)

    def _has(self, name: str) -> bool:
        return any(s.filter == name for s in self.all)

    def _be_patient(self, seconds: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(seconds, self._lose_patience)

    def _lose_patience(self) -> None:
        self._unknown_past = False
        while self._dormant:
            self._tasks.spawn(self._drop(self._dormant.pop()))
        self._offer_unclaimed()

    def _offer_unclaimed(self) -> None:
        unclaimed, self._unclaimed = self._unclaimed, []
        for message in unclaimed:
            self._hand_out(message)


def filter_matches(name: str, topic: str) -> bool:
    pattern = _pattern(name)
    hidden = topic.startswith("$") and pattern.startswith(("+", "#"))
    return not hidden and TOPIC.matches(pattern, topic)


def filters_overlap(one: str, other: str) -> bool:
    ours, theirs = _pattern(one).split("/"), _pattern(other).split("/")
    if ours[0].startswith("$") != theirs[0].startswith("$"):
        return False
    for a, b in zip_longest(ours, theirs):
        if "#" in (a, b):
            return True
        if None in (a, b) or (a != b and "+" not in (a, b)):
            return False
    return True


def _pattern(name: str) -> str:
    return name.split("/", 2)[-1] if name.startswith("$share/") else name
