"""CloudEvents 1.0, in its JSON format and its bindings for NATS and MQTT."""

import re
from base64 import b64decode, b64encode
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import msgspec

from stagewire.behaviors.wires.go_json import encode_as_is, format_time
from stagewire.behaviors.wires.plain import fresh_id
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.message import ID_HEADER, Message, Packet
from stagewire.pipeline.schema import UNREADABLE, Schema
from stagewire.pipeline.wire import Wire

_PREFIX = "ce-"
_STRUCTURED = "application/cloudevents+json"
_VERSION = "dataversion"  # our extension attribute, for a version other than 1
# These are the event's own, so they do not travel on where a handler passes its headers along.
_OWN = {"specversion", "id", "source", "type", "time", "datacontenttype", "data", _VERSION}
_NAME = re.compile(r"[a-z0-9]+")
_URI = re.compile(r"[A-Za-z0-9._~:/?#\[\]@!$&'()*+,;=%-]+")
_BOM = b"\xef\xbb\xbf"

_decode_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_decode_value = msgspec.json.Decoder(str | bool | int | None).decode


class _Event(NamedTuple):
    attributes: dict[str, str]
    data: bytes
    is_json: bool


class CloudEvents(Wire):
    """CloudEvents 1.0, neither signed nor verified. An event's `type` is the kind.

    It reads the structured and the binary mode, and writes the structured one. `source` is that of
    the events that it emits, by default a slash and the app's name. A message's `id` is the event's
    source, a space and the event's id. All attributes are headers, such as `ce-subject`.
    """

    names_kind = True

    def __init__(self, source: str | None = None) -> None:
        if not (source is None or (isinstance(source, str) and _URI.fullmatch(source))):
            raise ConfigError(f"source= takes a URI reference, such as /shop, not {source!r}")
        self.source = source

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        schema, payload = context.schema, message.payload
        if schema.types.get(message.version) is bytes and isinstance(payload, bytes):
            body = payload
        else:
            body = encode_as_is(payload, schema.guide)
            schema.check_written(payload, body, message.version)
        message_id = message.id
        if " " not in message_id:
            source = self.source or f"/{quote(context.node_name, safe='')}"
            own = message_id or message.headers.get(ID_HEADER) or fresh_id(context)
            message_id = _message_id(source, own)
        time = message.timestamp or format_time(message.timestamp_ns or context.clock.now_ns())
        return message.replace(id=message_id, body=body, timestamp=time)

    def encode(self, message: Message[Any]) -> Packet:
        source, _, event_id = message.id.partition(" ")
        event: dict[str, Any] = {"specversion": "1.0", "id": event_id, "source": unquote(source)}
        event |= {"type": message.kind, "time": message.timestamp}
        headers = {}
        for header, value in message.headers.items():
            name = header.lower().removeprefix(_PREFIX)
            if name == header.lower():
                if header != ID_HEADER and name not in _OWN | {"content-type"}:
                    headers[header] = value
            elif not _NAME.fullmatch(name):
                detail = f"{header[:80]!r}: an attribute's name has only letters and digits"
                raise InvalidMessage("invalid_header", detail)
            elif name not in _OWN:
                event[name] = value
        if message.version != 1:
            event[_VERSION] = message.version
        if message.body is message.payload:
            event["datacontenttype"] = "application/octet-stream"
            event["data_base64"] = b64encode(message.body).decode()
        else:
            event |= {"datacontenttype": "application/json", "data": msgspec.Raw(message.body)}
        return Packet(msgspec.json.encode(event), headers=headers | {"Content-Type": _STRUCTURED})

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        attributes, data, is_json = _read(packet)
        if attributes["type"] != schema.kind:
            raise InvalidMessage("unknown_kind", f"no behavior here takes {attributes['type']!r}")
        named = attributes.get(_VERSION, "1" if 1 in schema.types else str(schema.version))
        if not (named.isascii() and named.isdigit() and len(named) < 10):
            raise InvalidMessage("malformed", f"its {_VERSION} is no whole number")
        payload, body = _payload(data, is_json, schema, int(named))
        headers = {k: v for k, v in packet.headers.items() if not k.lower().startswith(_PREFIX)}
        headers |= {f"{_PREFIX}{name}": value for name, value in attributes.items()}
        headers |= {k: attributes[k] for k in ("traceparent", "tracestate") if k in attributes}
        return Message(
            id=_message_id(attributes["source"], attributes["id"]),
            kind=schema.kind,
            payload=payload,
            version=int(named),
            # Not as `timestamp_ns`: it says when something happened, which may be long ago.
            timestamp=attributes.get("time", ""),
            headers=headers,
            subject=packet.address,
            reply_to=packet.reply_to,
            body=body,
            raw=packet.data,
        )

    def kind_of(self, packet: Packet) -> str:
        return _read(packet).attributes["type"]


def _message_id(source: str, event_id: str) -> str:
    return f"{source.replace('%', '%25').replace(' ', '%20')} {event_id}"


def _read(packet: Packet) -> _Event:
    headers = {name.lower(): value for name, value in packet.headers.items()}
    media_type = _media_type(headers.get("content-type", ""))
    is_binary = f"{_PREFIX}specversion" in headers or "specversion" in headers
    try:
        if media_type.startswith("application/cloudevents") or not is_binary:
            if media_type.startswith("application/cloudevents") and media_type != _STRUCTURED:
                raise ValueError(f"only {_STRUCTURED} is read, and not {media_type[:80]}")
            event = _structured(packet.data)
        else:
            event = _binary(packet.data, headers)
    except UNREADABLE as error:
        raise InvalidMessage("malformed", f"it is no CloudEvent: {error}") from None
    for name in ("specversion", "id", "source", "type"):
        if not event.attributes.get(name):
            raise InvalidMessage("malformed", f"it is no CloudEvent: it has no {name}")
    if (version := event.attributes["specversion"]) != "1.0":
        raise InvalidMessage("malformed", f"its specversion is {version[:20]!r}, and not 1.0")
    return event


def _structured(data: bytes) -> _Event:
    members = _decode_members(data.removeprefix(_BOM))
    inline, encoded = members.pop("data", None), _decode_value(members.pop("data_base64", b"null"))
    attributes = {
        name: value if isinstance(value, str) else str(value).lower()
        for name, raw in members.items()
        if (value := _decode_value(raw)) is not None
    }
    if encoded is None:
        return _Event(attributes, bytes(inline or b""), True)
    if inline is not None and bytes(inline) != b"null":
        raise ValueError("it has both data and data_base64")
    is_json = _is_json(attributes.get("datacontenttype", "application/octet-stream"))
    return _Event(attributes, b64decode(str(encoded), validate=True), is_json)


def _binary(data: bytes, headers: dict[str, str]) -> _Event:
    if f"{_PREFIX}specversion" in headers:  # NATS has a prefix, and escapes the values.
        attributes = {
            name.removeprefix(_PREFIX): unquote(_unquoted(value), errors="strict")
            for name, value in headers.items()
            if name.startswith(_PREFIX)
        }
    else:
        attributes = {name: value for name, value in headers.items() if _NAME.fullmatch(name)}
    if content_type := headers.get("content-type"):
        attributes.setdefault("datacontenttype", content_type)
    return _Event(attributes, data, _is_json(attributes.get("datacontenttype", "")))


def _payload(data: bytes, is_json: bool, schema: Schema, version: int) -> tuple[Any, bytes]:
    """The payload, and its bytes as `encode` takes them."""
    if schema.types.get(version) is bytes and not (is_json and data.startswith(b'"')):
        return data, data
    if not is_json:
        try:
            data = msgspec.json.encode(data.decode())
        except UnicodeDecodeError:
            raise InvalidMessage("invalid_payload", "its data is binary, and not text") from None
    data = data.removeprefix(_BOM) or b"null"
    schema.check_depth(data)
    return schema.decode(data, version), data


def _unquoted(value: str) -> str:
    is_quoted = len(value) > 1 and value[0] == value[-1] == '"'
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if is_quoted else value


def _media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _is_json(content_type: str) -> bool:
    return not content_type or _media_type(content_type).endswith(("/json", "+json"))
