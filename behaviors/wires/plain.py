"""A bare JSON body, for peers that know nothing of Stagewire."""

from typing import Any

from stagewire.behaviors.wires.go_json import encode_as_is
from stagewire.pipeline.context import Context
from stagewire.pipeline.message import ID_HEADER, Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.wire import Wire


class Plain(Wire):
    """The payload alone, neither signed nor verified.

    Its ID is the `Nats-Msg-Id` header, else the stream sequence, else fresh.
    """

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        body = encode_as_is(message.payload)
        context.schema.check_depth(body)
        context.schema.decode(body, message.version)
        message_id = message.id or message.headers.get(ID_HEADER) or fresh_id(context)
        return message.replace(id=message_id, body=body)

    def encode(self, message: Message[Any]) -> Packet:
        return Packet(message.body, headers=message.headers | {ID_HEADER: message.id})

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        data = packet.data
        schema.check_depth(data)
        return Message(
            id=packet.headers.get(ID_HEADER) or packet.sequence,
            kind=schema.kind,
            payload=schema.decode(data, schema.version),
            version=schema.version,
            headers=packet.headers,
            subject=packet.address,
            reply_to=packet.reply_to,
            body=data,
            raw=data,
        )


def fresh_id(context: Context) -> str:
    return context.random.getrandbits(96).to_bytes(12).hex()
