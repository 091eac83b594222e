"""Emits on their way out: the routes that are down, and the emits of an atomic handler."""

from enum import Enum, auto
from hashlib import blake2b
from typing import Generic, TypeVar

from stagewire.pipeline.results import Fail
from stagewire.runtime.core.records import Work
from stagewire.runtime.delivery.job import Job, Origin

J = TypeVar("J", bound=Job)


class Flow(Enum):
    """How a route with emits in the outbox does. A route with none has no state."""

    DOWN = auto()  # New emits join those in the outbox.
    DRAINING = auto()  # New emits wait in memory until it is empty, or it would never be.


def identity(*parts: str) -> str:
    """The same text for the same parts, on any host."""
    text = "\0".join(parts).encode(errors="surrogatepass")
    return blake2b(text, digest_size=16).hexdigest()


class Group(Generic[J]):
    """The emits of one run of an atomic handler. They leave together, or not at all."""

    def __init__(self, app: str, kind: str, sender: str, message_id: str, handler: str) -> None:
        self.cause = f"{app}\0{kind}\0{handler}\0{len(sender)}\0{sender}{message_id}"
        self.emits: list[J] = []
        self.delayed: list[Work] = []
        self.failure: Fail | None = None  # of the first emit that failed
        self.admitted: set[object] = set()  # the breakers that have let one of them in
        self.count = 0
        self.is_open = True  # its handler runs
        self.leaves = False  # its handler has succeeded
        self.is_adopted = False  # these are the emits that an earlier run recorded

    def next_identity(self) -> str:
        """Each run of the handler, on whichever host, gives its nth emit the same one."""
        self.count += 1
        return identity(self.cause, str(self.count))

    def keeper(self, received: Job, all_stored: bool, last: bool, has_disk: bool) -> Origin:
        """Who answers for the emits until they have left.

        Our ledger does if one transaction can take them and mark the input as handled. But its
        source must, if that is all that outlasts us, or if another host could next own its key.
        """
        source_keeps = received.keeper in (Origin.STREAM, Origin.SESSION, Origin.SENDER)
        moves = received.keeper is Origin.STREAM and bool(received.key)
        together = all_stored and last and not moves and (has_disk or not source_keeps)
        return Origin.LEDGER if together else Origin.INPUT

    def needs_record(self, received: Job, keeper: Origin) -> bool:
        """Whether a second run could add its emits to some of these. One emit has its identity."""
        several = len(self.emits) + len(self.delayed) > 1
        return several and (keeper is Origin.INPUT or received.keeper is Origin.STREAM)
