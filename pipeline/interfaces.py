"""What stages may ask of the runtime. The runtime supplies each of these in the context."""

from collections.abc import Awaitable
from typing import Any, NamedTuple, Protocol

from stagewire.pipeline.message import Message, Packet, Route


class Keys(Protocol):
    """This node's signing key and the keys of the peers it trusts."""

    def sign(self, data: bytes) -> bytes | Awaitable[bytes]: ...

    def verify(self, key: bytes, data: bytes, signature: bytes) -> Awaitable[bool]: ...

    def key_of(self, peer_id: str) -> bytes | None: ...

    def name_of(self, peer_id: str) -> str: ...

    def pin(self, peer_id: str, key: bytes) -> str | None:
        """Trust a first key for good. Returns the reason if it is refused."""


class Ledger(Protocol):
    """The lasting record of messages."""

    def has_id(self, kind: str, message_id: str) -> bool | Awaitable[bool]:
        """Whether that message was received and handled."""

    def has_content_key(self, kind: str, content_key: str) -> bool:
        """Whether a message with that content was received and handled."""

    async def add(
        self, message: Message[Any], context: Any, priority: int, *, unique_content: bool
    ) -> str | None:
        """Commit the message. Returns the reason if it is refused as a copy."""


class Sender(Protocol):
    """The way to the transports."""

    def send(self, route: Route, packet: Packet, context: Any) -> Awaitable[None]: ...


class GossipQueue(Protocol):
    """Messages that peers should hear of."""

    def add(self, message: Message[Any], raw: bytes) -> None: ...


class Entry(NamedTuple):
    value: bytes
    revision: int


class State(Protocol):
    """Keys and values that workers share. Any text is a valid key."""

    async def get(self, key: str) -> Entry | None: ...

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        """Write, and return the new revision.

        With `revision`, write only if the key still has it (0: only if it is absent),
        and return None otherwise.
        """

    async def delete(self, key: str, *, revision: int | None = None) -> None: ...
