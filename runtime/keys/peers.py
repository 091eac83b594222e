"""The peers that a node trusts.

They are kept in `peers.jsonl`, one change a line, so that workers and `stagewire trust` can
all add to it at once. A running node reads new lines as they come.
"""

import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.keys.sealers import Sealers
from stagewire.runtime.support.files import make_folder, read_text, write_private
from stagewire.stages.verify import KEY_SIZE

log = logging.getLogger("stagewire")

_NODE_ID = re.compile(r"[1-9A-HJ-NP-Za-km-z]{42,44}")


class Peer(msgspec.Struct, frozen=True, omit_defaults=True):
    """Another node. `url` is its mesh address.

    `online` tells how the last exchange with it went, and is None before the first.
    `online_since_ns` is the start of its present run of good ones.
    """

    id: str  # what its messages carry as `from_id`
    public_key: bytes  # verifies its signatures
    url: str | None = None
    name: str = ""  # what logs call it
    revoked: bool = False  # true once it is refused
    online: bool | None = None
    online_since_ns: int | None = None
    revoked_ns: int = 0  # what its source took before this time stays good, though it is revoked
    kinds: tuple[str, ...] | None = None  # all that it may send, if it only attested itself
    seals: bool | None = None  # whether its messages need a seal; None: once one has had it

    def may_send(self, kind: str) -> bool:
        """Whether its trust reaches to that kind. A kind's replies belong to it."""
        if self.kinds is None:
            return True
        return (
            kind in self.kinds or kind.removesuffix(":reply").removesuffix(":refused") in self.kinds
        )

    def __str__(self) -> str:
        return self.name or self.id


class Peers:
    def __init__(self, folder: Path | None, limit: int) -> None:
        self._path = folder / "peers.jsonl" if folder else None
        self._limit = limit
        self.sealers = Sealers(folder)
        self.revision = 1  # rises with each change of trust
        self.on_trust: Callable[[list[str]], None] = lambda peer_ids: None  # from any thread
        self._known: dict[str, Peer] = {}
        self._given: dict[str, Peer] = {}
        self._online_since: dict[str, int | None] = {}  # None for a peer that is offline
        self._seen = (0, 0)
        self.refresh()

    def __iter__(self) -> Iterator[Peer]:
        return iter([self._with_liveness(p) for p in self._known.values() if not p.revoked])

    def record(self, peer_id: str) -> Peer | None:
        """What is known of that ID, whether it is trusted or not."""
        if peer_id not in self._known:
            self._read_again()
        return self._known.get(peer_id)

    def get(self, peer_id: str, kind: str = "") -> Peer | None:
        """The peer, if it is trusted for every kind, or for this one."""
        peer = self._known.get(peer_id) or self.record(peer_id)
        return None if peer is None or peer.revoked or not peer.may_send(kind) else peer

    def must_seal(self, peer_id: str, timestamp_ns: int) -> bool:
        if (peer := self._known.get(peer_id)) is not None and peer.seals is not None:
            return peer.seals
        return timestamp_ns >= self.sealers.since.get(peer_id, timestamp_ns + 1)

    def trust(
        self,
        peer_id: str,
        key: bytes,
        url: str | None = None,
        name: str = "",
        seals: bool | None = None,
    ) -> None:
        new = checked(peer_id, key, url, name)
        self.refresh()
        known = self._known.get(peer_id) or new
        if seals and known is not new and not known.seals:
            # It has been upgraded, and what it sent before may still be on its way.
            self.sealers.note(peer_id, time.time_ns())
            seals = None
        elif seals is None:
            seals = known.seals
        self._save(Peer(peer_id, key, new.url or known.url, name or known.name, seals=seals))

    def give(self, cards: list[Peer]) -> None:
        """Trust these until the next call, and write none down."""
        for card in self._given.values():
            if self._known.get(card.id) is card:
                del self._known[card.id]
        self._given = {card.id: card for card in cards}
        self._known = self._with_given(self._known)
        self.revision += 1

    def pin(self, peer_id: str, key: bytes, kinds: tuple[str, ...] | None) -> str | None:
        """Trust a first key for `kinds`, or for all. Returns the reason if it is refused."""
        if self.record(peer_id) is None:
            if len(self._known) >= self._limit:
                return "too_many_peers"
            self._save(Peer(peer_id, key, kinds=kinds))
        known = self._known[peer_id]
        if known.revoked:
            return "revoked_sender"
        if known.public_key != key:
            return "key_changed"
        if known.kinds is not None and not (kinds and set(kinds) <= set(known.kinds)):
            self._save(replace(known, kinds=kinds and tuple(sorted({*known.kinds, *kinds}))))
        return None

    def revoke(self, peer_id: str, after_ns: int = 0) -> Peer:
        """Its card may be gone by now, so any ID will do that a node can have."""
        self.refresh()
        if peer_id not in self._known and not _NODE_ID.fullmatch(peer_id):
            raise ConfigError(f"no peer has the ID {peer_id!r}")
        known = self._known.get(peer_id) or Peer(peer_id, b"")
        self._save(revoked := replace(known, revoked=True, revoked_ns=after_ns))
        return revoked

    def retire(self, peer_id: str, key: bytes, name: str, now_ns: int) -> None:
        """Trust a former key of ours for what has been sent by now, unless it is revoked."""
        self.refresh()
        known = self._known.get(peer_id)
        if known is None or not known.revoked:
            self._save(Peer(peer_id, key, name=name, revoked=True, revoked_ns=now_ns + 1))
        elif not known.public_key:
            self._save(replace(known, public_key=key, name=name))

    def heard(self, peer_id: str, now_ns: int) -> None:
        """Note that a peer is alive."""
        if self._online_since.get(peer_id) is None:
            self._online_since[peer_id] = now_ns

    def lost(self, peer_id: str) -> None:
        """Note that a peer could not be reached."""
        self._online_since[peer_id] = None

    def adopt(self, others: "Peers") -> None:
        """Take over what was trusted before `data_dir` was changed."""
        for peer in others._known.values():
            if others._given.get(peer.id) is not peer:
                self._save(peer)

    def refresh(self) -> None:
        """Take up what other processes have written."""
        self.sealers.refresh()
        self._read_again()

    def _read_again(self) -> None:
        if self._path is None or (stamp := self._stamp(self._path)) == self._seen:
            return
        self._seen = stamp
        known: dict[str, Peer] = {}
        lines = read_text(self._path).split("\n") if self._path.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                if line.strip():
                    peer = msgspec.json.decode(line, type=Peer)
                    if len(peer.public_key) != KEY_SIZE and not peer.revoked:
                        raise ValueError(f"the key is not {KEY_SIZE} bytes")
                    known[peer.id] = peer
            except (msgspec.MsgspecError, ValueError) as error:
                log.error("%s, line %d is ignored: %s", self._path, number, error)
        before, self._known = self._known, self._with_given(known)
        self.revision += 1
        if new := [p.id for p in self._known.values() if _admits_any(p) and before.get(p.id) != p]:
            self.on_trust(new)

    def _with_given(self, written: dict[str, Peer]) -> dict[str, Peer]:
        """What is written counts first, unless a card revokes it or trusts it for more."""
        known = self._given | written
        for card in self._given.values():
            peer = known[card.id]
            if (card.revoked or peer.kinds is not None) and not peer.revoked:
                known[card.id] = card
            elif not peer.public_key:
                known[card.id] = replace(peer, public_key=card.public_key)
        return known

    def _with_liveness(self, peer: Peer) -> Peer:
        if peer.id not in self._online_since:
            return peer
        since = self._online_since[peer.id]
        return replace(peer, online=since is not None, online_since_ns=since)

    def _save(self, peer: Peer) -> None:
        if self._known.get(peer.id) == peer and self._known[peer.id] is not self._given.get(
            peer.id
        ):
            return
        if self._path is not None:
            make_folder(self._path.parent)
            _make_utf8(self._path)
            with open(self._path, "a+b", opener=lambda p, f: os.open(p, f, 0o600)) as file:
                size = file.tell()
                torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
                file.write(b"\n" * torn + msgspec.json.encode(peer) + b"\n")
                file.flush()
                os.fsync(file.fileno())
            if size == self._seen[0]:
                self._seen = self._stamp(self._path)
        self._known[peer.id] = peer
        self.revision += 1
        if _admits_any(peer):
            self.on_trust([peer.id])

    @staticmethod
    def _stamp(path: Path) -> tuple[int, int]:
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            return (0, 0)
        return (status.st_size, status.st_mtime_ns)


def checked(peer_id: str, key: bytes, url: str | None, name: str) -> Peer:
    if not (isinstance(peer_id, str) and peer_id and peer_id.isprintable()):
        raise ConfigError(f"a peer's ID is printable text, not {peer_id!r}")
    if not isinstance(key, bytes) or len(key) != KEY_SIZE:
        raise ConfigError(f"a public key is {KEY_SIZE} bytes, as `app.public_key` gives them")
    return Peer(peer_id, key, _mesh_url(url) if url else None, name)


def _admits_any(peer: Peer) -> bool:
    return not peer.revoked or peer.revoked_ns > 0


def _make_utf8(path: Path) -> None:
    """An editor may have saved it as UTF-16, in which a line that we add would be lost."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        if b"\0" in file.read(4):
            write_private(path, read_text(path).encode())


def _mesh_url(url: str) -> str:
    url = url if "://" in url else f"http://{url}"
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url.rstrip("/")
    except ValueError:
        pass
    raise ConfigError(f"a peer's url looks like http://127.0.0.1:7433, not {url!r}")
