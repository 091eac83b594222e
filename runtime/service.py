"""A part of an app."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior

if TYPE_CHECKING:
    from stagewire.runtime.app import Runtime


class Service:
    """Behaviors, handlers and state that belong together. Pass it in `Runtime(services=...)`.

    Services start in order, and the first error aborts the start. They stop in reverse.
    """

    behaviors: Sequence[Behavior[Any]] = ()
    app: "Runtime"

    @property
    def name(self) -> str:
        """What logs call it."""
        return type(self).__name__

    def init(self) -> None:
        """Register handlers. `self.app` is set and has the `behaviors`, but is not started."""

    async def start(self) -> None:
        """Called once subscriptions are live."""

    async def stop(self) -> None:
        """Called while it can still emit and call. An error here is only logged."""
