"""The signed headers of the mesh. No I/O.

nara's own signature covers the name, the time, the method and the path, so it would fit any
body and any receiver for 30 seconds. Ours, in headers that Go ignores, also covers the body,
the receiver and a nonce. A peer that has once sent ours must always send it.
"""

import secrets
from base64 import b64decode, b64encode
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from hashlib import blake2b, sha256
from itertools import islice
from typing import TypeAlias

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.keyring import is_signed
from stagewire.runtime.keys.peers import Peer, Peers

NAME = "X-Nara-Name"
TIMESTAMP = "X-Nara-Timestamp"
SIGNATURE = "X-Nara-Signature"
SENDER = "X-Stagewire-Id"
NONCE = "X-Stagewire-Nonce"
PROOF = "X-Stagewire-Signature"

_CLOCK_GAP_MS = 30_000
_REQUESTS_KEPT = 200_000
_UNNAMED_TRIED = 64  # Each costs a signature check, which a stranger can ask for.

Headers: TypeAlias = Mapping[str, str]


class Unproven(StagewireError):
    """The headers do not show that a trusted peer sent this, here and now."""


class Replays:
    """Requests that were seen and are not yet stale."""

    def __init__(self, size: int = _REQUESTS_KEPT) -> None:
        self._size = size
        self._seen: OrderedDict[bytes, tuple[str, int]] = OrderedDict()
        self._forgotten: dict[str, int] = {}  # by peer, the newest time that had to make room

    def admit(self, peer_id: str, mark: bytes, sent_ms: int, now_ms: int) -> bool:
        """Whether a request is new. One as old as a forgotten request never is."""
        if mark in self._seen or sent_ms <= self._forgotten.get(peer_id, -1):
            return False
        while self._seen:
            sender, oldest = next(iter(self._seen.values()))
            if oldest >= now_ms - _CLOCK_GAP_MS:
                if len(self._seen) < self._size:
                    break
                self._forgotten[sender] = max(oldest, self._forgotten.get(sender, 0))
            self._seen.popitem(last=False)
        self._seen[mark] = (peer_id, sent_ms)
        return True


class Notary:
    """Signs what one node sends, and checks what it gets."""

    def __init__(self, identity: Identity, peers: Peers, clock: Clock) -> None:
        self._identity = identity
        self._name = identity.name.strip() or identity.id  # HTTP trims a header's value.
        self._peers = peers
        self._clock = clock
        self._replays = Replays()
        self._proving: set[bytes] = set()  # the keys of peers that have sent our signature

    def sign_request(self, to_id: str, path: str, body: bytes) -> dict[str, str]:
        headers = self._nara_headers(f"POST{path}")
        headers[SENDER], headers[NONCE] = self._identity.id, secrets.token_hex(16)
        headers[PROOF] = sign(self._identity, _request_facts(headers, to_id, path, body))
        return headers

    def caller(self, headers: Headers, path: str) -> Peer:
        """Who signed the nara headers of a request. This needs none of its body."""
        text = self._signed_text(headers, f"POST{path}")
        for peer in self._candidates(headers):
            if signed_by(peer, text, headers[SIGNATURE]):
                return peer
        raise Unproven(f"no trusted peer signed as {headers[NAME][:128]!r}")

    def check_request(self, peer: Peer, headers: Headers, path: str, body: bytes) -> None:
        """Refuse a request that was changed, was meant for another, or has come before."""
        self._check_proof(peer, headers, _request_facts(headers, self._identity.id, path, body))
        # Go signs all its requests of one millisecond alike, so the body must tell them apart.
        nonce = headers.get(NONCE, "") if PROOF in headers else ""
        facts = _facts(peer.id, headers[TIMESTAMP], nonce, path, _digest(body))
        mark = blake2b(facts, digest_size=16).digest()
        if not self._replays.admit(peer.id, mark, int(headers[TIMESTAMP]), self._now_ms()):
            raise Unproven(f"a request of {peer} is replayed")

    def sign_response(self, request: Headers, status: int, body: bytes) -> dict[str, str]:
        headers = self._nara_headers(_digest(body))
        if PROOF in request:
            headers[PROOF] = sign(self._identity, _response_facts(request, status, body))
        return headers

    def check_response(
        self, peer: Peer, request: Headers, status: int, headers: Headers, body: bytes
    ) -> None:
        if not signed_by(peer, self._signed_text(headers, _digest(body)), headers[SIGNATURE]):
            raise Unproven("another key signed the answer")
        self._check_proof(peer, headers, _response_facts(request, status, body))

    def has_proved(self, peer: Peer) -> bool:
        """Whether it has sent our signature, and so is no Go node."""
        return peer.public_key in self._proving

    def _nara_headers(self, subject: str) -> dict[str, str]:
        now = str(self._now_ms())
        signature = sign(self._identity, f"{self._name}{now}{subject}".encode())
        return {NAME: self._name, TIMESTAMP: now, SIGNATURE: signature}

    def _signed_text(self, headers: Headers, subject: str) -> bytes:
        for name in (NAME, TIMESTAMP, SIGNATURE):
            if not headers.get(name):
                raise Unproven(f"the {name} header is missing")
        sent = headers[TIMESTAMP]
        readable = sent.isascii() and sent.isdigit() and len(sent) < 20
        if not readable or abs(int(sent) - self._now_ms()) > _CLOCK_GAP_MS:
            raise Unproven(f"{TIMESTAMP} is not within 30 s of this node's clock")
        return f"{headers[NAME]}{sent}{subject}".encode(errors="surrogateescape")

    def _candidates(self, headers: Headers) -> Iterator[Peer]:
        self._peers.refresh()
        if SENDER in headers:
            if (peer := self._peers.get(headers[SENDER])) is not None:
                yield peer
            return
        peers = [peer for peer in self._peers if peer.kinds is None]
        yield from (peer for peer in peers if peer.name == headers[NAME])
        unnamed = sorted((peer for peer in peers if not peer.name), key=lambda p: p.url is None)
        yield from islice(unnamed, _UNNAMED_TRIED)

    def _check_proof(self, peer: Peer, headers: Headers, facts: bytes) -> None:
        if PROOF in headers or peer.public_key in self._proving:
            if not signed_by(peer, facts, headers.get(PROOF, "")):
                raise Unproven(f"{PROOF} of {peer} is missing, or is for another body or node")
            self._proving.add(peer.public_key)

    def _now_ms(self) -> int:
        return self._clock.now_ns() // 1_000_000


def sign(identity: Identity, data: bytes) -> str:
    """A signature, as the mesh spells it."""
    return b64encode(identity.sign(data)).decode()


def signed_by(peer: Peer, data: bytes, signature: str) -> bool:
    try:
        return is_signed(peer.public_key, data, b64decode(signature, validate=True))
    except ValueError:
        return False


def _request_facts(headers: Headers, to_id: str, path: str, body: bytes) -> bytes:
    time, nonce = headers[TIMESTAMP], headers.get(NONCE, "")
    return _facts("stagewire request", to_id, time, nonce, path, _digest(body))


def _response_facts(request: Headers, status: int, body: bytes) -> bytes:
    return _facts("stagewire response", request.get(NONCE, ""), str(status), _digest(body))


def _facts(*facts: str) -> bytes:
    return msgspec.json.encode([fact.encode(errors="replace").decode() for fact in facts])


def _digest(body: bytes) -> str:
    return b64encode(sha256(body).digest()).decode()
