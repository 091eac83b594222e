"""The contract of a wire format."""

from typing import Any

import msgspec

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.seal import Seal
from stagewire.pipeline.secrecy import SECRET_HEADERS


class Wire:
    """Turns messages into packets and back. Each method may raise `InvalidMessage`.

    `decode` must read what `encode` wrote, since a kept emit is resumed from its packet.
    """

    signed = False  # it carries a sender and a signature
    names_kind = False  # its packets say their kind, so kinds can share a subject

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        """The message with its `body`, and an `id` unless it has one."""
        raise ConfigError("the context has no wire format")

    def encode(self, message: Message[Any]) -> Packet:
        """The packet for an identified message."""
        raise ConfigError("the context has no wire format")

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        """The message in a packet. With an empty `id`, the runtime gives it a fresh one."""
        raise ConfigError("the context has no wire format")

    def kind_of(self, packet: Packet) -> str:
        """The kind that a packet names, for a format with `names_kind`."""
        raise ConfigError(f"{type(self).__name__} packets do not name their kind")

    def signable(self, message: Message[Any]) -> bytes:
        """The bytes that a signature covers, for a `signed` format."""
        raise ConfigError(f"{type(self).__name__} messages cannot be signed")

    def sealable(self, message: Message[Any], seal: Seal) -> bytes:
        """What a seal covers beside the signature and the body. Empty if the format has none."""
        return b""

    def resealed(self, message: Message[Any], context: Context) -> Message[Any]:
        """The emit with a seal that fits, though a stage has changed it since it was signed."""
        return message

    def has_true_id(self, message: Message[Any], *, stored: bool) -> bool:
        """Whether the ID is the one that the message's content gives."""
        return True

    def redact(self, packet: Packet) -> Packet:
        """The packet without its credentials, fit for a dead letter."""
        headers = {k: v for k, v in packet.headers.items() if k.lower() not in SECRET_HEADERS}
        return msgspec.structs.replace(packet, headers=headers)

    def inner_headers(self, packet: Packet) -> dict[str, str]:
        """The headers that travel within the packet's bytes."""
        return {}

    def with_inner_headers(self, packet: Packet, headers: dict[str, str]) -> Packet:
        """The packet with these in the place of its `inner_headers`."""
        return packet
