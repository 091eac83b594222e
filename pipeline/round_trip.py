"""Whether a payload would arrive as it was sent, and if not, which of its fields is to blame.

A value of its declared type must arrive equal. Any other is converted, as a dict is to a Struct
and a Struct under `Any` to a dict. Not even that may lose a field, a NaN or a secret.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from itertools import chain
from math import isfinite
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec

from stagewire.pipeline import hints, models

_SCALARS = frozenset({str, int, float, bool, bytes, type(None)})
_SEQUENCES = (list, tuple, deque)
_ABSENT = object()
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LOST = "would be lost, as the declared type has no such field"
_MASKED = "is a secret, and would arrive as asterisks: give it a serializer that reveals it"


class _Field(NamedTuple):
    name: str
    key: str  # its name on the wire
    declared: Any


def surely_alike(sent: list[Any], got: list[Any]) -> bool:
    """A quick `==` for lists that hold Pydantic models, whose own `==` is slow.

    It compares a field of all the models at once, and skips those that cannot change.
    """
    kinds = set(map(type, sent))
    if kinds <= _SCALARS:
        return sent == got
    if list(map(type, sent)) != list(map(type, got)):
        return False
    for cls in kinds:
        ours, theirs = sent, got
        if len(kinds) > 1:
            ours, theirs = ([each for each in side if type(each) is cls] for side in (sent, got))
        if not _alike_of_one_class(cls, ours, theirs):
            return False
    return True


def _alike_of_one_class(cls: type, sent: list[Any], got: list[Any]) -> bool:
    if models.is_model(cls):
        for column in map(attrgetter, models.changeable_fields(cls)):
            if not surely_alike(list(map(column, sent)), list(map(column, got))):
                return False
        return True
    if cls not in (list, tuple, dict):
        return sent == got
    if list(map(len, sent)) != list(map(len, got)):
        return False
    if cls is dict:
        pairs = zip(sent, got, strict=True)
        got = [[theirs.get(key, _ABSENT) for key in ours] for ours, theirs in pairs]
        sent = list(map(dict.values, sent))
    return surely_alike(list(chain.from_iterable(sent)), list(chain.from_iterable(got)))


def first_change(sent: Any, got: Any, declared: Any, *, into_any: bool = True) -> str:
    """What would go wrong, or nothing. Without `into_any`, untyped parts are skipped."""

    def walk(sent: Any, got: Any, declared: Any, path: str) -> str:
        if type(sent) in _SCALARS and sent == got:
            return ""
        if declared is Any and not into_any and type(got) in (dict, list):
            return ""
        if getattr(type(sent), "__pydantic_root_model__", False):
            declared = _fields(sent)[0].declared if type(got) is type(sent) else Any
            return walk(sent.root, getattr(got, "root", got), declared, path)
        if fault := _own_change(sent, got, declared):
            return f"`{path}` {fault}"
        for step, ours, theirs, hint in _pairs(sent, got, declared):
            if theirs is _ABSENT:
                return f"`{path}{step}` {_LOST}"
            if fault := walk(ours, theirs, hint, path + step):
                return fault
        return ""

    return walk(sent, got, declared, "$")


def blamed_field(payload: Any, write: Callable[[Any], object]) -> str:
    """The path to the smallest part of a payload for which `write` raises."""

    def fails(action: Callable[..., object], *arguments: Any) -> bool:
        try:
            action(*arguments)
        except Exception:
            return True
        return False

    path, above = "$", set[int]()
    while id(payload) not in above:
        above.add(id(payload))
        is_model = models.is_model(type(payload))
        for step, part, _, _ in _pairs(payload, payload, Any):
            alone = (models.field_to_json, payload, step[1:]) if is_model else (write, part)
            if fails(*alone):
                path, payload = path + step, part
                break
    return path


def _own_change(sent: Any, got: Any, declared: Any) -> str:
    """What happens to the value itself, whatever happens to its parts."""
    cls = type(sent)
    if isinstance(sent, float) and not isfinite(sent):
        return "" if repr(got) == repr(float(sent)) else f"is {sent}, which JSON cannot carry"
    if hasattr(cls, "get_secret_value"):
        arrives = got.get_secret_value() if hasattr(got, "get_secret_value") else got
        if arrives != sent.get_secret_value() and arrives in (str(sent), str(sent).encode()):
            return _MASKED
    if isinstance(sent, set | frozenset) and isinstance(got, set | frozenset | list):
        if len(got) != len(sent) or (None in got and None not in sent):
            return "would lose or change an item"
        if set(map(type, sent)) != set(map(type, got)):
            return ""
    if declared is Any:
        return ""
    options = [hints.class_of(hints.bare(each)) for each in hints.members(declared)]
    if type(got) is not cls and cls in options and not _equal(sent, got):
        return f"is of type {cls.__name__}, and would arrive as {type(got).__name__}"
    if _fields(sent) or isinstance(sent, Mapping):
        return ""
    if isinstance(sent, _SEQUENCES):
        resized = isinstance(got, _SEQUENCES) and len(got) != len(sent)
        return "would arrive with another length" if resized else ""
    comparable = isinstance(sent, type(got)) or {cls, type(got)} == {int, float}
    return "would arrive with another value" if comparable and not _equal(sent, got) else ""


def _equal(sent: Any, got: Any) -> bool:
    """Also true where `==` says nothing, as for an array, a NaN or a class that lacks it."""
    if isinstance(sent, datetime) and isinstance(got, datetime) and sent.tzinfo and got.tzinfo:
        # `==` is false between zones for the hour that a change of clocks repeats.
        return sent - _EPOCH == got - _EPOCH
    cls: Any = type(sent)
    unsaid = cls.__eq__ is object.__eq__ or cls is msgspec.Raw or hasattr(cls, "SerializeToString")
    try:
        return bool(sent == got) or (type(got) is cls and (unsaid or sent != sent))
    except (TypeError, ValueError, ArithmeticError):
        return True


def _pairs(sent: Any, got: Any, declared: Any) -> Iterator[tuple[str, Any, Any, Any]]:
    """For each part: the step to it, what is sent, what arrives, and its declared type."""
    if fields := _fields(sent):
        yield from _field_pairs(sent, fields, got, typed=declared is not Any)
    elif isinstance(sent, Mapping) and isinstance(got, Mapping):
        named, other = hints.entry_types(sent, declared)
        for key, item in sent.items():
            theirs = got.get(key, got.get(str(key), _ABSENT))
            if theirs is not _ABSENT or len(got) < len(sent):  # Else the key was converted.
                yield f".{key}"[:80], item, theirs, (named or {}).get(key, other)
    elif isinstance(sent, Mapping) and _fields(got) and not models.is_model(type(got)):
        arrived = {field.key: getattr(got, field.name, None) for field in _fields(got)}
        tag = getattr(getattr(got, "__struct_config__", None), "tag_field", None)
        for key, item in sent.items():
            if key != tag:
                yield f".{key}"[:80], item, arrived.get(key, _ABSENT), Any
    elif isinstance(sent, _SEQUENCES) and isinstance(got, _SEQUENCES):
        items = zip(sent, got, hints.item_types(sent, declared), strict=False)
        yield from ((f"[{at}]", *each) for at, each in enumerate(items))


def _field_pairs(
    sent: Any, fields: list[_Field], got: Any, *, typed: bool
) -> Iterator[tuple[str, Any, Any, Any]]:
    if isinstance(got, list):  # A Struct that is written as an array, after its tag.
        tagged = getattr(getattr(sent, "__struct_config__", None), "tag", None) is not None
        got = dict(zip((field.key for field in fields), got[tagged:], strict=False))
    arrived = {field.name: field.declared for field in _fields(got)}
    for name, key, _ in fields:
        if (ours := getattr(sent, name, msgspec.UNSET)) is msgspec.UNSET:
            continue
        if isinstance(got, dict):
            if key in got:
                yield f".{name}", ours, got[key], Any
        elif name in arrived:
            yield f".{name}", ours, getattr(got, name, _ABSENT), arrived[name] if typed else Any
        elif hints.is_record(type(got)) or models.is_model(type(got)):
            yield f".{name}", ours, _ABSENT, Any


def _fields(value: Any) -> list[_Field]:
    """Those of a Struct, a dataclass or a model. Any other value has none."""
    fields = _fields_of_class(type(value))
    if fields and (extra := getattr(value, "__pydantic_extra__", None)):
        return [*fields, *(_Field(name, name, Any) for name in extra)]
    return fields


@hints.per_type
def _fields_of_class(cls: Any) -> list[_Field]:
    if models.is_model(cls):
        return [_Field(name, key, hint) for key, (name, hint) in models.json_keys(cls).items()]
    if issubclass(cls, msgspec.Struct) or dataclasses.is_dataclass(cls):
        types = hints.fields_of(cls)
        keys = getattr(cls, "__struct_encode_fields__", types)
        return [_Field(name, key, types[name]) for name, key in zip(types, keys, strict=False)]
    return [_Field(each.name, each.name, Any) for each in getattr(cls, "__attrs_attrs__", ())]
