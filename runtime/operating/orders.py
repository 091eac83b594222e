"""What an operator has ordered for each kind, kept where every copy of the app finds it.

That is a bucket of its own, which is made at the first order, and also the ledger. Where the two
differ, the later order counts.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import msgspec
from msgspec.structs import replace

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.interfaces import Entry, State
from stagewire.runtime.keys.environment import given_seed
from stagewire.runtime.recovery.dead_letters import stream_route
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.kv.bucket import Bucket

LOOK_EVERY = 1.0  # how soon a running node notices an order
_KEY = "orders"
_IN_THIS_PROCESS: "WeakSet[Orders]" = WeakSet()


class Rewound(msgspec.Struct, frozen=True):
    """The messages of a stream that a rewind brings again: all up to a sequence and a time."""

    stream: str
    durable: str
    last_seq: int
    last_ns: int
    at_ns: int  # tells one rewind from the next


class Order(msgspec.Struct, frozen=True, omit_defaults=True):
    at_ns: int = 0
    paused: bool = False
    rewound: Rewound | None = None
    proof: bytes = b""  # of `rewound`, which switches dedupe off


class Orders:
    def __init__(
        self,
        settings: Settings,
        transports: Transports,
        ledger: State | None,
        behaviors: Callable[[], Iterable[Behavior[Any]]],
    ) -> None:
        self.have_changed = False  # by this process; others' orders must be looked for
        self.woken = asyncio.Event()
        self._settings = settings
        self._transports = transports
        self._ledger = ledger
        self._behaviors = behaviors
        self._name = safe_name(f"stagewire-orders-{settings.name}")
        self._domain: str | None = None
        self._refusal: ConfigError | None = None
        self._loop = asyncio.get_running_loop()
        _IN_THIS_PROCESS.add(self)

    async def in_ledger(self) -> dict[str, Order]:
        return _decoded(await self._ledger.get(_KEY) if self._ledger else None)

    async def read(self) -> dict[str, Order]:
        """By kind. Raises `Unavailable` while the broker is away."""
        return latest(await self.in_ledger(), _decoded(await self._on_broker()))

    async def give(self, kinds: Iterable[str], **changes: Any) -> bool:
        """Returns whether it is on the broker, and so reaches other hosts."""
        while True:
            entry = await self._on_broker()
            orders = latest(await self.in_ledger(), _decoded(entry))
            for kind in kinds:
                before = orders.get(kind, Order())
                at_ns = max(self._settings.clock.now_ns(), before.at_ns + 1)
                orders[kind] = replace(before, at_ns=at_ns, **changes)
            value, bucket = msgspec.json.encode(orders), await self._made_bucket()
            if not bucket or await bucket.put(_KEY, value, revision=entry.revision if entry else 0):
                break
        if self._ledger is not None:
            await self._ledger.put(_KEY, value)
        elif bucket is None:
            why = f"may not use the bucket {self._name}: {self._refusal}" if self._refusal else ""
            raise ConfigError(
                f"{self._settings.name} has no ledger here, and {why or 'uses no JetStream server'}"
                ", so a running copy would not hear of this: pass --data-dir or --nats"
            )
        for other in _IN_THIS_PROCESS:
            if other._loop is self._loop and other._name == self._name:
                other.have_changed = True
                other.woken.set()
        return bucket is not None

    async def _on_broker(self) -> Entry | None:
        """Reading makes no bucket, so an app that nobody pauses never has one."""
        if (nats := await self._nats()) is None:
            return None
        from stagewire.runtime.transports.nats.jetstream.requests import Requests
        from stagewire.runtime.transports.nats.jetstream.scanning import Scanner

        scanner = Scanner(Requests(nats, self._domain or nats.home_domain), f"KV_{self._name}")
        try:
            found = await scanner.last(f"$KV.{self._name}.{_KEY}")
        except ConfigError as error:
            self._refusal = error
            log.info("a pause reaches only the processes of one data_dir: %s", error)
            return None
        return Entry(found.data, found.seq) if found else None

    async def _nats(self) -> Any:
        """None if the app has no JetStream server, or no right to the bucket."""
        vias = [via for behavior in self._behaviors() if (via := behavior.transport)]
        uses_nats = any(getattr(via, "connection", "") == "nats" for via in vias)
        if self._refusal or not (uses_nats and self._transports.has_state):
            return None
        nats: Any = await self._transports.get("nats")
        route = next(filter(None, map(stream_route, self._behaviors())), None)
        if route is not None and self._transports.is_built_in(route.transport):
            self._domain = route.options.domain
            return nats
        return nats if nats.client and nats.client.has_jetstream else None

    async def _made_bucket(self) -> "Bucket | None":
        if (nats := await self._nats()) is None:
            return None
        from stagewire.runtime.transports.nats.kv.bucket import Bucket

        for replicas in (3, 1):  # Three copies where there is a cluster.
            try:
                return await Bucket.open(
                    nats, self._name, domain=self._domain, num_replicas=replicas
                )
            except ConfigError as error:
                refusal = error
        self._refusal = refusal
        return None


def has_own_key(settings: Settings) -> bool:
    """Whether the app and its commands can have one key. If not, a rewind needs no proof."""
    return bool(settings.has_disk or settings.seed or given_seed())


def latest(*sources: dict[str, Order]) -> dict[str, Order]:
    every = (pair for source in sources for pair in source.items())
    return dict(sorted(every, key=lambda pair: pair[1].at_ns))


def _decoded(entry: Entry | None) -> dict[str, Order]:
    with suppress(msgspec.MsgspecError):  # The next order replaces such bytes.
        return msgspec.json.decode(entry.value if entry else b"{}", type=dict[str, Order])
    return {}
