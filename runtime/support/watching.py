"""Files that people change while a service runs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from stagewire.pipeline.errors import ConfigError

T = TypeVar("T")


class WatchedFiles(Generic[T]):
    """Reads the files in `folder` that match a glob `pattern`, and again when they change.

    `read(path)` raises `ConfigError` for a bad file, and `found` has the last good reading of each.
    Hidden files are left out.
    """

    def __init__(self, folder: Path | None, pattern: str, read: Callable[[Path], T]) -> None:
        self.found: dict[Path, T] = {}
        self._folder = folder
        self._pattern = pattern
        self._read = read
        self._stamps: dict[Path, object] = {}

    def refresh(self, on_fault: Callable[[ConfigError], object]) -> bool:
        """Read what has changed, and say whether anything has. It blocks, so use a thread."""
        before, self._stamps = self._stamps, dict(self._scan())
        self.found = {path: found for path, found in self.found.items() if path in self._stamps}
        for path, stamp in self._stamps.items():
            if before.get(path) != stamp:
                try:
                    self.found[path] = self._read(path)
                except ConfigError as fault:
                    on_fault(fault)
        return self._stamps != before

    def _scan(self) -> Iterator[tuple[Path, object]]:
        if self._folder is None:
            return
        for path in sorted(self._folder.glob(self._pattern)):
            if not any(part.startswith(".") for part in path.relative_to(self._folder).parts):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    yield path, (status.st_ino, status.st_ctime_ns, status.st_size)
