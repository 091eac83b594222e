"""What every mesh does, over HTTP or in memory: requests and answers between trusted peers."""

import asyncio
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import InvalidMessage, Unreachable
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer, Peers
from stagewire.runtime.transports.base import Deliver, Delivery, Transport, Unsubscribe, Verdict

if TYPE_CHECKING:
    from stagewire.runtime.settings import Settings

MESSAGE_PATH = "/mesh/message"

_MEANINGS = {
    401: "it does not trust this node, or the clocks are over 30 s apart",
    404: "it does not serve this path",
    413: "the request is over its gossip_body limit",
    503: "it is not ready, or failed to handle the message",
}


class Answer(NamedTuple):
    """An HTTP status, and a body."""

    status: int
    body: bytes = b""


# Takes the peer that asks, and the body of its request.
Responder: TypeAlias = Callable[[Peer, bytes], Awaitable[Answer]]


class _Posted(Delivery):
    """A message whose sender waits for the verdict."""

    __slots__ = ("status",)

    can_retry = True

    def __init__(self, packet: Packet) -> None:
        self.packet = packet
        self.status: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        if not self.status.done():
            taken = verdict in (Verdict.ACK, Verdict.DEAD)
            self.status.set_result(HTTPStatus.OK if taken else HTTPStatus.SERVICE_UNAVAILABLE)


class Mesh(Transport):
    """One node's end of a mesh. A subclass carries requests out, and passes in to `answer`."""

    abilities = Ability.ONE_PEER

    def __init__(self, settings: "Settings", identity: Identity, peers: Peers) -> None:
        self.settings = settings
        self.identity = identity
        self.peers = peers
        self.responders: dict[str, Responder] = {MESSAGE_PATH: self._take_message}
        self._deliver: Deliver | None = None
        self._unsettled: set[_Posted] = set()

    @abstractmethod
    async def carry(self, peer: Peer, path: str, body: bytes) -> Answer:
        """Bring a request to a peer and return its answer, or raise `Unreachable`."""

    @abstractmethod
    def reaches(self, peer: Peer) -> bool:
        """Whether this node knows where to find that peer."""

    def body_limit(self, path: str) -> int:
        """A message over `message_size` is still read, so that its drop is counted."""
        limits = self.settings.limits
        return max(limits.gossip_body, limits.message_size if path == MESSAGE_PATH else 0)

    async def request(self, peer_id: str, path: str, body: bytes) -> Answer:
        """Ask a peer, and note whether it is alive."""
        if peer_id == self.identity.id:
            return await self.answer(Peer(peer_id, self.identity.public_key), path, body)
        peer = self.peers.get(peer_id)
        if peer is None or not self.reaches(peer):
            why = "it is not trusted" if peer is None else "its address is unknown"
            raise Unreachable(f"mesh send to {peer or peer_id}: {why}; see trust(id, key, url)")
        try:
            answer = await self.carry(peer, path, body)
        except Unreachable:
            self.peers.lost(peer_id)
            raise
        self.peers.heard(peer_id, self.settings.clock.now_ns())
        return answer

    async def answer(self, peer: Peer, path: str, body: bytes) -> Answer:
        """Answer a peer that has proved who it is."""
        self.peers.heard(peer.id, self.settings.clock.now_ns())
        if (responder := self.responders.get(path)) is None:
            return Answer(HTTPStatus.NOT_FOUND)
        if len(body) > self.body_limit(path):
            return Answer(HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        return await responder(peer, body)

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        self._deliver = deliver

        async def unsubscribe() -> None:
            self._deliver = None

        return unsubscribe

    async def send(self, route: Route, packet: Packet) -> None:
        self.take_answer(packet, await self.request(packet.address, MESSAGE_PATH, packet.data))

    def take_answer(self, packet: Packet, answer: Answer) -> None:
        status, reply = answer
        if status == HTTPStatus.OK:
            if reply and self._deliver is not None:
                self._deliver(Delivery(Packet(reply, self.identity.id)))
            return
        sending = f"mesh send to {self.peers.get(packet.address) or packet.address}"
        if status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
            raise InvalidMessage("too_large", f"{sending}: {len(packet.data)} bytes are too many")
        raise Unreachable(f"{sending}: {explain(status)}")

    async def close(self) -> None:
        self._deliver = None
        for delivery in self._unsettled:
            delivery.settle(Verdict.RETRY)

    async def _take_message(self, peer: Peer, body: bytes) -> Answer:
        if self._deliver is None:
            return Answer(HTTPStatus.SERVICE_UNAVAILABLE)
        delivery = _Posted(Packet(body, self.identity.id))
        self._unsettled.add(delivery)
        try:
            self._deliver(delivery)
            return Answer(await delivery.status)
        finally:
            self._unsettled.discard(delivery)


def explain(status: int) -> str:
    """What a status other than 200 tells of the peer that gave it."""
    return f"{_MEANINGS.get(status, 'it refused')} ({status})"
