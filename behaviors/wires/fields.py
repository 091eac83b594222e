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
        if models.is_model(cls):
            return write_model(value)
        if isinstance(value, dict):
            fields, other = hints.entry_types(value, declared)
            if fields is None:
                return {key: walk(item, other) for key, item in value.items()}
            keys = [*(key for key in fields if key in value), *sorted(value.keys() - fields.keys())]
            return keep_order({key: walk(value[key], fields.get(key, Any)) for key in keys})
        if isinstance(value, list | tuple | set | frozenset):
            items = list(map(walk, value, hints.item_types(value, declared)))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if isinstance(value, msgspec.Struct) or dataclasses.is_dataclass(cls):
            twin = copy(value)
            put = force_setattr if isinstance(value, msgspec.Struct) else object.__setattr__
            for name, hint in hints.field_types(value, declared).items():
                if hasattr(value, name):
                    put(twin, name, walk(getattr(value, name), hint))
            return twin
        return value

    return walk(value, declared)
