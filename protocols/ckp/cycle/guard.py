"""Keeps handlers from writing to `storage/`. It catches mistakes, and is no sandbox."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

# The real path of the storage whose handler is running, with a separator at its end.
guarded: ContextVar[str] = ContextVar("guarded", default="")

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
# Python's audit events that change files: where each has its paths, and their `dir_fd`.
_CHANGES: dict[str, tuple[tuple[int, int | None], ...]] = {
    "open": ((0, None),),
    "os.chmod": ((0, 2),),
    "os.link": ((0, 2), (1, 3)),
    "os.mkdir": ((0, 2),),
    "os.remove": ((0, 1),),
    "os.rename": ((0, 2), (1, 3)),
    "os.rmdir": ((0, 1),),
    "os.symlink": ((1, 2),),
    "os.truncate": ((0, None),),
    "shutil.rmtree": ((0, None),),
}


@cache
def install() -> None:
    """Python cannot remove an audit hook, so a process gets one for all its kernels."""
    sys.addaudithook(_refuse_writes)


@contextmanager
def lifted() -> Iterator[None]:
    """Allow the kernel's own writes inside a handler, such as to its log file."""
    token = guarded.set("")
    try:
        yield
    finally:
        guarded.reset(token)


def _refuse_writes(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _CHANGES or not (storage := guarded.get()):
        return
    if event == "open" and not arguments[2] & _WRITING:
        return
    for at, folder_at in _CHANGES[event]:
        path = arguments[at]
        if isinstance(path, int) or (folder_at is not None and arguments[folder_at] != -1):
            continue
        if (os.path.realpath(os.fsdecode(path)) + os.sep).startswith(storage):
            raise PermissionError("a handler may not write to storage/: return what is to be kept")
