"""Which partition a key belongs to, and the subject that says so."""

from dataclasses import fields, is_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from uuid import UUID

import msgspec

from stagewire.pipeline.message import Packet, Route

MAX_PARTITIONS = 1024
PREFIX = "_PART"


def partition_of(key: object, count: int) -> int:
    """32-bit FNV-1a, as in the `partition` function of a NATS subject transform."""
    hashed = 0x811C9DC5
    for byte in _key_bytes(key):
        hashed = (hashed ^ byte) * 0x01000193 & 0xFFFFFFFF
    return hashed % count


def partition_subject(subject: str, count: int | str, partition: int | str) -> str:
    """The count is part of it, so that no stream takes what was split by another count."""
    return f"{PREFIX}.{count}.{partition}.{subject}"


def plain_subject(subject: str) -> str:
    return subject.split(".", 3)[3]


def unpartitioned(route: Route, packet: Packet) -> Packet:
    """The packet as it would be if its route had no partitions."""
    if not route.options.partitions:
        return packet
    return msgspec.structs.replace(packet, address=plain_subject(packet.address))


def _key_bytes(key: object) -> bytes:
    """The same in every process, and for keys that are equal."""
    match key:
        case Enum():
            return _key_bytes(key.value)
        case str():
            return key.encode(errors="surrogatepass")
        case bytes():
            return key
        case None:
            return b""
        case int():
            return b"%d" % key
        case float() | Decimal():
            return b"%d" % int(key) if float(key).is_integer() else repr(float(key)).encode()
        case datetime() if key.tzinfo is not None:
            return key.astimezone(UTC).isoformat().encode()
        case date():
            return key.isoformat().encode()
        case UUID() | PurePath():
            return str(key).encode()
        case tuple():
            return b"".join(map(_key_bytes, key))
        case frozenset():
            return b"".join(sorted(map(_key_bytes, key)))
        case msgspec.Struct():
            return _key_bytes(msgspec.structs.astuple(key))
    if is_dataclass(key):
        return _key_bytes(tuple(getattr(key, f.name) for f in fields(key) if f.compare))
    raise TypeError(f"a key is text, a number or a tuple of those, not a {type(key).__name__}")
