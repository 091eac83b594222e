"""What a stage gets beside the message."""

from collections.abc import Awaitable, Callable, Hashable
from random import Random
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.interfaces import GossipQueue, Keys, Ledger, Sender, State
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import StageResult
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.wire import Wire

T = TypeVar("T")

Ending: TypeAlias = Callable[[StageResult], Awaitable[object] | None]


class Personality(msgspec.Struct, frozen=True):
    """What this node cares to hear. Each trait runs from 0 to 100."""

    agreeableness: int = 50
    sociability: int = 50
    chill: int = 50

    def __post_init__(self) -> None:
        for trait, value in msgspec.structs.asdict(self).items():
            if not 0 <= value <= 100:
                raise ConfigError(f"{trait} must be from 0 to 100, not {value}")


class Context(msgspec.Struct, kw_only=True):
    """The node's shared parts, and the state of one message's run.

    `Context()` is enough to run a pipeline alone. A runtime makes one for each message.
    """

    node_id: str = ""
    node_name: str = ""
    clock: Clock = Clock()
    random: Random = msgspec.field(default_factory=Random)
    personality: Personality | None = None
    keys: Keys | None = None
    ledger: Ledger | None = None
    surely_unstored: Callable[[Message[Any]], bool] = lambda message: False  # spares a query
    transport: Sender | None = None
    gossip: GossipQueue | None = None
    state: State | None = None
    shared: str | None = None  # the back end of `state`, if claims and rate limits are to use it
    memories: dict[Hashable, Any] = {}

    wire: Wire = Wire()
    schema: Schema = Schema("", {1: Any})
    emitting: bool = False
    keeps: bool = False  # what cannot be sent now is kept, so a send must be confirmed
    stores: bool = False  # this pipeline has a storing stage

    received: Packet | None = None
    waited: bool = False  # it lay in JetStream or in our own queues, so its age says nothing
    arrived_ns: int = 0  # when it reached this node, if it was queued here
    unattended: bool = False  # no caller will hear how this emit ends
    fresh_id: bool = False  # its ID was made up on arrival, so no copy can share it
    deduped: bool = False
    record: int = 0  # its row in the ledger
    answer: Any = None  # what the handler returned
    step_aside: Callable[[], None] = lambda: None  # call before waiting on another message
    on_id: Callable[[str], None] | None = None  # hears the ID before anything can be sent
    identified: Message[Any] | None = None
    _encoded: tuple[Message[Any], Packet] | None = None
    _notes: dict[str, Any] | None = None
    endings: tuple[Ending, ...] = ()
    claims: tuple[Ending, ...] = ()

    if TYPE_CHECKING:

        def __copy__(self) -> "Context": ...

    @property
    def notes(self) -> dict[str, Any]:
        """Scratch space, in which a stage leaves things for later stages of this run."""
        if self._notes is None:
            self._notes = {}
        return self._notes

    @property
    def has_notes(self) -> bool:
        return bool(self._notes)

    @property
    def last_packet(self) -> Packet | None:
        """What `packet` last returned."""
        return self.received or (self._encoded[1] if self._encoded else None)

    def memory(self, key: Hashable, make: Callable[[], T]) -> T:
        """State that outlives the run. It is kept per node, as nodes may share a stage."""
        try:
            found: T = self.memories[key]
        except KeyError:
            found = self.memories[key] = make()
        return found

    def on_end(self, ending: Ending) -> None:
        """Call `ending(result)` when the run is over and before the broker is acked."""
        self.endings = (ending, *self.endings)

    def packet(self, message: Message[Any]) -> Packet:
        """The message for the wire or the ledger. A received one keeps the bytes it came as."""
        if self.received is not None:
            return self.received
        if self._encoded is None or self._encoded[0] is not message:
            if self.identified is not None and self.identified.payload is not message.payload:
                raise InvalidMessage(
                    "payload_changed",
                    "a stage changed the payload after the ID was made; list it earlier",
                )
            packet = self.wire.encode(message)
            self.schema.check_size(packet.data)
            self._encoded = (message, packet)
        return self._encoded[1]
