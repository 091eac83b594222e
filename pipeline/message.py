"""A message as stages see it, and a packet as transports see it."""

from typing import TYPE_CHECKING, Any, Generic, TypeVar

import msgspec

T = TypeVar("T", covariant=True)

ID_HEADER = "Nats-Msg-Id"
REPLY_HEADER = "Stagewire-Reply-To"
ERROR_HEADER = "Nats-Service-Error"
NESTED_HEADER = "Stagewire-Nested"  # the handlers that wait for this message
TAKEN_HEADER = "Stagewire-Taken-By"  # the app that has this call already, ahead of its stream
FIRST_STAMP_HEADER = "Stagewire-First-Stamp"  # its timestamp before it was stamped anew
RETAINED_HEADER = "MQTT-Retained"
OUR_HEADERS = (RETAINED_HEADER, REPLY_HEADER, NESTED_HEADER, TAKEN_HEADER, FIRST_STAMP_HEADER)


class Message(msgspec.Struct, Generic[T], frozen=True, kw_only=True):
    """One message, whatever its wire format. It is frozen: `replace` makes a changed copy."""

    id: str = ""
    kind: str = ""
    payload: T
    version: int = 1
    from_id: str = ""
    from_name: str = ""
    to_id: str = ""
    to_name: str = ""
    timestamp_ns: int = 0
    timestamp: str = ""  # RFC 3339, as its sender spelled it
    content_key: str = ""
    in_reply_to: str = ""
    headers: dict[str, str] = {}
    subject: str = ""  # the subject or topic it came from, or is to go to
    params: dict[str, str] = {}  # what that gives the route's parameters, once received
    reply_to: str = ""  # where its sender waits for an answer
    signature: bytes = b""
    body: bytes = b""  # the encoded payload, which the ID and the signature cover
    raw: bytes = b""  # the whole message on the wire, once received or emitted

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

    data: bytes
    address: str = ""  # a subject, a topic, or a peer's ID
    headers: dict[str, str] = {}
    reply_to: str = ""
    sequence: str = ""  # the broker's own lasting name for the packet, if it has one


class Route(msgspec.Struct, frozen=True):
    """Where a behavior is sent and received."""

    transport: str
    address: str = ""
    queue: str = ""  # receivers that name the same queue share the messages
    options: Any = None  # hashable, and read by that transport alone
