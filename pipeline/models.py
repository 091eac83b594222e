"""Pydantic's models and dataclasses, which Pydantic itself writes and reads.

Pydantic is imported only once one of them turns up.
"""

import dataclasses
import json
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from inspect import signature
from typing import Any, get_args, get_origin

import msgspec

from stagewire.pipeline import hints

_MARKS_OF_OWN_RULES = (
    "serialization",
    "serialization_exclude",
    "serialization_exclude_if",
    "post_init",
    "custom_init",
    "on_error",
)


@hints.per_type
def is_model(cls: Any) -> bool:
    return hasattr(cls, "__pydantic_validator__") and not keeps_base64(cls)


def keeps_base64(cls: Any) -> bool:
    """Whether it is a Pydantic dataclass with bytes, and does not say how to write them.

    Ledgers and streams hold those as base64, which Pydantic would take for the bytes themselves.
    """
    if not (hasattr(cls, "__pydantic_validator__") and dataclasses.is_dataclass(cls)):
        return False
    return (
        hints.holds(cls, lambda part: part is bytes)
        and "ser_json_bytes" not in getattr(cls, "__pydantic_config__", {})
        and not any("serialization" in node for node, _ in _nodes(adapter(cls).core_schema, {}))
    )


@hints.per_type
def adapter(declared: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(declared)


def to_json(model: Any) -> bytes:
    cls: Any = type(model)
    if not hasattr(cls, "model_dump"):
        return bytes(adapter(cls).dump_json(model, **_options(cls)))
    if _overrides(cls, "model_dump") and not _overrides(cls, "model_dump_json"):
        return msgspec.json.encode(model.model_dump(mode="json", **_options(cls)))
    if _overrides(cls, "model_dump_json"):
        return str(model.model_dump_json(**_options(cls))).encode()
    return bytes(cls.__pydantic_serializer__.to_json(model, **_options(cls)))


def field_to_json(model: Any, name: str) -> bytes:
    return bytes(adapter(type(model)).dump_json(model, include={name}))


def to_plain(model: Any) -> Any:
    return parsed(to_json(model))


def parsed(data: Any, float_hook: Callable[[str], Any] | None = None) -> Any:
    """Pydantic's JSON as dicts and lists. It reads `NaN` and `Infinity` back from text."""
    try:
        return msgspec.json.Decoder(float_hook=float_hook).decode(data)
    except msgspec.DecodeError:
        return json.loads(data, parse_constant=str, parse_float=float_hook)


def to_binary(model: Any) -> Any:
    """The same, for a format that can carry bytes as they are."""
    from pydantic_core import to_jsonable_python

    cls: Any = type(model)
    try:
        dumped = adapter(cls).dump_python(model, **_options(cls))
    except TypeError:  # A set of models would be a set of dicts.
        return to_plain(model)
    if not _has_bytes(dumped):
        return to_plain(model)
    return msgspec.to_builtins(dumped, builtin_types=[bytes], enc_hook=to_jsonable_python)


@hints.per_type
def json_reader(declared: Any) -> Callable[[bytes], Any]:
    if _overrides(declared, "model_validate") and not _overrides(declared, "model_validate_json"):
        return lambda data: declared.model_validate(msgspec.json.decode(data))
    if isinstance(declared, type) and hasattr(declared, "model_validate_json"):
        return declared.model_validate_json  # type: ignore[no-any-return]
    return partial(adapter(declared).validate_json, **_by_name(declared))


def from_python(declared: Any, value: Any) -> Any:
    if isinstance(declared, type) and hasattr(declared, "model_validate"):
        return declared.model_validate(value)
    return from_fields(declared, value)


def from_fields(declared: Any, value: Any) -> Any:
    # Strictness would ask for instances, which no format carries.
    return adapter(declared).validate_python(value, strict=False, **_by_name(declared))


def from_binary(declared: Any, value: Any) -> Any:
    if _has_bytes(value):
        return from_fields(declared, value)
    return json_reader(declared)(msgspec.json.encode(value))


@hints.per_type
def json_keys(cls: Any) -> dict[str, tuple[str, Any]]:
    """For each key in a model's JSON, the field's name and type."""
    fields = getattr(cls, "model_fields", None) or getattr(cls, "__pydantic_fields__", {})
    by_alias = _options(cls)["by_alias"]
    return {
        (by_alias and field.serialization_alias) or name: (name, field.annotation)
        for name, field in fields.items()
    }


@hints.per_type
def changeable_fields(cls: Any) -> list[str]:
    """The attributes of a model that might be read back with another value than was written."""
    names = [
        name
        for name, hint in json_keys(cls).values()
        if has_own_rules(cls) or not _comes_back_or_fails(hint)
    ]
    has_extra = getattr(cls, "model_config", {}).get("extra") == "allow"
    return [*names, "__pydantic_extra__"] if has_extra else names


@hints.per_type
def has_own_rules(cls: Any) -> bool:
    """Whether code or settings of the user's take part in writing or reading the model."""
    methods = ("model_dump", "model_dump_json", "model_validate", "model_validate_json")
    nodes, by_alias = list(_nodes(adapter(cls).core_schema, {}, cls)), _options(cls)["by_alias"]
    return (
        any(_overrides(cls, method) for method in methods)
        or any(node["type"].startswith("function-") for node, _ in nodes)
        or any(node.get(mark) for node, _ in nodes for mark in _MARKS_OF_OWN_RULES)
        or any(
            ((by_alias and field.get("serialization_alias")) or name)
            not in _keys_taken(name, field, config)
            for node, config in nodes
            for name, field in _fields(node)
        )
    )


def _comes_back_or_fails(hint: Any) -> bool:
    """An optional float is not of these, as its NaN is read back as None."""
    if get_origin(hint) is list:
        return all(map(_comes_back_or_fails, get_args(hint)))
    options = [each for each in hints.members(hint) if each is not type(None)]
    return hint is float or options in ([str], [int], [bool])


@hints.per_type
def _options(cls: Any) -> dict[str, bool]:
    """Aliases and computed fields are written, unless the model could not read them back."""
    aliases_work = names_work = True
    insists = round_trip = False
    for node, config in _nodes(adapter(cls).core_schema, {}):
        insists |= config.get("serialize_by_alias", False)
        picky = config.get("extra_fields_behavior") in ("forbid", "allow")
        round_trip |= node.get("type") == "json" or (picky and bool(node.get("computed_fields")))
        for name, field in _fields(node):
            taken = _keys_taken(name, field, config)
            aliases_work &= field.get("serialization_alias", name) in taken
            names_work &= name in taken
    by_alias = aliases_work or insists or not names_work
    return {"by_alias": by_alias, "round_trip": True} if round_trip else {"by_alias": by_alias}


def _keys_taken(name: str, field: dict[str, Any], config: dict[str, Any]) -> list[Any]:
    alias = field.get("validation_alias")
    if alias is None or not config.get("validate_by_alias", True):
        return [name]
    paths = [[alias]] if isinstance(alias, str) else alias if type(alias[0]) is list else [alias]
    by_name = config.get("validate_by_name") or config.get("populate_by_name")
    return [path[0] for path in paths if len(path) == 1] + [name] * bool(by_name)


@hints.per_type
def _by_name(declared: Any) -> dict[str, bool]:
    """Ledgers and streams hold dataclasses under their fields' names, whatever their aliases."""
    can = "by_name" in signature(adapter(declared).validate_json).parameters
    return {"by_name": True} if can and dataclasses.is_dataclass(hints.class_of(declared)) else {}


def _fields(node: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    if node.get("type") == "dataclass-args":
        return [(field["name"], field) for field in node["fields"]]
    return list(node["fields"].items()) if node["type"] in ("model-fields", "typed-dict") else []


def _nodes(
    schema: Any, config: dict[str, Any], only: type | None = None
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each part of a core schema, with the settings that hold there. `only` skips other models."""
    if isinstance(schema, list | tuple):
        for each in schema:
            yield from _nodes(each, config, only)
    elif isinstance(schema, dict):
        if isinstance(schema.get("type"), str):
            if only and schema["type"] == "model" and schema["cls"] is not only:
                return
            config = schema.get("config", config)
            yield schema, config
            schema = {k: v for k, v in schema.items() if k not in ("default", "metadata")}
        yield from _nodes(list(schema.values()), config, only)


@lru_cache(maxsize=4096)
def _overrides(cls: Any, method: str) -> bool:
    owner = next((base for base in getattr(cls, "__mro__", ()) if method in vars(base)), None)
    return owner is not None and not owner.__module__.startswith(("pydantic.", "sqlmodel."))


def _has_bytes(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_bytes, value.values()))
    if isinstance(value, list | tuple | set | frozenset):
        return any(map(_has_bytes, value))
    return isinstance(value, bytes)
