"""Payload types as JSON Schema draft 7, which is what AsyncAPI reads."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import msgspec

from stagewire.pipeline.errors import ConfigError

Json: TypeAlias = dict[str, Any]

_REFERENCE = "#/components/schemas/"
_HOLD_SCHEMAS = {"items", "prefixItems", "additionalProperties", "propertyNames", "contains"}
_HOLD_SCHEMAS |= {"anyOf", "oneOf", "allOf", "not", "if", "then", "else"}
_NAME_SCHEMAS = {"properties", "patternProperties"}


def schemas_of(types: Sequence[Any]) -> tuple[list[Json], dict[str, Json]]:
    """A schema for each type, and the named schemas that they refer to."""
    models: dict[type, str] = {}
    of_models: dict[str, Json] = {}

    def pydantic(model: type) -> Json:
        if not hasattr(model, "model_json_schema"):
            raise ConfigError(f"the payload type {model.__name__} has no JSON Schema")
        if model not in models:
            # Its own space of names, apart from msgspec's and from every other model's.
            name = models[model] = f"{_plain(model.__name__)}-{len(models) + 1}"
            schema = model.model_json_schema(ref_template=f"{_REFERENCE}{name}.{{model}}")
            of_models.update({f"{name}.{k}": v for k, v in schema.pop("$defs", {}).items()})
            of_models[name] = schema
        return {"$ref": f"{_REFERENCE}{models[model]}"}

    try:
        schemas, named = msgspec.json.schema_components(
            types, schema_hook=pydantic, ref_template=f"{_REFERENCE}{{name}}"
        )
    except (TypeError, RuntimeError) as error:
        raise ConfigError(f"a payload type has no JSON Schema: {error}".splitlines()[0]) from None
    named |= of_models
    return _draft_7(list(schemas)), {name: _draft_7(schema) for name, schema in named.items()}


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
