"""Since when each peer is known to seal its messages, so that a stripped seal is missed."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

import msgspec

from stagewire.runtime.support.files import make_folder
from stagewire.runtime.support.logs import log

_decode = msgspec.json.Decoder(tuple[str, int]).decode


class Sealers:
    """Kept in `seals.jsonl`, to which all workers add. It is apart from the trusted peers, as a
    card from the environment must not be written down.
    """

    def __init__(self, folder: Path | None) -> None:
        self.since: dict[str, int] = {}  # by peer, the earliest timestamp of a sealed message
        self._path = folder / "seals.jsonl" if folder else None
        self._read = 0  # bytes

    def note(self, peer_id: str, timestamp_ns: int) -> None:
        if timestamp_ns >= self.since.get(peer_id, inf):
            return
        self.since[peer_id] = timestamp_ns
        if self._path is not None:
            make_folder(self._path.parent)
            try:
                with open(self._path, "ab", opener=lambda p, f: os.open(p, f, 0o600)) as file:
                    file.write(b"\n%b\n" % msgspec.json.encode((peer_id, timestamp_ns)))
            except OSError as error:
                log.warning("cannot write %s: %s", self._path, error.strerror)

    def refresh(self) -> None:
        """Read what other workers and earlier runs have added."""
        if self._path is None:
            return
        with suppress(FileNotFoundError, NotADirectoryError), self._path.open("rb") as file:
            file.seek(self._read)
            whole = file.read().rpartition(b"\n")[0]
            self._read += len(whole)
            for line in whole.split(b"\n"):
                with suppress(msgspec.MsgspecError, ValueError):  # A crash has torn it.
                    peer_id, timestamp_ns = _decode(line)
                    self.since[peer_id] = min(timestamp_ns, self.since.get(peer_id, timestamp_ns))
