"""Handlers in a module that does not import the app."""

from collections.abc import Callable, Iterable
from datetime import tzinfo
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypedDict, TypeVar, Unpack, overload

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import Strategy
from stagewire.pipeline.clock import Duration
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.run import current_run
from stagewire.runtime.core.binding import Binding, Handler
from stagewire.runtime.recovery.schedules import Schedule

if TYPE_CHECKING:
    from stagewire.runtime.app import Runtime

T = TypeVar("T")
S = TypeVar("S")
R = TypeVar("R")
Job = TypeVar("Job", bound=Callable[[], object])


class HandlerOptions(TypedDict, total=False):
    """What every form of `on` takes."""

    version: int | None  # the one that it handles, by default the newest
    name: str | None  # tells it from the kind's other handlers
    replace: bool  # whether it may take the place of a handler of that name
    on_error: Strategy | type[Strategy] | None  # this app's strategy for receiving the kind
    concurrency: int | None  # how many of the kind this app handles at once


class AtomicDecorator(Protocol[T]):
    @overload
    def __call__(self, handler: Callable[[T], R], /) -> Callable[[T], R]: ...
    @overload
    def __call__(self, handler: Callable[[T, S], R], /) -> Callable[[T, S], R]: ...


class Declarations:
    """The decorators that a `Runtime` and a `Router` share."""

    _declared: list["_Declaration"]

    @overload
    def on(
        self, behavior: Behavior[T], *, atomic: Literal[True], **options: Unpack[HandlerOptions]
    ) -> "AtomicDecorator[Message[T]]": ...
    @overload
    def on(
        self, behavior: Behavior[T], *, atomic: bool = False, **options: Unpack[HandlerOptions]
    ) -> Callable[[Callable[[Message[T]], R]], Callable[[Message[T]], R]]: ...
    @overload
    def on(
        self, behavior: Behavior[T], *, batch: int, **options: Unpack[HandlerOptions]
    ) -> Callable[[Callable[[list[Message[T]]], R]], Callable[[list[Message[T]]], R]]: ...
    @overload
    def on(
        self,
        behavior: Behavior[T],
        *,
        batch: int,
        atomic: Literal[True],
        **options: Unpack[HandlerOptions],
    ) -> "AtomicDecorator[list[Message[T]]]": ...
    def on(
        self,
        behavior: Behavior[Any],
        *,
        version: int | None = None,
        atomic: bool = False,
        name: str | None = None,
        batch: int | None = None,
        replace: bool = False,
        on_error: Strategy | type[Strategy] | None = None,
        concurrency: int | None = None,
    ) -> Any:
        """Make the decorated function the handler of one version, by default the newest.

        A plain `def` runs on a thread. With `atomic`, the handler's emits are committed with
        its "handled" mark and sent afterwards, or not at all. Handlers with different `name`s
        run one after the other. With `batch`, it takes a list of up to so many messages.
        A second handler of one name is an error, unless it is to `replace` the first.

        An atomic `handler(message, session)` gets a transaction on the app's `database`, in which
        its writes and emits commit once. `on_error` and `concurrency` are how this app receives the
        kind, in the place of what its behavior says.
        """
        self._binding(behavior).behavior.with_policy(on_error, concurrency)
        self._binding(behavior).check_handler(Handler(print, atomic, batch), name, version)

        def register(function: Any) -> Any:
            if on_error is not None or concurrency is not None:
                self._set_policy(behavior, on_error, concurrency)
            self._handle(behavior, Handler(function, atomic, batch, replace), name, version)
            return function

        return register

    def every(
        self,
        when: Duration | str,
        *,
        tz: str | tzinfo | None = None,
        name: str | None = None,
        each_host: bool = False,
    ) -> Callable[[Job], Job]:
        """Call the decorated function every so many seconds, or by a cron line in the zone `tz`.

        Each tick runs once among the copies that share a `data_dir` or a JetStream server, and
        ticks do not overlap. With `each_host`, it runs once for each `data_dir` or process.
        `name`, by default the function's, is what its next tick is kept under.
        """
        schedule = Schedule(when, tz, each_host)
        if not (name is None or (isinstance(name, str) and name.isprintable())):
            raise ConfigError(f"a job's name is printable text, not {name!r}")

        def register(function: Job) -> Job:
            self._repeat(schedule, function, name)
            return function

        return register

    def include(self, router: "Router") -> None:
        """Add a router's behaviors, handlers and repeating jobs, also those that it gets later."""
        if not isinstance(router, Router) or router is self:
            raise ConfigError(f"include takes another Router, not {router!r}")
        if isinstance(self, Router) and self._is_inside(router):
            raise ConfigError("these routers would include each other")
        if self not in router._included_in:
            for declare in router._declared:
                self._take(declare)
            router._included_in.append(self)

    def _take(self, declare: "_Declaration") -> None:
        """Once only, though it may come by way of several routers."""
        if declare not in self._declared:
            self._apply(declare)
            self._declared.append(declare)

    def _apply(self, declare: "_Declaration") -> None:
        declare(self)

    def _binding(self, behavior: Behavior[Any]) -> Binding:
        raise NotImplementedError

    def _adopt(self, behavior: Behavior[Any]) -> None:
        raise NotImplementedError

    def _handle(
        self, behavior: Behavior[Any], handler: Handler, name: str | None, version: int | None
    ) -> None:
        raise NotImplementedError

    def _set_policy(self, behavior: Behavior[Any], on_error: Any, concurrency: int | None) -> None:
        raise NotImplementedError

    def _repeat(self, schedule: Schedule, function: Callable[[], object], name: str | None) -> None:
        raise NotImplementedError


_Declaration = Callable[[Declarations], None]


class Router(Declarations):
    """Collects handlers for `app.include(router)`. `behaviors` are those that it only emits."""

    def __init__(self, behaviors: Iterable[Behavior[Any]] = ()) -> None:
        self._declared = []
        self._included_in: list[Declarations] = []
        for behavior in [behaviors] if isinstance(behaviors, Behavior) else behaviors:
            self._adopt(self._binding(behavior).behavior)

    @property
    def app(self) -> "Runtime":
        """The `Runtime` through which its handlers emit and call.

        If several have included it, that is the one whose handler asks, or else the last that runs.
        """
        if not (apps := self._apps()):
            raise ConfigError("this router is in no app yet: call app.include(router)")
        return max(reversed(apps), key=_nearness) if len(apps) > 1 else apps[0]

    def _apps(self) -> list["Runtime"]:
        outers: list[Any] = self._included_in
        groups = (o._apps() if isinstance(o, Router) else [o] for o in outers)
        return [app for group in groups for app in group]

    def _binding(self, behavior: Behavior[Any]) -> Binding:
        if not isinstance(behavior, Behavior):
            raise ConfigError(f"{behavior!r} is no Behavior")
        return Binding(behavior)

    def _adopt(self, behavior: Behavior[Any]) -> None:
        self._take(lambda outer: outer._adopt(behavior))

    def _handle(
        self, behavior: Behavior[Any], handler: Handler, name: str | None, version: int | None
    ) -> None:
        self._binding(behavior).set_handler(handler, name, version)
        self._adopt(behavior)
        self._take(lambda outer: outer._handle(behavior, handler, name, version))

    def _set_policy(self, behavior: Behavior[Any], on_error: Any, concurrency: int | None) -> None:
        self._adopt(behavior)
        self._take(lambda outer: outer._set_policy(behavior, on_error, concurrency))

    def _repeat(self, schedule: Schedule, function: Callable[[], object], name: str | None) -> None:
        self._take(lambda outer: outer._repeat(schedule, function, name))

    def _apply(self, declare: _Declaration) -> None:
        for outer in self._included_in:
            outer._take(declare)

    def _is_inside(self, router: "Router") -> bool:
        return any(
            o is router or (isinstance(o, Router) and o._is_inside(router))
            for o in self._included_in
        )


def _nearness(app: "Runtime") -> tuple[bool, bool]:
    if (node := app._node) is None:
        return False, False
    run = current_run.get()
    return True, any(run and run.waits is each.waits for each in list(node.receivers.values()))
