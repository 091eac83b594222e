"""The runtime's private notes on one try at a message. The built-in stages read them."""

from collections.abc import Awaitable, Callable, Hashable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias

import msgspec

from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import StageResult

Ending: TypeAlias = Callable[[StageResult], object]


class Run(msgspec.Struct, kw_only=True):
    # The same for each run of one pipeline.
    stores: bool = False  # it has a storing stage
    shared: str | None = None  # the back end of `state`, if claims and rate limits are to use it
    memories: dict[Hashable, Any] = {}
    wire: Any = None  # its `Wire`, which stands above the context that holds these notes
    waits: Any = None  # its behavior's `Waits`, likewise
    via: Any = None  # its behavior's transport stage, likewise

    job: Any = None  # its `Job`, unless the pipeline runs with no runtime
    waited: bool = False  # it lay in a queue, so its age says nothing and no caller waits
    notes: dict[str, Any] | None = None
    endings: tuple[Ending, ...] = ()
    claims: tuple[Callable[[StageResult], Awaitable[None] | None], ...] = ()

    # On receive.
    received: Packet | None = None
    message: Message[Any] | None = None  # as it was decoded
    fresh_id: bool = False  # its ID was made up on arrival, so no copy can share it
    sealed: bool = False  # its seal is verified, and so is its identity
    trusted_at: int = 0  # the revision of trust under which its sender was accepted, if it was

    # On emit.
    keeps: bool = False  # what cannot be sent now is kept, so a send must be confirmed
    identified: Message[Any] | None = None
    sealable: bytes = b""  # what its seal was made for
    encoded: tuple[Message[Any], Packet] | None = None

    if TYPE_CHECKING:

        def __copy__(self) -> "Run": ...

    @property
    def arrived_ns(self) -> int:
        """When it reached this node, if it was queued here."""
        return getattr(self.job, "arrived_ns", 0)

    @property
    def on_id(self) -> Callable[[str], None] | None:
        """Hears an emit's ID before anything can be sent."""
        return getattr(self.job, "on_id", None)

    @property
    def last_packet(self) -> Packet | None:
        """What `Context.packet` last returned."""
        return self.received or (self.encoded[1] if self.encoded else None)

    def step_aside(self, *, for_another_process: bool = False) -> None:
        """Call this before waiting for another message, which may stand behind this one."""
        if self.received is not None and self.job is not None:
            self.job.step_aside(for_another_process)


# The received message that this code works on.
current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)
