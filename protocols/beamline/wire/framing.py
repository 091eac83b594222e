"""BeamLine on the wire: a bare body, and headers whose names match in any case."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from stagewire import (
    Behavior,
    Context,
    Fail,
    InvalidMessage,
    Message,
    Packet,
    StageLike,
    StageResult,
)
from stagewire.behaviors import ErrorDrop, ErrorLog, NoDedupe, Via
from stagewire.extend import UNREADABLE, Schema, Wire, describe, to_builtins
from stagewire.protocols.beamline.errors import PublishFailed, schema_error

T = TypeVar("T")

ID_HEADER = "Nats-Msg-Id"
MSG_ID = ID_HEADER.lower()
ANY_SUBJECT = Via("nats", "")
CONCURRENCY = 512

_MAX_HEADER = 512
_TRACEPARENT = re.compile(
    r"(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}"
)
_LIMITS = Schema("", {1: Any})
_decode_object = msgspec.json.Decoder(dict[str, Any]).decode

encode = msgspec.json.Encoder(enc_hook=to_builtins).encode


class BeamLine(Wire):
    """A received payload is its bytes, for a stage to read, since even bad ones get an answer.

    An emitted payload goes as JSON, unless it is bytes.
    """

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        payload = message.payload
        try:
            body = payload if isinstance(payload, bytes) else encode(payload)
        except (TypeError, ValueError, RecursionError) as error:
            raise InvalidMessage("invalid_payload", str(error)) from None
        message_id = message.id or message.headers.get(ID_HEADER)
        return message.replace(id=message_id or context.random.randbytes(12).hex(), body=body)

    def encode(self, message: Message[Any]) -> Packet:
        return Packet(message.body, headers=message.headers)

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        headers = lowered(packet.headers)
        return Message(
            id=headers.get(MSG_ID) or id_in_body(packet.data) or place_in_stream(packet),
            kind=schema.kind,
            payload=packet.data,
            headers=headers,
            subject=packet.address,
            reply_to=packet.reply_to,
            body=packet.data,
            raw=packet.data,
        )


WIRE = BeamLine()


def behavior(
    kind: str,
    transport: StageLike,
    *stages: StageLike,
    first: StageLike | None = None,
    **options: Any,
) -> Behavior[Any]:
    """A behavior in this wire format. With `stages`, it is received even without a handler.

    `first` is a stage for the way out.
    """
    defaults = {"wire": WIRE, "reply": False, "on_error": ErrorLog(), "concurrency": CONCURRENCY}
    merged: dict[str, Any] = defaults | options
    return Behavior(
        f"beamline:{kind}",
        Any,
        emit=[first, transport] if first else [transport],
        receive=[NoDedupe(), *stages],
        listen=bool(stages),
        **merged,
    )


def at_each_try(stage: T) -> T:
    """Mark a stage that no retry may skip, as the later stages need what it did."""
    stage.on_retry = True  # type: ignore[attr-defined]
    return stage


def must_send(kind: str, transport: StageLike) -> Behavior[Any]:
    """A behavior whose emits are checked with `sent`, and so need no log of their own."""
    return behavior(kind, transport, on_error=ErrorDrop())


def sent(result: StageResult, what: str) -> None:
    """Raise unless the emit got through, now or on an earlier try."""
    if isinstance(result, Fail):
        raise PublishFailed(f"{what} was not sent: {describe(result.cause)}")


def lowered(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}


def place_in_stream(packet: Packet) -> str:
    """`stream:sequence`, or nothing for a packet that came by core NATS."""
    return packet.sequence.rpartition(":")[0]


def stored_at(packet: Packet) -> int:
    """When its stream took it, in epoch nanoseconds, or 0 if it came by core NATS."""
    return int(packet.sequence.rpartition(":")[2] or 0)


def id_in_body(data: bytes) -> str:
    return text_of(object_or_empty(data).get("msg_id")) or "" if b'"msg_id"' in data else ""


def read_object(data: bytes) -> dict[str, Any]:
    try:
        _LIMITS.check_depth(data)
        return _decode_object(data)
    except UNREADABLE as error:
        raise schema_error(f"the body is no JSON object: {error}") from None


def object_or_empty(data: bytes) -> dict[str, Any]:
    with suppress(InvalidMessage):
        return read_object(data)
    return {}


def typed(fields: Any, kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind)
    except UNREADABLE as error:
        raise schema_error(error) from None


def with_time(fields: dict[str, Any]) -> dict[str, Any]:
    """With `timestamp` read as ISO 8601, of which msgspec knows only a part."""
    if isinstance(text := fields.get("timestamp"), str):
        with suppress(ValueError):
            fields["timestamp"] = datetime.fromisoformat(text)
    return fields


def text_of(value: object) -> str | None:
    return value if isinstance(value, str) and value else None


def fit_headers(values: Mapping[str, str | None]) -> dict[str, str]:
    """Only the values that a header can carry. The body still has the others."""
    return {
        name: value
        for name, value in values.items()
        if value and len(value) <= _MAX_HEADER and value.isprintable()
    }


def trace_headers(
    received: Mapping[str, str], tenant_id: str | None, trace_id: str | None
) -> dict[str, str]:
    """The headers of a message that follows from another, with its W3C trace context."""
    headers = {"version": "1", "tenant_id": tenant_id, "trace_id": trace_id}
    if (parent := received.get("traceparent")) and _TRACEPARENT.fullmatch(parent):
        headers |= {"traceparent": parent, "tracestate": received.get("tracestate")}
    return fit_headers(headers)
