"""The f8 wire formats: the envelope, and the bare bytes of discovery."""

from contextlib import suppress
from typing import Any

import msgspec

from stagewire import Behavior, Context, InvalidMessage, Message, Packet
from stagewire.behaviors import ErrorDrop, NoDedupe, Via
from stagewire.extend import UNREADABLE, Schema, Wire, describe, to_builtins
from stagewire.protocols.f8.rpc.envelope import ClientId, Envelope, Hop, Uuid, misfit

_ECHOED = {"msgId": Uuid, "traceId": Uuid, "clientId": ClientId, "hop": Hop}
_decode = msgspec.json.Decoder(Envelope).decode
_encode = msgspec.json.Encoder(enc_hook=to_builtins).encode


def encode(envelope: Envelope) -> bytes:
    try:
        return _encode(envelope)
    except (TypeError, OverflowError, *UNREADABLE) as error:
        raise InvalidMessage("invalid_payload", describe(error)) from None


def read(data: bytes, schema: Schema) -> tuple[Envelope, str]:
    """The envelope in `data`, and what is wrong with it, if anything.

    A faulty one comes back with what can be echoed, and fresh values for the rest.
    """
    try:
        schema.check_depth(data, envelope=1)
        return _decode(data), ""
    except InvalidMessage as error:
        fault = f"envelope: {error.detail}"
    except msgspec.ValidationError as error:
        fault = misfit(error, "envelope").message
    except UNREADABLE as error:
        fault = f"envelope: not UTF-8 JSON: {describe(str(error))}"
    return _salvage(data), fault


def _salvage(data: bytes) -> Envelope:
    fields = msgspec.to_builtins(Envelope.new("unknown"))
    with suppress(*UNREADABLE):
        given = msgspec.json.decode(data, type=dict[str, msgspec.Raw])
        for name in given.keys() & _ECHOED.keys():
            with suppress(*UNREADABLE):
                fields[name] = msgspec.json.decode(given[name], type=_ECHOED[name])
    return msgspec.convert(fields, Envelope)


class Faulty(msgspec.Struct, frozen=True):
    """The payload of a message that is no envelope. It is let in so that it can be answered."""

    envelope: Envelope
    fault: str


class BareWire(Wire):
    """Bytes as they are, with no headers."""

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        return message.replace(id=context.random.randbytes(12).hex(), body=message.payload)

    def encode(self, message: Message[Any]) -> Packet:
        return Packet(message.body)

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        return Message(
            kind=schema.kind, payload=packet.data, subject=packet.address, reply_to=packet.reply_to
        )


class EnvelopeWire(BareWire):
    """The payload of a message is its `Envelope`, and its sender is the `clientId`."""

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        # Not the msgId: copies of one request can be in flight, and each awaits its own reply.
        return message.replace(id=context.random.randbytes(12).hex(), body=encode(message.payload))

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        envelope, fault = read(packet.data, schema)
        return Message(
            id=envelope.msg_id,
            kind=schema.kind,
            payload=Faulty(envelope, fault) if fault else envelope,
            from_id=envelope.client_id,
            subject=packet.address,
            reply_to=packet.reply_to,
        )

    def redact(self, packet: Packet) -> Packet:
        """The IDs alone, since a token may be in the headers or in the payload."""
        return Packet(encode(_salvage(packet.data)), packet.address)


def asking(kind: str, payload_type: Any, wire: Wire) -> Behavior[Any]:
    """A behavior for calls to any subject. A failure is the caller's to handle."""
    emit, receive = [Via("nats", "")], [NoDedupe()]
    return Behavior(kind, payload_type, emit=emit, receive=receive, wire=wire, on_error=ErrorDrop())
