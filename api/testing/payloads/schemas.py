"""What a payload looks like as JSON. A shape is a JSON Schema with its references followed."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeAlias, get_args, get_type_hints

from msgspec import inspect as types

from stagewire.pipeline.errors import ConfigError, describe
from stagewire.pipeline.schema import is_protobuf

Shape: TypeAlias = dict[str, Any]

HELP = "give real payloads with --samples FILE, or in Python with samples= or payloads="

_LIMITS = {
    "ge": "minimum",
    "gt": "exclusiveMinimum",
    "le": "maximum",
    "lt": "exclusiveMaximum",
    "multiple_of": "multipleOf",
    "pattern": "pattern",
    "min_length": "minLength",
    "max_length": "maxLength",
}
_SIMPLE: dict[type[types.Type], Shape] = {
    types.AnyType: {},
    types.RawType: {},
    types.NoneType: {"type": "null"},
    types.BoolType: {"type": "boolean"},
    types.IntType: {"type": "integer"},
    types.FloatType: {"type": "number"},
    types.StrType: {"type": "string"},
    types.BytesType: {"type": "string", "format": "bytes"},
    types.ByteArrayType: {"type": "string", "format": "bytes"},
    types.MemoryViewType: {"type": "string", "format": "bytes"},
    types.DateTimeType: {"type": "string", "format": "date-time"},
    types.DateType: {"type": "string", "format": "date"},
    types.TimeType: {"type": "string", "format": "time"},
    types.TimeDeltaType: {"type": "string", "format": "duration"},
    types.UUIDType: {"type": "string", "format": "uuid"},
    types.DecimalType: {"type": "string", "format": "decimal"},
}
_PROTOBUF: dict[int, Shape] = {  # by a field's `cpp_type`
    1: {"type": "integer", "minimum": -(2**31), "maximum": 2**31 - 1},
    2: {"type": "integer"},
    3: {"type": "integer", "minimum": 0, "maximum": 2**32 - 1},
    4: {"type": "integer", "minimum": 0},
    5: {"type": "number"},
    6: {"type": "number", "minimum": -1e6, "maximum": 1e6, "multipleOf": 0.25},
    7: {"type": "boolean"},
    9: {"type": "string"},
}
_WELL_KNOWN: dict[str, Shape] = {
    "google.protobuf.Timestamp": {"type": "string", "format": "date-time"},
    "google.protobuf.Duration": {"enum": ["0s", "1.500s", "3600s"]},
}
_SPELLED_OTHERWISE = [  # in JSON, and not field by field
    f"google/protobuf/{name}.proto"
    for name in ("any", "duration", "field_mask", "struct", "timestamp", "wrappers")
]
_BYTES_FIELD = 12
_REPEATED = 3


def shape_of(declared: Any) -> Shape:
    """Raises `ConfigError`, with the field, for a type that says too little of itself."""
    if is_protobuf(declared):
        return _of_protobuf(declared.DESCRIPTOR, {})
    name = getattr(declared, "__name__", "payload")
    if _is_pydantic(declared):
        return _of_pydantic(declared, name)
    if fields := arguments_of(declared):
        return record({key: _of(types.type_info(t), f"{name}.{key}", {}) for key, t in fields})
    return _of(types.type_info(declared), name, {})


def record(required: Mapping[str, Shape], optional: Mapping[str, Shape] | None = None) -> Shape:
    properties = {**required, **(optional or {})}
    return {"type": "object", "properties": properties, "required": list(required)}


def arguments_of(declared: Any) -> list[tuple[str, Any]]:
    """How to build a plain class, as a codec of the user's own may carry."""
    if is_protobuf(declared) or _is_pydantic(declared) or not inspect.isfunction(declared.__init__):
        return []
    if type(types.type_info(declared)) is not types.CustomType:
        return []
    return [(k, t) for k, t in get_type_hints(declared.__init__).items() if k != "return"]


def resolved(node: Any, root: Mapping[str, Any], known: dict[str, Shape] | None = None) -> Shape:
    """The shape for a part of a JSON Schema document. It may hold itself."""
    known = {} if known is None else known
    if not isinstance(node, Mapping):
        return {}
    if (reference := node.get("$ref")) is not None:
        if reference not in known:
            target: Any = root
            for part in reference.split("/")[1:]:
                target = target.get(part, {})
            known[reference] = {}
            known[reference].update(resolved(target, root, known))
        return known[reference]
    shape = dict(node)
    for key in ("items", "additionalProperties", "propertyNames"):
        if isinstance(node.get(key), Mapping):
            shape[key] = resolved(node[key], root, known)
    if "prefixItems" in node:
        shape["prefixItems"] = [resolved(each, root, known) for each in node["prefixItems"]]
    if "properties" in node:
        shape["properties"] = {k: resolved(v, root, known) for k, v in node["properties"].items()}
    if isinstance(node.get("type"), list):
        shape["anyOf"] = [shape | {"type": each} for each in node["type"]]
    elif (choices := node.get("anyOf") or node.get("oneOf")) and "properties" not in node:
        shape["anyOf"] = [resolved(each, root, known) for each in choices]
    else:
        shape.pop("anyOf", None)
    for part in (resolved(each, root, known) for each in node.get("allOf", ())):
        required = [*shape.get("required", ()), *part.get("required", ())]
        properties = shape.get("properties", {}) | part.get("properties", {})
        shape |= part | ({"properties": properties, "required": required} if properties else {})
    for own, ours in (("minItems", "minLength"), ("maxItems", "maxLength")):
        if (size := node.get(own, node.get(own.replace("Items", "Properties")))) is not None:
            shape[ours] = size
    return shape


def _of(info: Any, where: str, known: dict[Any, Shape]) -> Shape:
    limits = {to: v for of, to in _LIMITS.items() if (v := getattr(info, of, None)) is not None}
    match info:
        case types.Metadata():
            shape, extra = _of(info.type, where, known), info.extra_json_schema or {}
            return shape | {"examples": extra["examples"]} if "examples" in extra else shape
        case types.EnumType():
            return {"enum": [member.value for member in info.cls]}
        case types.LiteralType():
            return {"enum": list(info.values)}
        case types.UnionType():
            return {"anyOf": [_of(member, where, known) for member in info.types]}
        case types.TupleType():
            return {"type": "array", "prefixItems": [_of(t, where, known) for t in info.item_types]}
        case types.CollectionType():
            unique = isinstance(info, types.SetType | types.FrozenSetType)
            items = _of(info.item_type, where, known)
            return {"type": "array", "items": items, "uniqueItems": unique, **limits}
        case types.DictType():
            keys, values = _of(info.key_type, where, known), _of(info.value_type, where, known)
            return {
                "type": "object",
                "propertyNames": keys,
                "additionalProperties": values,
            } | limits
    if _is_pydantic(getattr(info, "cls", None)):
        return _of_pydantic(info.cls, where)
    if hasattr(info, "fields"):
        return _of_class(info, known)
    if type(info) in _SIMPLE:
        return _SIMPLE[type(info)] | limits | ({"tz": info.tz} if hasattr(info, "tz") else {})
    name = getattr(getattr(info, "cls", None), "__name__", info)
    raise ConfigError(f"cannot make up {where}, which is of type {name}: {HELP}")


def _is_pydantic(declared: Any) -> bool:
    return hasattr(declared, "__pydantic_validator__") or any(map(_is_pydantic, get_args(declared)))


def _of_pydantic(declared: Any, where: str) -> Shape:
    from pydantic import TypeAdapter

    try:
        document = TypeAdapter(declared).json_schema()
    except Exception as error:
        why = describe(error).partition("\n")[0]
        raise ConfigError(f"cannot make up {where} ({why}): {HELP}") from None
    return resolved(document, document)


def _of_class(info: Any, known: dict[Any, Shape]) -> Shape:
    if info.cls not in known:
        shape = known[info.cls] = {}
        name = getattr(info.cls, "__name__", "payload")
        tag = {} if getattr(info, "tag", None) is None else {info.tag_field: {"enum": [info.tag]}}
        fields = tag | {f.encode_name: _of(f.type, f"{name}.{f.name}", known) for f in info.fields}
        if getattr(info, "array_like", False) or isinstance(info, types.NamedTupleType):
            shape.update(type="array", prefixItems=list(fields.values()))
        else:
            required = [*tag, *(f.encode_name for f in info.fields if f.required)]
            shape.update(type="object", properties=fields, required=required)
    return known[info.cls]


def _of_protobuf(message: Any, known: dict[str, Shape]) -> Shape:
    if message.file.name in _SPELLED_OTHERWISE:
        inner = message.fields_by_name.get("value") if len(message.fields) == 1 else None
        other = _of_field(inner, known) if inner else record({})
        return _WELL_KNOWN.get(message.full_name, other)
    if message.full_name not in known:
        shape = known[message.full_name] = {}
        fields = {field.name: _of_field(field, known) for field in message.fields}
        always = [f.name for f in message.fields if not (f.containing_oneof or f.message_type)]
        shape.update(type="object", properties=fields, required=always)
    return known[message.full_name]


def _of_field(field: Any, known: dict[str, Shape]) -> Shape:
    if (inner := field.message_type) and inner.GetOptions().map_entry:
        keys, values = (_of_field(each, known) for each in inner.fields)
        return {"type": "object", "propertyNames": keys, "additionalProperties": values}
    if inner:
        shape = _of_protobuf(inner, known)
    elif field.enum_type:
        shape = {"enum": [value.name for value in field.enum_type.values]}
    else:
        shape = (
            _SIMPLE[types.BytesType] if field.type == _BYTES_FIELD else _PROTOBUF[field.cpp_type]
        )
    repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == _REPEATED
    return {"type": "array", "items": shape} if repeated else shape
