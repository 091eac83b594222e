"""A behavior as one app uses it: its handlers and observers, and the pipelines they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from inspect import isasyncgenfunction, isgeneratorfunction
from typing import Any, NamedTuple, TypeAlias

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.runtime.core.records import Work
from stagewire.runtime.settings import Direction, Probe
from stagewire.stages.notify import NotifyStage, Observer

DeadLetterHook: TypeAlias = Callable[[Work], object]


class Handler(NamedTuple):
    function: Callable[[Message[Any]], object]
    atomic: bool = False

    @classmethod
    def of(cls, function: Callable[[Message[Any]], object], atomic: bool = False) -> "Handler":
        if not callable(function):
            raise ConfigError(f"a handler is a function of the message, not {function!r}")
        if isgeneratorfunction(function) or isasyncgenfunction(function):
            raise ConfigError(f"the handler {name_of(function)} has a yield, so it would never run")
        return cls(function, atomic)


@dataclass(eq=False)
class Binding:
    behavior: Behavior[Any]
    handlers: dict[int, Handler] = field(default_factory=dict)
    observers: list[Observer] = field(default_factory=list)
    dead_letter_hooks: list[DeadLetterHook] = field(default_factory=list)
    answers_calls: bool = False  # it is the reply of another behavior

    @property
    def handles(self) -> bool:
        """A node that only observes must not answer in the place of the one that handles."""
        return bool(self.handlers or self.behavior.handlers)

    @property
    def listens(self) -> bool:
        """Whether to receive it. An observer alone must not take work away from handlers."""
        behavior = self.behavior
        if self.handles or behavior.listen or self.answers_calls:
            return True
        return bool(self.observers) and not (behavior.transport and behavior.transport.shares_work)

    def pipeline(
        self, direction: Direction, probes: Sequence[Probe] = (), last: Sequence[StageLike] = ()
    ) -> Pipeline:
        behavior = self.behavior
        # A local message is received at once, and its observers hear of it then.
        observers = () if behavior.local and direction == "emit" else self.observers
        stages = [
            NotifyStage(observers) if isinstance(stage, NotifyStage) else stage
            for stage in (behavior.emit if direction == "emit" else behavior.receive)
        ]
        steps: Sequence[Any] = Pipeline([*stages, *last]).steps
        for probe in probes:
            steps = probe(behavior, direction, steps)
        return Pipeline.of_steps(steps)
