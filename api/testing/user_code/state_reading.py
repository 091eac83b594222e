"""Reading the variables that the user's code reaches, as values that can be compared and shown."""

import sqlite3
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID

from stagewire.pipeline.message import Message
from stagewire.testing.user_code.reachable_code import OwnCode, attributes, class_variables, code_in

_PLAIN = (str, bytes, bytearray, int, Decimal, date, time, timedelta, UUID, Enum, PurePath)
_LARGEST = 5000  # A larger container is a table to look things up in.
_DEEPEST = 12


class Group(NamedTuple):
    """A container or a record. Lists count as unordered, as a log's order is seldom meant."""

    opening: str
    parts: tuple["Value", ...]
    closing: str
    ordered: bool = False
    between: str = ", "


Value: TypeAlias = str | Group  # A plain value is its `repr`.
State: TypeAlias = dict[str, Value]  # by the name of a variable, such as `stock.rows`


class StateReader:
    def __init__(self, code: OwnCode) -> None:
        self._code = code
        self._variables = [found for thing in code.objects for found in self._held_by(thing)]

    def read(self, more: Iterable[tuple[str, object]] = ()) -> State:
        """The variables that hold something now, and `more`."""
        state: State = {}
        seen: dict[int, object] = {}

        def add(name: str, thing: object) -> None:
            if id(thing) in seen:
                return
            if not isinstance(thing, (*_PLAIN, float, tuple, frozenset)):
                seen[id(thing)] = thing
            if (members := self._members(thing)) is not None and name.count(".") < _DEEPEST:
                for member, each in members.items():
                    add(f"{name}.{member}", each)
            elif (value := self._value(thing, ())) is not None and not _is_empty(value):
                while name in state:
                    name += "'"
                state[name] = value

        for name, get in self._variables:
            with suppress(LookupError, ValueError):  # It has no value yet.
                add(name, get())
        for name, thing in more:
            add(name, thing)
        return state

    def _held_by(self, thing: Any) -> Iterator[tuple[str, Callable[[], object]]]:
        if isinstance(thing, FunctionType) and self._code.owns(thing):
            for name, cell in zip(thing.__code__.co_freevars, thing.__closure__ or (), strict=True):
                yield name, partial(getattr, cell, "cell_contents")
            names = dict.fromkeys(n for code in code_in(thing.__code__) for n in code.co_names)
            modules = [each for each in map(thing.__globals__.get, names) if self._is_module(each)]
            for space in (thing.__globals__, *map(vars, modules)):
                yield from ((n, partial(space.__getitem__, n)) for n in names)
            yield f"the defaults of {thing.__name__}", lambda: _mutable(thing.__defaults__ or ())
        elif isinstance(thing, MethodType | BuiltinMethodType):
            yield type(thing.__self__).__name__, lambda: thing.__self__
        elif isinstance(thing, partial):
            yield "arguments", lambda: _mutable([*thing.args, *thing.keywords.values()])
        elif isinstance(thing, type) and self._code.owns(thing):
            for name in class_variables(thing):
                yield f"{thing.__name__}.{name}", partial(getattr, thing, name)
        elif callable(thing) and self._members(thing) is not None:
            yield type(thing).__name__, lambda: thing

    def _is_module(self, thing: object) -> bool:
        return isinstance(thing, ModuleType) and self._code.owns(thing)

    def _members(self, thing: object) -> dict[str, Any] | None:
        """The attributes of one of the user's objects, or the tables of a SQLite connection."""
        if isinstance(thing, sqlite3.Connection):
            with suppress(sqlite3.Error):
                return tables_of(thing)
        no_records = (
            *_PLAIN,
            Mapping,
            tuple,
            list,
            set,
            type,
            FunctionType,
            MethodType,
            ModuleType,
        )
        if isinstance(thing, no_records):
            return None
        if isinstance(thing, Message):
            return {"id": thing.id, "payload": thing.payload}
        if isinstance(thing, SimpleNamespace) or self._code.owns(thing):
            fields = attributes(thing).items()
            return {k: v for k, v in fields if not (k == "waives" and not is_dataclass(thing))}
        return None

    def _value(self, thing: Any, within: tuple[int, ...]) -> Value | None:
        """None for what is no data, such as a lock or a function."""
        if isinstance(thing, float):
            return f"{thing:.12g}"  # A sum's last digits hang on its order.
        if thing is None or isinstance(thing, _PLAIN):
            return repr(thing)
        if id(thing) in within or len(within) > _DEEPEST:
            return None

        def each(things: Iterable[object]) -> tuple[Value, ...]:
            values = (self._value(one, (*within, id(thing))) for one in things)
            return tuple(value for value in values if value is not None)

        if isinstance(thing, Mapping | list | deque | set | frozenset) and len(thing) > _LARGEST:
            return f"{len(thing)} items"
        if isinstance(thing, Mapping):
            # To look into a defaultdict is no change.
            blank = thing.default_factory if isinstance(thing, defaultdict) else None
            pairs = (each(pair) for pair in list(thing.items()) if not _is_blank(pair[1], blank))
            filled = (pair for pair in pairs if len(pair) == 2 and not _is_empty(pair[1]))
            return Group("{", tuple(Group("", pair, "", True, ": ") for pair in filled), "}")
        if isinstance(thing, tuple):
            return Group("(", each(thing), ")", ordered=True)
        if isinstance(thing, list | deque | set | frozenset):
            return Group("[", each(thing), "]")
        if (members := self._members(thing)) is None:
            return None
        fields = (Group(f"{name}=", got, "") for name, v in members.items() if (got := each([v])))
        return Group(f"{type(thing).__name__}(", tuple(fields), ")", ordered=True)


def tables_of(connection: sqlite3.Connection) -> dict[str, list[tuple[Any, ...]]]:
    """The rows of the user's tables. A row's number is left out, if that is all its `id` is."""
    tables = {}
    query = "SELECT name FROM sqlite_master WHERE type = 'table'"
    for (name,) in map(tuple, connection.execute(query).fetchall()):
        if not name.startswith(("sqlite_", "stagewire_")):
            table = quoted(name)
            columns = map(tuple, connection.execute(f"PRAGMA table_info({table})").fetchall())
            kept = [c[1] for c in columns if (c[1], c[2].upper(), c[5]) != ("id", "INTEGER", 1)]
            rows = connection.execute(f"SELECT {', '.join(map(quoted, kept)) or 1} FROM {table}")
            tables[name] = list(map(tuple, rows))
    return tables


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def leaves(value: Value) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    else:
        for part in value.parts:
            yield from leaves(part)


def text(value: Value, steady: Container[str] | None = None) -> str:
    """Equal values have equal texts. Plain values that are not `steady` are all alike."""
    if isinstance(value, str):
        return value if steady is None or value in steady else "<varies>"
    parts = [text(part, steady) for part in value.parts]
    return (
        value.opening
        + value.between.join(parts if value.ordered else sorted(parts))
        + value.closing
    )


def _is_empty(value: Value) -> bool:
    return isinstance(value, Group) and not value.parts


def _is_blank(value: object, make: object) -> bool:
    return make in (int, float, str, bool, Decimal) and not value


def _mutable(things: Iterable[object]) -> list[object]:
    return [each for each in things if not (each is None or isinstance(each, (*_PLAIN, float)))]
