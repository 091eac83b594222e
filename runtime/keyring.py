"""Signing and verifying. Under load, signatures are checked in batches on other cores."""

import asyncio
import os
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

from nacl.bindings import crypto_sign_open
from nacl.exceptions import CryptoError

from stagewire.runtime.identity import Identity
from stagewire.runtime.peers import Peers

_BATCH = 64
_WORTH_A_THREAD = 8

_Check: TypeAlias = tuple[bytes, bytes, "asyncio.Future[bool]"]


def is_signed(key: bytes, data: bytes, signature: bytes) -> bool:
    return len(signature) == 64 and _opens(key, signature + data)


def _opens(key: bytes, signed: bytes) -> bool:
    try:
        crypto_sign_open(signed, key)
    except (CryptoError, ValueError):
        return False
    return True


class Keyring:
    def __init__(self, identity: Identity, peers: Peers, *, threads: bool) -> None:
        self.sign = identity.sign
        self._identity = identity
        self._peers = peers
        self._loop = asyncio.get_running_loop()
        self._checks: list[_Check] = []
        self._running: deque[tuple[list[_Check], asyncio.Future[list[bool]]]] = deque()
        workers = min(4, os.cpu_count() or 1)
        self._pool = ThreadPoolExecutor(workers, "stagewire-verify") if threads else None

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

    def verify(self, key: bytes, data: bytes, signature: bytes) -> "asyncio.Future[bool]":
        verdict: asyncio.Future[bool] = self._loop.create_future()
        self._checks.append((key, signature + data, verdict))
        if len(self._checks) == 1:
            self._loop.call_soon(self._dispatch)
        elif len(self._checks) == _BATCH and self._pool is not None:
            self._dispatch()
        return verdict

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(wait=False)
            self._pool = None

    def _dispatch(self) -> None:
        checks, self._checks = self._checks, []
        if not checks:
            return
        if self._pool is None or (len(checks) < _WORTH_A_THREAD and not self._running):
            _announce(checks, _run(checks))
        else:
            running = self._loop.run_in_executor(self._pool, _run, checks)
            self._running.append((checks, running))
            running.add_done_callback(self._announce_in_order)

    def _announce_in_order(self, _: object) -> None:
        """So that later stages see messages in the order they came."""
        while self._running and self._running[0][1].done():
            checks, running = self._running.popleft()
            _announce(checks, running.result())


def _run(checks: list[_Check]) -> list[bool]:
    return [_opens(key, signed) for key, signed, _ in checks]


def _announce(checks: list[_Check], verdicts: list[bool]) -> None:
    for (_, _, waiter), verdict in zip(checks, verdicts, strict=True):
        if not waiter.done():
            waiter.set_result(verdict)
