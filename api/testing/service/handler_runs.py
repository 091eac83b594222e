"""Stepping through a handler's run, so that a fault can strike at any of its waits."""

import asyncio
import linecache
import types
from collections.abc import Awaitable, Callable, Generator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from stagewire.pipeline.errors import describe
from stagewire.testing.service.scenario import Site
from stagewire.testing.user_code import waits

_MOST_WAITS = 5000


class Point(NamedTuple):
    """A place in a run at which a fault can strike."""

    at: Literal["start", "wait", "emit", "end"]
    where: str = ""


@dataclass(eq=False)
class HandlerRun:
    site: Site
    nth: int
    title: str
    function: Callable[..., Any]
    ids: list[str]  # of its messages
    payload: str  # of the first
    cause: "HandlerRun | None"  # the run that emitted it
    input: int | None  # the number of the input that set it off
    points: list[Point] = field(default_factory=list)
    emitted: list[str] = field(default_factory=list)  # kinds
    error: BaseException | None = None
    has_ended: bool = False
    is_dead: bool = False  # Its process has crashed.
    stuck_at: str = ""  # while it waits for another handler, or polls in vain

    def chain(self) -> list["HandlerRun"]:
        """It, the run that emitted its message, and so on."""
        runs = [self]
        while runs[-1].cause is not None:
            runs.append(runs[-1].cause)
        return runs


@types.coroutine
def stepped(
    run: HandlerRun, work: Awaitable[Any], reach: Callable[[HandlerRun, Point], Awaitable[None]]
) -> Generator[Any, None, Any]:
    """Await `work`, and `reach` a point after each wait that could fail. That may raise in it."""
    steps = work.__await__()
    thrown: BaseException | None = None
    where = ""
    for _ in range(_MOST_WAITS):
        try:
            waits_for = steps.send(None) if thrown is None else steps.throw(thrown)
        except StopIteration as end:
            return end.value
        frames, thrown = waits.waiting_frames(work), None
        if run.is_dead and not waits.ends_with_its_connection(frames):
            thrown = asyncio.CancelledError()  # A dead process does no I/O in its `finally`.
            continue
        where = source_line(frames[0].f_code.co_filename, frames[0].f_lineno) if frames else ""
        run.stuck_at = where if waits.waits_for_its_turn(frames) else ""
        try:
            yield waits_for
            if waits.could_fail(frames):
                yield from reach(run, Point("wait", where)).__await__()
        except BaseException as error:
            thrown = error
    run.stuck_at = where if not run.emitted else ""
    try:
        yield from asyncio.Event().wait().__await__()
    finally:
        steps.close()


def in_brief(error: object) -> str:
    return describe(error).partition("\n")[0][:200]


def source_line(file: str, number: int) -> str:
    return f"{Path(file).name}:{number} `{linecache.getline(file, number).strip():.90}`"
