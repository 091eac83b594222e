"""The nara envelope: the default wire format, byte for byte as Go writes it."""

import json
from hashlib import blake2b, sha256
from typing import Annotated, Any

import msgspec

from stagewire.behaviors.wires.base58 import base58
from stagewire.behaviors.wires.go_json import encode_payload, encode_simple, format_time, parse_time
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import (
    FIRST_STAMP_HEADER,
    IDENTITY_HEADER,
    RETAINED_HEADER,
    Message,
    Packet,
)
from stagewire.pipeline.schema import UNREADABLE, Schema
from stagewire.pipeline.seal import Seal
from stagewire.pipeline.wire import Wire
from stagewire.stages.sealed_routes import blank_seal

_ID_LENGTH = 16
_NULL = b"null"

_Name = Annotated[str, msgspec.Meta(max_length=256)]


class _Envelope(msgspec.Struct, gc=False):
    id: _Name
    kind: _Name
    from_id: _Name
    timestamp: str
    version: Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)] = 1
    content_key: str = ""
    from_name: str = msgspec.field(default="", name="from")
    to: str = ""
    to_id: _Name = ""
    payload: msgspec.Raw = msgspec.Raw(_NULL)
    signature: bytes | None = None
    in_reply_to: _Name = ""
    # Our additions, which Go ignores.
    headers: dict[str, str] = {}
    seal: Seal | None = None


class _Head(msgspec.Struct, omit_defaults=True, kw_only=True, gc=False):
    id: str
    content_key: str = ""
    kind: str
    version: int | None = None
    from_name: str = msgspec.field(default="", name="from")
    from_id: str
    to: str = ""
    to_id: str = ""
    timestamp: str


class _Tail(msgspec.Struct, omit_defaults=True, gc=False):
    signature: bytes = b""
    in_reply_to: str = ""
    headers: dict[str, str] = {}
    seal: Seal | None = None


class _Kind(msgspec.Struct, gc=False):
    kind: _Name


class _Headers(msgspec.Struct):
    headers: dict[str, str] = {}


_decode_envelope = msgspec.json.Decoder(_Envelope).decode
_decode_kind = msgspec.json.Decoder(_Kind).decode
_pack = msgspec.msgpack.Encoder(order="sorted").encode


class Nara(Wire):
    """A JSON envelope with kind, version, sender, time, an Ed25519 signature and a seal."""

    signed = True
    names_kind = True

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        body = encode_payload(message.payload, context.schema.guide)
        context.schema.check_written(message.payload, body, message.version)
        timestamp = message.timestamp or format_time(message.timestamp_ns)
        if message.id:
            return message.replace(timestamp=timestamp, body=body)
        kind, sender = message.kind, message.from_id
        own = _id(kind, sender, timestamp, body)
        shared = _identity(kind, sender, body, message.headers) if message.headers else ""
        return message.replace(
            id=shared or own, signed_id=shared and own, timestamp=timestamp, body=body
        )

    def signable(self, message: Message[Any]) -> bytes:
        head = _Head(
            id=message.signed_id or message.id,
            kind=message.kind,
            from_id=message.from_id,
            to_id=message.to_id or "",
            timestamp=message.timestamp,
        )
        return b'%b,"payload":%b}' % (encode_simple(head)[:-1], message.body)

    def sealable(self, message: Message[Any], seal: Seal) -> bytes:
        return _pack(
            (
                message.signed_id or message.id,
                message.kind,
                message.version,
                message.from_id,
                message.to_id or "",
                message.timestamp,
                message.in_reply_to or "",
                _as_sent(message.headers)
                if RETAINED_HEADER in message.headers
                else message.headers,
                seal.subject,
                seal.params,
                seal.key,
            )
        )

    def resealed(self, message: Message[Any], context: Context) -> Message[Any]:
        if not (message.seal and message.signature and context.keys and context.emitting):
            return message
        blank = blank_seal(message, context)
        if (sealable := self.sealable(message, blank)) == context._run.sealable:
            return message
        proof = context.keys.seal(message.signature, sealable, message.body)
        return message.replace(seal=Seal(blank.subject, blank.params, blank.key, proof))

    def encode(self, message: Message[Any]) -> Packet:
        head = _Head(
            id=message.signed_id or message.id,
            content_key=message.content_key or "",
            kind=message.kind,
            version=message.version,
            from_name=message.from_name or "",
            from_id=message.from_id,
            to=message.to_name or "",
            to_id=message.to_id or "",
            timestamp=message.timestamp,
        )
        seal = message.seal if message.signature else None
        tail = encode_simple(
            _Tail(message.signature or b"", message.in_reply_to or "", message.headers, seal)
        )[1:]
        comma = b"" if tail == b"}" else b","
        return Packet(
            b'%b,"payload":%b%b%b' % (encode_simple(head)[:-1], message.body, comma, tail)
        )

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        data = packet.data
        schema.check_depth(data, envelope=1)
        try:
            envelope = _decode_envelope(data)
            timestamp_ns = parse_time(envelope.timestamp)
            _refuse_duplicate_keys(data)
        except UNREADABLE as error:
            raise InvalidMessage("malformed", str(error)) from None
        if not 0 < abs(timestamp_ns) < 2**63 or not envelope.id:
            raise InvalidMessage("malformed", "the ID is empty or the timestamp is out of range")
        if envelope.kind != schema.kind:
            raise InvalidMessage("unknown_kind", f"no behavior here takes {envelope.kind!r}")
        body = bytes(envelope.payload)
        version = envelope.version or 1
        headers = envelope.headers
        shared = _identity(schema.kind, envelope.from_id, body, headers) if headers else ""
        if envelope.seal is None:
            headers = packet.headers | headers
        elif RETAINED_HEADER in packet.headers:
            headers = headers | {RETAINED_HEADER: packet.headers[RETAINED_HEADER]}
        return Message(
            id=shared or envelope.id,
            signed_id=shared and envelope.id,
            kind=schema.kind,
            payload=schema.decode(body, version),
            version=version,
            from_id=envelope.from_id,
            from_name=envelope.from_name,
            to_id=envelope.to_id,
            to_name=envelope.to,
            timestamp_ns=timestamp_ns,
            timestamp=envelope.timestamp,
            content_key=envelope.content_key,
            in_reply_to=envelope.in_reply_to,
            headers=headers,
            broker_headers=packet.headers,
            subject=packet.address,
            reply_to=packet.reply_to,
            signature=envelope.signature or b"",
            seal=envelope.seal,
            body=body,
            raw=data,
        )

    def kind_of(self, packet: Packet) -> str:
        try:
            return _decode_kind(packet.data).kind
        except RecursionError:
            raise InvalidMessage(
                "too_deep", "JSON nests deeper than the json_depth limit"
            ) from None
        except UNREADABLE as error:
            raise InvalidMessage("malformed", str(error)) from None

    def has_true_id(self, message: Message[Any], *, stored: bool) -> bool:
        kind, time, body = message.kind, message.timestamp, message.body
        claimed = message.signed_id or message.id
        if claimed == _id(kind, message.from_id, time, body):
            return True
        # Go hashes a call before it fills in the sender. Anyone can make such an ID,
        # so it must never take a place in the ledger.
        return not stored and claimed == _id(kind, "", time, body)

    def redact(self, packet: Packet) -> Packet:
        packet, headers = super().redact(packet), self.inner_headers(packet)
        safe = super().redact(Packet(b"", headers=headers)).headers
        return packet if safe == headers else self.with_inner_headers(packet, safe)

    def inner_headers(self, packet: Packet) -> dict[str, str]:
        try:
            return msgspec.json.decode(packet.data, type=_Headers).headers
        except UNREADABLE:
            return {}

    def with_inner_headers(self, packet: Packet, headers: dict[str, str]) -> Packet:
        fields = msgspec.json.decode(packet.data, type=dict[str, msgspec.Raw])
        data = msgspec.json.encode(fields | {"headers": headers})
        return msgspec.structs.replace(packet, data=data)


def _as_sent(headers: dict[str, str]) -> dict[str, str]:
    """Without the one that only an MQTT broker can give."""
    return {name: value for name, value in headers.items() if name != RETAINED_HEADER}


def _id(kind: str, from_id: str, timestamp: str, body: bytes) -> str:
    hashed = f"{kind}{from_id}{timestamp}".encode() + (b"" if body == _NULL else body)
    return base58(sha256(hashed).digest(), _ID_LENGTH)


def _identity(kind: str, from_id: str, body: bytes, headers: dict[str, str]) -> str:
    """The ID that it shares with copies of another time or payload, if its sender gave it one.

    The receiver works it out from the sender's ID, so that no peer can take another's.
    """
    if name := headers.get(IDENTITY_HEADER):
        text = f"{len(from_id)} {from_id}{kind}\0{name}"
        return blake2b(text.encode(errors="surrogatepass"), digest_size=16).hexdigest()
    stamp = headers.get(FIRST_STAMP_HEADER)
    return _id(kind, from_id, stamp, body) if stamp else ""


def _refuse_duplicate_keys(data: bytes) -> None:
    """Parsers disagree on which of two equal keys counts, so neither may."""
    # Decoding loses a repeated key and its colon. Only an escaped colon could make up for it.
    again = msgspec.json.encode(msgspec.json.decode(data))
    if again == data:
        return
    if again.count(b":") != data.count(b":") or b"\\u003a" in data or b"\\u003A" in data:
        json.loads(data, object_pairs_hook=_unique)


def _unique(pairs: list[tuple[str, Any]]) -> None:
    seen: set[str] = set()
    for key, _ in pairs:
        if key in seen:
            raise ValueError(f"the key {key[:40]!r} appears twice")
        seen.add(key)
