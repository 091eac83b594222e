"""What a stage gets beside the message."""

from collections.abc import Callable, Hashable
from random import Random
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.interfaces import GossipQueue, Keys, Ledger, Sender, State
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.run import Ending, Run
from stagewire.pipeline.schema import Schema

T = TypeVar("T")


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
    """The node's shared parts, as one message's run sees them.

    `Context()` is enough to run a pipeline alone. A runtime makes one for each message.
    """

    node_id: str = ""
    node_name: str = ""
    emitting: bool = False
    clock: Clock = Clock()
    random: Random = msgspec.field(default_factory=Random)
    personality: Personality | None = None
    keys: Keys | None = None
    ledger: Ledger | None = None
    transport: Sender | None = None
    gossip: GossipQueue | None = None
    state: State | None = None
    schema: Schema = Schema("", {1: Any})
    _run: Run = msgspec.field(default_factory=Run)

    if TYPE_CHECKING:

        def __copy__(self) -> "Context": ...

    @property
    def notes(self) -> dict[str, Any]:
        """Scratch space, in which a stage leaves things for later stages of this run."""
        if self._run.notes is None:
            self._run.notes = {}
        return self._run.notes

    def memory(self, key: Hashable, make: Callable[[], T]) -> T:
        """State that outlives the run. It is kept per node, as nodes may share a stage."""
        try:
            found: T = self._run.memories[key]
        except KeyError:
            found = self._run.memories[key] = make()
        return found

    def on_end(self, ending: Ending) -> None:
        """Call `ending(result)`, plain or async, when the run is over and before the ack."""
        self._run.endings = (ending, *self._run.endings)

    def packet(self, message: Message[Any]) -> Packet:
        """The message for the wire or the ledger. A received one keeps the bytes it came as."""
        run = self._run
        if run.received is not None:
            return run.received
        if run.encoded is None or run.encoded[0] is not message:
            if run.identified is not None and run.identified.payload is not message.payload:
                raise InvalidMessage(
                    "payload_changed",
                    "a stage changed the payload after the ID was made; list it earlier",
                )
            packet = run.wire.encode(message)
            self.schema.check_size(packet.data)
            run.encoded = (message, packet)
        return run.encoded[1]


def fresh_copy(template: Context) -> Context:
    """The context of a new run."""
    context = template.__copy__()
    context._run = template._run.__copy__()
    return context
