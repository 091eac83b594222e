"""What `app.on_call` answers with."""

import msgspec

from stagewire.runtime.core.records import Event, Stored, Work


class KindStatus(msgspec.Struct, kw_only=True):
    """How one kind that the app receives is doing."""

    kind: str  # the name of its behavior
    lag: int | None = None  # messages that its stream has, and that are not acked; None if unknown
    oldest_seconds: float | None = None  # how long the oldest of those has waited
    paused: bool = False  # someone has paused it
    waiting: int = 0  # messages that the app keeps for a retry, a resume, or behind a dead letter
    held_keys: int = 0  # ordering keys that a dead letter holds
    dead_letters: int = 0  # how many it has
    parked: int = 0  # dropped messages that are kept for a cure


class AppStatus(msgspec.Struct, kw_only=True):
    """What `stagewire status` shows."""

    kinds: list[KindStatus]  # one for each kind that it receives
    outbox: int = 0  # emits that wait in the ledger for a broker or a peer
    ledger_bytes: int = 0  # the disk that the ledger takes
    stream_bytes: int = 0  # the same for the streams that the app keeps for itself
    trouble: str = ""  # why the broker's figures are missing, if they are


class Story(msgspec.Struct):
    """All that is on record of one message."""

    id: str  # empty for emits that ended before they had one
    stored: list[Stored]  # its rows in the ledger
    events: list[Event]  # its recent drops, failures and edits, oldest first
    work: list[Work]  # where it waits, is parked or is dead
