"""A broker in memory, for tests and for nodes that share a process."""

from collections import Counter
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import TYPE_CHECKING

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import Unreachable
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer, Peers
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe
from stagewire.runtime.transports.mesh.base import Answer, Mesh
from stagewire.stages.addresses import SUBJECT, TOPIC

if TYPE_CHECKING:
    from stagewire.runtime.settings import Settings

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
    """A broker in memory. Give one to several runtimes, as `transports={"nats": it}`.

    Like core NATS, it knows wildcards and queues, and keeps nothing for an absent receiver. As
    `transports={"mesh": it}` it is a mesh, on which trusted peers need no address.
    """

    abilities = Ability.HEADERS | Ability.REPLIES | Ability.SHARES_WORK | Ability.FAILS_AS_ONE

    def __init__(self) -> None:
        self._subscriptions: list[_Subscription] = []
        self._turns: Counter[str] = Counter()
        self._members: dict[str, Mesh | None] = {}  # None for a node that has left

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

    def join(self, settings: "Settings", identity: Identity, peers: Peers) -> Mesh:
        """One node's end of the mesh."""
        return _Member(self, settings, identity, peers)

    def connects(self, from_id: str, to_id: str) -> bool:
        """Whether one mesh node knows where another is. Override it for a sparse mesh."""
        return to_id in self._members

    async def carry(self, from_id: str, to_id: str, path: str, body: bytes) -> Answer:
        """Every mesh request passes here. Override it to count, delay or lose them."""
        if (member := self._members.get(to_id)) is None:
            raise Unreachable(f"mesh send to {to_id}: it is not running")
        if (caller := member.peers.get(from_id)) is None:
            return Answer(HTTPStatus.UNAUTHORIZED)
        return await member.answer(caller, path, body)


class _Member(Mesh):
    def __init__(
        self, network: MemoryTransport, settings: "Settings", identity: Identity, peers: Peers
    ) -> None:
        super().__init__(settings, identity, peers)
        self._network = network

    async def start(self) -> None:
        # As over HTTP, a node's second process only sends.
        leads = self.settings.listen and not self.settings.worker
        if leads or self._network._members.get(self.identity.id) is None:
            self._network._members[self.identity.id] = self

    def reaches(self, peer: Peer) -> bool:
        return self._network.connects(self.identity.id, peer.id)

    async def carry(self, peer: Peer, path: str, body: bytes) -> Answer:
        return await self._network.carry(self.identity.id, peer.id, path, body)

    async def close(self) -> None:
        await super().close()
        if self._network._members.get(self.identity.id) is self:
            self._network._members[self.identity.id] = None
