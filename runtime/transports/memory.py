"""A broker in memory, for tests and for nodes that share a process."""

from collections import Counter
from dataclasses import dataclass, field

from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe
from stagewire.stages.addresses import SUBJECT, TOPIC

_INBOX = "_INBOX."


@dataclass(eq=False)
class _Subscription:
    route: Route
    deliver: Deliver = field(repr=False)

    def matches(self, address: str) -> bool:
        pattern = self.route.address
        by_topic = self.route.transport == "mqtt" and not pattern.startswith(_INBOX)
        return pattern == address or (TOPIC if by_topic else SUBJECT).matches(pattern, address)


class MemoryTransport(Transport):
    """Give one instance to several runtimes, as `transports={"nats": it}`, and they talk.

    Like core NATS, it knows wildcards and queues, and keeps nothing for an absent receiver.
    """

    def __init__(self) -> None:
        self._subscriptions: list[_Subscription] = []
        self._turns: Counter[str] = Counter()

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        subscription = _Subscription(route, deliver)
        self._subscriptions.append(subscription)

        async def unsubscribe() -> None:
            self._subscriptions.remove(subscription)

        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        queues: dict[str, list[_Subscription]] = {}
        for subscription in [s for s in self._subscriptions if s.matches(packet.address)]:
            if subscription.route.queue:
                queues.setdefault(subscription.route.queue, []).append(subscription)
            else:
                subscription.deliver(Delivery(packet))
        for queue, members in queues.items():
            self._turns[queue] += 1
            members[self._turns[queue] % len(members)].deliver(Delivery(packet))

    def inbox(self, token: str) -> Route:
        return Route("memory", f"{_INBOX}{token}.*")

    def is_inbox(self, address: str) -> bool:
        return address.startswith(_INBOX)
