"""This process among those that share its `data_dir`, whoever started them."""

import dataclasses
import secrets
from pathlib import Path

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import read_text, write_private
from stagewire.runtime.support.seats import Seat
from stagewire.stages.addresses import safe_name

_SEAT = "worker-"


class Crew:
    """Its `settings` are a copy, whose `worker` and `shared` follow the comings and goings."""

    def __init__(self, settings: Settings) -> None:
        self.settings = dataclasses.replace(settings)
        self.name = "" if settings.worker is None else "workers"  # the same for all of them
        self._supervised = settings.worker is not None
        self._seat: Seat | None = None
        if settings.folder is not None and settings.listen:
            if not (path := settings.folder / "run" / "crew").exists():
                write_private(path, secrets.token_hex(8).encode(), replace=False)
            self.name = read_text(path)
            self._seat = _take_seat(path.parent, settings)
            if self._seat.number or self._supervised:
                self._set("worker", self._seat.number)
            self.has_grown()

    def is_alone(self) -> bool:
        return not (self._seat and self._seat.has_company())

    def has_grown(self) -> bool:
        """Whether it has just got company. Alone, it is spared the cost of sharing claims."""
        if grown := self.settings.shared is None and not self.is_alone():
            self._set("shared", "ledger")
        return grown

    def has_become_first(self) -> bool:
        if moved := bool(self._seat and not self._supervised and self._seat.move_to_first()):
            self._set("worker", 0)
        return moved

    def leave(self) -> None:
        if self._seat is not None:
            self._seat.leave()

    def _set(self, setting: str, value: object) -> None:
        object.__setattr__(self.settings, setting, value)


def _take_seat(folder: Path, settings: Settings) -> Seat:
    """Refuses to join another app, whose messages the ledger would take for duplicates of ours."""
    own = _SEAT + safe_name(settings.name)
    seat = Seat(folder, own, settings.worker or 0)
    if other := next((name for name in seat.others(_SEAT) if name != own), None):
        seat.leave()
        raise ConfigError(
            f"{settings.name} cannot use the data_dir {settings.folder}, as the app "
            f"{other.removeprefix(_SEAT)} is running on it: give each app a folder of its own"
        )
    return seat
