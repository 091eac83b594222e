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
    """The most that each queue and store may hold. Give them as `Runtime(limits=Limits(...))`."""

    message_size: int = MESSAGE_SIZE
    """Bytes in one message, 1 MiB. A larger one is refused as `too_large`. NATS's own limit counts
    too. An MQTT broker does not tell its limit, so set this to match."""
    json_depth: int = JSON_DEPTH
    """How deep JSON may nest. A deeper message is refused as `too_deep`."""
    gossip_body: int = 16 << 20
    """Bytes in one gossip or sync request, 16 MiB. A larger request is refused."""
    backlog: int = 1 << 18
    """Received messages that wait in memory, for each behavior. Past it the broker is slowed down
    or, where it cannot be, messages are dropped as `overloaded`."""
    backlog_bytes: int = 64 << 20
    """The same in bytes, 64 MiB."""
    waiting: int = 1_000_000
    """Messages that wait in the ledger for a retry, or to be sent. Past it an emit fails."""
    parked: int = 100_000
    """Dropped messages that are kept, in case you mend the cause. Past it, those from senders
    that are not trusted are lost as `pushed_out`, and the rest stay with their broker."""
    parked_bytes: int = 256 << 20
    """The same in bytes, 256 MiB."""
    dead_letters: int = 100_000
    """Past so many dead letters in the ledger, a failure is only logged if its message is not
    stored, has no `on_error`, and comes from a broker that does not keep it."""
    dead_letter_bytes: int = 64 << 20
    """The same in bytes, 64 MiB."""
    remembered: int = 1_000_000
    """IDs of signed messages that are not stored, which a `data_dir` keeps so that their duplicates
    are known after a restart. Past it the oldest are forgotten."""
    handled_days: int = 14
    """For how long `database=` remembers that a handler with a session has had a message. A copy
    that comes later runs it again."""
    journal: int = 10_000
    """How many recent drops `stagewire why` can tell of, and as many failures."""
    peers: int = 10_000
    """Keys that `SelfAttesting` may pin. A further sender is dropped as `too_many_peers`."""
    ledger_messages: int | None = None
    """Stored messages. Past it the ledger prunes by priority, and a store fails if nothing can go.
    None is no limit."""
    ledger_bytes: int | None = None
    """The size of the ledger. Past it a store fails, as on a full disk. None is no limit."""

    def __post_init__(self) -> None:
        for limit in fields(self):
            value = getattr(self, limit.name)
            if value is not None and (not isinstance(value, int) or value < 1):
                raise ConfigError(f"the {limit.name} limit must be 1 or more, not {value!r}")


class Options(TypedDict, total=False):
    """The keyword arguments of `Runtime` and of `app.configure`. Times are in seconds."""

    data_dir: str | PathLike[str] | None
    nats: str | None
    mqtt: str | None
    mesh: str | None
    nats_options: Mapping[str, Any]
    mqtt_options: Mapping[str, Any]
    transports: Mapping[str, Any]
    lifespan: Callable[[Any], Any] | None
    database: Any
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
    """A runtime's name and `Options`, as `app.settings` holds them."""

    name: str
    data_dir: str | PathLike[str] | None = None
    """The folder for this node's key, its trusted peers and its ledger. Without it, they are in
    memory and end with the process."""
    nats: str | None = field(default=None, repr=False)
    """The NATS server: a `nats://`, `tls://`, `ws://` or `wss://` URL, or several with commas."""
    mqtt: str | None = field(default=None, repr=False)
    """The MQTT broker: an `mqtt://`, `mqtts://`, `ws://` or `wss://` URL."""
    mesh: str | None = None
    """The `host:port` on which this node listens for mesh peers."""
    nats_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Passed to nats-py, such as `tls` (an `SSLContext`) or `user_credentials` (a file, which needs
    the `creds` extra)."""
    mqtt_options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """Any of `tls`, `user`, `password`, `keepalive`, `client_id`, `version` and `will`."""
    transports: Mapping[str, Any] = field(default_factory=dict)
    """Your own `Transport`s by name. One named `nats`, `mqtt` or `mesh` replaces ours."""
    lifespan: Callable[[Any], Any] | None = None
    """An async context manager, called as `lifespan(app)`. It is entered before any handler runs
    and left after the last, so it can hold a database pool."""
    database: Any = field(default=None, repr=False)
    """A SQLAlchemy engine, async or plain, on PostgreSQL or SQLite. Emits and handlers can then
    take a `session`, and delayed emits wait there. It needs the `sql` extra."""
    seed: bytes | None = field(default=None, repr=False)
    """32 secret bytes from which the key is made, so that several hosts can be one node. They are
    not written to disk."""
    personality: Personality | None = None
    """A `Personality`, which the `Casual` and `Normal` filters read."""
    limits: Limits = Limits()
    """The most that each queue and store may hold."""
    synchronous: Literal["FULL", "NORMAL", "OFF"] = "FULL"
    """SQLite's setting: "FULL", "NORMAL" or "OFF". With "NORMAL", a power cut can lose the last
    commits."""
    shared: Literal["ledger", "nats"] | None = None
    """Where processes share what dedupe and rate limits remember: "ledger" on one host, or "nats"
    across hosts."""
    connect_timeout: float = 5
    """How long the start waits for a broker. Once started, the app reconnects without end."""
    connect_backoff: Sequence[float] = ()
    """The waits between tries to reach NATS at the start. With any, the start never gives up."""
    drain_timeout: float = 10
    """How long a stop waits for the messages in hand."""
    gossip_interval: float = 30
    """The time between gossip rounds."""
    gossip_fanout: int = 3
    """How many peers each gossip round talks to."""
    clock: Clock = field(default_factory=Clock)
    """The source of time. A test can give its own `Clock`."""
    random: Random = RANDOM
    """The source of chance, as for the jitter of retries. A test can give a seeded one."""
    outbox: Any = None
    """For a protocol that keeps unsent emits in a store of its own, and not in the ledger."""
    probes: Sequence[Probe] = ()
    """For tracing and timing. Each is called as `probe(behavior, direction, steps)` when a pipeline
    is built, and returns the steps to run."""
    threads: bool = True
    """False keeps all work on the event loop, so that a test runs the same way each time."""
    listen: bool = True
    """False makes an app that only emits and calls, and starts no services."""
    worker: int | None = None
    """This process's number. `stagewire run --workers` sets it."""
    scratch: bool = False
    """True says that `data_dir` is temporary, so nothing counts as safe for being there."""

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
