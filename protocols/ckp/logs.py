"""JSON log lines, and a standard output that carries nothing else."""

import asyncio
import atexit
import logging
import os
import sys
import threading
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from stagewire import Clock, ConfigError
from stagewire.extend import describe
from stagewire.protocols.ckp.cycle import guard
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.times import iso_time

KEPT_DAYS = 30
_LONGEST_PRINT = 64 << 10

_encode_lines = msgspec.json.Encoder().encode_lines
_since_import = ExitStack()


class Log:
    """Lines go to `stream` and to a file a day in `folder`, in one write per turn of the loop."""

    def __init__(self, kernel: str, clock: Clock) -> None:
        self.kernel = kernel
        self.clock = clock
        self.stream: BinaryIO | None = None
        self.folder: Path | None = None
        self._lines: deque[dict[str, Any]] = deque()
        self._scheduled = False
        self._writing = threading.RLock()
        self._day = ""
        self._file: BinaryIO | None = None

    def write(self, level: str, event: str, **fields: object) -> None:
        """Log one line. Any thread may call this."""
        now = iso_time(self.clock.now_ns())
        line = {"ts": now, "level": level, "kernel": self.kernel, "event": event, **fields}
        self._lines.append(line)
        if not self._scheduled:
            try:
                asyncio.get_running_loop().call_soon(self.flush)
                self._scheduled = True
            except RuntimeError:
                self.flush()

    def flush(self) -> None:
        with self._writing:
            self._scheduled = False
            if not (lines := [self._lines.popleft() for _ in range(len(self._lines))]):
                return
            data = _encode_lines(lines)
            # A closed pipe or a full disk must not stop the kernel.
            with suppress(OSError, ValueError):
                if self.stream is not None:
                    self.stream.write(data)
                    self.stream.flush()
            with suppress(OSError):
                if self.folder is not None:
                    self._file_for(self.folder, lines[-1]["ts"][:10]).write(data)

    def close(self) -> None:
        with self._writing:
            self.flush()
            if self._file is not None:
                self._file.close()
            self._file = self.folder = None

    def _file_for(self, folder: Path, day: str) -> BinaryIO:
        if self._file is None or day != self._day:
            with guard.lifted():
                folder.mkdir(parents=True, exist_ok=True)
                if self._file is not None:
                    self._file.close()
                self._file, self._day = (folder / f"{day}.jsonl").open("ab", buffering=0), day
                for old in sorted(folder.glob("????-??-??.jsonl"))[:-KEPT_DAYS]:
                    old.unlink()
        return self._file


def traceback_of(error: BaseException) -> str:
    return describe("".join(traceback.format_exception(error)))


@contextmanager
def own_stdout(log: Log) -> Iterator[None]:
    """Turn all that the process prints or logs into lines of `log`, child processes included."""
    if log.stream is not None:
        yield
        return
    _since_import.close()
    real, (readable, writable) = os.dup(1), os.pipe()
    # No flush comes first, so that what was printed and is still buffered is caught too.
    os.dup2(writable, 1)
    os.close(writable)
    log.stream = open(real, "wb", closefd=False)  # noqa: SIM115
    reader = threading.Thread(target=_relay, args=(readable, log), daemon=True)
    reader.start()
    sys.stdout.flush()
    by_line = open(1, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
    usual, sys.stdout = sys.stdout, by_line
    root = logging.getLogger()
    others, root.handlers = root.handlers, [_Records(log)]
    try:
        yield
    finally:
        root.handlers = others
        sys.stdout = usual
        by_line.flush()  # Not closed, as the kernel's code may have kept it.
        usual.flush()
        os.dup2(real, 1)
        reader.join(1)
        log.flush()
        log.stream = None
        os.close(real)


def own_stdout_from_import() -> None:
    """In `python tool/processor.py --listen`, what is printed before `run()` is logged too."""
    script = Path(os.path.abspath(sys.argv[0] if sys.argv else ""))
    if script.parent.name == "tool" and "--listen" in sys.argv[1:]:
        with suppress(ConfigError):  # `run()` reports it.
            log = Log(Kernel(script.parent.parent).name, Clock())
            _since_import.enter_context(own_stdout(log))
            atexit.register(_since_import.close)


def _relay(readable: int, log: Log) -> None:
    with open(readable, "rb") as printed:
        while line := printed.readline(_LONGEST_PRINT):
            log.write("info", "stdout", text=line.decode(errors="replace").rstrip("\r\n"))


class _Records(logging.Handler):
    def __init__(self, log: Log) -> None:
        super().__init__()
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        try:
            fields = {"logger": record.name, "text": describe(record.getMessage())}
        except Exception:
            self.handleError(record)
            return
        if record.exc_info and record.exc_info[1]:
            fields["traceback"] = traceback_of(record.exc_info[1])
        level = ("debug", "debug", "info", "warn", "error")[min(record.levelno // 10, 4)]
        self._log.write(level, "log", **fields)
