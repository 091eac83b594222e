"""The behavior under test, and how each simulation gets a fresh copy of it."""

from collections.abc import Collection, Sequence
from copy import copy, deepcopy
from functools import cached_property
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorQueue, ErrorRetry, last_resort
from stagewire.pipeline.engine import Pipeline, Step
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import StageLike, is_noop, name_of
from stagewire.runtime.app import Runtime
from stagewire.runtime.settings import Direction
from stagewire.testing.network.stand_ins import StandIns, standing_in
from stagewire.testing.payloads.generator import lenient
from stagewire.testing.targets.choose import target_of
from stagewire.testing.targets.target import Target
from stagewire.testing.user_code.reachable_code import (
    Constants,
    OwnCode,
    acting_code,
    is_built_in,
    module_of,
)
from stagewire.testing.user_code.state_reading import StateReader
from stagewire.testing.user_code.state_reset import OwnState

SIDES: tuple[Direction, ...] = ("emit", "receive")
_LEAST_REST, _DAY = 3600.0, 86_400.0


class PlannedFailure(Exception):
    """The failure of a stage or the handler, where the traffic says that it fails."""


class Subject:
    """`behavior` is what laws and stories see: stand-ins are in, and the order is as tried."""

    def __init__(
        self,
        behavior: Behavior[Any],
        app: Runtime | Target | None = None,
        *,
        handlers: bool = True,
        stand_ins: StandIns | None = None,
    ) -> None:
        target = target_of(app) if isinstance(app, Runtime) else app
        self.target = target or Target(Runtime("subject"))
        self.handlers = handlers and app is not None
        if self.handlers and self.target.app.settings.database is not None:
            raise ConfigError("the handlers of an app with database= run only in check_apps(app)")
        if type(self.target) is not Target:
            behavior = self.target.named([behavior.kind])[0]
        self.unsteady: set[str] = set()  # stages that gave two answers for the same traffic
        self.compared: set[str] = set()  # the laws that have had two runs to compare
        self.reads_state = False  # Each simulation notes what the stages have written.
        # A protocol's payload is its stages' scratch space, and its handler's failure an answer.
        self.is_plain = self.target.shape(behavior) is None
        self._stand_ins = stand_ins or {}
        self._order = {side: tuple(range(len(getattr(behavior, side)))) for side in SIDES}
        self._declared, self.behavior = behavior, copy(behavior)
        self._arrange(self.behavior)
        own = [step.stage for side in SIDES for step in self.own(side)]
        acting = list(acting_code(self.target.app)) if self.handlers and self.is_plain else []
        code = OwnCode([*own, *acting])
        self.state, self.reader = OwnState(code), StateReader(code)
        self.written_before = self.reader.read()
        # A stage and a handler that share an object must go on doing so in each copy.
        self._not_copied = {id(each): each for each in (self.target.app, *OwnCode(acting).objects)}

    def steps(self, side: Direction) -> Sequence[Step]:
        return Pipeline(getattr(self.behavior, side)).steps

    def own(self, side: Direction) -> list[Step]:
        """The steps that are not the engine's."""
        return [step for step in self.steps(side) if not is_built_in(step.stage)]

    def moved(self, side: Direction, start: int, end: int) -> "Subject":
        """With the step at `start` put in the place `end`."""
        other, stages = copy(self), getattr(self.behavior, side)
        order = [n for n, s in zip(self._order[side], stages, strict=True) if not is_noop(s)]
        order.insert(end, order.pop(start))
        other._order = self._order | {side: tuple(order)}
        other.behavior = copy(self._declared)
        other._arrange(other.behavior)
        return other

    def waived(self, law: str) -> set[str]:
        """The stages that break a law on purpose."""
        return {s.name for side in SIDES for s in self.steps(side) if law in waivers(s.stage)}

    def excused(self, side: Direction, law: str) -> set[str]:
        """Begin a comparison. Returns the stages whose verdicts it must leave be."""
        self.compared.add(law)
        built_in = (step.name for step in self.steps(side) if is_built_in(step.stage))
        return {*built_in, *self.waived(law), *self.unsteady, "handler"}

    def tells_time(self, side: Direction, name: str) -> bool:
        """Whether a stage has timers, or looks at another clock than its context's."""
        stages = [step.stage for step in self.steps(side) if step.name == name]
        return OwnCode(stages).mentions("time", "call_later", "perf_counter", "utcnow", "datetime")

    @cached_property
    def rest(self) -> float:
        """A silence that outlasts any window or lockout in its stages, up to a day."""
        numbers = Constants.of(self.behavior.receive).numbers
        timed = OwnCode(self.behavior.receive).mentions("monotonic", "now_ns", "call_later")
        return max([_LEAST_REST, *(2 * n for n in numbers if timed and n <= _DAY)])

    def double(self, side: Direction) -> Behavior[Any]:
        """The behavior with no handlers, and with stages that remember nothing of earlier runs."""
        double = copy(self.behavior)
        double.handlers, double.reply = {}, False
        setattr(double, side, self._fresh(getattr(double, side)))
        if side == "emit":
            double.receive, double.wire = (), lenient(double.wire)
            return double
        strategy = double.strategy(emitting=False)
        if isinstance(retry := strategy, ErrorRetry):
            double._on_receive_error = strategy = copy(retry)
            strategy.on = lambda error: isinstance(error, PlannedFailure) or retry._covers(error)
        # Else a planned failure would keep all later messages of its key from the stages.
        if double.ordering_key and isinstance(final := last_resort(strategy), ErrorQueue):
            final = ErrorQueue(final.transport, holds_key=False)
            if isinstance(strategy, ErrorRetry):
                strategy.then = final
            else:
                double._on_receive_error = final
        return double

    def within(self, app: Runtime) -> None:
        """Give a fresh copy of the whole app the same order and stand-ins."""
        self._arrange(next(each for each in app.behaviors if each.kind == self.behavior.kind))

    def _arrange(self, behavior: Behavior[Any]) -> None:
        for side, order in self._order.items():
            listed = (getattr(behavior, side)[index] for index in order)
            setattr(behavior, side, tuple(standing_in(stage, self._stand_ins) for stage in listed))

    def _fresh(self, stages: Sequence[StageLike]) -> tuple[StageLike, ...]:
        copied = dict(self._not_copied)

        def fresh(stage: StageLike) -> StageLike:
            if module_of(stage).startswith("stagewire.protocols."):
                return stage  # Their state is in the context.
            before = dict(copied)
            try:
                return deepcopy(stage, copied)
            except Exception:  # It holds a lock or a connection, so it is used as it is.
                copied.clear()
                copied.update(before)
                return stage

        return tuple(map(fresh, stages))


def waivers(stage: object) -> Collection[str]:
    """The names of the laws that a stage breaks on purpose."""
    waives = getattr(stage, "waives", ())
    listed = [waives] if isinstance(waives, str) or callable(waives) else waives
    return [law if isinstance(law, str) else name_of(law) for law in listed]
