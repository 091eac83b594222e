"""A message as stages see it, and a packet as transports see it."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

import msgspec

from stagewire.pipeline.seal import Seal

T = TypeVar("T", covariant=True)

ID_HEADER = "Nats-Msg-Id"
REPLY_HEADER = "Stagewire-Reply-To"
ERROR_HEADER = "Nats-Service-Error"
NESTED_HEADER = "Stagewire-Nested"  # the handlers that wait for this message
TAKEN_HEADER = "Stagewire-Taken-By"  # the app that has this call already, ahead of its stream
FIRST_STAMP_HEADER = "Stagewire-First-Stamp"  # its timestamp before it was stamped anew
IDENTITY_HEADER = "Stagewire-Identity"  # in a signed envelope: what its copies have in common
RETAINED_HEADER = "MQTT-Retained"
OUR_HEADERS = {
    RETAINED_HEADER,
    REPLY_HEADER,
    NESTED_HEADER,
    TAKEN_HEADER,
    FIRST_STAMP_HEADER,
    IDENTITY_HEADER,
}


class Message(msgspec.Struct, Generic[T], frozen=True, kw_only=True):
    """One message, whatever its wire format. It is frozen: `replace` makes a changed copy."""

    id: str = ""  # the same in each duplicate, so it can key an effect that must happen once
    kind: str = ""  # the name of its behavior
    payload: T  # the content, as the behavior's type
    version: int = 1  # which of the payload types it has
    from_id: str = ""  # the sender's ID, in a wire format that has one
    from_name: str = ""  # the name under which this node trusts the sender
    to_id: str = ""  # the ID of the one node that it is for, if any
    to_name: str = ""  # that node's name
    timestamp_ns: int = 0  # when it was emitted, in Unix nanoseconds
    timestamp: str = ""  # the same in RFC 3339, as its sender spelled it
    content_key: str = ""  # names the fact that it states, if the behavior has a `content_key`
    in_reply_to: str = ""  # in a reply, the ID of the request
    headers: dict[str, str] = {}  # text that travels beside the payload
    broker_headers: dict[str, str] = {}  # of a sealed message, those that came beside it, unproven
    subject: str = ""  # the subject or topic it came from, or is to go to
    params: dict[str, str] = {}  # once received, the values of the route's `{parameters}`
    reply_to: str = ""  # where its sender waits for an answer
    signature: bytes = b""  # the sender's, by Ed25519
    seal: Seal | None = None  # the sender's proof of all that the signature leaves open
    body: bytes = b""  # the encoded payload, which the ID and the signature cover
    raw: bytes = b""  # the whole message on the wire, once received or emitted
    signed_id: str = ""  # the ID in its envelope, which hashes its content, if `id` is another
    attempt: int = 1  # which try at a received message this is

    @property
    def retained(self) -> bool:
        """Whether an MQTT broker had kept it from before this node subscribed."""
        return RETAINED_HEADER in self.headers

    if TYPE_CHECKING:

        def replace(self, **changes: Any) -> "Message[Any]":
            """A copy with the given fields changed."""

    else:
        replace = msgspec.Struct.__replace__  # Called directly, it takes a third of the time.

    def __repr__(self) -> str:
        # Headers stay out, as they may hold tokens.
        return (
            f"Message(id={self.id!r}, kind={self.kind!r}, "
            f"from_id={self.from_id!r}, payload={self.payload!r})"
        )


class Packet(msgspec.Struct, frozen=True, gc=False):
    """Bytes on their way, and what the transport carries beside them."""

    data: bytes  # the encoded message
    address: str = ""  # a subject, a topic, or a peer's ID
    headers: dict[str, str] = {}  # text that travels beside the bytes
    reply_to: str = ""  # the address at which its sender waits for an answer
    sequence: str = ""  # the broker's own lasting name for the packet, if it has one


class Route(msgspec.Struct, frozen=True, cache_hash=True):
    """Where a behavior is sent and received."""

    transport: str  # the transport's name, such as `nats`
    address: str = ""  # a subject or a topic, which may have wildcards
    queue: str = ""  # receivers that name the same queue share the messages
    options: Any = None  # hashable, and read by that transport alone
