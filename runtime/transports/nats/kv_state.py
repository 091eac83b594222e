"""Shared state in a JetStream bucket, for workers that share no disk."""

import asyncio
from collections.abc import Awaitable, Callable
from hashlib import blake2b
from typing import TYPE_CHECKING

from stagewire.pipeline.interfaces import Entry
from stagewire.runtime.settings import Settings
from stagewire.stages.addresses import safe_name

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.kv import Bucket

_NEVER = 2**63
_STAMP = 8  # Each value starts with the time it expires, as the server counts only seconds.
_OLD_SERVER_MAX_AGE = 25 * 3600 * 10**9


class KVState:
    def __init__(self, open_bucket: Callable[..., Awaitable["Bucket"]], settings: Settings) -> None:
        self._open_bucket = open_bucket
        self._settings = settings
        self._bucket: Bucket | None = None
        self._opening = asyncio.Lock()

    async def get(self, key: str) -> Entry | None:
        entry = await (await self._open()).get(_hashed(key))
        if entry is None or self._expired(entry):
            return None
        return Entry(entry.value[_STAMP:], entry.revision)

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        bucket, name = await self._open(), _hashed(key)
        expires = _NEVER if ttl is None else self._settings.clock.now_ns() + int(ttl * 1e9)
        stamped = min(expires, _NEVER).to_bytes(_STAMP) + value
        written = await bucket.put(name, stamped, revision=revision, ttl=ttl)
        if written is None and revision == 0:
            entry = await bucket.get(name)
            if entry is None or self._expired(entry):
                last = entry.revision if entry else 0
                return await bucket.put(name, stamped, revision=last, ttl=ttl)
        return written

    async def delete(self, key: str, *, revision: int | None = None) -> None:
        await (await self._open()).delete(_hashed(key), revision=revision)

    def _expired(self, entry: Entry) -> bool:
        return int.from_bytes(entry.value[:_STAMP]) <= self._settings.clock.now_ns()

    async def _open(self) -> "Bucket":
        if self._bucket is None:
            async with self._opening:
                self._bucket = self._bucket or await self._create()
        return self._bucket

    async def _create(self) -> "Bucket":
        from stagewire.runtime.transports.nats.jetstream_api import Refused

        name = safe_name(f"stagewire-{self._settings.name}")
        # Three copies where there is a cluster, and lifetimes per key from server 2.11 on.
        for config in ({"allow_msg_ttl": True, "num_replicas": 3}, {"allow_msg_ttl": True}):
            try:
                return await self._open_bucket(name, **config)
            except Refused:
                continue
        return await self._open_bucket(name, max_age=_OLD_SERVER_MAX_AGE)


def _hashed(key: str) -> str:
    return blake2b(key.encode(errors="surrogatepass"), digest_size=20).hexdigest()
