"""What "the same ordering key" is: for lines, for held keys and for partitions."""

from dataclasses import fields, is_dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from hashlib import blake2b
from pathlib import PurePath
from uuid import UUID

import msgspec

UNORDERED = object()
"""Return it from an `ordering_key` for a message that need not wait for any other."""


def key_name(key: object) -> str | None:
    """Equal keys have one name, in every process. None is for `UNORDERED`."""
    if key is UNORDERED:
        return None
    try:
        parts = parts_of(key)
    except TypeError:
        parts = [_spelled(key)]
    return blake2b(msgspec.msgpack.encode(parts), digest_size=16).hexdigest()


def parts_of(key: object) -> list[bytes]:
    """The values that a key is made of. Raises `TypeError` for a type that we do not know."""
    match key:
        case Enum():
            return parts_of(key.value)
        case str():
            return [key.encode(errors="surrogatepass")]
        case bytes():
            return [key]
        case None:
            return [b""]
        case int():
            return [b"%d" % key]
        case float() | Decimal():
            return [b"%d" % int(key) if float(key).is_integer() else repr(float(key)).encode()]
        case datetime() if key.tzinfo is not None:
            return [key.astimezone(UTC).isoformat().encode()]
        case date():
            return [key.isoformat().encode()]
        case UUID() | PurePath():
            return [str(key).encode()]
        case tuple():
            return [part for item in key for part in parts_of(item)]
        case frozenset():
            return sorted(b"".join(parts_of(item)) for item in key)
        case msgspec.Struct():
            return parts_of(msgspec.structs.astuple(key))
    if is_dataclass(key) and not isinstance(key, type):
        return parts_of(tuple(getattr(key, f.name) for f in fields(key) if f.compare))
    raise TypeError(f"a key is text, a number or a tuple of those, not a {type(key).__name__}")


@lru_cache(maxsize=1 << 14)
def _spelled(key: object) -> bytes:
    """The cache gives keys that are equal the `repr` of the first of them."""
    return repr(key).encode(errors="surrogatepass")
