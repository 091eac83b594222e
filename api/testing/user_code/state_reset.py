"""Putting back what the user's code keeps: in globals, closures, objects and classes."""

import asyncio
import dis
import sqlite3
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from stagewire.testing.user_code.reachable_code import OwnCode, attributes, class_variables, code_in

_PRIMITIVES = (asyncio.Semaphore, asyncio.Lock, asyncio.Event, asyncio.Queue)
_LARGEST = 10_000  # A larger container is a table to look things up in.


class OwnState:
    """Notes the state as it is now. `restore` goes back to that."""

    def __init__(self, code: OwnCode) -> None:
        self._steps: list[Callable[[], object]] = []
        for thing in code.objects:
            if isinstance(thing, FunctionType):
                if code.owns(thing):
                    self._note_variables(thing)
            elif isinstance(thing, _PRIMITIVES):
                for part in (vars(thing), *vars(thing).values()):
                    self._note(part)
            elif isinstance(thing, sqlite3.Connection):
                self._note_database(thing)
            elif isinstance(thing, type):
                for name in class_variables(thing) if code.owns(thing) else ():
                    self._steps.append(partial(_put_back, thing, name, getattr(thing, name)))
            elif type(thing) is SimpleNamespace or (
                type(thing) is not ModuleType and code.owns(thing)
            ):
                self._note(space := getattr(thing, "__dict__", {}))
                self._note(thing)
                for name, value in attributes(thing).items():
                    if name not in space:  # It lies in a slot.
                        self._steps.append(partial(_put_back, thing, name, value))
            else:
                self._note(thing)

    def restore(self) -> None:
        for step in self._steps:
            step()

    def _note(self, thing: object) -> None:
        if isinstance(thing, dict | set | list | deque) and len(thing) <= _LARGEST:
            with suppress(Exception):
                self._steps.append(partial(_refill, thing, copy(thing)))

    def _note_database(self, connection: sqlite3.Connection) -> None:
        """Only one in memory. A file is the user's, and is never overwritten."""
        with suppress(sqlite3.Error):
            if not connection.execute("PRAGMA database_list").fetchone()[2]:
                connection.commit()
                connection.backup(saved := sqlite3.connect(":memory:", check_same_thread=False))
                self._steps += [connection.rollback, partial(saved.backup, connection)]

    def _note_variables(self, function: FunctionType) -> None:
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        space = function.__globals__
        for code in code_in(function.__code__):
            for step in dis.get_instructions(code):
                if step.opname == "STORE_GLOBAL" and (name := step.argval) in space:
                    self._steps.append(partial(space.__setitem__, name, space[name]))
                elif step.opname == "STORE_DEREF" and (cell := cells.get(step.argval)):
                    with suppress(ValueError):
                        value = cell.cell_contents
                        self._steps.append(partial(setattr, cell, "cell_contents", value))


def _put_back(holder: object, name: str, value: object) -> None:
    if getattr(holder, name, None) is not value:
        setattr(holder, name, value)


def _refill(container: Any, content: Any) -> None:
    with suppress(Exception):  # Comparing runs the user's code.
        if container == content:
            return
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(content)
