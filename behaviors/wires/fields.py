"""What msgspec would write wrongly by itself: TypedDicts, and Pydantic's dataclasses."""

import dataclasses
from collections.abc import Callable
from copy import copy
from typing import Any

import msgspec
from msgspec.structs import force_setattr

from stagewire.pipeline import hints, models

_SIMPLE = frozenset({str, int, float, bool, type(None)})


def prepared(
    value: Any,
    declared: Any,
    write_model: Callable[[Any], Any],
    keep_order: Callable[[dict[str, Any]], Any] = dict,
) -> Any:
    """A copy to encode, with models written, and TypedDicts in declared order."""

    def walk(value: Any, declared: Any) -> Any:
        if (cls := type(value)) in _SIMPLE:
            return value
        if cls is not dict and models.is_model(cls):
            return write_model(value)
        if isinstance(value, dict):
            fields, other = hints.entry_types(value, declared)
            if fields is None:
                return {key: walk(item, other) for key, item in value.items()}
            ordered = {
                key: item if type(item := value[key]) in _SIMPLE else walk(item, hint)
                for key, hint in fields.items()
                if key in value
            }
            if len(ordered) < len(value):
                ordered |= {key: walk(value[key], Any) for key in sorted(value.keys() - ordered)}
            return keep_order(ordered)
        if isinstance(value, list | tuple | set | frozenset):
            items = list(map(walk, value, hints.item_types(value, declared)))
            if all(new is old for new, old in zip(items, value, strict=True)):
                return value
            return sorted(items, key=_as_text) if isinstance(value, set | frozenset) else items
        if isinstance(value, msgspec.Struct) or dataclasses.is_dataclass(cls):
            twin = copy(value)
            put = force_setattr if isinstance(value, msgspec.Struct) else object.__setattr__
            for name, hint in hints.field_types(value, declared).items():
                if hasattr(value, name):
                    put(twin, name, walk(getattr(value, name), hint))
            return twin
        return value

    return walk(value, declared)


def _as_text(item: Any) -> str:
    return repr(bytes(item) if isinstance(item, msgspec.Raw) else item)
