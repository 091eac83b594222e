"""JSON and times as Go spells them, since nara hashes and signs that spelling."""

import re
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import is_dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import EnumType
from functools import lru_cache, partial
from math import isfinite
from typing import Any, Literal, get_origin
from uuid import UUID

import msgspec

from stagewire.behaviors.wires.fields import prepared
from stagewire.pipeline import hints, models
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.round_trip import blamed_field
from stagewire.pipeline.schema import to_builtins

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = timedelta(seconds=1)
_TIME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9}))?(Z|[+-]\d\d:\d\d)", re.ASCII)
_ESCAPES = [(c.encode(), b"\\u%04x" % ord(c)) for c in "<>&\u2028\u2029"]
_LESS, _GREATER, _AMPERSAND, _SEPARATORS = b"<>&\xe2"  # the first byte of each
_AS_THEY_ARE = frozenset({str, bool, type(None)})
_SPELLED_ALIKE = _AS_THEY_ARE | {int, float, bytes, date, Decimal, UUID, list, tuple, ...}
_SMALLEST, _LARGEST = -(2**63), 2**64 - 1
_TRAILING_ZEROS = re.compile(r"(?:(\.\d*[1-9])|\.)0+(?=Z$|[+-]\d\d:\d\d$)")
_POINT_ZERO = re.compile(rb"\.0(?=[,\]}]|\Z)")
_EXPONENT = re.compile(rb"e[-+\d]\d*(?:[,\]}]|\Z)")
_LARGE = 4096
_top_level = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
UNWRITABLE = (TypeError, ValueError, OverflowError)


def _as_written(value: Any) -> Any:
    if models.is_model(type(value)):
        return msgspec.Raw(models.to_json(value))
    return to_builtins(value)


def _as_go_writes(value: Any) -> Any:
    if models.is_model(cls := type(value)):
        return msgspec.Raw(encode_simple(_model_as_go(value, cls)))
    return to_builtins(value)


_encode = msgspec.json.Encoder(enc_hook=_as_written).encode


def encode_as_is(payload: Any, guide: Any = None) -> bytes:
    """The quick way, where no signature needs Go's spelling. NaN is written as `null`."""
    try:
        return _encode(payload if guide is None else prepared(payload, guide, _as_written))
    except (*UNWRITABLE, RecursionError):
        return encode_payload(payload, guide, sort_maps=False)


def encode_payload(payload: Any, guide: Any = None, *, sort_maps: bool = True) -> bytes:
    """Encode any payload, or raise `InvalidMessage` for a value that JSON cannot carry.

    `guide` is its declared type, without which a TypedDict is taken for a map. Pydantic writes a
    model's NaN as `null`, which `Schema.check_written` finds.
    """
    try:
        return _encode_as_go(payload, guide, sort_maps)
    except InvalidMessage:
        raise
    except UNWRITABLE as error:
        raise unwritable(error, payload, partial(_encode_as_go, sort_maps=sort_maps)) from None
    except RecursionError:
        raise InvalidMessage("too_deep", "the payload nests too deep, or holds itself") from None


def unwritable(error: Exception, payload: Any, write: Callable[[Any], object]) -> InvalidMessage:
    return InvalidMessage("invalid_payload", f"{error} - at `{blamed_field(payload, write)}`")


def _encode_as_go(payload: Any, guide: Any = None, sort_maps: bool = True) -> bytes:
    if guide is not None:
        payload = prepared(payload, guide, _as_go_writes, _in_this_order if sort_maps else dict)
    plain = msgspec.to_builtins(
        payload,
        builtin_types=(datetime, msgspec.Raw),
        str_keys=True,
        enc_hook=_as_go_writes,
        order="deterministic" if sort_maps else None,
    )
    return encode_simple(_respell(plain))


def _in_this_order(fields: dict[str, Any]) -> msgspec.Raw:
    for key, value in fields.items():
        if type(value) in (int, float):
            fields[key] = _respell(value)
        elif type(value) not in _AS_THEY_ARE:
            fields[key] = msgspec.Raw(_encode_as_go(value))
    return msgspec.Raw(encode_simple(fields))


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


def _model_as_go(model: Any, cls: Any) -> Any:
    data, unlike = models.to_json(model), _unlike_go(cls)
    if unlike is None or len(data) < _LARGE or b"NaN" in data or b"Infinity" in data:
        return _respell_model(models.parsed(data, _respell_float), model, cls)
    # Most of a large model differs from Go's spelling in its floats alone, and need not be parsed.
    to_walk = {key for key, _, _ in unlike}
    written = {
        key: models.parsed(raw, _respell_float) if key in to_walk else _with_go_floats(bytes(raw))
        for key, raw in _top_level(data).items()
    }
    return _respell_model(written, model, cls)


def _with_go_floats(data: bytes) -> Any:
    if b'\\"' in data or _EXPONENT.search(data):
        return models.parsed(data, _respell_float)
    pieces, quotes = _POINT_ZERO.split(data), 0
    for at, piece in enumerate(pieces[:-1]):
        quotes += piece.count(b'"')
        if quotes % 2:  # This one is inside a string.
            pieces[at] += b".0"
    return msgspec.Raw(b"".join(pieces))


def _respell_float(text: str) -> Any:
    value = float(text)
    return value if 1e-4 <= value < 1e15 and value % 1 else _respell(value)


def _respell_model(written: Any, value: Any, declared: Any) -> Any:
    """What Pydantic wrote for `value`, with Go's spelling of times, and maps and sets sorted."""
    if type(written) is dict and (unlike := _unlike_go(type(value))) is not None:
        for key, name, hint in unlike:
            if written.get(key) is not None:
                written[key] = _respell_model(written[key], getattr(value, name), hint)
        return written
    if type(value) in _AS_THEY_ARE and type(written) is type(value):
        return written
    while type(value) not in (int, float) and getattr(
        type(value), "__pydantic_root_model__", False
    ):
        value, declared = value.root, type(value).model_fields["root"].annotation
    if type(written) is dict:
        return _respell_object(written, value, declared)
    if type(written) is list:
        if not (isinstance(value, list | tuple | set | frozenset) and len(value) == len(written)):
            value = [None] * len(written)  # A serializer made it.
        items = list(map(_respell_model, written, value, hints.item_types(value, declared)))
        return sorted(items, key=_set_order) if isinstance(value, set | frozenset) else items
    if type(written) is str and isinstance(value, datetime):
        return _TRAILING_ZEROS.sub(r"\1", written)
    return written


@hints.per_type
def _unlike_go(cls: Any) -> list[tuple[str, str, Any]] | None:
    """The key, name and type of each field to respell. None if its fields are not known."""
    if not _has_known_fields(cls):
        return None
    return [
        (key, name, hint)
        for key, (name, hint) in models.json_keys(cls).items()
        if models.has_own_rules(cls) or hints.holds(hint, _may_differ, _parts)
    ]


def _has_known_fields(cls: Any) -> bool:
    if not (hasattr(cls, "model_config") and models.is_model(cls)):
        return False
    return not cls.__pydantic_root_model__ and cls.model_config.get("extra") != "allow"


def _may_differ(declared: Any) -> bool:
    cls = hints.class_of(declared)
    if _has_known_fields(cls):
        return bool(models.has_own_rules(cls))  # It may write a subclass's fields, say.
    is_choice = get_origin(declared) is Literal or len(hints.members(declared)) > 1
    return not (is_choice or isinstance(cls, EnumType) or cls in _SPELLED_ALIKE)


def _parts(declared: Any) -> list[Any]:
    if _has_known_fields(cls := hints.bare(declared)):
        return [hint for _, hint in models.json_keys(cls).values()]
    return hints.parts(declared)


def _respell_object(written: dict[str, Any], value: Any, declared: Any) -> dict[str, Any]:
    sources: dict[str, tuple[Any, Any]] = {}
    is_map = False
    if isinstance(value, dict) and len(value) == len(written):
        fields, other = hints.entry_types(value, declared)
        is_map = fields is None and not isinstance(value, OrderedDict)
        for key, (name, item) in zip(written, value.items(), strict=True):
            sources[key] = item, (fields or {}).get(name, other)
    elif hasattr(cls := type(value), "__pydantic_validator__"):
        for key, item in (getattr(value, "__pydantic_extra__", None) or {}).items():
            sources[key] = item, Any
        for key, (name, hint) in models.json_keys(cls).items():
            sources[key] = getattr(value, name, None), hint
    elif is_dataclass(cls):
        for name, hint in hints.field_types(value, declared).items():
            sources[name] = getattr(value, name, None), hint
    keys = sorted(written) if is_map else written
    return {key: _respell_model(written[key], *sources.get(key, (None, Any))) for key in keys}


def _set_order(item: Any) -> tuple[str, Any]:
    return type(item).__name__, item if type(item) in (int, float, str) else _encode(item)


def _format_float(value: float) -> str:
    if not isfinite(value):
        raise ValueError(f"{value} cannot be written as JSON")
    if value == 0 or 1e-6 <= abs(value) < 1e21:
        return f"{Decimal(repr(value)):f}".removesuffix(".0")
    digits, exponent = repr(value).split("e")
    return f"{digits}e{int(exponent):+d}"


def format_time(unix_ns: int, offset_s: int = 0) -> str:
    """RFC 3339, with up to nine digits of fraction and no trailing zeros."""
    minute, nanos = divmod(unix_ns, 60 * 10**9)
    offset = round(offset_s / 60)
    local, zone = _format_minute(minute + offset, offset)
    digits = f"{nanos:011d}"
    return local + f"{digits[:2]}.{digits[2:]}".rstrip("0").rstrip(".") + zone


def parse_time(text: str) -> int:
    """Unix nanoseconds, or `ValueError`. `datetime` alone would lose the last three digits."""
    if (match := _TIME.fullmatch(text)) is None:
        raise ValueError(f"{text[:40]!r} is no RFC 3339 time with a zone")
    local, fraction, zone = match.groups("")
    return _parse_second(local + zone) * 10**9 + int(fraction.ljust(9, "0"))


@lru_cache(maxsize=2048)  # An atomic handler's emits use every time zone.
def _format_minute(local_minute: int, offset_minutes: int) -> tuple[str, str]:
    local = _EPOCH + timedelta(minutes=local_minute)
    sign = "-" if offset_minutes < 0 else "+"
    zone = "{}{:02d}:{:02d}".format(sign, *divmod(abs(offset_minutes), 60))
    return local.isoformat()[:17], zone if offset_minutes else "Z"


@lru_cache(maxsize=64)
def _parse_second(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // _SECOND
