"""A message in hand: who answers for it, how far it has come, and where it stands."""

from enum import Enum, IntEnum, StrEnum
from typing import Any, Self

import msgspec

from stagewire.runtime.core.records import Work


class Verdict(Enum):
    """What the runtime tells the source of a packet, once."""

    ACK = "ack"  # handled, dropped on purpose, or kept by us for a retry
    DEAD = "dead"  # kept by us as a dead letter
    REJECT = "reject"  # failed, and given up
    RETRY = "retry"  # not taken: bring it again after the delay


class Origin(StrEnum):
    """Who answers for a message. That at its first arrival is saved with it."""

    STREAM = "stream"  # a broker that brings it again on request, and counts how often
    SESSION = "session"  # a broker that brings it again only to a new connection, as MQTT does
    SENDER = "sender"  # a mesh peer, which waits for our answer and can try again
    NOBODY = "nobody"  # as on core NATS
    CALLER = "caller"  # it is a call or a reply, which is tried once
    LEDGER = "ledger"  # our own, once it has taken the message over
    EMITTER = "emitter"  # of an emit: the code that waits for its result
    HANDLER = "handler"  # of an emit: the same, in a handler, which may pass over that result
    INPUT = "input"  # of an emit: whoever answers for the input of its handler
    DATABASE = "database"  # of an emit: the outbox table in the user's database


class State(IntEnum):
    """Where a job stands in its line."""

    QUEUED = 0  # no try has begun
    CHECKING = 1  # in the stages that need no turn
    READY = 2  # waits for its turn
    RUNNING = 3  # has a slot
    SHARING = 4  # in a batch or on a thread's queue, where it needs no slot
    ENDING = 5  # has given up its slot, and still holds its key
    RESTING = 6  # waits in its line for another try
    DUE = 7  # the same, and its time has come
    SAVING = 8  # on its way to a store, where it will wait
    GONE = 9


class Progress(msgspec.Struct, frozen=True, omit_defaults=True):
    """How far a message has come. It is saved beside whoever answers for the message."""

    attempts: int = 0  # tries that failed and count against `ErrorRetry`
    other_tries: int = 0  # those that do not count, such as behind an open circuit
    crashes: int = 0  # how often a process has died with it in hand, since its last failure
    running: bool = False  # a try is under way, so whoever reads this next knows of a crash
    due_ns: int = 0  # when the next try is due
    wait: float = 0  # how far off that was, which a step of the clock cannot lengthen
    passed: tuple[str, ...] = ()  # the stages and handlers that passed it and left no trace

    # Of an emit.
    applied: tuple[str, ...] = ()  # the stages whose changes are in its saved bytes
    identified: bool = False
    stored: bool = False
    params: dict[str, str] = {}  # where they could not be made into a subject

    resume: str = ""  # where only that is known: all before this stage has passed

    @property
    def next_try(self) -> int:
        return 1 + self.attempts + self.other_tries + self.crashes

    def replace(self, **changes: Any) -> Self:
        return msgspec.structs.replace(self, **changes)

    @classmethod
    def of(cls, work: Work) -> "Progress":
        """A replay and a take-over change the counts, so those are columns of their own."""
        rest = _decode(work.progress or b"{}")
        return rest.replace(attempts=work.attempts, crashes=work.crashes)

    def write_to(self, work: Work) -> None:
        work.attempts, work.crashes = self.attempts, self.crashes
        work.progress = msgspec.json.encode(self.replace(due_ns=0, wait=0, running=False))


_decode = msgspec.json.Decoder(Progress).decode

FIRST_TRY = Progress()
IN_ARRIVAL_ORDER = ""  # the key of messages that have none, and only start one after the other


class Job(msgspec.Struct, eq=False):
    origin: Origin
    keeper: Origin  # who answers for it now
    place: int  # its rank in arrival order
    sequence: str = ""  # its stream's name for it
    size: int = 0  # in memory
    key: str | None = None  # which line it stands in, if any
    state: State = State.QUEUED
    in_line: bool = False
    stalls: bool = False  # it cannot run soon, so those behind it must not wait in mid-try
    ahead: bool = False  # it needs no turn, as a job that has one is waiting for it
    needs_quiet: bool = False  # it does not start while others are SHARING
    progress: Progress = FIRST_TRY
    work: Work | None = None  # as it was kept

    def precedes(self, other: "Job") -> bool:
        """A stream's own order holds across restarts, where the order of arrival does not."""
        ours, theirs = self.sequence.split(":"), other.sequence.split(":")
        if len(ours) == len(theirs) == 3 and ours[0] == theirs[0]:
            # Where the two disagree, the stream was made anew or its server's clock was set back.
            by_number = ours[1].zfill(20) < theirs[1].zfill(20)
            if ours[2] == theirs[2] or by_number == (ours[2].zfill(20) < theirs[2].zfill(20)):
                return by_number
        return self.place < other.place


class Places:
    """Ranks in arrival order. They follow the clock, so that workers' ranks can be compared."""

    def __init__(self, last: int = 0) -> None:
        self.last = last

    def next(self, now_ns: int) -> int:
        self.last = now_ns if now_ns > self.last else self.last + 1
        return self.last
