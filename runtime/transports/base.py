"""The interface of a transport."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeAlias

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.delivery.job import Verdict as Verdict

STATUS_HEADER = "Status"
NO_RESPONDERS = "503"


class Delivery:
    """A received `packet`. Subclass it if your broker takes acks, and override `settle`."""

    __slots__ = ("_holder", "packet")

    durable = False  # unless it is settled, the source brings it again some day
    can_retry = False  # the source, or the sender, acts on RETRY
    attempt = 0  # how many times the source has brought it, this one included; 0 if it cannot say
    abandoned = False  # the source has given up on it, after deliveries that nobody settled
    in_reply_to = ""  # the call that it answers, where only its address says so
    is_first = False  # it is the first that a new consumer of a stream brings
    term: object = None  # stands for an unbroken spell as the only receiver of its route

    def __init__(self, packet: Packet) -> None:
        self.packet = packet

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        """Pass the verdict on. It must not block or raise."""

    async def is_settled(self) -> bool:
        """After an ack: whether the source is known to have it."""
        return True

    def is_current(self) -> bool:
        """False once its `term` is over. If it has an ordering key, no handler starts then."""
        return True

    def set_aside(self) -> None:
        """Called when it will stay unsettled for a while. Later packets should not wait for it."""

    def only_waits(self) -> bool:
        """Ask the runtime whether no stage or handler is at work on it."""
        holder: Any = getattr(self, "_holder", None)
        return bool(holder and holder.only_waits(self))

    def take_back(self) -> None:
        """Have the runtime settle it with RETRY, if it only waits."""
        if holder := getattr(self, "_holder", None):
            holder.give_back(self)

    _holder: Any


Deliver: TypeAlias = Callable[[Delivery], None]
Unsubscribe: TypeAlias = Callable[[], Awaitable[None]]


class Transport(ABC):
    """Carries packets. Two methods are required, and the others have defaults."""

    abilities = Ability.HEADERS  # what it can do, which decides such defaults as retries

    async def start(self) -> None:  # noqa: B027
        """Connect, or raise `Unavailable`. From then on, reconnect and resubscribe unasked."""

    @abstractmethod
    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        """Call `deliver` on the event loop for each packet. Return once that is live."""

    @abstractmethod
    async def send(self, route: Route, packet: Packet) -> None:
        """Send to `packet.address`.

        Raise `Unavailable` while the broker is away, and `InvalidMessage` for a packet that
        can never be sent.
        """

    def submit(self, route: Route, packet: Packet, confirm: bool) -> Awaitable[None]:
        """What the runtime calls: `send`, and with `confirm` also `flush` where that is needed."""
        if confirm and Ability.DURABLE not in self.abilities:
            return self._send_and_flush(route, packet)
        return self.send(route, packet)

    async def _send_and_flush(self, route: Route, packet: Packet) -> None:
        await self.send(route, packet)
        await self.flush()

    async def expect(self, routes: Sequence[Route]) -> None:  # noqa: B027
        """Called at the start with all routes, before any is subscribed to."""

    def check(self, route: Route, packet: Packet) -> None:  # noqa: B027
        """Raise `InvalidMessage` now, if `send` would."""

    async def caught_up(self, route: Route) -> None:  # noqa: B027
        """Return once all that an earlier run left unsettled has been delivered again."""

    async def provision(self, route: Route) -> None:  # noqa: B027
        """Create what the broker needs for a route, where that is anything."""

    async def flush(self) -> None:  # noqa: B027
        """Return once all that was sent has arrived, if `send` alone does not prove that."""

    def inbox(self, token: str) -> Route | None:
        """A route on which this node alone hears replies. Its address ends in a wildcard."""
        return None

    def is_inbox(self, address: str) -> bool:
        """Whether an unsigned header may direct a reply to `address`."""
        return False

    async def healthy(self) -> bool:
        """Whether it can carry a packet right now."""
        return True

    async def close(self) -> None:  # noqa: B027
        """Send what is pending, acks included, and disconnect."""
