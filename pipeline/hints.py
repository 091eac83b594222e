"""Looking into declared types, also those that msgspec refuses."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import lru_cache
from types import UnionType
from typing import (
    Annotated,
    Any,
    Final,
    Literal,
    NotRequired,
    Required,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
)

import msgspec
from typing_extensions import Format, ReadOnly, get_annotations, get_type_hints, is_typeddict

F = TypeVar("F", bound=Callable[[Any], Any])

_WRAPPERS = (Annotated, Final, Required, NotRequired, ReadOnly)


def per_type(function: F) -> F:
    """Remember what it says of each type."""
    return cast(F, lru_cache(maxsize=1024)(function))


def signature_of(function: Callable[..., Any], *, follow_wrapped: bool = True) -> inspect.Signature:
    """Its signature. An annotation may name what is imported only under `TYPE_CHECKING`."""
    how: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        how["annotation_format"] = Format.FORWARDREF
    return inspect.signature(function, follow_wrapped=follow_wrapped, **how)


def class_of(declared: Any) -> Any:
    return get_origin(declared) or declared


def bare(declared: Any) -> Any:
    """The type without its annotations and aliases."""
    if isinstance(declared, type):
        return declared
    origin = class_of(declared)
    if origin in _WRAPPERS and get_args(declared):
        return bare(get_args(declared)[0])
    if type(origin).__name__ == "TypeAliasType":
        return bare(_filled(origin.__value__, origin.__type_params__, get_args(declared)))
    return bare(declared.__supertype__) if hasattr(declared, "__supertype__") else declared


def members(declared: Any) -> list[Any]:
    """Those of a union, or else the type itself."""
    if not isinstance(declared, type) and get_origin(inner := bare(declared)) in (Union, UnionType):
        return [each for member in get_args(inner) for each in members(member)]
    return [declared]


def is_record(cls: Any) -> bool:
    if not isinstance(cls, type):
        return False
    named = issubclass(cls, msgspec.Struct) or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    return named or dataclasses.is_dataclass(cls) or is_typeddict(cls)


@per_type
def fields_of(record: Any) -> dict[str, Any]:
    """A record's field types, in declared order."""
    cls = class_of(record)
    try:
        if issubclass(cls, msgspec.Struct):
            return {field.name: field.type for field in msgspec.structs.fields(record)}
        hints = get_type_hints(cls, include_extras=True)
    except (NameError, TypeError):  # Whoever has to read the type will say so.
        hints = dict.fromkeys(get_annotations(cls, format=Format.STRING), Any)
    if dataclasses.is_dataclass(cls):
        hints = {field.name: hints.get(field.name, Any) for field in dataclasses.fields(cls)}
    variables = getattr(cls, "__parameters__", ())
    return {name: _filled(hint, variables, get_args(record)) for name, hint in hints.items()}


def parts(declared: Any) -> list[Any]:
    """The types directly inside a type."""
    if is_record(class_of(declared := bare(declared))):
        return list(fields_of(declared).values())
    return [] if get_origin(declared) is Literal else list(get_args(declared))


def holds(declared: Any, test: Callable[[Any], object], parts: Any = parts) -> bool:
    """Whether the type passes the test, or one inside it does."""
    found = [declared]
    for each in found:
        if test(bare(each)):
            return True
        found.extend(part for part in parts(each) if part not in found)
    return False


def entry_types(value: Mapping[Any, Any], declared: Any) -> tuple[dict[str, Any] | None, Any]:
    """A dict's fields if it is declared as a TypedDict, and the type of its other values."""
    if isinstance(declared, type):  # The usual case, which is worth a short cut.
        return fields_of(declared) if hasattr(declared, "__required_keys__") else None, Any
    options = [bare(member) for member in members(declared)]
    records = [fields_of(each) for each in options if is_typeddict(class_of(each))]
    if records:
        return min(records, key=lambda fields: len(value.keys() ^ fields.keys())), Any
    return None, next((get_args(each)[-1] for each in options if _is_for(value, each)), Any)


def item_types(value: Any, declared: Any) -> list[Any]:
    """The type of each item of a list, tuple or set."""
    for each in map(bare, members(declared)):
        if is_record(cls := class_of(each)) and issubclass(cls, tuple):
            given = list(fields_of(each).values())
        elif cls is tuple and ... not in get_args(each):
            given = list(get_args(each))
        elif get_args(each) and isinstance(cls, type) and not issubclass(cls, Mapping):
            given = [get_args(each)[0]] * len(value)
        else:
            continue
        if len(given) == len(value):
            return given
    return [Any] * len(value)


def field_types(value: Any, declared: Any) -> dict[str, Any]:
    """Those of a Struct or a dataclass."""
    if isinstance(declared, type):
        return fields_of(type(value))
    options = (each for each in map(bare, members(declared)) if class_of(each) is type(value))
    return fields_of(next(options, type(value)))


def _is_for(value: Any, declared: Any) -> bool:
    return isinstance(cls := get_origin(declared), type) and isinstance(value, cls)


def _filled(hint: Any, variables: tuple[Any, ...], values: tuple[Any, ...]) -> Any:
    given = dict(zip(variables, values, strict=False))
    if isinstance(hint, TypeVar):
        return given.get(hint, hint.__bound__ or Any)
    if given and get_origin(hint) and (inner := getattr(hint, "__parameters__", ())):
        return hint[tuple(given.get(each, Any) for each in inner)]
    return hint
