"""JSON and times as Go spells them, since nara hashes and signs that spelling."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from math import isfinite
from typing import Any

import msgspec

from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.schema import to_builtins

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)
_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)", re.ASCII)
_ESCAPES = [(c.encode(), b"\\u%04x" % ord(c)) for c in "<>&\u2028\u2029"]
_LESS, _GREATER, _AMPERSAND, _SEPARATORS = b"<>&\xe2"  # the first byte of each
_AS_THEY_ARE = frozenset({str, bool, type(None)})
_SMALLEST, _LARGEST = -(2**63), 2**64 - 1

_encode = msgspec.json.Encoder(enc_hook=to_builtins).encode


def encode_as_is(payload: Any) -> bytes:
    """The quick way, where no signature needs Go's spelling."""
    try:
        data = _encode(payload)
    except (TypeError, ValueError, OverflowError, RecursionError):
        return encode_payload(payload, sort_maps=False)
    if b"null" in data:  # That is also what NaN turns into.
        encode_payload(payload, sort_maps=False)
    return data


def encode_payload(payload: Any, *, sort_maps: bool = True) -> bytes:
    """Encode any payload, or raise `InvalidMessage` for a value that JSON cannot carry."""
    try:
        plain = msgspec.to_builtins(
            payload,
            builtin_types=(datetime, msgspec.Raw),
            str_keys=True,
            enc_hook=to_builtins,
            order="deterministic" if sort_maps else None,
        )
        return encode_simple(_respell(plain))
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidMessage("invalid_payload", str(error)) from None
    except RecursionError:
        raise InvalidMessage("too_deep", "the payload nests too deep, or holds itself") from None


def encode_simple(value: Any) -> bytes:
    """Encode a value that holds no floats or times, and whose keys are in order."""
    data = _encode(value)
    if _LESS in data or _GREATER in data or _AMPERSAND in data or _SEPARATORS in data:
        # These characters can stand only inside strings, so no parsing is needed.
        for character, escape in _ESCAPES:
            data = data.replace(character, escape)
    return data


def _respell(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {k: v if type(v) in _AS_THEY_ARE else _respell(v) for k, v in value.items()}
    if kind is float:
        # Between these bounds Python and Go differ only in the ".0".
        if 1e-4 <= abs(value) < 1e15:
            return int(value) if value.is_integer() else value
        return msgspec.Raw(_format_float(value))
    if kind is int and not _SMALLEST <= value <= _LARGEST:
        raise ValueError("an integer does not fit in 64 bits")
    if kind is list or kind is tuple:
        return [item if type(item) in _AS_THEY_ARE else _respell(item) for item in value]
    if isinstance(value, datetime):
        if (offset := value.utcoffset()) is None:
            raise ValueError(f"the time {value} has no time zone")
        return format_time((value - _EPOCH) // timedelta(microseconds=1) * 1000, offset // _SECOND)
    return value


def _format_float(value: float) -> str:
    if not isfinite(value):
        raise ValueError(f"{value} cannot be written as JSON")
    if value == 0 or 1e-6 <= abs(value) < 1e21:
        return f"{Decimal(repr(value)):f}".removesuffix(".0")
    digits, exponent = repr(value).split("e")
    return f"{digits}e{int(exponent):+d}"


def format_time(unix_ns: int, offset_s: int = 0) -> str:
    """RFC 3339, with up to nine digits of fraction and no trailing zeros."""
    whole, nanos = divmod(unix_ns, 10**9)
    local, zone = _format_second(whole, offset_s)
    return local + f".{nanos:09d}".rstrip("0").rstrip(".") + zone


def parse_time(text: str) -> int:
    """Unix nanoseconds, or `ValueError`. `datetime` alone would lose the last three digits."""
    if (match := _TIME.fullmatch(text)) is None:
        raise ValueError(f"{text[:40]!r} is no RFC 3339 time with a zone")
    local, fraction, zone = match.groups("")
    return _parse_second(local + zone) * 10**9 + int(fraction.ljust(9, "0"))


@lru_cache(maxsize=64)
def _format_second(unix_s: int, offset_s: int) -> tuple[str, str]:
    minutes = round(offset_s / 60)
    local = _EPOCH + timedelta(seconds=unix_s, minutes=minutes)
    zone = "{}{:02d}:{:02d}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))
    return local.isoformat()[:19], zone if minutes else "Z"


@lru_cache(maxsize=64)
def _parse_second(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // _SECOND
