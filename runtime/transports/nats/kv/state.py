"""Shared state in a JetStream bucket, for workers that share no disk."""

import asyncio
from collections.abc import Awaitable, Callable
from hashlib import blake2b
from typing import TYPE_CHECKING

from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.interfaces import Entry
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.logs import Repeats
from stagewire.stages.addresses import safe_name

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.kv.bucket import Bucket

_NEVER = 2**63
_STAMP = 8  # Each value starts with the time it expires, as the server counts only seconds.
_SWEEP_EVERY = 16  # writes; each sweep looks at twice as many entries, and so keeps ahead
_REFUSAL_LASTS = 30.0


class KVState:
    def __init__(self, open_bucket: Callable[..., Awaitable["Bucket"]], settings: Settings) -> None:
        self._open_bucket = open_bucket
        self._settings = settings
        self._bucket: Bucket | None = None
        self._opening = asyncio.Lock()
        self._refusal, self._refused_until = "", 0.0
        self._unswept = 0
        self._sweeping = False
        self._repeats = Repeats()

    async def get(self, key: str) -> Entry | None:
        entry = await (await self.open()).get(_hashed(key))
        if entry is None or self._expired(entry.value):
            return None
        return Entry(entry.value[_STAMP:], entry.revision)

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        bucket, name = await self.open(), _hashed(key)
        expires = _NEVER if ttl is None else self._settings.clock.now_ns() + int(ttl * 1e9)
        stamped = min(expires, _NEVER).to_bytes(_STAMP) + value
        if not bucket.config.get("allow_msg_ttl"):
            ttl = None
            self._sweep_in_turn(bucket)
        written = await bucket.put(name, stamped, revision=revision, ttl=ttl)
        if written is None and revision == 0:
            entry = await bucket.get(name)
            if entry is None or self._expired(entry.value):
                last = entry.revision if entry else 0
                return await bucket.put(name, stamped, revision=last, ttl=ttl)
        return written

    async def delete(self, key: str, *, revision: int | None = None) -> None:
        await (await self.open()).delete(_hashed(key), revision=revision)

    async def open(self) -> "Bucket":
        """Raises `ConfigError` if the login or the account cannot have the bucket."""
        if self._bucket is None:
            async with self._opening:
                self._bucket = self._bucket or await self._create()
        return self._bucket

    def _expired(self, value: bytes) -> bool:
        return int.from_bytes(value[:_STAMP]) <= self._settings.clock.now_ns()

    def _sweep_in_turn(self, bucket: "Bucket") -> None:
        """Before 2.11 the server has no lifetimes per key, so the writers clear up."""
        clock = self._settings.clock

        async def sweep() -> None:
            try:
                while self._unswept >= _SWEEP_EVERY:
                    self._unswept -= _SWEEP_EVERY
                    await bucket._sweep(2 * _SWEEP_EVERY, self._expired)
            except StagewireError as error:
                self._repeats.warn(
                    "cannot clear expired shared state", str(error), clock.monotonic()
                )
            self._unswept, self._sweeping = 0, False

        self._unswept += 1
        if self._unswept >= _SWEEP_EVERY and not self._sweeping:
            self._sweeping = True
            bucket._nats.tasks.spawn(sweep())

    async def _create(self) -> "Bucket":
        name, clock = safe_name(f"stagewire-{self._settings.name}"), self._settings.clock
        if clock.monotonic() >= self._refused_until:
            for replicas in (3, 1):  # Three copies where there is a cluster.
                try:
                    return await self._open_bucket(name, allow_msg_ttl=True, num_replicas=replicas)
                except ConfigError as error:
                    self._refusal = f"cannot keep shared state in the bucket {name}: {error}"
            self._refused_until = clock.monotonic() + _REFUSAL_LASTS
        raise ConfigError(self._refusal)


def _hashed(key: str) -> str:
    return blake2b(key.encode(errors="surrogatepass"), digest_size=20).hexdigest()
