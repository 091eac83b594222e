"""Private files, locks, and text as people save it."""

import codecs
import fcntl
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import ClassVar

from stagewire.pipeline.errors import ConfigError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot use {folder} as a folder: {error.strerror}") from None


def write_private(path: Path, data: bytes, *, replace: bool = True) -> None:
    """Write a whole file of mode 0600, or nothing. Without `replace`, the first writer wins."""
    make_folder(path.parent)
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".new-", delete=False) as draft:
            draft.write(data)
            draft.flush()
            os.fsync(draft.fileno())
        try:
            (os.replace if replace else os.link)(draft.name, path)
        finally:
            Path(draft.name).unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
    except FileExistsError:
        pass
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None


class Lock:
    """A file lock, which the system releases when its process dies."""

    _held: ClassVar[set["Lock"]] = set()

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path
        self._descriptor = descriptor
        self._held.add(self)

    @classmethod
    def take(cls, path: Path) -> "Lock | None":
        """The lock, or None if another holds it."""
        make_folder(path.parent)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            return None
        return cls(path, descriptor)

    @staticmethod
    def is_held(path: Path) -> bool:
        """Whether a process has the lock. Two that ask at once do not see each other."""
        with suppress(FileNotFoundError), path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def release(self, *, remove: bool = False) -> None:
        """Let others take it. With `remove`, delete its file too."""
        if self in self._held:
            self._held.discard(self)
            if remove:
                self.path.unlink(missing_ok=True)
            os.close(self._descriptor)

    @classmethod
    def _leave_to_parent(cls) -> None:
        """A forked child that outlived its parent would else make it look alive."""
        for lock in list(cls._held):
            lock.release()


os.register_at_fork(after_in_child=Lock._leave_to_parent)


def decode_text(data: bytes, source: str) -> str:
    """Text from UTF-8, UTF-16 or UTF-32, with or without a BOM, and with any line ends as \\n."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{source}, line {line}: not UTF-8 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """A user's file as text, from UTF-8, UTF-16 or UTF-32. Raises `ConfigError`."""
    try:
        return decode_text(path.read_bytes(), str(path))
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
