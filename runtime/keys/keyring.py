"""Signing, sealing and verifying, and whose key counts for what.

The emits of one turn of the event loop share a seal, whose signature a receiver checks once.
Under lasting load, the signatures that are left are made and checked on other cores.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from stagewire.pipeline import seal
from stagewire.pipeline.interfaces import Signed
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.wire import Wire
from stagewire.runtime.keys import credentials, ed25519
from stagewire.runtime.keys.ed25519 import SIGNATURE_SIZE, Job
from stagewire.runtime.keys.environment import given_seed
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.keys.signers import Batch, Signer, find_python, usable_cores
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.tasks import Tasks
from stagewire.stages.verify import KEY_SIZE

_SEALED_TOGETHER = 64  # Twice as many would cost each receiver more hashing than it saves.
_CHECKED_TOGETHER = 128
_CROWD = 4  # emits in flight, from which on others are likely to come in the same turn
_WORTH_SENDING = 8  # jobs at once
_WORTH_A_PROCESS = 1000  # jobs that would have been worth sending
_MAX_SIGNERS = 2
_ROOTS_KEPT = 4096


def is_signed(key: bytes, data: bytes, signature: bytes) -> bool:
    return len(signature) == SIGNATURE_SIZE and ed25519.do(key, signature + data) is True


class _Queue:
    """Batches that are answered first in, first out, so that no message overtakes another."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.open = Batch()
        self.closed: deque[Batch] = deque()
        self.waiting = 0  # who are not answered, or have yet to wake
        self.in_this_turn = 0  # jobs that were done at once


class Keyring:
    def __init__(
        self, identity: Identity, peers: Peers, settings: Settings, emitting: Callable[[], int]
    ) -> None:
        self.batches = True  # False does each job at once, so that it can be timed in its stage.
        self.throwaway = b"" if identity.lasting or settings.has_disk else identity.public_key
        self.note_sealed = peers.sealers.note
        self._identity = identity
        outlasts_us = settings.has_disk or settings.seed or given_seed()
        self._locks_with = identity if outlasts_us else credentials.COMMON_KEY
        self._peers = peers
        self._emitting = emitting
        self._loop = asyncio.get_running_loop()
        self._signing, self._checking = _Queue(_SEALED_TOGETHER), _Queue(_CHECKED_TOGETHER)
        self._turn_ends = False
        self._genuine: set[Job] = set()  # the roots of seals that many messages share
        self._tasks = Tasks()
        self._signers: list[Signer] = []
        self._load = 0
        # Workers use the other cores themselves.
        alone = settings.threads and settings.worker is None and find_python()
        self._to_hire = min(_MAX_SIGNERS, usable_cores() - 1) if alone else 0
        for former in identity.former:
            peers.retire(former.id, former.public_key, identity.name, settings.clock.now_ns())

    @property
    def revision(self) -> int:
        return self._peers.revision

    def key_of(self, peer_id: str, kind: str = "") -> bytes | None:
        if peer_id == self._identity.id:
            return self._identity.public_key
        peer = self._peers.get(peer_id, kind)
        return None if peer is None else peer.public_key

    def key_at(self, peer_id: str, kind: str, taken_ns: int) -> bytes | None:
        peer = self._peers.record(peer_id)
        if peer is None or taken_ns >= peer.revoked_ns or not peer.may_send(kind):
            return None
        return peer.public_key or None

    def name_of(self, peer_id: str) -> str:
        if peer_id == self._identity.id:
            return self._identity.name
        peer = self._peers.record(peer_id)
        return "" if peer is None else peer.name

    def was_ours(self, peer_id: str) -> bool:
        return any(former.id == peer_id for former in self._identity.former)

    def pin(self, peer_id: str, key: bytes, kinds: tuple[str, ...] | None = None) -> str | None:
        if peer_id == self._identity.id:
            return None if key == self._identity.public_key else "key_changed"
        return self._peers.pin(peer_id, key, kinds)

    def must_seal(self, peer_id: str, timestamp_ns: int) -> bool:
        return self._peers.must_seal(peer_id, timestamp_ns)

    def locked(self, packet: Packet, wire: Wire) -> Packet:
        return credentials.locked(packet, wire, self._locks_with)

    def unlocked(self, packet: Packet, wire: Wire) -> Packet:
        return credentials.unlocked(packet, wire, self._identity)

    def sign(self, data: bytes) -> bytes:
        return self._identity.sign(data)

    def seal(self, signature: bytes, sealable: bytes, body: bytes) -> bytes:
        text, _ = seal.tree([seal.leaf(signature, sealable, body)])
        return self._identity.sign(text)

    def sign_and_seal(
        self, message: Message[Any], signable: bytes, sealable: bytes, *, can_wait: bool
    ) -> Signed | Awaitable[Signed]:
        if not sealable:
            return self._identity.sign(signable), b""
        self.note_sealed(message.from_id, message.timestamp_ns)
        queue, crowd = self._signing, self._emitting()
        follows_others = queue.waiting and (crowd or can_wait)
        if self.batches and (follows_others or crowd > _CROWD or (can_wait and queue.in_this_turn)):
            queue.open.to_seal.append((sealable, message.body))
            return self._join(queue, (self._identity.secret_key, signable))
        if can_wait:
            self._count(queue)
        signature = self._identity.sign(signable)
        return signature, self.seal(signature, sealable, message.body)

    def verify(self, key: bytes, data: bytes, signature: bytes) -> Awaitable[bool]:
        answer = self.check(key, data, signature, is_shared=False)
        return Later(answer, done=True) if isinstance(answer, bool) else answer

    def check(
        self, key: bytes, data: bytes, signature: bytes, *, is_shared: bool
    ) -> bool | Awaitable[bool]:
        # Any other length would be read past its end, or be taken for a secret key.
        if len(key) != KEY_SIZE or len(signature) != SIGNATURE_SIZE:
            return False
        queue, job = self._checking, (key, signature + data)
        if is_shared:
            answer = job in self._genuine or self._check_root(job)
            return self._join(queue, answer) if queue.waiting else answer
        helped = self.batches and (self._signers or self._to_hire)
        if queue.waiting or (helped and queue.in_this_turn >= _WORTH_SENDING):
            return self._join(queue, job)
        self._count(queue)
        return ed25519.do(*job) is True

    async def close(self) -> None:
        self._to_hire = 0
        await self._tasks.cancel()

    def _check_root(self, job: Job) -> bool:
        if ed25519.do(*job) is not True:
            return False
        if len(self._genuine) >= _ROOTS_KEPT:
            self._genuine.clear()
        self._genuine.add(job)
        return True

    def _count(self, queue: _Queue) -> None:
        queue.in_this_turn += 1
        if not self._turn_ends:
            self._turn_ends = True
            self._loop.call_soon(self._end_of_turn)

    def _join(self, queue: _Queue, job: Job | bool) -> Later[Any]:
        """An answer that is known already only waits for those ahead of it."""
        batch = queue.open
        waiter: Later[Any] = Later()
        if isinstance(job, bool):
            batch.known[len(batch.waiters)] = job
        else:
            batch.jobs.append(job)
        batch.waiters.append(waiter)
        queue.waiting += 1
        self._count(queue)
        if len(batch.waiters) == queue.size:
            self._dispatch(queue)
        return waiter

    def _end_of_turn(self) -> None:
        self._turn_ends = False
        for queue in (self._signing, self._checking):
            queue.in_this_turn = 0
            if queue.open.waiters:
                self._dispatch(queue)
        self._announce()

    def _dispatch(self, queue: _Queue) -> None:
        batch, queue.open = queue.open, Batch()
        queue.closed.append(batch)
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
        for queue in (self._signing, self._checking):
            while queue.closed and (results := queue.closed[0].results) is not None:
                batch = queue.closed.popleft()
                answers = self._sealed(results, batch.to_seal) if batch.to_seal else results
                for at, answer in batch.known.items():
                    answers.insert(at, answer)
                for waiter, answer in zip(batch.waiters, answers, strict=True):
                    waiter.resolve(answer)
                self._loop.call_soon(_have_woken, queue, len(answers))

    def _sealed(self, signatures: list[Any], to_seal: list[tuple[bytes, bytes]]) -> list[Any]:
        pairs = zip(signatures, to_seal, strict=True)
        text, paths = seal.tree([seal.leaf(signature, *rest) for signature, rest in pairs])
        signed = self._identity.sign(text)
        return [(own, signed + path) for own, path in zip(signatures, paths, strict=True)]


def _have_woken(queue: _Queue, count: int) -> None:
    queue.waiting -= count
