"""Proofs that a note on a broker was made with this node's key, and not by another client."""

import hmac
from collections.abc import Callable
from hashlib import sha256

import msgspec

from stagewire.runtime.core.records import Work
from stagewire.runtime.support.logs import log


class Proofs:
    def __init__(self, seed: Callable[[], bytes], is_signed: Callable[[str], bool]) -> None:
        """Only a kind that `is_signed` needs them. Any client could send the others itself."""
        self._seed = seed
        self._is_signed = is_signed

    def of(self, kind: str, *parts: object) -> bytes:
        if not self._is_signed(kind):
            return b""
        key = hmac.digest(self._seed(), b"stagewire:operator:v1", sha256)
        return hmac.digest(key, msgspec.msgpack.encode((kind, *parts)), sha256)

    def covers(self, proof: bytes, kind: str, *parts: object) -> bool:
        return not self._is_signed(kind) or hmac.compare_digest(proof, self.of(kind, *parts))

    def vouch_for_edit(self, work: Work) -> None:
        work.edit_proof = self.of(work.kind, "edit", work.packet.data, work.edit)

    def check_edit(self, work: Work) -> Work:
        """Without this, any client could put a payload of its own under a sender's signature."""
        parts = ("edit", work.packet.data, work.edit)
        if work.edit and not self.covers(work.edit_proof, work.kind, *parts):
            log.warning("%s %r: an edit is ignored, as another key made it", work.kind, work.id)
            work.edit = b""
        return work
