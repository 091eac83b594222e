"""What stages may ask of the runtime. The runtime supplies each of these in the context."""

from collections.abc import Awaitable
from typing import Any, NamedTuple, Protocol

from stagewire.pipeline.message import Message, Packet, Route


class Keys(Protocol):
    """This node's signing key and the keys of the peers it trusts."""

    def sign(self, data: bytes) -> bytes | Awaitable[bytes]:
        """The signature of `data`. Await the result if it is awaitable."""

    def verify(self, key: bytes, data: bytes, signature: bytes) -> Awaitable[bool]:
        """Whether `signature` is that of `data` by the public `key`."""

    def key_of(self, peer_id: str) -> bytes | None:
        """The public key of a trusted peer, or None for any other."""

    def name_of(self, peer_id: str) -> str:
        """The name under which a peer is trusted."""

    def pin(self, peer_id: str, key: bytes) -> str | None:
        """Trust a first key for good. Returns the reason if it is refused."""


class Ledger(Protocol):
    """The stored messages, as `context.ledger` shows them to a stage."""

    def has_id(self, kind: str, message_id: str, other_id: str = "") -> bool | Awaitable[bool]:
        """Whether a message was received and handled, under that ID or its other one."""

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
