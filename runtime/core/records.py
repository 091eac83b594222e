"""What the ledger holds, as Python sees it."""

from functools import lru_cache
from hashlib import blake2b
from typing import Literal

import msgspec

from stagewire.pipeline.message import Packet
from stagewire.runtime.settings import Direction

# What `Progress.resume` may say in the place of a stage's name.
STORED = "<stored>"  # at its Store stage, whatever that is called
FROM_THE_TOP = "^"  # before a handler's name: all stages again, but not the handlers before it

WHEN_ITS_TURN_COMES = 2**63 - 1  # the `due_ns` of a message behind an earlier one of its key
PURGED = "<purged>"  # the `reason` of a purged dead letter whose key is yet to be let go

# Whose a parked message is. The highest are pushed out first, and the lowest never.
TRUSTED, UNSIGNED, STRANGER = 1, 2, 3
# A message that is parked for one of these reasons runs only when someone replays it.
FOR_ITS_AGE = ("too_old", "from_the_future")


class Stored(msgspec.Struct, frozen=True):
    """A message in the ledger. Once pruned, its `data` is None."""

    seq: int
    kind: str
    id: str
    from_id: str
    timestamp_ns: int
    priority: int
    content_key: str | None
    data: bytes | None
    emitted: bool
    state: Literal["handled", "handling", "sending", "stored", "failed", "dropped"]


class Work(msgspec.Struct, kw_only=True):
    """A message that is not done with: it waits for another try, is parked, or is dead."""

    number: int = 0  # its place in the store, once it has one
    direction: Direction  # whether it was being sent or received
    kind: str  # the name of its behavior
    id: str  # the ID of the message
    packet: Packet  # its bytes and headers
    dead: bool = False  # it is a dead letter, or parked
    parked: int = 0  # above 0 if it is parked, and not a dead letter
    sender: str = ""  # if parked, the node that you could trust to let it through
    place: int = 0  # its rank in arrival order
    line: str = ""  # the route that it waits for in the outbox
    key: str | None = ""  # names its ordering key if it holds that; None if not yet worked out
    origin: str = ""  # who answered for it when it first arrived
    at_ns: int = 0  # when it was kept, in Unix nanoseconds
    due_ns: int = 0  # when it is tried next
    attempts: int = 0  # how many tries have failed
    crashes: int = 0  # how often a process died with it in hand
    stage: str = ""  # the stage that stopped it
    reason: str = ""  # a drop's reason, or an error's class
    error: str = ""  # what went wrong, in words
    progress: bytes = b""  # which stages and handlers it has passed
    site: str = ""  # the file and line of your code that raised
    traceback: str = ""  # just after a failure; a store keeps one for each group
    replayed: bool = False  # it was a dead letter, and someone has replayed it
    edit: bytes = b""  # the payload as JSON that it runs with, if someone has edited it
    edit_proof: bytes = b""  # shows that the edit was made with this node's key

    @property
    def group(self) -> str:
        """Names those that have its kind, stage, reason and site."""
        return group_name(self.kind, self.stage, self.reason, self.site, bool(self.parked))


class LetterGroup(msgspec.Struct, kw_only=True):
    """Dead letters, or parked messages, that have one cause."""

    group: str  # its name, which is the same on every host
    kind: str  # the name of their behavior
    stage: str  # the stage that stopped them
    reason: str  # a drop's reason, or an error's class
    site: str  # the file and line of your code that raised
    parked: bool  # they are parked, and not dead letters
    count: int  # how many there are
    first_ns: int  # when the oldest was kept, in Unix nanoseconds
    last_ns: int  # when the newest was
    error: str  # what went wrong with the newest, in words
    sender: str  # if parked, the sender of the newest
    traceback: str = ""  # without the errors' texts, which differ from one message to the next

    @classmethod
    def of(cls, newest: Work, count: int, first_ns: int, last_ns: int) -> "LetterGroup":
        """The group of `count` messages, kept from `first_ns` to `last_ns`, up to `newest`."""
        same = ("group", "kind", "stage", "reason", "site", "error", "sender")
        return cls(
            **{name: getattr(newest, name) for name in same},
            parked=bool(newest.parked),
            count=count,
            first_ns=first_ns,
            last_ns=last_ns,
        )


class Due(msgspec.Struct, frozen=True):
    """The delayed emits, ticks and retries of one kind."""

    kind: str
    direction: Direction
    count: int
    next_ns: int


class Filter(msgspec.Struct, frozen=True, kw_only=True):
    """Which dead letters are meant. None matches all."""

    kind: str | None = None
    id: str | None = None
    stage: str | None = None
    reason: str | None = None
    group: str | None = None

    def matches(self, found: Work | LetterGroup) -> bool:
        """A group has no ID, so it matches any."""
        fields = msgspec.structs.asdict(self).items()
        return all(value is None or value == getattr(found, name, value) for name, value in fields)


class Event(msgspec.Struct, frozen=True):
    """One line of a message's story."""

    at_ns: int
    direction: Direction
    kind: str
    id: str
    outcome: str
    stage: str
    reason: str
    detail: str
    attempt: int
    trace_id: str


def beside(packet: Packet) -> bytes:
    """All of a packet but its data."""
    return msgspec.json.encode((packet.address, packet.headers, packet.reply_to, packet.sequence))


def packet_of(data: bytes, rest: bytes | None) -> Packet:
    return Packet(data, *msgspec.json.decode(rest or b"[]"))


@lru_cache(1024)
def group_name(kind: str, stage: str, reason: str, site: str, parked: bool) -> str:
    text = "\0".join((kind, stage, reason, "<parked>" if parked else site))
    return digest(text.encode(errors="replace")).hex()[:8]


def digest(data: bytes) -> bytes:
    return blake2b(data, digest_size=16).digest()
