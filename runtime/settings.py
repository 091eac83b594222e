"""Everything about a runtime that can be set."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from random import Random
from typing import Any, Literal, TypeAlias, TypedDict

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Personality
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.schema import JSON_DEPTH, MESSAGE_SIZE

Direction: TypeAlias = Literal["emit", "receive"]

# For all runtimes that are given none. A forked child must not draw the IDs that its parent draws.
RANDOM = Random()
os.register_at_fork(after_in_child=RANDOM.seed)

# Sees each pipeline as it is built, and returns the steps to run: for tracing and timing.
Probe: TypeAlias = Callable[[Behavior[Any], Direction, Sequence[Step]], Sequence[Step]]


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The bounds of every queue and store. None is no bound."""

    message_size: int = MESSAGE_SIZE
    json_depth: int = JSON_DEPTH
    gossip_body: int = 16 << 20
    backlog: int = 1 << 18  # received messages that wait in memory, per behavior
    backlog_bytes: int = 64 << 20
    waiting: int = 1_000_000  # messages kept for a retry or in the outbox
    parked: int = 100_000  # dropped messages that are kept in case their cause is cured
    parked_bytes: int = 256 << 20
    journal: int = 10_000  # recent drops, and as many recent failures
    peers: int = 10_000  # keys pinned by SelfAttesting
    ledger_messages: int | None = None
    ledger_bytes: int | None = None

    def __post_init__(self) -> None:
        for limit in fields(self):
            value = getattr(self, limit.name)
            if value is not None and (not isinstance(value, int) or value < 1):
                raise ConfigError(f"the {limit.name} limit must be 1 or more, not {value!r}")


class Options(TypedDict, total=False):
    """The keyword arguments of `Runtime`. `Settings` says what each means."""

    data_dir: str | PathLike[str] | None
    nats: str | None
    mqtt: str | None
    mesh: str | None
    nats_options: Mapping[str, Any]
    mqtt_options: Mapping[str, Any]
    transports: Mapping[str, Any]
    lifespan: Callable[[Any], Any] | None
    seed: bytes | None
    personality: Personality | None
    limits: Limits
    synchronous: Literal["FULL", "NORMAL", "OFF"]
    shared: Literal["ledger", "nats"] | None
    connect_timeout: float
    connect_backoff: Sequence[float]
    drain_timeout: float
    gossip_interval: float
    gossip_fanout: int
    clock: Clock
    random: Random
    outbox: Any
    probes: Sequence[Probe]
    threads: bool
    listen: bool
    worker: int | None
    scratch: bool


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A runtime's settings. Times are in seconds."""

    name: str
    data_dir: str | PathLike[str] | None = None  # key, peers and ledger; else all is in memory
    nats: str | None = field(default=None, repr=False)  # URLs, separated by commas
    mqtt: str | None = field(default=None, repr=False)
    mesh: str | None = None  # the host:port to listen on
    nats_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    mqtt_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    transports: Mapping[str, Any] = field(default_factory=dict)  # each a `Transport`, by name
    lifespan: Callable[[Any], Any] | None = None  # `lifespan(app)` is open while handlers run
    seed: bytes | None = field(default=None, repr=False)  # 32 bytes that give the key
    personality: Personality | None = None
    limits: Limits = Limits()
    synchronous: Literal["FULL", "NORMAL", "OFF"] = "FULL"
    shared: Literal["ledger", "nats"] | None = None  # where workers keep claims and budgets
    connect_timeout: float = 5
    connect_backoff: Sequence[float] = ()  # with any, the start waits for NATS without end
    drain_timeout: float = 10
    gossip_interval: float = 30
    gossip_fanout: int = 3
    clock: Clock = field(default_factory=Clock)
    random: Random = RANDOM
    outbox: Any = None  # an `OutboxStore`: where unsent emits wait, if not in the ledger
    probes: Sequence[Probe] = ()
    threads: bool = True  # false keeps all work on the event loop, so that a test can repeat it
    listen: bool = True  # false only emits and calls
    worker: int | None = None  # this process's number under `stagewire run --workers`
    scratch: bool = False  # `data_dir` is shared by workers, but ends with them

    def __post_init__(self) -> None:
        name: object = self.name
        if not (isinstance(name, str) and 0 < len(name) <= 128 and name.isprintable()):
            raise ConfigError(f"a runtime's name is 1 to 128 printable characters, not {name!r}")
        if self.synchronous not in ("FULL", "NORMAL", "OFF"):
            raise ConfigError(f"synchronous is FULL, NORMAL or OFF, not {self.synchronous!r}")
        if self.shared not in (None, "ledger", "nats"):
            raise ConfigError(f'shared is None, "ledger" or "nats", not {self.shared!r}')
        if self.gossip_interval <= 0 or self.gossip_fanout < 1:
            raise ConfigError("gossip_interval must be above 0, and gossip_fanout 1 or more")

    @property
    def has_disk(self) -> bool:
        """Whether what the ledger holds outlasts this run."""
        return self.data_dir is not None and not self.scratch

    @property
    def folder(self) -> Path | None:
        """`data_dir` as a path."""
        return None if self.data_dir is None else Path(self.data_dir).expanduser()
