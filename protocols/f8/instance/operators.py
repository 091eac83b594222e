"""Operators written in Python, and the two that every engine has."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from inspect import iscoroutinefunction
from typing import Any, TypeAlias, TypeVar

from stagewire import ConfigError
from stagewire.protocols.f8.graph.profiles import read_templates
from stagewire.protocols.f8.instance.state import Fields
from stagewire.protocols.f8.rpc.envelope import F8Error

_TYPE_NAMES = {
    bool: "bool",
    int: "int",
    float: "float",
    str: "string",
    dict: "object",
    list: "object",
}


@dataclass(eq=False)
class Tick:
    """What an operator gets at each tick, for one node."""

    node_id: str
    state: Fields  # saved and published
    inputs: Mapping[str, Any] = field(default_factory=dict)  # the ports that have a value now
    now: float = 0  # monotonic seconds
    memory: dict[str, Any] = field(default_factory=dict)  # outlives a patch, but not a restart


Function: TypeAlias = Callable[[Tick], Mapping[str, Any] | None]
CommandHandler: TypeAlias = Callable[[Tick, dict[str, Any]], Any]
C = TypeVar("C", bound=CommandHandler)


@dataclass(frozen=True)
class Operator:
    """A function, and the template that goes with it unless a file gives one."""

    canonical_id: str
    function: Function
    template: Mapping[str, Any]
    handlers: dict[str, CommandHandler] = field(default_factory=dict)  # by command, in lower case

    def command(self, name: str) -> Callable[[C], C]:
        """Make the decorated `(tick, params)` function the handler of a template's command.

        It runs on the event loop, between two ticks. What it returns is the `result`.
        """

        def register(function: C) -> C:
            self.handlers[name.lower()] = function
            return function

        return register


def operator(
    canonical_id: str,
    *,
    inputs: Mapping[str, type | Mapping[str, Any]] | None = None,
    outputs: Mapping[str, type | Mapping[str, Any]] | None = None,
    state: Mapping[str, Any] | None = None,
    **template: Any,
) -> Callable[[Function], Operator]:
    """Make an operator of a function from a `Tick` to its outputs by port, or to None.

    A port is given by its Python type, and a field by its default. Either can instead be a
    dict with the keys of a template's port or field. Other keywords go into the template.
    """

    def declare(function: Function) -> Operator:
        if iscoroutinefunction(function):
            raise ConfigError(f"{canonical_id}: a tick never waits, so use a plain def")
        whole = {
            "schemaVersion": "f8operator/1",
            "canonicalId": canonical_id,
            "label": function.__name__,
            "description": (function.__doc__ or "").strip(),
            "inPorts": list(_ports(inputs or {})),
            "outPorts": list(_ports(outputs or {})),
            "state": list(_fields(state or {})),
            **template,
        }
        try:
            read_templates([whole], canonical_id)
        except F8Error as error:
            raise ConfigError(error.message.replace("[0]", "", 1)) from None
        return Operator(canonical_id, function, whole)

    return declare


def _ports(ports: Mapping[str, Any]) -> Iterable[dict[str, Any]]:
    for name, given in ports.items():
        keys = given if isinstance(given, Mapping) else {"type": _TYPE_NAMES.get(given, given)}
        yield {"name": name, **keys}


def _fields(fields: Mapping[str, Any]) -> Iterable[dict[str, Any]]:
    for name, given in fields.items():
        spelled_out = isinstance(given, Mapping) and "type" in given
        keys = given if spelled_out else {"type": _TYPE_NAMES.get(type(given)), "default": given}
        yield {"name": name, "access": "rw", **keys}


@operator("demo.counter", outputs={"out": float}, state={"step": 1.0}, label="Counter")
def counter(tick: Tick) -> dict[str, float]:
    """Adds `step` each tick, and emits the sum."""
    tick.memory["sum"] = tick.memory.get("sum", 0) + tick.state["step"]
    return {"out": tick.memory["sum"]}


@operator(
    "demo.gain",
    inputs={"in": {"type": "float", "required": False}},
    outputs={"out": float},
    state={"gain": 1.0},
    label="Gain",
    allowAddState=True,
)
def gain(tick: Tick) -> dict[str, float] | None:
    """Emits its input times `gain`."""
    return {"out": tick.inputs["in"] * tick.state["gain"]} if "in" in tick.inputs else None
