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

    agreeableness: int = 50  # for your own `Casual(cares)` test to read
    sociability: int = 50  # for `Casual(cares)` too
    chill: int = 50  # above 85, the `Normal` filter drops messages

    def __post_init__(self) -> None:
        for trait, value in msgspec.structs.asdict(self).items():
            if not 0 <= value <= 100:
                raise ConfigError(f"{trait} must be from 0 to 100, not {value}")


class Context(msgspec.Struct, kw_only=True):
    """What a stage gets beside the message: the parts of the node that it runs on.

    A runtime makes one for each message. `Context()` is enough to run a `Pipeline` alone.
    """

    node_id: str = ""  # this node's ID
    node_name: str = ""  # this node's name
    emitting: bool = False  # true on the way out, false on the way in
    clock: Clock = Clock()  # use it for all time, so that a test can control that
    random: Random = msgspec.field(
        default_factory=Random
    )  # use it for all chance, so that a test can repeat a run
    personality: Personality | None = None  # what the importance filters read
    keys: Keys | None = None  # signs with this node's key, and verifies with its peers'
    ledger: Ledger | None = None  # the stored messages
    transport: Sender | None = None  # sends bytes on any of the app's transports
    gossip: GossipQueue | None = None  # queues messages for peers, if any behavior gossips
    state: State | None = None  # keys and values that all workers share
    schema: Schema = Schema("", {1: Any})  # the behavior's kind and payload types
    _run: Run = msgspec.field(default_factory=Run)

    if TYPE_CHECKING:

        def __copy__(self) -> "Context": ...

    @property
    def notes(self) -> dict[str, Any]:
        """A dict in which a stage leaves things for the later stages of this message."""
        if self._run.notes is None:
            self._run.notes = {}
        return self._run.notes

    def memory(self, key: Hashable, make: Callable[[], T]) -> T:
        """State that lasts from message to message. The first use of `key` calls `make()`.

        Each node has its own, although nodes may share a stage.
        """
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
            packet = run.wire.encode(run.wire.resealed(message, self) if message.seal else message)
            self.schema.check_size(packet.data)
            run.encoded = (message, packet)
        return run.encoded[1]


def fresh_copy(template: Context) -> Context:
    """The context of a new run."""
    context = template.__copy__()
    context._run = template._run.__copy__()
    return context
