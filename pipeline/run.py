"""The runtime's private notes on one message's run. The built-in stages read them."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import msgspec

from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import StageResult

Ending: TypeAlias = Callable[[StageResult], object]


class Turn(Protocol):
    """A received message's place in the line for its handler."""

    ahead: bool

    @property
    def waiting(self) -> bool: ...

    def step_aside(self) -> None: ...

    def go_ahead(self) -> None: ...

    def free_slot(self) -> None: ...

    def share_slot(self) -> None: ...

    def after_handler(self, step: Callable[[], None]) -> None: ...

    def leave(self) -> None: ...

    def keep_until_called(self) -> Callable[[], None]: ...


class Run(msgspec.Struct, kw_only=True):
    # The same for each run of one pipeline.
    stores: bool = False  # it has a storing stage
    shared: str | None = None  # the back end of `state`, if claims and rate limits are to use it
    memories: dict[Hashable, Any] = {}
    surely_unstored: Callable[[Message[Any]], bool] = lambda message: False  # spares a query
    wire: Any = None  # its `Wire`, which stands above the context that holds these notes
    waits: Any = None  # its behavior's `Waits`, likewise

    # On receive.
    received: Packet | None = None
    message: Message[Any] | None = None  # as it was decoded
    waited: bool = False  # it lay in a durable source or our own queues, so its age says nothing
    handed_in: bool = False  # it runs in its caller's task, which may be cancelled
    tried: bool = False  # this is not its first run
    can_wait: bool = False  # after a drop with `retry_after`, it comes again
    exclusive: bool = False  # no other process takes from its source
    is_lost: Callable[[], bool] = bool  # another process may have taken over that source
    source_keeps: bool = False  # only its source can keep it safe, so it is acked last of all
    arrived_ns: int = 0  # when it reached this node, if it was queued here
    place: int = 0  # its rank in arrival order, which holds across restarts
    fresh_id: bool = False  # its ID was made up on arrival, so no copy can share it
    deduped: bool = False
    content_key: str = ""  # the one that an earlier try gave it
    turn: Turn | None = None
    timers: tuple[Callable[[bool], None], ...] = ()  # of `Timeout`s: start one anew, or stop it
    batch: Sequence[Message[Any]] = ()  # those for which it has called a batch handler
    answer: Any = None  # what the handler returned

    # On emit.
    keeps: bool = False  # what cannot be sent now is kept, so a send must be confirmed
    insists: bool = False  # it cannot be kept, so the send waits until the broker is back
    unattended: bool = False  # no caller will hear how it ends
    key_line: str = ""  # the outbox line of its ordering key
    passed: Sequence[str] = ()  # stages that an earlier try got past, and that run on each
    admitted: set[object] | None = None  # breakers that let in an emit of its atomic handler
    held_back: bool = False  # earlier emits still wait, so its transport was not tried
    on_id: Callable[[str], None] | None = None  # hears the ID before anything can be sent
    identified: Message[Any] | None = None
    encoded: tuple[Message[Any], Packet] | None = None

    record: int = 0  # its row in the ledger
    notes: dict[str, Any] | None = None
    endings: tuple[Ending, ...] = ()
    claims: tuple[Callable[[StageResult], Awaitable[None] | None], ...] = ()

    if TYPE_CHECKING:

        def __copy__(self) -> "Run": ...

    @property
    def last_packet(self) -> Packet | None:
        """What `Context.packet` last returned."""
        return self.received or (self.encoded[1] if self.encoded else None)

    def step_aside(self) -> None:
        """Call this before waiting on another message, which may stand behind this one."""
        if self.turn is not None:
            self.turn.step_aside()

    def wait_for_another_process(self) -> None:
        """That may be waiting for a later message here, unless it has lost the source to us."""
        if not self.exclusive:
            self.step_aside()


# The received message that this task works on.
current_run: ContextVar[Run | None] = ContextVar("current_run", default=None)
