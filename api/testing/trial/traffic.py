"""What is sent in one trial, and by whom."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from stagewire.pipeline.context import Personality
from stagewire.pipeline.message import Packet

How: TypeAlias = Literal["honest", "copied", "forged", "tampered", "altered", "stranger"]
Sender: TypeAlias = Literal["alice", "bob"]
Key: TypeAlias = tuple[int, int]  # A message's line, and its place in that line's burst.


@dataclass(frozen=True)
class Send:
    """One line of a story.

    honest     `sender` emits `payload`
    copied     the message of line `about` comes again
    forged     a new message in `sender`'s name, signed with another key
    tampered   the message of line `about` with `payload` put in, signed with another key
    altered    that message with its own signature, but another header, reply, version or subject
    stranger   a well-signed message from a node that is not trusted

    Lines count from 0, and `about` may name a later one: an attacker can be the faster.
    """

    how: How
    payload: Any = None
    sender: Sender = "alice"
    about: int = 0
    times: int = 1  # more than one is a burst
    pause: float = 0  # seconds since the line before; with 0 they arrive together
    fails: bool = False  # this honest message fails on its first try,
    fails_in: str = "handler"  # in the stage of this name,
    for_good: bool = False  # and on every later try too
    apart: float = 0  # seconds between those of a burst; with 0, only the first of them fails
    lag: float = 0  # seconds added to each wait of its own in your stages

    @property
    def hostile(self) -> bool:
        """Whether no trusted node signed it."""
        return self.how not in ("honest", "copied")


@dataclass(frozen=True)
class Traffic:
    """All that one receiver meets, and the personality of each node."""

    sends: tuple[Send, ...]
    personality: Personality | None = None

    def _timed(self) -> Iterator[tuple[int, int, Send, float]]:
        """Each message's line and place, and when it is sent."""
        at = 0.0
        for line, send in enumerate(self.sends):
            for place in range(send.times):
                at = round(at + (send.apart if place else send.pause), 6)
                yield line, place, send, at


@dataclass(frozen=True, eq=False)
class Arrival:
    """One packet at the receiver's door. For a sender, it is one emit, and `packet` is empty."""

    line: int
    send: Send
    at: float
    packet: Packet
    message: Key  # Copies share it.
    fails: bool = False

    @property
    def name(self) -> str:
        """What a story calls its message."""
        line, place = self.message
        return f"number {place + 1} of message {line + 1}" if place else f"message {line + 1}"
