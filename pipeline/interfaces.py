"""What stages may ask of the runtime. The runtime supplies each of these in the context."""

from collections.abc import Awaitable
from typing import Any, NamedTuple, Protocol, TypeAlias

from stagewire.pipeline.message import Message, Packet, Route

Signed: TypeAlias = tuple[bytes, bytes]  # a message's signature, and its seal's proof


class Keys(Protocol):
    """This node's signing key and the keys of the peers it trusts."""

    throwaway: bytes  # its public key if that ends with this process, and else empty

    @property
    def revision(self) -> int:
        """Rises with each change of trust."""

    def sign(self, data: bytes) -> bytes:
        """The signature of `data`."""

    def seal(self, signature: bytes, sealable: bytes, body: bytes) -> bytes:
        """The proof of a seal for one message alone."""

    def sign_and_seal(
        self, message: Message[Any], signable: bytes, sealable: bytes, *, can_wait: bool
    ) -> Signed | Awaitable[Signed]:
        """Both at once. `can_wait` says that waiting for other emits holds none of them up."""

    def verify(self, key: bytes, data: bytes, signature: bytes) -> Awaitable[bool]:
        """Whether `signature` is that of `data` by the public `key`."""

    def check(
        self, key: bytes, data: bytes, signature: bytes, *, is_shared: bool
    ) -> bool | Awaitable[bool]:
        """Like `verify`, but at once where it can be. A shared signature is checked only once."""

    def key_of(self, peer_id: str, kind: str = "") -> bytes | None:
        """The public key of a peer that is trusted for `kind`, or for all. None for any other."""

    def key_at(self, peer_id: str, kind: str, taken_ns: int) -> bytes | None:
        """The public key of a revoked peer, if what its source took at that time stays good."""

    def was_ours(self, peer_id: str) -> bool:
        """Whether this node had that ID before its key was rotated."""

    def must_seal(self, peer_id: str, timestamp_ns: int) -> bool:
        """Whether that peer's message of that time needs a seal."""

    def note_sealed(self, peer_id: str, timestamp_ns: int) -> None:
        """Require a seal of that peer from this time on."""

    def unlocked(self, packet: Packet, wire: Any) -> Packet:
        """A dead letter's packet with its secret headers, which it keeps encrypted."""

    def name_of(self, peer_id: str) -> str:
        """The name under which a peer is trusted."""

    def pin(self, peer_id: str, key: bytes, kinds: tuple[str, ...] | None = None) -> str | None:
        """Trust a first key for `kinds`, or for all. Returns the reason if it is refused."""


class Ledger(Protocol):
    """The stored messages, as `context.ledger` shows them to a stage."""

    def has_id(self, kind: str, message_id: str, other_id: str = "") -> bool | Awaitable[bool]:
        """Whether a message was received and handled, under that ID or its other one."""

    def forgotten(self, kind: str, sender: str) -> tuple[int, int] | None:
        """The latest timestamp and the latest arrival among the IDs that are forgotten."""

    def has_content_key(self, kind: str, content_key: str) -> bool:
        """Whether a message with that content was received and handled."""

    def add(
        self, message: Message[Any], context: Any, priority: int, *, unique_content: bool
    ) -> Awaitable[str | None]:
        """Commit the message. Returns the reason if it is refused as a copy."""


class Sender(Protocol):
    """What `context.transport` is: the way to all of the app's transports."""

    def send(self, route: Route, packet: Packet, context: Any) -> Awaitable[None]:
        """Send a packet on the transport that `route` names."""


class GossipQueue(Protocol):
    """What `context.gossip` is: the messages that peers should hear of."""

    def add(self, message: Message[Any], raw: bytes) -> None:
        """Queue a message, with its bytes, for the next gossip rounds."""


class Entry(NamedTuple):
    """What `State.get` finds: the `value`, and its `revision` for a later `put`."""

    value: bytes
    revision: int


class State(Protocol):
    """Keys and values that workers share. Any text is a valid key."""

    async def get(self, key: str) -> Entry | None:
        """The key's value and revision, or None if it has none."""

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        """Write, and return the new revision.

        With `revision`, write only if the key still has it (0: only if it is absent),
        and return None otherwise.
        """

    async def delete(self, key: str, *, revision: int | None = None) -> None:
        """Remove a key. With `revision`, only if it still has that one."""
