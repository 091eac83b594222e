"""A behavior as one app uses it: its handlers and observers, and the pipelines they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from inspect import (
    isasyncgenfunction,
    iscoroutinefunction,
    isgeneratorfunction,
)
from typing import Any, NamedTuple, TypeAlias

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.hints import signature_of
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.stage import Role, StageLike, name_of
from stagewire.runtime.core.records import Work
from stagewire.runtime.settings import Direction, Probe
from stagewire.stages.notify import NotifyStage, Observer

DeadLetterHook: TypeAlias = Callable[[Work], object]


UNNAMED = "handler"
_MAX_BATCH = 1000


class Handler(NamedTuple):
    function: Callable[..., object]
    atomic: bool = False
    batch: int | None = None
    replaces: bool = False  # an earlier one of its name and version

    @property
    def takes_session(self) -> bool:
        """Whether it is `handler(message, session)`."""
        function = self.function
        return bool(self.atomic and _not_callable_with(function, "message")) and (
            not _not_callable_with(function, "message", "session")
        )


@dataclass(eq=False)
class Binding:
    behavior: Behavior[Any]
    handlers: dict[str, dict[int, Handler]] = field(default_factory=dict)  # by name and version
    observers: list[Observer] = field(default_factory=list)
    dead_letter_hooks: list[DeadLetterHook] = field(default_factory=list)
    answers_calls: bool = False  # it is the reply of another behavior
    overhears: Callable[[Packet], bool] | None = None  # see `extend.overhear`

    def __post_init__(self) -> None:
        self.shared = self.behavior  # as it is declared, without this app's policy

    def set_policy(self, on_error: Any, concurrency: int | None) -> None:
        """What this app does on receiving the kind, in the place of what the behavior says."""
        self.behavior = self.behavior.with_policy(on_error, concurrency)

    def check_handler(
        self, handler: Handler, name: str | None, version: int | None
    ) -> tuple[str, int]:
        behavior, name = self.behavior, UNNAMED if name is None else name
        version = behavior.version if version is None else version
        if fault := self._fault(handler, name, version):
            raise ConfigError(f"{behavior.kind}: {fault}")
        return name, version

    def set_handler(self, handler: Handler, name: str | None, version: int | None) -> None:
        name, version = self.check_handler(handler, name, version)
        if handler.batch and handler.atomic and not handler.takes_session:
            what = "a handler with a batch is atomic only if it takes a session too"
            raise ConfigError(f"{self.behavior.kind}: {what}")
        if not handler.takes_session and (why := _not_callable_with(handler.function, "message")):
            what = f"the handler {name_of(handler.function)} is called with the message alone"
            hint = "; a session needs atomic=True" if "'session'" in why else ""
            raise ConfigError(f"{self.behavior.kind}: {what}: {why}{hint}")
        old = self.handlers.get(name, {}).get(version)
        if old is not None and old.function != handler.function and not handler.replaces:
            raise ConfigError(
                f"{self.behavior.kind} has the handler {name_of(old.function)} already: to run "
                f"{name_of(handler.function)} too, give it a name=, or else say replace=True"
            )
        self.handlers.setdefault(name, {})[version] = handler

    def _fault(self, handler: Handler, name: object, version: int) -> str:
        behavior, (function, atomic, batch, _) = self.behavior, handler
        via = behavior.transport  # Of a user's own transport, only its deliveries will tell.
        streamed = via is not None and STREAM in (via.abilities or STREAM)
        stages = [name_of(stage) for stage in behavior.receive]
        names = list(dict.fromkeys([*self.handlers, name]))
        batched = [n for n, each in self.handlers.items() if any(h.batch for h in each.values())]
        if not callable(function):
            return f"a handler is a function of the message, not {function!r}"
        if isgeneratorfunction(function) or isasyncgenfunction(function):
            return f"the handler {name_of(function)} has a yield, so it would never run"
        if version not in behavior.types:
            return f"it has no version {version}"
        if version in behavior.upcasts:
            return f"version {version} is upcast, so it goes to the handler of the newest"
        if not (isinstance(name, str) and name.isprintable() and name[:1].isalnum()):
            return f"a handler's name is text that starts with a letter or digit, not {name!r}"
        if name != UNNAMED and name in stages:
            return f"a stage is called {name!r} already, so give the handler another name"
        if atomic and not (streamed or assemble.find(behavior.receive, Role.STORE)):
            return "an atomic handler needs a Store stage in receive"
        if batch is not None and not (type(batch) is int and 1 <= batch <= _MAX_BATCH):
            return f"batch is a number from 1 to {_MAX_BATCH}, not {batch!r}"
        others = [h for v, h in self.handlers.get(name, {}).items() if v != version]
        if any(bool(other.batch) != bool(batch) for other in others):
            return "to keep their order, all versions of a handler take a batch, or none does"
        if {*batched, *([name] if batch else [])} - {names[-1]}:
            return "only the last of its handlers can take a batch"
        return ""

    def all_handlers(self) -> dict[str, dict[int, Handler]]:
        """Those of the app, and those that the behavior brings to every app."""
        behavior, every = self.behavior, self.handlers
        if behavior.handlers:
            paired = {v: Handler(_with_payload(f)) for v, f in behavior.handlers.items()}
            every = {UNNAMED: {}} | every | {UNNAMED: paired | every.get(UNNAMED, {})}
        if not behavior.upcasts:
            return every
        newest = behavior.version
        return {
            name: own | dict.fromkeys(behavior.upcasts, own[newest]) if newest in own else own
            for name, own in every.items()
        }

    @property
    def width(self) -> int:
        """How many messages its handlers can work on at once."""
        sizes = [h.batch or 1 for each in self.handlers.values() for h in each.values()]
        return self.behavior.concurrency * max(sizes, default=1)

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


def _not_callable_with(function: Callable[..., object], *arguments: object) -> str:
    try:
        signature_of(function, follow_wrapped=False).bind(*arguments)
    except TypeError as error:
        return str(error)
    except ValueError:  # It is built in.
        pass
    return ""


def _with_payload(function: Callable[[Message[Any], Any], Any]) -> Callable[[Message[Any]], Any]:
    async def call(message: Message[Any]) -> Any:
        return await function(message, message.payload)

    if iscoroutinefunction(function):
        return call
    return lambda message: function(message, message.payload)
