"""Reading the user's code: the functions that a stage can reach, and the constants in them."""

import asyncio
import dis
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from functools import partial
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, get_args

from stagewire.runtime.app import Runtime

_MOST_OBJECTS = 3000
_MOST_ITEMS = 50  # of one container
_BESIDE = 4  # instructions between a field and a constant in one comparison
# Objects of these modules may hold the user's code or state.
_HOLDERS = ("stagewire.stages.", "stagewire.testing.network.stand_ins")
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def module_of(thing: object) -> str:
    thing = thing.func if isinstance(thing, partial) else thing
    named = isinstance(thing, FunctionType | MethodType | type)
    return (thing if named else type(thing)).__module__ or ""


def is_built_in(stage: object) -> bool:
    """Whether it is one of the engine's stages. Those of our protocols are judged like a user's."""
    return module_of(stage).startswith(("stagewire.stages.", "stagewire.runtime."))


def code_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_in(constant)


class OwnCode:
    """All that can be reached from `roots` without entering a library or Stagewire."""

    def __init__(self, roots: Iterable[object]) -> None:
        waiting = deque(roots)
        self._homes = {module_of(root).partition(".")[0] for root in waiting}
        self.objects: list[Any] = []
        seen: set[int] = set()
        while waiting and len(seen) < _MOST_OBJECTS:
            if id(thing := waiting.popleft()) not in seen:
                seen.add(id(thing))
                self.objects.append(thing)
                waiting.extend(self._parts(thing))
        self.functions = [f for f in self.objects if type(f) is FunctionType and self.owns(f)]

    def owns(self, thing: object) -> bool:
        """Whether the user wrote this function, class or module, or this object's class."""
        name = thing.__name__ if isinstance(thing, ModuleType) else module_of(thing)
        package = name.partition(".")[0]
        if package == "stagewire" or package in sys.stdlib_module_names:
            return False
        file = getattr(sys.modules.get(name), "__file__", None) or ""
        return package in self._homes or not file.startswith(_LIBRARIES)

    def mentions(self, *names: str) -> bool:
        used = (code.co_names for f in self.functions for code in code_in(f.__code__))
        return any(name in each for each in used for name in names)

    def beside(self) -> dict[str, list[object]]:
        """For each attribute or key, what the code loads next to it, as in `job.pages > 9`."""
        found: dict[str, list[object]] = {}
        for function in self.functions:
            for code in code_in(function.__code__):
                steps = list(dis.get_instructions(code))
                for at, step in enumerate(steps):
                    if step.opname in ("LOAD_ATTR", "LOAD_CONST") and isinstance(step.argval, str):
                        near = (*steps[max(0, at - _BESIDE) : at], *steps[at + 1 :][:_BESIDE])
                        found.setdefault(step.argval, []).extend(_loaded(s, function) for s in near)
        return found

    def _parts(self, thing: Any) -> Iterator[object]:
        if isinstance(thing, Mapping):
            for pair in list(thing.items())[:_MOST_ITEMS]:
                yield from pair
        elif isinstance(thing, set | frozenset):
            yield from sorted(thing, key=repr)[:_MOST_ITEMS]
        elif isinstance(thing, list | tuple):
            yield from thing[:_MOST_ITEMS]
        elif isinstance(thing, asyncio.Semaphore | asyncio.Queue | deque):
            yield from (getattr(thing, size, None) for size in ("_value", "maxsize", "maxlen"))
        elif isinstance(thing, range):
            yield from (thing.start, thing.stop)
        elif isinstance(thing, MethodType):
            yield from (thing.__func__, thing.__self__)
        elif isinstance(thing, BuiltinMethodType):  # such as `seen.append`
            yield thing.__self__
        elif isinstance(thing, partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, property):
            yield thing.fget
        elif isinstance(thing, FunctionType):
            yield from self._used_by(thing) if self.owns(thing) else ()
            yield vars(thing).get("__wrapped__")
        elif isinstance(thing, type):
            if self.owns(thing):
                yield from thing.__bases__
                yield from (v for k, v in vars(thing).items() if _is_written(k))
                yield from vars(thing).get("__annotations__", {}).values()
        elif isinstance(thing, ModuleType):
            return
        elif isinstance(thing, SimpleNamespace):
            yield from vars(thing).values()
        elif self.owns(thing) or module_of(thing).startswith(_HOLDERS):
            yield type(thing)
            yield from attributes(thing).values()
        else:  # Such as a classmethod, a cached function, `list[X]` or a Pydantic validator.
            yield from get_args(thing)
            with suppress(Exception):
                yield from (getattr(thing, name, None) for name in ("__wrapped__", "func"))

    def _used_by(self, function: FunctionType) -> Iterator[object]:
        yield from (function.__defaults__, function.__kwdefaults__)
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents
        for code in code_in(function.__code__):
            yield from (each for each in code.co_consts if each is not function.__doc__)
            for value in map(function.__globals__.get, code.co_names):
                yield value
                if isinstance(value, ModuleType) and self.owns(value):
                    yield from map(vars(value).get, code.co_names)


def acting_code(app: Runtime) -> Iterator[object]:
    """An app's handlers, observers and repeating jobs."""
    for binding in app._bindings.values():
        yield from (h.function for each in binding.handlers.values() for h in each.values())
        yield from (*binding.behavior.handlers.values(), *binding.observers)
    yield from (ticks.job for ticks in app._ticks.values())


def mutable_in(roots: Iterable[object]) -> set[int]:
    """The `id`s of what this code reaches and could change."""
    code = OwnCode(roots)
    rebound = (f.__globals__ for f in code.functions if _rebinds_a_global(f))
    cells = (cell for f in code.functions for cell in f.__closure__ or () if _is_plain(cell))
    objects = (
        thing
        for thing in code.objects
        if isinstance(thing, dict | list | set | deque)
        or type(thing).__module__.startswith(("asyncio", "sqlite3", "sqlalchemy"))
        or (code.owns(thing) and not isinstance(thing, type | FunctionType | ModuleType))
    )
    return set(map(id, (*objects, *rebound, *cells)))


def _rebinds_a_global(function: FunctionType) -> bool:
    steps = (step for code in code_in(function.__code__) for step in dis.get_instructions(code))
    return any(step.opname == "STORE_GLOBAL" for step in steps)


def _is_plain(cell: CellType) -> bool:
    with suppress(ValueError):
        return isinstance(cell.cell_contents, int | float | str | tuple | None)
    return False


def _loaded(step: dis.Instruction, function: FunctionType) -> object:
    if step.opname == "LOAD_GLOBAL":
        value = function.__globals__.get(step.argval)
        return None if callable(value) else value
    return step.argval if step.opname == "LOAD_CONST" else None


def attributes(thing: object) -> dict[str, Any]:
    slots = (name for owner in type(thing).__mro__ for name in vars(owner).get("__slots__", ()))
    kept = {name: getattr(thing, name) for name in slots if hasattr(thing, name)}
    return {k: v for k, v in kept.items() if not k.startswith("__")} | getattr(
        thing, "__dict__", {}
    )


def class_variables(owner: type) -> list[str]:
    """Those that hold data, and are no methods, slots or the workings of a library."""
    data = (int, float, str, tuple, list, dict, set, deque, type(None))
    held = vars(owner).items()
    return [k for k, v in held if isinstance(v, data) and k[0] != "_" and _is_written(k)]


def _is_written(name: str) -> bool:
    if name in ("__init__", "__call__", "__post_init__"):
        return True
    return not name.startswith(("__", "_abc_")) and name not in ("model_config", "waives", "laws")


@dataclass
class Constants:
    """Values that the code compares with are the ones at which it changes its mind."""

    numbers: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    patterns: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, roots: Iterable[object]) -> "Constants":
        found = cls()
        for thing in OwnCode(roots).objects:
            found._add(thing.value if isinstance(thing, Enum) else thing)
        return cls(*(list(dict.fromkeys(each)) for each in vars(found).values()))

    def _add(self, thing: object) -> None:
        if isinstance(thing, timedelta):
            thing = thing.total_seconds()
        elif isinstance(thing, date):
            thing = thing.isoformat()
        elif isinstance(thing, bytes):
            thing = thing.decode(errors="ignore")
        if isinstance(thing, re.Pattern) and isinstance(thing.pattern, str):
            self.patterns.append(thing.pattern)
        elif isinstance(thing, int | float | Decimal) and not isinstance(thing, bool):
            if thing == thing and -(2**63) < thing < 2**63:
                self.numbers.append(thing if isinstance(thing, int) else float(thing))
        elif isinstance(thing, str) and 0 < len(thing) <= 200 and thing.isprintable():
            if re.search(r"\\[dw]|\[.+-.+\]|^\^", thing):
                self.patterns.append(thing)
            elif thing.count(" ") < 2:
                self.texts.append(thing)
            else:  # An error's text often shows a good value.
                self.texts += re.findall(r"\S*[\dA-Z@]\S*[^\s.,]", thing)
