"""What is sent in one trial, and by whom."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from stagewire.pipeline.context import Personality
from stagewire.pipeline.message import Packet

How: TypeAlias = Literal["honest", "copied", "forged", "tampered", "stranger"]
Sender: TypeAlias = Literal["alice", "bob"]


@dataclass(frozen=True)
class Send:
    """One line of a story.

    honest     `sender` emits `payload`
    copied     the message of line `about` comes again
    forged     a new message in `sender`'s name, signed with another key
    tampered   the message of line `about` with `payload` put in, signed with another key
    stranger   a well-signed message from a node that is not trusted

    Lines count from 0, and `about` may name a later one: an attacker can be the faster.
    """

    how: How
    payload: Any = None
    sender: Sender = "alice"
    about: int = 0
    times: int = 1  # more than one is a burst
    pause: float = 0  # seconds since the line before; with 0 they arrive together
    fails: bool = False  # the handler fails on its first try of this honest message

    @property
    def hostile(self) -> bool:
        """Whether no trusted node signed it."""
        return self.how not in ("honest", "copied")


@dataclass(frozen=True)
class Traffic:
    """All that one receiver meets, and the personality of each node."""

    sends: tuple[Send, ...]
    personality: Personality | None = None


@dataclass(frozen=True, eq=False)
class Arrival:
    """One packet at the receiver's door."""

    line: int
    send: Send
    at: float
    packet: Packet
    message: tuple[int, int]  # The line and place in its burst. Copies share it.
    fails: bool = False

    @property
    def name(self) -> str:
        """What a story calls its message."""
        return f"message {self.message[0] + 1}"
