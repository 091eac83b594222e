"""Pydantic models with no validators or limits, which an emit need not read back.

Such a model arrives equal if each of its values has exactly the declared type. To check that, a
field of all the models at once, takes a quarter of the time that Pydantic takes to read them.
"""

from collections.abc import Callable
from datetime import date, datetime
from itertools import chain
from math import isfinite
from operator import attrgetter
from typing import Any, TypeAlias
from uuid import UUID

from stagewire.pipeline import hints, models

Check: TypeAlias = Callable[[list[Any]], bool]  # of all the values that one field has

_CLASSES = {
    "str": str,
    "int": int,
    "bool": bool,
    "float": float,
    "uuid": UUID,
    "date": date,
    "datetime": datetime,
    "list": list,
}
# Any other key in a core schema may be a limit.
_HARMLESS = {"type", "ref", "metadata", "strict", "items_schema", "microseconds_precision"}
_HARMLESS_SETTINGS = {"title", "strict", "from_attributes", "validate_by_name", "validate_by_alias"}


class _NotSimple(Exception):
    pass


@hints.per_type
def check_for(cls: Any) -> Check | None:
    """A test that such models are sure to arrive as they are. None if the class is not simple."""
    schema = models.adapter(cls).core_schema
    named = {each["ref"]: each for each in schema.get("definitions", ())}
    try:
        return _check(schema, named, ())
    except _NotSimple:
        return None


def _check(node: Any, named: dict[str, Any], above: tuple[type, ...]) -> Check:
    kind = node["type"]
    if kind in ("definitions", "default"):
        return _check(node["schema"], named, above)
    if kind == "definition-ref":
        return _check(named[node["schema_ref"]], named, above)
    if kind == "nullable":
        inner = _check(node["schema"], named, above)
        return lambda values: inner([each for each in values if each is not None])
    if kind == "model":
        return _model_check(node, named, above)
    if kind not in _CLASSES or not node.keys() <= _HARMLESS:
        raise _NotSimple
    only = {_CLASSES[kind]}
    if kind == "list":
        item = _check(node["items_schema"], named, above)
        return lambda values: (
            set(map(type, values)) <= only and item([*chain.from_iterable(values)])
        )
    if kind == "float":
        return lambda values: set(map(type, values)) <= only and isfinite(sum(values))
    if kind == "datetime":
        return lambda values: set(map(type, values)) <= only and _have_whole_minutes(values)
    return lambda values: set(map(type, values)) <= only


def _model_check(node: Any, named: dict[str, Any], above: tuple[type, ...]) -> Check:
    cls, inner = node["cls"], node["schema"]
    if cls in above or inner["type"] != "model-fields" or models.has_own_rules(cls):
        raise _NotSimple
    if not node.get("config", {}).keys() <= _HARMLESS_SETTINGS:
        raise _NotSimple
    columns = [
        (attrgetter(name), _check(field["schema"], named, (*above, cls)))
        for name, field in inner["fields"].items()
    ]
    return lambda values: (
        set(map(type, values)) <= {cls}
        and all(check(list(map(column, values))) for column, check in columns)
    )


def _have_whole_minutes(times: list[datetime]) -> bool:
    """JSON has no seconds in the offset of a time zone."""
    offsets = set(map(datetime.utcoffset, times))
    return not any(offset.total_seconds() % 60 for offset in offsets if offset)
