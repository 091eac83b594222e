"""PUBLISH packets, read and written here and not by paho.

paho's MQTT 5 properties cost more than all the rest of a message, and it hangs up on some legal
ones, such as text with U+FEFF, which a session would then bring again without end.
"""

import re
from typing import Any

import msgspec

from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import RETAINED_HEADER, Packet

CONTENT_TYPE_HEADER = "Content-Type"
_CORRELATED = "#="  # in an address: the topic of a reply, this, and the correlation data as hex

_CONTENT_TYPE, _RESPONSE_TOPIC, _CORRELATION, _SUBSCRIPTION, _USER = 0x03, 0x08, 0x09, 0x0B, 0x26
_UNUSED = {0x01: 1, 0x02: 4, 0x23: 2}  # the sizes of the other properties of a PUBLISH
_UNFIT = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")
_MAX_TEXT = 0xFFFF


class Incoming(msgspec.Struct):
    packet: Packet
    number: int  # the packet identifier
    qos: int
    retained: bool
    dup: bool
    subscriptions: list[int] | None  # the identifiers of those that brought it
    connection: Any = None  # on which it last came
    unsettled: int = -1  # deliveries, once it has been handed out

    @property
    def fingerprint(self) -> int:
        return hash((self.packet.address, self.packet.data))


def read_publish(flags: int, body: bytes, five: bool) -> Incoming:
    """Raises `IndexError` or `KeyError` for a malformed one."""
    at = 2 + (body[0] << 8 | body[1])
    topic, qos, number = body[2:at].decode(errors="replace"), flags >> 1 & 3, 0
    if qos:
        number, at = body[at] << 8 | body[at + 1], at + 2
    headers: dict[str, str] = {}
    reply_to, subscriptions = "", None
    if five:
        size, at = _read_number(body, at)
        reply_to, subscriptions = _read_properties(body[at : at + size], headers)
        at += size
    if retained := bool(flags & 1):
        headers[RETAINED_HEADER] = "1"
    packet = Packet(body[at:], topic, headers, reply_to)
    return Incoming(packet, number, qos, retained, flags & 8 > 0, subscriptions)


class Outgoing(msgspec.Struct):
    """A PUBLISH, but for its packet identifier."""

    topic: str
    qos: int
    head: bytes
    tail: bytes

    @property
    def size(self) -> int:
        return len(self.head) + len(self.tail) + (2 if self.qos else 0)


def write_publish(packet: Packet, qos: int, retain: bool, five: bool) -> Outgoing:
    """Raises `InvalidMessage` for a header that MQTT cannot carry."""
    topic, correlated, correlation = packet.address.partition(_CORRELATED)
    tail = packet.data
    if five:
        fields = [
            bytes([_CONTENT_TYPE]) + _text(value, name)
            if name == CONTENT_TYPE_HEADER
            else bytes([_USER]) + _text(name, name) + _text(value, name)
            for name, value in packet.headers.items()
        ]
        if packet.reply_to:  # The inbox tells the call, but responders expect data to echo.
            fields.append(bytes([_RESPONSE_TOPIC]) + _sized(packet.reply_to.encode()))
            fields.append(bytes([_CORRELATION]) + _sized(packet.reply_to[-16:].encode()))
        elif correlated:
            fields.append(bytes([_CORRELATION]) + _sized(bytes.fromhex(correlation)))
        properties = b"".join(fields)
        tail = _number(len(properties)) + properties + tail
    name = _sized(topic.encode())
    size = len(name) + len(tail) + (2 if qos else 0)
    return Outgoing(topic, qos, bytes([0x30 | qos << 1 | retain]) + _number(size) + name, tail)


def topic_of(address: str) -> str:
    return address.partition(_CORRELATED)[0]


def _read_properties(data: bytes, headers: dict[str, str]) -> tuple[str, list[int]]:
    at, reply_to, correlation, subscriptions = 0, "", "", []
    while at < len(data):
        kind, at = data[at], at + 1
        if kind == _SUBSCRIPTION:
            identifier, at = _read_number(data, at)
            subscriptions.append(identifier)
        elif kind in (_USER, _CONTENT_TYPE, _RESPONSE_TOPIC, _CORRELATION):
            field, at = _read_sized(data, at)
            text = field.decode(errors="replace")
            if kind == _USER:
                field, at = _read_sized(data, at)
                headers[text] = field.decode(errors="replace")
            elif kind == _CONTENT_TYPE:
                headers[CONTENT_TYPE_HEADER] = text
            elif kind == _CORRELATION:
                correlation = _CORRELATED + field.hex()
            elif "#" not in text:
                reply_to = text
        else:
            at += _UNUSED[kind]
    headers.pop(RETAINED_HEADER, None)  # That is for the broker to say.
    return reply_to and reply_to + correlation, subscriptions


def _read_sized(data: bytes, at: int) -> tuple[bytes, int]:
    end = at + 2 + (data[at] << 8 | data[at + 1])
    return data[at + 2 : end], end


def _read_number(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while data[at] & 0x80:
        number, shift, at = number | (data[at] & 0x7F) << shift, shift + 7, at + 1
    return number | data[at] << shift, at + 1


def _number(number: int) -> bytes:
    if number < 0x80:
        return bytes([number])
    return bytes([number & 0x7F | 0x80]) + _number(number >> 7)


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _text(text: str, header: str) -> bytes:
    if _UNFIT.search(text) or len(data := text.encode()) > _MAX_TEXT:
        detail = f"the header {header[:80]!r} holds a control character, or over {_MAX_TEXT} bytes"
        raise InvalidMessage("invalid_header", detail)
    return _sized(data)
