"""Reading a declared type: msgspec does the work, and hands Pydantic and protobuf their parts.

msgspec refuses a union of models, and takes a Pydantic dataclass for a plain one. So it is given
the type's *shape*, in which a stand-in class takes the place of each such part.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, partial, reduce
from operator import or_
from typing import Annotated, Any, get_args, get_origin

import msgspec
from typing_extensions import is_typeddict

from stagewire.pipeline import hints, models
from stagewire.pipeline.hints import bare, class_of, members

_SIMPLE = frozenset({str, int, float, bool, type(None)})


@dataclasses.dataclass
class Source:
    """Where values come from, which decides what they mean."""

    load: Callable[..., Any]  # a value as a shape
    load_model: Callable[[Any, Any], Any]

    def read(self, value: Any, shape: Any) -> Any:
        return self.load(value, type=shape, dec_hook=self.hook)

    def hook(self, declared: Any, value: Any) -> Any:
        if isinstance(declared, StandIn):
            return declared.read(self, value)
        if models.is_model(declared):
            return self.load_model(declared, value)
        if hasattr(declared, "model_validate"):
            return declared.model_validate(value)
        if is_protobuf(declared):
            return value if type(value) is declared else _protobuf(declared, value)
        raise TypeError(f"{declared!r} cannot be read from JSON")


JSON = Source(
    lambda value, **how: msgspec.json.decode(msgspec.json.encode(value), **how),
    lambda declared, value: models.json_reader(declared)(msgspec.json.encode(value)),
)
MSGPACK = Source(
    lambda value, **how: msgspec.msgpack.decode(msgspec.msgpack.encode(value), **how),
    models.from_binary,
)
PYTHON = Source(msgspec.convert, models.from_python)


class StandIn(type):
    """A class that msgspec leaves to our hook."""

    declared: Any
    # What a value may be, of which the first that fits counts. None where Pydantic reads it.
    shapes: Callable[[], list[Any]] | None

    def __instancecheck__(cls, instance: object) -> bool:
        return True

    def read(cls, source: Source, value: Any) -> Any:
        if cls.shapes is None:
            return source.load_model(cls.declared, value)
        if hints.is_record(class_of(cls.declared)):
            return _read_record(cls.declared, cls.shapes()[0], source, value)
        faults = []
        for shape in cls.shapes():
            try:
                return source.read(value, shape)
            except msgspec.ValidationError as error:
                faults.append(str(error))
        raise ValueError("; or ".join(faults))


def json_decoder(declared: Any) -> Callable[[bytes], Any]:
    """Raises `TypeError` or `NameError` for a type that cannot be read."""
    if isinstance(declared, type) and models.is_model(declared):
        return partial(_read_model, declared)
    return with_defaults(
        msgspec.json.Decoder(shape_of(declared), dec_hook=JSON.hook).decode, declared
    )


def with_defaults(read: Callable[[Any], Any], declared: Any) -> Callable[[Any], Any]:
    """msgspec leaves a dataclass's defaults on its class, and then omits them when it writes it."""
    if not holds(declared, _has_defaults):
        return read

    def read_and_fill(data: Any) -> Any:
        _fill_defaults(value := read(data))
        return value

    return read_and_fill


def _has_defaults(declared: Any) -> bool:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls := class_of(declared)) else ()
    return any(field.default is not dataclasses.MISSING for field in fields)


def _fill_defaults(value: Any) -> None:
    if isinstance(value, dict | list | tuple | set | frozenset):
        parts = value.values() if isinstance(value, dict) else value
    else:
        parts = [getattr(value, name, None) for name in _field_names(type(value))]
        if parts and dataclasses.is_dataclass(value):
            for name, part in zip(_field_names(type(value)), parts, strict=True):
                if hasattr(value, name):
                    object.__setattr__(value, name, part)
    for part in parts:
        if type(part) not in _SIMPLE:
            _fill_defaults(part)


@hints.per_type
def _field_names(cls: Any) -> list[str]:
    return list(hints.fields_of(cls)) if hints.is_record(cls) and not is_model(cls) else []


def is_protobuf(declared: Any) -> bool:
    return isinstance(declared, type) and hasattr(declared, "SerializeToString")


def holds(declared: Any, test: Callable[[Any], object]) -> bool:
    """Whether a type, or a part of it that is not inside a model, passes the test."""
    return hints.holds(declared, test, lambda part: [] if is_model(part) else hints.parts(part))


def is_pydantic_dataclass(declared: Any) -> bool:
    cls = class_of(declared)
    return dataclasses.is_dataclass(cls) and hasattr(cls, "__pydantic_validator__")


def shape_of(declared: Any) -> Any:
    if not holds(declared, lambda part: is_pydantic_dataclass(part) or _is_choice(part)):
        return declared
    inner, options = bare(declared), members(declared)
    choice = _is_choice(inner) and all(_is_models(each) or each is type(None) for each in options)
    if choice or is_model(inner):
        # Annotations such as a discriminator are Pydantic's to read.
        return _stand_in(declared if get_origin(declared) is Annotated else inner, None)
    if len(options) > 1:
        return _stand_in(inner, cache(lambda: _choices(options)))
    if hints.is_record(class_of(inner)):  # It may hold itself, so its twin is made when needed.
        return _stand_in(inner, cache(lambda: [_twin(inner)]))
    shape = class_of(inner)[tuple(map(shape_of, get_args(inner)))]
    limits = [each for each in get_args(declared) if isinstance(each, msgspec.Meta)]
    return Annotated[shape, *limits] if limits else shape


def is_model(declared: Any) -> bool:
    return isinstance(cls := class_of(bare(declared)), type) and models.is_model(cls)


def _is_choice(declared: Any) -> bool:
    options = [each for each in members(declared) if each is not type(None)]
    return len(options) > 1 and any(map(_is_models, options))


def _is_models(declared: Any, depth: int = 4) -> bool:
    """A model, or a list or dict of nothing else. An alias may hold itself, hence `depth`."""
    if class_of(inner := bare(declared)) in (list, dict) and get_args(inner) and depth:
        return all(_is_models(each, depth - 1) for each in members(get_args(inner)[-1]))
    return is_model(inner)


def _stand_in(declared: Any, shapes: Callable[[], list[Any]] | None) -> StandIn:
    return StandIn("StandIn", (), {"declared": declared, "shapes": shapes})


def _read_model(declared: Any, data: bytes) -> Any:
    try:
        return models.json_reader(declared)(data)
    except (ValueError, TypeError) as error:
        msgspec.json.decode(data)  # What is no JSON at all has a reason of its own.
        raise msgspec.ValidationError(str(error)) from None


def _choices(options: list[Any]) -> list[Any]:
    """The shapes to try in turn. Pydantic picks among the models."""
    theirs = [each for each in options if _is_models(each)]
    ours = [shape_of(each) for each in options if not _is_models(each)]
    return [shape_of(reduce(or_, theirs)), *ours] if theirs else ours


def _twin(record: Any) -> Any:
    """A Struct that looks on the wire as the record does, with shapes as its field types."""
    cls, types = class_of(record), hints.fields_of(record)
    keys, how = list(types), dict[str, Any]()
    if issubclass(cls, msgspec.Struct):
        keys = list(cls.__struct_encode_fields__)
        needed = {field.name for field in msgspec.structs.fields(cls) if field.required}
        names = ("tag", "tag_field", "array_like", "forbid_unknown_fields")
        how = {name: getattr(cls.__struct_config__, name) for name in names}
    elif is_typeddict(cls):
        marks = {name: getattr(get_origin(hint), "_name", "") for name, hint in types.items()}
        needed = {name for name in cls.__required_keys__ if marks[name] != "NotRequired"}
    elif issubclass(cls, tuple):
        needed, how = types.keys() - vars(cls).get("_field_defaults", {}), {"array_like": True}
    else:
        needed = {
            field.name
            for field in dataclasses.fields(cls)
            if field.init and field.default is field.default_factory  # Both are missing.
        }
    fields: list[Any] = [
        (f"f{at}", shape_of(_without_marks(hint)), *[msgspec.UNSET] * (name not in needed))
        for at, (name, hint) in enumerate(types.items())
    ]
    rename = {f"f{at}": key for at, key in enumerate(keys)}
    return msgspec.defstruct(cls.__name__, fields, kw_only=True, rename=rename, **how)


def _without_marks(hint: Any) -> Any:
    marked = getattr(get_origin(hint), "_name", "") in ("Required", "NotRequired", "ReadOnly")
    return _without_marks(get_args(hint)[0]) if marked else hint


def _read_record(record: Any, twin: Any, source: Source, value: Any) -> Any:
    if type(value) is (cls := class_of(record)):
        return value
    # The tag comes first, or a tree of unions would be read once for each way through it.
    tag, key = twin.__struct_config__.tag, twin.__struct_config__.tag_field
    if tag is not None and isinstance(value, dict) and value.get(key, tag) != tag:
        raise ValueError(f"`{key}` is not {tag!r}")
    read = msgspec.structs.astuple(source.read(value, twin))
    named = zip(hints.fields_of(record), read, strict=True)
    values = {name: each for name, each in named if each is not msgspec.UNSET}
    if is_pydantic_dataclass(cls):
        return models.from_fields(cls, values)
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    later = {f.name: values.pop(f.name) for f in fields if not f.init and f.name in values}
    made = cls(**values)
    for name, each in later.items():
        object.__setattr__(made, name, each)
    return made


def _protobuf(declared: Any, value: Any) -> Any:
    from google.protobuf.json_format import ParseDict, ParseError

    try:
        return ParseDict(value, declared())
    except ParseError as error:
        raise ValueError(str(error)) from None
