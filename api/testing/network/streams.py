"""JetStream in memory: it keeps each packet, and brings it again until it is settled."""

import asyncio
from bisect import insort
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import AlreadySent
from stagewire.pipeline.message import ID_HEADER, Packet, Route
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe, Verdict
from stagewire.stages.addresses import SUBJECT
from stagewire.stages.jetstream import JetStreamStage
from stagewire.stages.partitions import unpartitioned
from stagewire.testing.network.faults import Courier
from stagewire.testing.network.links import Cable

_DUPLICATE_WINDOW = 120.0
_ACK_WAIT = 1.0  # short, so that settling need not wait long for what was lost


class Streams:
    """All streams as one. Like the server, it refuses an ID that it has lately seen."""

    def __init__(self, courier: Courier, clock: Clock) -> None:
        self.courier = courier
        self.clock = clock
        self._packets: list[Packet] = []
        self._seen: dict[tuple[str, str], float] = {}
        self._consumers: dict[tuple[str, str], _Consumer] = {}

    def publish(self, route: Route, packet: Packet) -> None:
        if message_id := packet.headers.get(ID_HEADER):
            key, now = (route.options.stream or route.address, message_id), self.clock.monotonic()
            if self._seen.get(key, 0) > now:
                raise AlreadySent("the stream has a message with this ID")
            self._seen[key] = now + _DUPLICATE_WINDOW
        sequence = f"stream:{len(self._packets) + 1}:{self.clock.now_ns()}"
        self._packets.append(Packet(packet.data, packet.address, packet.headers, "", sequence))
        for consumer in self._consumers.values():
            consumer.offer(self._packets[-1])

    def consumer(self, route: Route) -> "_Consumer":
        key = (route.address, route.options.durable)
        if key not in self._consumers:
            self._consumers[key] = _Consumer(self, route)
            for packet in self._packets:
                self._consumers[key].offer(packet)
        return self._consumers[key]


@dataclass(eq=False)
class _Member:
    """A subscription to a consumer, and what it holds unsettled."""

    cable: Cable
    deliver: Deliver
    held: list["_Held"] = field(default_factory=list)


class _Held(Delivery):
    durable = can_retry = waited = True

    def __init__(self, consumer: "_Consumer", member: _Member, packet: Packet, attempt: int):
        super().__init__(packet)
        self.attempt = attempt
        self._consumer = consumer
        self._member = member
        self.exclusive = bool(consumer.route.options.partitions)
        if most := consumer.route.options.max_deliver:
            self.abandoned = attempt > most
        self.counts_attempts = not most or attempt < most
        self.final = not self.counts_attempts

    def is_current(self) -> bool:
        return self in self._member.held

    def precedes(self, packet: Packet) -> bool:
        return packet.sequence.startswith("stream:") and _rank((self.packet, 0)) < _rank(
            (packet, 0)
        )

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        if self not in self._member.held:
            return
        self._member.held.remove(self)
        streams, again = self._consumer.streams, partial(self._consumer.bring_again, self)
        if verdict is Verdict.RETRY:
            streams.clock.call_later(delay, again)
        elif streams.courier.copies():  # The ack is lost.
            streams.courier.carry(self._consumer, again, after=_ACK_WAIT)


class _Consumer:
    def __init__(self, streams: Streams, route: Route) -> None:
        self.streams = streams
        self.route = route
        self.members: deque[_Member] = deque()
        self.caught_up = asyncio.Event()
        self.caught_up.set()
        self._due: deque[tuple[Packet, int]] = deque()
        self._coming_again: set[str] = set()
        self._owner: _Member | None = None  # of all partitions

    def offer(self, packet: Packet, attempt: int = 1, *, hand_out: bool = True) -> None:
        if SUBJECT.matches(self.route.address, packet.address):
            if attempt == 1:
                self._due.append((packet, attempt))
            else:  # Like the server, it brings these first.
                insort(self._due, (packet, attempt), key=_rank)
                self._coming_again.add(packet.sequence)
                self.caught_up.clear()
            if hand_out:
                self.hand_out()

    def bring_again(self, held: _Held) -> None:
        self.offer(held.packet, held.attempt + 1)

    def take_back(self, member: _Member) -> None:
        held, member.held = member.held, []
        for each in held:
            self.offer(each.packet, each.attempt + 1, hand_out=False)
        self.hand_out()

    def hand_out(self) -> None:
        if self.route.options.partitions:
            return self._hand_to_owner()
        courier = self.streams.courier
        while self._due and (member := next((m for m in self.members if m.cable.up), None)):
            self.members.rotate(-1)
            held = _Held(self, member, *self._due.popleft())
            if courier.loses():
                courier.carry(self, partial(self.bring_again, held), after=_ACK_WAIT)
            else:
                courier.carry(member, partial(self._arrive, member, held))
        return None

    def _hand_to_owner(self) -> None:
        """Nothing is lost or reordered on the way, as a real owner would notice and repair it."""
        owner = self._owner
        if owner is None or not (owner.held or (owner.cable.up and owner in self.members)):
            owner = self._owner = next((m for m in self.members if m.cable.up), None)
        while self._due and owner is not None and owner.cable.up and owner in self.members:
            self._arrive(owner, _Held(self, owner, *self._due.popleft()))

    def _arrive(self, member: _Member, held: _Held) -> None:
        if member.cable.up and member in self.members:
            member.held.append(held)
            member.deliver(held)
            self._coming_again.discard(held.packet.sequence)
            if not self._coming_again:
                self.caught_up.set()
        else:
            self.bring_again(held)


def _rank(due: tuple[Packet, int]) -> int:
    return int(due[0].sequence.split(":")[1])


class StreamLink(Transport):
    """One node's connection to the streams."""

    abilities = JetStreamStage.abilities

    def __init__(self, streams: Streams, cable: Cable) -> None:
        self._streams = streams
        self._cable = cable
        self._memberships: list[tuple[_Consumer, _Member]] = []
        cable.on_change.append(self._reconnect)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        consumer, member = self._streams.consumer(route), _Member(self._cable, deliver)
        self._memberships.append((consumer, member))
        consumer.members.append(member)
        consumer.hand_out()

        async def unsubscribe() -> None:
            if member in consumer.members:
                consumer.members.remove(member)

        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        self._cable.check()
        self._streams.publish(route, unpartitioned(route, packet))

    async def answers_for(self, route: Route, packets: Sequence[Packet]) -> list[bool]:
        return [bool(packet.sequence) for packet in packets]

    async def caught_up(self, route: Route) -> None:
        await self._streams.consumer(route).caught_up.wait()

    async def healthy(self) -> bool:
        return self._cable.up

    async def close(self) -> None:
        while self._memberships:
            consumer, member = self._memberships.pop()
            if member in consumer.members:
                consumer.members.remove(member)
            consumer.take_back(member)

    def _reconnect(self) -> None:
        for consumer, member in self._memberships:
            consumer.take_back(member)
