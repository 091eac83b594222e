"""Service profiles and operator templates, and the values their ports and fields take."""

import sys
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, TypeAlias

import msgspec

from stagewire import InvalidMessage
from stagewire.extend import encode_payload
from stagewire.protocols.f8.names import RESERVED_SLUGS, Id, Name, Slug
from stagewire.protocols.f8.rpc.envelope import F8Error, invalid, parse
from stagewire.protocols.f8.rpc.schemas import Checker

ValueType: TypeAlias = Literal["bool", "int", "float", "string", "object", "enum"]
Text = Annotated[str, msgspec.Meta(min_length=1)]

LIFECYCLE_COMMANDS = ("activate", "deactivate", "terminate")
_CLASSES: dict[ValueType, tuple[type, ...]] = {
    "bool": (bool,),
    "int": (int,),
    "float": (int, float),
    "string": (str,),
    "object": (dict, list),
    "enum": (str, int, float),
}
_OPERATOR_SPELLING = {
    "dataInPorts": "inPorts",
    "dataOutPorts": "outPorts",
    "allowAddDataInPorts": "allowAddInPorts",
    "allowAddDataOutPorts": "allowAddOutPorts",
}


class Record(msgspec.Struct, frozen=True, kw_only=True, rename="camel", omit_defaults=True):
    """A JSON object of the binding."""


class Slot(Record, frozen=True, kw_only=True, dict=True):
    """Anything that holds a typed value."""

    name: Name
    type: ValueType
    schema: dict[str, Any] | None = None
    label: str | None = None
    description: str | None = None
    enum_values: list[Any] | None = None
    minimum: int | float | None = None
    maximum: int | float | None = None

    def __post_init__(self) -> None:
        _ = self._checker  # A schema that cannot work is refused here, and not at its first use.

    @cached_property
    def _checker(self) -> Checker | None:
        return Checker(self.schema) if self.schema else None

    def check(self, value: Any, where: str) -> Any:
        """`value`, or a copy if it can be changed in place. Raises `invalid` unless it fits."""
        if self.type == "int" and isinstance(value, float) and value.is_integer():
            value = int(value)  # Some tools write 2 as 2.0.
        is_flag = isinstance(value, bool)
        if not isinstance(value, _CLASSES[self.type]) or is_flag != (self.type == "bool"):
            got = "null" if value is None else type(value).__name__
            raise invalid(where, f"expected {self.type}, got {got}")
        if isinstance(value, int | float):
            self._check_number(value, where)
            value = float(value) if isinstance(value, float) else value  # NumPy has subclasses.
        else:
            try:
                value = msgspec.json.decode(encode_payload(value, sort_maps=False))
            except InvalidMessage as error:
                raise invalid(where, error.detail) from None
        if self.enum_values is not None and value not in self.enum_values:
            raise invalid(where, f"expected one of {', '.join(map(str, self.enum_values))}")
        if self._checker is not None:
            self._checker.check(value, where)
        return value

    def _check_number(self, value: float, where: str) -> None:
        if not abs(value) <= sys.float_info.max:
            raise invalid(where, "expected a finite number")
        if self.minimum is not None and value < self.minimum:
            raise invalid(where, f"below the minimum of {self.minimum}")
        if self.maximum is not None and value > self.maximum:
            raise invalid(where, f"above the maximum of {self.maximum}")


class Port(Slot, frozen=True, kw_only=True):
    required: bool = True


class Param(Slot, frozen=True, kw_only=True):
    default: Any = None
    required: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.type == "enum" and not self.enum_values:
            raise ValueError("an enum needs enumValues")
        if self.default is not None:
            try:
                self.check(self.default, "default")
            except F8Error as error:
                raise ValueError(error.message) from None

    def default_for(self, instance_id: str) -> Any:
        if isinstance(self.default, str):
            return self.default.replace("{{instanceId}}", instance_id)
        return self.default


class Field(Param, frozen=True, kw_only=True):
    access: Literal["rw", "ro", "wo", "init"]


class Command(Record, frozen=True, kw_only=True):
    name: Id
    params: list[Param] = []

    def arguments(self, given: Mapping[str, Any], instance_id: str) -> dict[str, Any]:
        """The checked parameters, with their defaults."""
        if unknown := given.keys() - {param.name for param in self.params}:
            raise invalid(f"payload.params.{min(unknown)}", f"{self.name} has no such parameter")
        arguments = {}
        for param in self.params:
            value = given.get(param.name, param.default_for(instance_id))
            if value is not None:
                arguments[param.name] = param.check(value, f"payload.params.{param.name}")
            elif param.required:
                raise invalid(f"payload.params.{param.name}", f"{self.name} needs this parameter")
        return arguments


class Shape(Record, frozen=True, kw_only=True):
    """What a service and an operator have in common."""

    label: Text
    description: str | None = ""
    state: list[Field] = []
    in_ports: list[Port] = []
    out_ports: list[Port] = []
    commands: list[Command] = []
    allow_add_state: bool = False
    allow_add_in_ports: bool = False
    allow_add_out_ports: bool = False

    def __post_init__(self) -> None:
        named: dict[str, Iterable[Slot]] = {
            "state": self.state,
            "inPorts": self.in_ports,
            "outPorts": self.out_ports,
        }
        for key, slots in named.items():
            if name := repeated(slot.name for slot in slots):
                raise ValueError(f"{key} has {name!r} twice")
        if name := repeated(command.name.lower() for command in self.commands):
            raise ValueError(f"commands has {name!r} twice, and command names ignore case")

    def command(self, name: str) -> Command | None:
        return next((each for each in self.commands if each.name.lower() == name.lower()), None)


class Profile(Shape, frozen=True, kw_only=True):
    schema_version: Literal["f8service/1"]
    service_slug: Slug
    state: list[Field]
    canonical_id: str = ""
    version: str = "0.0.0"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.service_slug in RESERVED_SLUGS:
            raise ValueError(f"the serviceSlug {self.service_slug!r} is reserved")


class Template(Shape, frozen=True, kw_only=True):
    schema_version: Literal["f8operator/1"]
    canonical_id: Text


class Catalog(msgspec.Struct, frozen=True):
    """What an instance offers a graph: its own ports and fields, and its operators by ID."""

    profile: Profile
    operators: Mapping[str, Template]

    @classmethod
    def read(cls, manifest: object, operators: object = ()) -> "Catalog":
        """From the data of a `service.json` and an `operators.json`. Raises `F8Error`."""
        return cls(read_profile(manifest, "manifest"), read_templates(operators, "operators"))


def read_profile(manifest: object, where: str) -> Profile:
    return parse(_one_spelling(manifest), Profile, where)


def read_templates(operators: object, where: str) -> dict[str, Template]:
    listed = [_one_spelling(each) for each in parse(operators, list[Any], where)]
    templates = parse(listed, list[Template], where)
    if name := repeated(template.canonical_id for template in templates):
        raise invalid(where, f"two operators have the canonicalId {name!r}")
    return {template.canonical_id: template for template in templates}


def repeated(names: Iterable[str]) -> str | None:
    seen = set()
    for name in names:
        if name in seen:
            return name
        seen.add(name)
    return None


def same(one: object, other: object) -> bool:
    """Equality of JSON values, in which true is not 1."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(same, one, other))
    return one == other and isinstance(one, bool) == isinstance(other, bool)


def _one_spelling(shape: object) -> object:
    if not isinstance(shape, Mapping):
        return shape
    both = shape.get("allowAddPorts", False)
    respelled = {_OPERATOR_SPELLING.get(key, key): value for key, value in shape.items()}
    return {"allowAddInPorts": both, "allowAddOutPorts": both, **respelled}
