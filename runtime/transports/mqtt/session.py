"""A node's client ID, and what the broker keeps under that ID from run to run."""

import logging
import secrets
from contextlib import suppress
from hashlib import sha256
from itertools import count
from pathlib import Path

import msgspec

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import Lock, read_text, write_private

log = logging.getLogger("stagewire")


class _Notes(msgspec.Struct, frozen=True):
    # The highest packet ID of a QoS 2 message of ours that the broker may hold unreleased.
    # Format 2 has no notes, and drew its packet IDs at random.
    unreleased: int = 0xFFFF
    sides: dict[str, int] = {}  # the filters that have a further connection, with its number


class Session:
    """MQTT has no way to ask what a session holds, so we write it down."""

    def __init__(self, settings: Settings, client_id: str | None, node_id: str) -> None:
        # Nobody would come back for a session whose ID is kept only in a temporary folder.
        is_lasting = settings.listen and (bool(client_id) or not settings.scratch)
        folder = settings.folder if is_lasting else None
        self.persistent = folder is not None
        self.filters: dict[str, bool] = {}  # True for one that was subscribed to after the start
        self.recorded = False  # whether `filters` tells of earlier runs
        self.resumed = False  # whether the broker had the session at this run's start
        self.notes = _Notes()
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
            host = _host(folder, node_id, is_shared=settings.seed is not None)
            for slot in count(settings.worker or 0):
                self._slot = Lock.take(folder / "run" / f"mqtt-{slot}.lock")
                if self._slot is not None:
                    break
            self.client_id = f"sw{_digest(f'{host}/{slot}')}"
        if folder is not None:
            self._file = file = _record(folder, self.client_id)
            with suppress(OSError, ValueError, msgspec.DecodeError):
                self.filters = msgspec.json.decode(file.read_bytes(), type=dict[str, bool])
                self.recorded = True
            with suppress(OSError, ValueError, msgspec.DecodeError):
                data = file.with_suffix(".notes").read_bytes()
                self.notes = msgspec.json.decode(data, type=_Notes)
        self._earlier = set(self.filters)

    def had(self, name: str) -> bool:
        """Whether an earlier run may have subscribed to that filter, so that messages wait."""
        return self.resumed and (name in self._earlier or not self.recorded)

    def note(self, filters: dict[str, bool]) -> None:
        """Call it before subscribing, so that a crash cannot leave one that we do not know of."""
        self._set_filters(self.filters | filters)

    def forget(self, unwanted: str) -> None:
        self._earlier.discard(unwanted)
        self._set_filters({name: late for name, late in self.filters.items() if name != unwanted})

    def amend(self, **changes: object) -> None:
        """Change the `notes`."""
        if (notes := msgspec.structs.replace(self.notes, **changes)) != self.notes:
            self.notes = notes
            self._write(".notes", notes)

    def close(self) -> None:
        if self._slot is not None:
            self._slot.release()

    def _set_filters(self, filters: dict[str, bool]) -> None:
        if self.persistent and filters != self.filters:
            self.filters = filters
            self._write(".json", filters)

    def _write(self, suffix: str, content: object) -> None:
        try:
            if self._file is not None:
                write_private(self._file.with_suffix(suffix), msgspec.json.encode(content))
        except ConfigError as error:
            log.warning("what the MQTT session holds is not noted: %s", error)


def _host(folder: Path, node_id: str, *, is_shared: bool) -> str:
    """What the client IDs of one `data_dir` are made from. Hosts with one seed must differ."""
    if not (file := folder / "mqtt-host").exists():
        # Formats 1 and 2 made them from the node's ID alone, and their sessions must go on.
        has_session = any(folder.glob("run/mqtt-*.lock"))
        name = secrets.token_hex(16) if is_shared and not has_session else node_id
        write_private(file, name.encode(), replace=False)
    return read_text(file).strip()


def _record(folder: Path, client_id: str) -> Path:
    return folder / "run" / f"mqtt-{_digest(client_id)}.json"


def _digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:20]
