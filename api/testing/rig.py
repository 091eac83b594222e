"""What the conformance suite needs to know of a transport, and the tools of its scenarios."""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from enum import Flag, auto
from inspect import isawaitable

from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.transports.base import Delivery, Transport, Unsubscribe, Verdict

_POLL = 0.005


class Feature(Flag):
    """What a transport promises beyond carrying bytes. Combine them with `|`."""

    NONE = 0
    ORDER = auto()  # one sender's packets arrive as sent
    ADDRESSES = auto()  # a subscription hears its own address, from anyone, and no other
    BROADCAST = auto()  # every subscriber gets each packet
    QUEUES = auto()  # subscribers that name one queue share the packets
    WILDCARDS = auto()
    HEADERS = auto()
    INBOX = auto()  # it has addresses for replies
    REFUSALS = auto()  # there are packets that it cannot send: see `Rig.unfit`
    SENDER_WAITS = auto()  # `send` returns with the receiver's verdict
    DURABLE = auto()  # a packet is kept, and brought again, until it is settled
    RECONNECT = auto()  # it has a broker: see `Rig.stop_broker`
    SESSIONS = auto()  # the broker keeps packets for a client that is away: see `Rig.regular`
    RETAINED = auto()  # the broker can keep the last packet for latecomers: see `Rig.retaining`


class Rig(ABC):
    """Your transport and its broker, fresh for each scenario. Only `transport` is required."""

    wildcard = "*"  # as a `name` in `route`, it matches every other name
    patience = 15.0  # how many seconds anything may take

    @abstractmethod
    async def transport(self) -> Transport:
        """A new client, not yet started."""

    def route(self, name: str, queue: str = "") -> Route:
        """The route for a short name."""
        return Route("conformance", f"conformance.{name}", queue)

    def address(self, route: Route, listener: Transport) -> str:
        """Where to send, so that `listener` hears it on `route`."""
        return route.address

    def unfit(self, address: str) -> list[Packet]:
        """Packets that can never be sent, given an address that is fit. For `REFUSALS`."""
        raise NotImplementedError("Feature.REFUSALS needs Rig.unfit")

    async def regular(self) -> Transport:
        """A new client, not yet started, that the broker knows again. For `SESSIONS`."""
        raise NotImplementedError("Feature.SESSIONS needs Rig.regular")

    def retaining(self, route: Route) -> Route:
        """The route on which the broker keeps the last packet sent. For `RETAINED`."""
        raise NotImplementedError("Feature.RETAINED needs Rig.retaining")

    async def stop_broker(self) -> None:
        """Kill the broker. For `RECONNECT`."""
        raise NotImplementedError("Feature.RECONNECT needs Rig.stop_broker")

    async def start_broker(self) -> None:
        """Start the broker again, where it was. For `RECONNECT`."""
        raise NotImplementedError("Feature.RECONNECT needs Rig.start_broker")


class Bench:
    """One scenario's transports, which are closed when it ends."""

    def __init__(self, rig: Rig, stack: AsyncExitStack) -> None:
        self.rig = rig
        self._stack = stack

    async def connect(self, *, regular: bool = False) -> Transport:
        transport = await (self.rig.regular() if regular else self.rig.transport())
        self._stack.push_async_callback(transport.close)
        await transport.start()
        return transport

    async def listen(self, name: str = "a", queue: str = "", on: Transport | None = None) -> "Ear":
        return await self.subscribe(on or await self.connect(), self.rig.route(name, queue))

    async def subscribe(self, transport: Transport, route: Route) -> "Ear":
        ear = Ear(self, transport, route)
        ear.unsubscribe = await transport.subscribe(route, ear.deliver)
        return ear

    async def pair(self) -> tuple["Ear", Transport]:
        """A subscription, and another client to send to it."""
        return await self.listen(), await self.connect()

    async def until(self, condition: Callable[[], bool | Awaitable[bool]], what: str) -> None:
        time = asyncio.get_running_loop().time
        deadline = time() + self.rig.patience
        while not (await met if isawaitable(met := condition()) else met):
            expect(time() < deadline, f"waited {self.rig.patience:g} s for {what}")
            await asyncio.sleep(_POLL)


class Ear:
    """One subscription, and what it has heard."""

    unsubscribe: Unsubscribe

    def __init__(self, bench: Bench, transport: Transport, route: Route) -> None:
        self.transport = transport
        self.route = route
        self.address = bench.rig.address(route, transport)
        self.unread: list[Delivery] = []
        self.verdict: Verdict | None = Verdict.ACK  # None leaves deliveries unsettled
        self._bench = bench
        self._threads = {threading.get_ident()}

    def deliver(self, delivery: Delivery) -> None:
        self._threads.add(threading.get_ident())
        self.unread.append(delivery)
        if self.verdict is not None:
            delivery.settle(self.verdict)

    def packet(self, data: bytes) -> Packet:
        return Packet(data, self.address)

    async def tell(self, sender: Transport, *datas: bytes) -> None:
        for data in datas:
            await sender.send(self.route, self.packet(data))
        await sender.flush()

    async def hears(self, *datas: bytes, in_order: bool = True) -> list[Delivery]:
        """Wait for the next deliveries, which must hold `datas`."""
        count = len(datas)
        await self._bench.until(lambda: len(self.unread) >= count, f"{datas!r:.80}")
        taken, self.unread = self.unread[:count], self.unread[count:]
        heard = tuple(delivery.packet.data for delivery in taken)
        same = heard == datas if in_order else sorted(heard) == sorted(datas)
        expect(same, f"expected {datas!r:.200}, and heard {heard!r:.200}")
        expect(len(self._threads) == 1, "deliver was called off the event loop's thread")
        return taken

    async def hears_no_more(self, sender: Transport) -> None:
        """Silence cannot be waited for, so a last packet must be the next one heard."""
        await self.tell(sender, b"the end")
        await self.hears(b"the end")

    async def leave(self) -> None:
        await self.unsubscribe()
        await self.transport.close()


def expect(holds: bool, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


async def refused(action: Awaitable[object], error: type[Exception], what: str) -> None:
    try:
        await action
    except error:
        return
    raise AssertionError(f"{what} did not raise {error.__name__}")
