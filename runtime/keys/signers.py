"""Small processes that sign and verify on other cores.

Threads will not do: each needs the GIL back after every signature, and a busy event loop
gives it up only every 5 ms.
"""

import asyncio
import logging
import marshal
import os
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from stagewire.pipeline.later import Later
from stagewire.runtime.keys import ed25519
from stagewire.runtime.keys.ed25519 import LENGTH_SIZE, Job, frame

log = logging.getLogger("stagewire")


def usable_cores(root: Path = Path("/")) -> int:
    """How many cores this process can keep busy, given its affinity and its container's limit."""
    affinity = getattr(os, "sched_getaffinity", None)  # macOS has none.
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # A container sees its own group at the top, whatever that is called.
                top, group = root / "sys/fs/cgroup" / controllers, Path(name.lstrip("/"))
                quotas = (_quota(top / each) for each in (group, *group.parents))
                cores = min([cores, *filter(None, quotas)])
    return cores


def _quota(group: Path) -> int | None:
    for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # cgroup v2, and v1
        with suppress(OSError, ValueError):  # With no limit, v2 says "max" and v1 says -1.
            quota, period = map(int, " ".join((group / f).read_text() for f in files).split())
            if quota > 0 and period > 0:
                return max(1, quota // period)
    return None


def find_python() -> str:
    """An interpreter like ours, or "". Under uWSGI or frozen, `sys.executable` is the host."""
    if getattr(sys, "frozen", False) or not Path(getattr(ed25519, "__file__", "")).is_file():
        return ""
    if Path(sys.executable or "").name.lower().startswith(("python", "pypy")):
        return sys.executable
    beside = Path(sys.exec_prefix, "bin", "python{}.{}".format(*sys.version_info))
    return str(beside) if os.access(beside, os.X_OK) else ""


class Batch:
    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self.waiters: list[Later[Any]] = []
        self.to_seal: list[tuple[bytes, bytes]] = []  # if it signs, each job's fields and body
        self.known: dict[int, bool] = {}  # the answers that need no job, by their waiter's place
        self.results: list[Any] | None = None

    def do_here(self) -> None:
        self.results = [ed25519.do(key, data) for key, data in self.jobs]


class Signer:
    """If its process cannot start or dies, the work is done here, and only speed is lost."""

    def __init__(self, on_results: Callable[[], None]) -> None:
        self.batches: deque[Batch] = deque()
        self._on_results = on_results
        self._writer: asyncio.StreamWriter | None = None

    @property
    def ready(self) -> bool:
        return self._writer is not None

    def take(self, batch: Batch) -> None:
        if self._writer is not None:
            self.batches.append(batch)
            self._writer.write(frame(batch.jobs))

    async def run(self) -> None:
        ours, theirs = socket.socketpair()
        process = writer = None
        try:
            with theirs:
                process = subprocess.Popen(
                    [find_python(), "-P", ed25519.__file__],
                    stdin=theirs.fileno(),
                    stdout=theirs.fileno(),
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for us, and we need it to drain.
                )
            reader, writer = await asyncio.open_unix_connection(sock=ours)
            if await reader.readexactly(len(frame([]))) == frame([]):
                self._writer = writer
            while self.ready:
                length = int.from_bytes(await reader.readexactly(LENGTH_SIZE))
                results = marshal.loads(await reader.readexactly(length))
                self.batches.popleft().results = results
                self._on_results()
        except (OSError, EOFError) as error:
            log.warning("signatures stay on this core, as a helper process ended: %r", error)
        finally:
            self._writer = None
            while self.batches:
                self.batches.popleft().do_here()
            self._on_results()
            (writer or ours).close()
            if process is not None:
                with suppress(OSError):
                    process.kill()
                process.wait()
