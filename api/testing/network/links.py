"""The cable that can be cut, the mesh, and the stand-in for a transport of the user's own."""

import asyncio
from collections.abc import Callable
from functools import partial

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import Unavailable, Unreachable
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.mesh.base import Answer
from stagewire.testing.network.faults import Courier


class Cable:
    """One running node's way to the brokers. A crash cuts it for good."""

    def __init__(self, name: str, *, up: bool = True) -> None:
        self.name = name
        self.up = up
        # An app that starts while it is cut off can set up its routes, but no message passes.
        self._is_starting = True
        self._plugged: list[Callable[[], None]] = []
        self._mended = asyncio.Event()

    def started(self) -> None:
        self._is_starting = False
        self.set(up=self.up)

    def set(self, *, up: bool) -> None:
        self.up = up
        (self._mended.set if up else self._mended.clear)()
        for hang_up in [] if up else list(self._plugged):
            hang_up()

    def plug(self, hang_up: Callable[[], None]) -> Callable[[], None]:
        """Have a connection ended when the cable is cut. Returns how to undo that."""
        self._plugged.append(hang_up)
        return lambda: self._plugged.remove(hang_up) if hang_up in self._plugged else None

    async def connects(self) -> None:
        while not (self.up or self._is_starting):
            await self._mended.wait()

    def check(self) -> None:
        if not self.up:
            raise Unavailable("the test network has cut this node off")


class Link(Transport):
    """One node's connection to a broker that keeps nothing."""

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
        return Packet(packet.data, packet.address)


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
