"""A part of an app."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from inspect import isasyncgenfunction
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError

if TYPE_CHECKING:
    from stagewire.runtime.app import Runtime


class Service:
    """Behaviors, handlers and state that belong together. Pass it in `Runtime(services=...)`.

    Services start in order, and the first error aborts the start. They stop in reverse.
    """

    behaviors: Sequence[Behavior[Any]] = ()  # what it sends and receives
    app: "Runtime"  # the runtime that it is part of, from `init` on

    @property
    def name(self) -> str:
        """What logs call it."""
        return type(self).__name__

    def init(self) -> None:
        """Register handlers. `self.app` is set and has the `behaviors`, but is not started."""

    def lifespan(self) -> AbstractAsyncContextManager[object]:
        """Entered before any handler runs, and left after the last has ended."""
        return nullcontext()

    async def start(self) -> None:
        """Called once subscriptions are live, when handlers may be running already."""

    async def stop(self) -> None:
        """Called while it can still emit and call. An error here is only logged."""


def lifespan_of(
    function: Callable[..., Any], *arguments: object
) -> AbstractAsyncContextManager[object]:
    made = (asynccontextmanager(function) if isasyncgenfunction(function) else function)(*arguments)
    if not isinstance(made, AbstractAsyncContextManager):
        getattr(made, "close", lambda: None)()
        raise ConfigError("a lifespan is an async context manager: an `async def` with one `yield`")
    return made
