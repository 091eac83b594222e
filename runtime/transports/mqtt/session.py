"""A node's client ID, and the subscriptions that the broker keeps for it from run to run."""

import logging
import secrets
from contextlib import suppress
from hashlib import sha256
from itertools import count
from pathlib import Path

import msgspec

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import Lock, write_private

log = logging.getLogger("stagewire")


class Session:
    """MQTT has no way to ask what a session subscribes to, so we write it down."""

    def __init__(self, settings: Settings, client_id: str | None, node_id: str) -> None:
        folder = settings.folder if settings.listen else None
        self.persistent = folder is not None
        self.filters: dict[str, bool] = {}  # True for one that was subscribed to after the start
        self.recorded = False  # whether `filters` tells of earlier runs
        self._slot: Lock | None = None
        self._file: Path | None = None
        beside = None if settings.listen else settings.folder
        if client_id and beside and _record(beside, client_id).exists():
            # With the listener's ID, we would throw it off and wipe its session.
            self.client_id = f"{client_id}-{secrets.token_hex(4)}"
        elif client_id:
            self.client_id = f"{client_id}-{settings.worker}" if settings.worker else client_id
        elif folder is None:
            self.client_id = f"sw{secrets.token_hex(10)}"
        else:  # The same from run to run, and never shared by two live processes.
            for slot in count(settings.worker or 0):
                self._slot = Lock.take(folder / "run" / f"mqtt-{slot}.lock")
                if self._slot is not None:
                    break
            self.client_id = f"sw{_digest(f'{node_id}/{slot}')}"
        if folder is not None:
            self._file = _record(folder, self.client_id)
            with suppress(OSError, ValueError, msgspec.DecodeError):
                self.filters = msgspec.json.decode(self._file.read_bytes(), type=dict[str, bool])
                self.recorded = True

    def note(self, filters: dict[str, bool]) -> None:
        """Call it before subscribing, so that a crash cannot leave one that we do not know of."""
        self._write(self.filters | filters)

    def forget(self, unwanted: str) -> None:
        self._write({name: late for name, late in self.filters.items() if name != unwanted})

    def close(self) -> None:
        if self._slot is not None:
            self._slot.release()

    def _write(self, filters: dict[str, bool]) -> None:
        if self._file is not None and filters != self.filters:
            self.filters = filters
            try:
                write_private(self._file, msgspec.json.encode(filters))
            except ConfigError as error:
                log.warning("the MQTT session's topics are not noted: %s", error)


def _record(folder: Path, client_id: str) -> Path:
    return folder / "run" / f"mqtt-{_digest(client_id)}.json"


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:20]
