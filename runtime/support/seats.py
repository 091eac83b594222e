"""Numbers for the processes that share a folder. The system frees one when its process dies."""

from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path

from stagewire.runtime.support.files import Lock


class Seat:
    def __init__(self, folder: Path, name: str, wanted: int = 0) -> None:
        self._folder, self._name = folder, name
        locks = ((n, self._take(n)) for n in chain([wanted], count()))
        self.number, self._lock = next((n, lock) for n, lock in locks if lock)

    def has_company(self) -> bool:
        """Whether a process with a higher number lives, or this one is not the first."""
        return self.number > 0 or any(self._name == name for name in self.others())

    def others(self, prefix: str = "") -> Iterator[str]:
        """The name of each other seat that is taken: of its own name, or of those with `prefix`."""
        for path in self._folder.glob(f"{prefix or self._name}*-[0-9]*.lock"):
            if path != self._lock.path and Lock.is_held(path):
                yield path.stem.rpartition("-")[0]

    def move_to_first(self) -> bool:
        """Take number 0, if that has come free."""
        if not self.number or (lock := self._take(0)) is None:
            return False
        self._lock.release()
        self.number, self._lock = 0, lock
        return True

    def leave(self) -> None:
        self._lock.release()

    def _take(self, number: int) -> Lock | None:
        return Lock.take(self._folder / f"{self._name}-{number}.lock")
