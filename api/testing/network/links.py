"""The transports of the test network: the in-memory ones, with a cable that can be cut."""

from collections.abc import Callable
from functools import partial

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import Unavailable, Unreachable
from stagewire.pipeline.message import RETAINED_HEADER, Packet, Route
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.mesh.base import Answer
from stagewire.runtime.transports.registry import BUILT_IN_ABILITIES
from stagewire.stages.addresses import TOPIC
from stagewire.stages.mqtt import TopicOptions
from stagewire.testing.network.faults import Courier


class Cable:
    """One running node's connection to the brokers. A crash cuts it for good."""

    def __init__(self) -> None:
        self.up = True
        self.on_change: list[Callable[[], None]] = []

    def set(self, *, up: bool) -> None:
        if up != self.up:
            self.up = up
            for callback in list(self.on_change):
                callback()

    def check(self) -> None:
        if not self.up:
            raise Unavailable("the test network has cut this node off")


def built_in_abilities(name: str, settings: Settings) -> Ability:
    """What our own transport of that name would declare with these settings."""
    has_headers = name == "mqtt" and settings.mqtt_options.get("version") == 5
    abilities = BUILT_IN_ABILITIES.get(name, Ability.NONE)
    return abilities | Ability.HEADERS if has_headers else abilities


class Broker(MemoryTransport):
    """It keeps nothing for an absent receiver but MQTT's retained messages."""

    def __init__(self) -> None:
        super().__init__()
        self._retained: dict[str, Packet] = {}

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        unsubscribe = await super().subscribe(route, deliver)
        if not (route.queue or TopicOptions.of(route).skip_retained):
            for topic, packet in self._retained.items():
                if TOPIC.matches(route.address, topic):
                    headers = packet.headers | {RETAINED_HEADER: "1"}
                    deliver(Delivery(Packet(packet.data, topic, headers, packet.reply_to)))
        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        if TopicOptions.of(route).retain:
            self._retained[packet.address] = packet
            if not packet.data:
                del self._retained[packet.address]
        await super().send(route, packet)


class Link(Transport):
    """One node's connection to a broker."""

    def __init__(
        self, broker: MemoryTransport, cable: Cable, courier: Courier, *, headers: bool
    ) -> None:
        self.abilities = broker.abilities & ~(Ability.NONE if headers else Ability.HEADERS)
        self._broker = broker
        self._cable = cable
        self._courier = courier
        self._subscriptions: dict[object, Unsubscribe] = {}

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        courier, key = self._courier, object()

        def arrive(packet: Packet) -> None:
            if self._cable.up and key in self._subscriptions:
                deliver(Delivery(self._as_carried(packet)))

        def set_out(delivery: Delivery) -> None:
            if self._cable.up and not courier.loses():
                for _ in range(1 + courier.copies()):
                    courier.carry(self, partial(arrive, delivery.packet))

        async def unsubscribe() -> None:
            if key in self._subscriptions:
                await self._subscriptions.pop(key)()

        self._subscriptions[key] = await self._broker.subscribe(route, set_out)
        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        self._cable.check()
        await self._broker.send(route, self._as_carried(packet))

    def inbox(self, token: str) -> Route:
        return self._broker.inbox(token)

    def is_inbox(self, address: str) -> bool:
        return self._broker.is_inbox(address)

    async def healthy(self) -> bool:
        return self._cable.up

    async def close(self) -> None:
        while self._subscriptions:
            await self._subscriptions.popitem()[1]()

    def _as_carried(self, packet: Packet) -> Packet:
        if Ability.HEADERS in self.abilities:
            return Packet(packet.data, packet.address, dict(packet.headers), packet.reply_to)
        flag = {RETAINED_HEADER: "1"} if RETAINED_HEADER in packet.headers else {}
        return Packet(packet.data, packet.address, flag)


class FaultyMesh(MemoryTransport):
    """A mesh that can lose a request, or the answer to one that was carried out."""

    def __init__(self, courier: Courier, joined: Callable[[str, str], bool]) -> None:
        super().__init__()
        self._courier = courier
        self._joined = joined

    async def carry(self, from_id: str, to_id: str, path: str, body: bytes) -> Answer:
        await self._cross(from_id, to_id)
        if self._courier.copies():
            await super().carry(from_id, to_id, path, body)
        answer = await super().carry(from_id, to_id, path, body)
        await self._cross(to_id, from_id)
        return answer

    async def _cross(self, from_id: str, to_id: str) -> None:
        await self._courier.travel((from_id, to_id))
        if not self._joined(from_id, to_id) or self._courier.loses():
            raise Unreachable("the test network lost a mesh request, or its answer")
