"""Valid payloads from a type.

JSON values are drawn to fit the type, and then decoded as a receiver would decode them. So the
type's own checks, such as `__post_init__`, have the last word.
"""

import base64
import math
import re
from datetime import UTC, datetime, timedelta, timezone
from typing import Any, TypeAlias

import msgspec
from hypothesis import strategies as st
from msgspec import inspect as types

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.schema import Schema

Values: TypeAlias = st.SearchStrategy[Any]

_INT64 = 2**63
_EXTRA_ITEMS = 4  # past a collection's least length
_MAX_DEPTH = 3  # how often a type may hold itself
_EXACT_FLOATS = 1e15  # Larger ones are written as integers, and untyped they come back as such.
_INVALID = object()
_ZONES = st.sampled_from([UTC, timezone(timedelta(hours=5.5)), timezone(timedelta(hours=-8))])
_SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-_INT64, _INT64 - 1)
    | st.floats(-_EXACT_FLOATS, _EXACT_FLOATS)
    | st.text()
)
_JSON = st.recursive(
    _SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
_SIMPLE: dict[type[types.Type], Values] = {
    types.AnyType: _JSON,
    types.RawType: _JSON,
    types.NoneType: st.none(),
    types.BoolType: st.booleans(),
    types.DateType: st.dates(),
    types.TimeDeltaType: st.timedeltas(timedelta(days=-9999), timedelta(days=9999)),
    types.UUIDType: st.uuids(),
    types.DecimalType: st.decimals(-(10**9), 10**9, places=2),
}


def payloads(source: Behavior[Any] | Any) -> Values:
    """Valid payloads of a behavior, or of a type. msgspec and Pydantic constraints hold."""
    declared = source.payload_type if isinstance(source, Behavior) else source
    schema = Schema(getattr(source, "kind", "payloads"), {1: declared})

    def decoded(value: Any) -> Any:
        try:
            return schema.decode(msgspec.json.encode(value), 1)
        except InvalidMessage:
            return _INVALID

    values = _values(types.type_info(declared), ())
    return values.map(decoded).filter(lambda payload: payload is not _INVALID)


def _values(info: types.Type, within: tuple[type, ...]) -> Values:
    """What encodes to JSON of this type. `within` lists the classes that hold it."""
    match info:
        case types.Metadata():
            return _values(info.type, within)
        case types.IntType():
            return _integers(info)
        case types.FloatType():
            return _floats(info)
        case types.StrType():
            return _text(info)
        case types.BytesType() | types.ByteArrayType() | types.MemoryViewType():
            data = st.binary(min_size=info.min_length or 0, max_size=info.max_length)
            return data.map(lambda drawn: base64.b64encode(drawn).decode())
        case types.DateTimeType():
            zones = st.none() if info.tz is False else _ZONES
            return st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1), timezones=zones)
        case types.TimeType():
            return st.times(timezones=_ZONES if info.tz else st.none())
        case types.EnumType():
            return st.sampled_from([member.value for member in info.cls])
        case types.LiteralType():
            return st.sampled_from(info.values)
        case types.UnionType():
            return st.one_of([_values(member, within) for member in info.types])
        case types.TupleType():
            return st.tuples(*(_values(item, within) for item in info.item_types))
        case types.CollectionType():
            unique = isinstance(info, types.SetType | types.FrozenSetType)
            items = _values(info.item_type, within)
            if items.is_empty:  # A type that holds itself ends here.
                return st.just([])
            return st.lists(items, unique_by=repr if unique else None, **_sizes(info))
        case types.DictType():
            untyped = isinstance(info.key_type, types.AnyType)
            keys = st.text() if untyped else _values(info.key_type, within)
            values = _values(info.value_type, within)
            return st.just({}) if values.is_empty else st.dictionaries(keys, values, **_sizes(info))
        case (
            types.StructType()
            | types.DataclassType()
            | types.TypedDictType()
            | types.NamedTupleType()
        ):
            return _record(info, within)
        case types.CustomType() if hasattr(info.cls, "model_fields"):
            return _model(info.cls, within)
    if type(info) in _SIMPLE:
        return _SIMPLE[type(info)]
    name = getattr(info, "cls", info)
    raise ConfigError(
        f"cannot make up a payload that holds {name!r}: give check() a payloads= strategy"
    )


def _integers(info: types.IntType) -> Values:
    low = info.ge if info.gt is None else info.gt + 1
    high = info.le if info.lt is None else info.lt - 1
    low, high = -_INT64 if low is None else low, _INT64 - 1 if high is None else high
    step = info.multiple_of or 1
    return st.integers(-(-low // step), high // step).map(lambda count: count * step)


def _floats(info: types.FloatType) -> Values:
    low = info.ge if info.gt is None else math.nextafter(info.gt, math.inf)
    high = info.le if info.lt is None else math.nextafter(info.lt, -math.inf)
    if step := info.multiple_of:
        least = None if low is None else math.ceil(low / step)
        most = None if high is None else math.floor(high / step)
        return st.integers(least, most).map(lambda count: count * step)
    return st.floats(low, high, allow_nan=False, allow_infinity=False)


def _text(info: types.StrType) -> Values:
    if info.pattern is None:
        return st.text(min_size=info.min_length or 0, max_size=info.max_length)
    pattern, letters = re.compile(info.pattern), st.characters(codec="utf-8")
    return st.from_regex(pattern, fullmatch=True, alphabet=letters) | st.from_regex(
        pattern, alphabet=letters
    )


def _sizes(info: types.CollectionType | types.DictType) -> dict[str, Any]:
    least = info.min_length or 0
    most = least + _EXTRA_ITEMS
    return {
        "min_size": least,
        "max_size": most if info.max_length is None else min(most, info.max_length),
    }


def _record(info: Any, within: tuple[type, ...]) -> Values:
    if within.count(info.cls) >= _MAX_DEPTH:
        return st.nothing()
    fields = {f.encode_name: _values(f.type, (*within, info.cls)) for f in info.fields}
    tag = {} if getattr(info, "tag", None) is None else {info.tag_field: st.just(info.tag)}
    if getattr(info, "array_like", False) or isinstance(info, types.NamedTupleType):
        return st.tuples(*tag.values(), *fields.values())
    optional = {f.encode_name: fields.pop(f.encode_name) for f in info.fields if not f.required}
    return st.fixed_dictionaries(tag | fields, optional=optional)


def _model(model: Any, within: tuple[type, ...]) -> Values:
    """A Pydantic model, whose constraints go by the same names as msgspec's."""
    if within.count(model) >= _MAX_DEPTH:
        return st.nothing()
    required: dict[str, Values] = {}
    optional: dict[str, Values] = {}
    for name, field in model.model_fields.items():
        info = types.type_info(field.annotation)
        limits = {
            limit: getattr(constraint, limit)
            for constraint in field.metadata
            for limit in info.__struct_fields__
            if getattr(constraint, limit, None) is not None
        }
        values = _values(msgspec.structs.replace(info, **limits), (*within, model))
        (required if field.is_required() else optional)[field.alias or name] = values
    return st.fixed_dictionaries(required, optional=optional)
