"""Coroutines that cost no task unless they really wait, each with context variables of its own.

A carrier task steps through the fibers that can run. A fiber that waits for a `Later` is parked,
and the carrier goes on to the next. A fiber that waits for anything else keeps its carrier, since
`asyncio.timeout` and its like need one task from start to end. Another carrier then takes over.
"""

import asyncio
import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from contextvars import Context, copy_context
from typing import Any, TypeAlias, TypeVar

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.later import Later
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks

T = TypeVar("T")

# Gives a new fiber each time it is asked, until it has none.
Feeder: TypeAlias = Callable[[], "Fiber | None"]

# After so many steps or seconds, a carrier lets the event loop read and write.
_SHIFT_STEPS, _SHIFT_SECONDS = 1024, 0.02
_ENDED = object()


class Fiber(msgspec.Struct, eq=False):
    coroutine: Coroutine[Any, Any, Any]
    variables: Context
    fibers: "Fibers"
    result: Later[Any] | None = None  # gets what the coroutine returns or raises
    task: "asyncio.Task[Any] | None" = None  # while it keeps a carrier
    parked_on: Later[Any] | None = None
    cancelled: bool = False
    ended: bool = False

    def wake(self) -> None:
        self.parked_on, fibers = None, self.fibers
        fibers.ready.append(self)
        if not fibers.awake:
            fibers.hire()

    def cancel(self) -> None:
        """Raise `CancelledError` where it waits, or else at its next wait."""
        self.cancelled = True
        if self.task is not None:
            self.task.cancel()
        elif self.parked_on is not None:
            self.parked_on.on_done = None
            self.wake()


class Fibers:
    def __init__(self, clock: Clock, on_change: Callable[[], None]) -> None:
        """`on_change` is called whenever fibers may have ended or begun to wait."""
        self.variables = copy_context()  # what each fiber starts with
        self.ready: deque[Fiber] = deque()
        self.awake = 0  # carriers that run or are about to, and that no fiber keeps
        self._feeders: deque[Feeder] = deque()
        self._carriers = Tasks()
        self._clock = clock
        self._on_change = on_change

    def start(
        self,
        coroutine: Coroutine[Any, Any, Any],
        variables: Context | None = None,
        *,
        first: bool = False,
    ) -> Fiber:
        """Run it after the fibers that are ready, or with `first` ahead of them."""
        fiber = Fiber(coroutine, self.variables.copy() if variables is None else variables, self)
        (self.ready.appendleft if first else self.ready.append)(fiber)
        if not self.awake:
            self.hire()
        return fiber

    def feed(self, feeder: Feeder) -> None:
        """Take new fibers from `feeder` whenever no older one can run."""
        self._feeders.append(feeder)
        if not self.awake:
            self.hire()

    def hire(self) -> None:
        self.awake += 1
        self._carriers.spawn(self._carry())

    async def _carry(self) -> None:
        ready, feeders, task = self.ready, self._feeders, asyncio.current_task()
        assert task is not None
        until = self._clock.monotonic() + _SHIFT_SECONDS
        try:
            for step in range(1, _SHIFT_STEPS):
                if ready:
                    fiber = ready.popleft()
                elif not feeders:
                    break
                elif (fed := feeders[0]()) is None:
                    feeders.popleft()
                    continue
                else:
                    fiber = fed
                # A task that is cancelled raises in whatever it waits for next.
                if fiber.cancelled and fiber.coroutine.cr_suspended:  # type: ignore[attr-defined]
                    waits_for = None
                else:
                    waits_for = _step(fiber, fiber.coroutine.send, None)
                if waits_for is not _ENDED:
                    if fiber.cancelled:
                        waits_for = None if isinstance(waits_for, Later) else waits_for
                        task.cancel()
                    if not isinstance(waits_for, Later):
                        waits_for = await self._stay_with(fiber, waits_for, task)
                    if waits_for is not _ENDED:
                        fiber.parked_on, waits_for.on_done = waits_for, fiber.wake
                if task.cancelling() or (not step & 15 and self._clock.monotonic() > until):
                    break
        finally:
            self.awake -= 1
            feeders.rotate(-1)
            if (ready or feeders) and not self.awake:
                self.hire()
            self._on_change()

    @types.coroutine
    def _stay_with(
        self, fiber: Fiber, waits_for: object, task: "asyncio.Task[Any]"
    ) -> Generator[Any, None, Any]:
        """Be the fiber's own task until it ends or is parked."""
        fiber.task, coroutine = task, fiber.coroutine
        self._feeders.rotate(-1)  # A lane whose handlers wait lets the others go first.
        while waits_for is not _ENDED and not isinstance(waits_for, Later):
            self.awake -= 1
            # Two, since the next fiber is likely to wait as well.
            while (self.ready or self._feeders) and self.awake < min(2, len(self._carriers)):
                self.hire()
            self._on_change()
            try:
                yield waits_for
                resume, thrown = coroutine.send, None
            except GeneratorExit:
                self.ready.clear()  # The event loop is gone.
                self._feeders.clear()
                raise
            except BaseException as error:
                resume, thrown = coroutine.throw, error
            self.awake += 1
            waits_for, thrown = _step(fiber, resume, thrown), None
        fiber.task = None
        return waits_for


def _step(fiber: Fiber, resume: Callable[[Any], Any], argument: object) -> Any:
    """Run it up to its next wait. Returns what it waits for."""
    try:
        return fiber.variables.run(resume, argument)
    except StopIteration as end:
        result = end.value
    except asyncio.CancelledError:
        result = None
    except Exception as error:
        result = error
        if fiber.result is None:
            log.exception("a background task failed")
    fiber.ended = True
    if fiber.result is not None:
        fiber.result.resolve(result)
    return _ENDED


class FiberGroup:
    """Fibers that are waited for, or cancelled, together."""

    def __init__(self, fibers: Fibers) -> None:
        self._fibers = fibers
        self._members: list[Fiber] = []
        self._tidy_at = 64

    def run(
        self,
        coroutine: Coroutine[Any, Any, T],
        variables: Context | None = None,
        *,
        first: bool = False,
    ) -> Later[T | None]:
        """What the coroutine returns, or None if it is cancelled."""
        if len(self._members) >= self._tidy_at:
            self._tidy_at = 64 + 2 * len(self.running())
        self._members.append(fiber := self._fibers.start(coroutine, variables, first=first))
        result: Later[T | None] = Later()
        fiber.result = result
        return result

    def running(self) -> list[Fiber]:
        self._members = [fiber for fiber in self._members if not fiber.ended]
        return self._members
