"""Signing and verifying. Under lasting load, that is done in batches on other cores."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from stagewire.pipeline.later import Later
from stagewire.runtime.keys import ed25519
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.keys.signers import Batch, Signer, find_python, usable_cores
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.stages.verify import KEY_SIZE

_BATCH = 128
_WORTH_SENDING = 8  # jobs at once
_WORTH_A_PROCESS = 1000  # jobs that would have been worth sending
_MAX_SIGNERS = 2


def is_signed(key: bytes, data: bytes, signature: bytes) -> bool:
    return len(signature) == ed25519.SIGNATURE_SIZE and ed25519.do(key, signature + data) is True


class Keyring:
    def __init__(
        self, identity: Identity, peers: Peers, settings: Settings, emitting: Callable[[], int]
    ) -> None:
        self._identity = identity
        self._peers = peers
        self._emitting = emitting
        self._loop = asyncio.get_running_loop()
        self._open = Batch()
        self._closed: deque[Batch] = deque()
        self._tasks = Tasks()
        self._signers: list[Signer] = []
        self._load = 0
        self._signing = 0  # A later emit must not overtake these.
        # Workers use the other cores themselves.
        alone = settings.threads and settings.worker is None and find_python()
        self._to_hire = min(_MAX_SIGNERS, usable_cores() - 1) if alone else 0

    def key_of(self, peer_id: str) -> bytes | None:
        if peer_id == self._identity.id:
            return self._identity.public_key
        peer = self._peers.get(peer_id)
        return None if peer is None else peer.public_key

    def name_of(self, peer_id: str) -> str:
        if peer_id == self._identity.id:
            return self._identity.name
        peer = self._peers.get(peer_id)
        return "" if peer is None else peer.name

    def pin(self, peer_id: str, key: bytes) -> str | None:
        if peer_id == self._identity.id:
            return None if key == self._identity.public_key else "key_changed"
        return self._peers.pin(peer_id, key)

    def sign(self, data: bytes) -> bytes | Awaitable[bytes]:
        crowd = self._emitting()
        crowded = crowd > _WORTH_SENDING and (self._signers or self._to_hire)
        if crowded or (crowd and self._signing):
            self._signing += 1
            self._open.signatures += 1
            return self._queue(self._identity.secret_key, data)
        return self._identity.sign(data)

    def verify(self, key: bytes, data: bytes, signature: bytes) -> Awaitable[bool]:
        # Any other length would be read past its end, or be taken for a secret key.
        return (
            self._queue(key, signature + data)
            if len(key) == KEY_SIZE
            else self._queue(bytes(KEY_SIZE), b"")
        )

    async def close(self) -> None:
        self._to_hire = 0
        await self._tasks.cancel()

    def _queue(self, key: bytes, data: bytes) -> Later[Any]:
        batch = self._open
        waiter: Later[Any] = Later()
        batch.jobs.append((key, data))
        batch.waiters.append(waiter)
        if len(batch.jobs) == 1:
            self._loop.call_soon(self._end_of_turn)
        elif len(batch.jobs) == _BATCH:
            self._dispatch()
        return waiter

    def _end_of_turn(self) -> None:
        if self._open.jobs:
            self._dispatch()
        self._announce()

    def _dispatch(self) -> None:
        batch, self._open = self._open, Batch()
        self._closed.append(batch)
        if len(batch.jobs) >= _WORTH_SENDING:
            if ready := [signer for signer in self._signers if signer.ready]:
                min(ready, key=lambda signer: len(signer.batches)).take(batch)
                return
            self._load += len(batch.jobs)
            while self._to_hire and self._load > _WORTH_A_PROCESS:
                self._to_hire -= 1
                self._signers.append(Signer(self._announce))
                self._tasks.spawn(self._signers[-1].run())
        batch.do_here()

    def _announce(self) -> None:
        """First in, first out, so that later stages see messages in the order they came."""
        while self._closed and (results := self._closed[0].results) is not None:
            batch = self._closed.popleft()
            for waiter, result in zip(batch.waiters, results, strict=True):
                waiter.resolve(result)
            if batch.signatures:
                self._loop.call_soon(self._signed, batch.signatures)

    def _signed(self, count: int) -> None:
        self._signing -= count
