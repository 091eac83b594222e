"""A bare body, for peers that know nothing of Stagewire."""

from copy import copy
from types import NoneType
from typing import Any, Literal, get_args

from stagewire.behaviors.wires.codecs import Codec, Msgpack, OrNothing, UsersCodec, codec_for
from stagewire.behaviors.wires.go_json import encode_as_is
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import ID_HEADER, Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.wire import Wire


class Plain(Wire):
    """The payload alone, neither signed nor verified.

    `codec` is "json", "text", "bytes", "msgpack", "protobuf", or an object with
    `encode(payload) -> bytes` and `decode(data, type)`.
    Its ID is the `Nats-Msg-Id` header, else the stream sequence, else fresh.
    """

    _codec: Codec | None = None

    def __init__(
        self, codec: Literal["json", "text", "bytes", "msgpack", "protobuf"] | UsersCodec = "json"
    ) -> None:
        self._codec = codec_for(codec)

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        schema, payload, version = context.schema, message.payload, message.version
        if (codec := self._codec) is None:
            body = encode_as_is(payload, schema.guide)
            schema.check_written(payload, body, version)
        else:
            arrives = codec.read(body := codec.write(payload, schema), schema)
            if codec.is_exact:
                schema.check_arrival(payload, arrives, body, schema.version)
        message_id = message.id or message.headers.get(ID_HEADER) or fresh_id(context)
        return message.replace(id=message_id, body=body)

    def encode(self, message: Message[Any]) -> Packet:
        return Packet(message.body, headers=message.headers | {ID_HEADER: message.id})

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        data = packet.data
        if not data and self._reads_nothing_as_none(schema):
            payload = None
        elif self._codec is None:
            schema.check_depth(data)
            payload = schema.decode(data, schema.version)
        else:
            payload = self._codec.read(data, schema)
        return Message(
            id=packet.headers.get(ID_HEADER) or packet.sequence,
            kind=schema.kind,
            payload=payload,
            version=schema.version,
            headers=packet.headers,
            subject=packet.address,
            reply_to=packet.reply_to,
            body=data,
            raw=data,
        )

    def _reads_nothing_as_none(self, schema: Schema) -> bool:
        """An empty payload is how a retained MQTT topic is cleared."""
        allows_none = schema.declared in (Any, NoneType) or NoneType in get_args(schema.declared)
        return allows_none and isinstance(self._codec, Msgpack | None)


def codec_of(wire: Wire) -> Codec | None:
    """What writes this format's payloads, unless they are JSON."""
    return wire._codec if isinstance(wire, Plain) else None


def reply_wire(wire: Wire, declared: Any) -> Wire:
    """The format of a reply: its request's, or JSON where that cannot carry the type."""
    if not isinstance(wire, Plain) or (codec := wire._codec) is None or isinstance(codec, Msgpack):
        return wire
    if declared in (Any, None, type(None)):
        return _with_codec(wire, OrNothing(codec))
    try:
        codec.check(Schema("", {1: declared}))
    except ConfigError:
        return in_json(wire)
    return _with_codec(wire, OrNothing(codec)) if type(None) in get_args(declared) else wire


def in_json(wire: Wire) -> Wire:
    return _with_codec(wire, None) if isinstance(wire, Plain) and wire._codec else wire


def _with_codec(wire: Plain, codec: Codec | None) -> Plain:
    wire = copy(wire)
    wire._codec = codec
    return wire


def fresh_id(context: Context) -> str:
    return context.random.getrandbits(96).to_bytes(12).hex()
