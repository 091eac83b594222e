"""Payload types as JSON Schema draft 7, which is what AsyncAPI reads."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec

from stagewire.pipeline import models
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.reading import StandIn, is_protobuf, shape_of

Json: TypeAlias = dict[str, Any]

_REFERENCE = "#/components/schemas/"
_HOLD_SCHEMAS = {"items", "prefixItems", "additionalProperties", "propertyNames", "contains"}
_HOLD_SCHEMAS |= {"anyOf", "oneOf", "allOf", "not", "if", "then", "else"}
_NAME_SCHEMAS = {"properties", "patternProperties"}
_PROTOBUF_TYPES = {5: "number", 6: "number", 7: "boolean", 9: "string"}  # by `cpp_type`


def schemas_of(types: Sequence[Any]) -> tuple[list[Json], dict[str, Json]]:
    """A schema for each type, and the named schemas that they refer to."""
    seen: list[Any] = []
    named: dict[str, Json] = {}

    def of_shapes(shapes: Sequence[Any], prefix: str) -> list[Json]:
        schemas, parts = msgspec.json.schema_components(
            shapes, schema_hook=foreign, ref_template=f"{_REFERENCE}{prefix}{{name}}"
        )
        named.update({f"{prefix}{name}": schema for name, schema in parts.items()})
        return list(schemas)

    def foreign(cls: Any) -> Json:
        declared = cls.declared if isinstance(cls, StandIn) else cls
        if new := declared not in seen:
            seen.append(declared)
        # Its own space of names, apart from msgspec's and from every other model's.
        name = f"{_plain(getattr(declared, '__name__', 'Union'))}-{seen.index(declared) + 1}"
        if new:
            named[name] = described(cls, declared, f"{name}.")
        return {"$ref": f"{_REFERENCE}{name}"}

    def described(cls: Any, declared: Any, prefix: str) -> Json:
        if isinstance(cls, StandIn) and cls.shapes is not None:
            return {"anyOf": of_shapes(cls.shapes(), prefix)}
        if is_protobuf(cls):
            return _of_protobuf(cls.DESCRIPTOR, ())
        template = f"{_REFERENCE}{prefix}{{model}}"
        if hasattr(cls, "model_json_schema"):
            schema: Json = cls.model_json_schema(ref_template=template)
        elif isinstance(cls, StandIn):
            schema = models.adapter(declared).json_schema(ref_template=template)
        else:
            raise ConfigError(f"the payload type {cls.__name__} has no JSON Schema")
        named.update({f"{prefix}{k}": v for k, v in schema.pop("$defs", {}).items()})
        return schema

    try:
        schemas = of_shapes([shape_of(declared) for declared in types], "")
    except (TypeError, RuntimeError) as error:
        raise ConfigError(f"a payload type has no JSON Schema: {error}".splitlines()[0]) from None
    return _draft_7(schemas), {name: _draft_7(schema) for name, schema in named.items()}


def _of_protobuf(message: Any, within: tuple[Any, ...]) -> Json:
    """Its fields and their numbers. One that holds itself is spelled out once."""

    def of_field(field: Any) -> Json:
        if (inner := field.message_type) and inner.GetOptions().map_entry:
            values = of_field(inner.fields_by_name["value"])
            return {"type": "object", "additionalProperties": values}
        if inner:
            one = _of_protobuf(inner, (*within, message))
        elif field.enum_type:
            one = {"enum": [value.name for value in field.enum_type.values]}
        else:
            one = {"type": _PROTOBUF_TYPES.get(field.cpp_type, "integer")}
        many = field.is_repeated if hasattr(field, "is_repeated") else field.label == 3
        return {"type": "array", "items": one} if many else one

    schema: Json = {"title": message.full_name, "type": "object"}
    if message not in within:
        fields = message.fields
        schema["properties"] = {f.name: of_field(f) | {"x-field-number": f.number} for f in fields}
    return schema


def _plain(name: str) -> str:
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def _draft_7(schema: Any) -> Any:
    """From draft 2020-12, which msgspec and Pydantic write."""
    if isinstance(schema, list):
        return [_draft_7(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    older = dict(schema)
    for keyword in older.keys() & _HOLD_SCHEMAS:
        older[keyword] = _draft_7(older[keyword])
    for keyword in older.keys() & _NAME_SCHEMAS:
        older[keyword] = {name: _draft_7(each) for name, each in older[keyword].items()}
    if "prefixItems" in older:
        if "items" in older:
            older["additionalItems"] = older.pop("items")
        if positions := older.pop("prefixItems"):
            older["items"] = positions
    # AsyncAPI means something else by this word, and each member of the union has its tag.
    older.pop("discriminator", None)
    return older
