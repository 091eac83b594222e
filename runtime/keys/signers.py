"""Small processes that sign and verify on other cores.

Threads will not do: each needs the GIL back after every signature, and a busy event loop
gives it up only every 5 ms.
"""

import asyncio
import logging
import marshal
import socket
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from stagewire.runtime.keys import ed25519
from stagewire.runtime.keys.ed25519 import LENGTH_SIZE, Job, frame

log = logging.getLogger("stagewire")


class Batch:
    def __init__(self) -> None:
        self.jobs: list[Job] = []
        self.waiters: list[asyncio.Future[bytes | bool]] = []
        self.results: list[bytes | bool] | None = None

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
                    [sys.executable, "-P", ed25519.__file__],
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
