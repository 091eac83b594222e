"""The interface of a transport."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from enum import Enum
from typing import TypeAlias

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.message import Packet, Route

STATUS_HEADER = "Status"
NO_RESPONDERS = "503"


class Verdict(Enum):
    """What the runtime tells the source of a packet, once."""

    ACK = "ack"  # handled, dropped on purpose, or kept by us for a retry
    DEAD = "dead"  # kept by us as a dead letter
    REJECT = "reject"  # failed, and given up
    RETRY = "retry"  # not taken: bring it again after the delay


class Delivery:
    """A received `packet`. Subclass it if your broker takes acks, and override `settle`."""

    __slots__ = ("packet",)

    durable = False  # unless it is settled, the source brings it again some day
    can_retry = False  # the source, or the sender, acts on RETRY
    counts_attempts = False  # the source brings it again on time, and `attempt` counts
    final = False  # it is the last time that the source brings it
    waited = False  # it lay in a queue, so its age says nothing
    abandoned = False  # the source has given up on it, after deliveries that nobody settled
    exclusive = False  # another host may take over its source, so it must not wait in our ledger
    attempt = 1  # how many times the source has brought it, this one included
    in_reply_to = ""  # the call it answers, where only its address says so

    def __init__(self, packet: Packet) -> None:
        self.packet = packet

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        """Pass the verdict on. It must not block or raise."""

    def is_current(self) -> bool:
        """False once it was taken back, or another host may have taken over its source."""
        return True

    def is_lost(self) -> bool:
        """Whether another host may be at work on it by now. Then no handler of it starts."""
        return False

    def waits_for(self, turn: "asyncio.Future[bool]") -> None:
        """Called when it must wait for earlier messages.

        To take it back meanwhile, make `is_current` false and set the result of `turn` to False.
        """

    def set_aside(self) -> None:
        """Called when it will stay unsettled for a while. Later packets should not wait for it."""

    def precedes(self, packet: Packet) -> bool:
        """Whether its source had it before `packet`, which we took and kept earlier."""
        return False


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

    async def expect(self, routes: Sequence[Route]) -> None:  # noqa: B027
        """Called at the start with all routes, before any is subscribed to."""

    def check(self, route: Route, packet: Packet) -> None:  # noqa: B027
        """Raise `InvalidMessage` now, if `send` would."""

    async def answers_for(self, route: Route, packets: Sequence[Packet]) -> list[bool]:
        """After a crash, say whether the broker brings each packet that was in hand again."""
        return [False] * len(packets)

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
