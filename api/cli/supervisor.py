"""Worker processes: started, restarted when they die or the code changes, and stopped."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from stagewire.runtime.app import Runtime
from stagewire.runtime.support.logs import log

HANDOVER = "STAGEWIRE_HANDOVER"  # the settings that a worker gets from its supervisor
_TICK = 0.1
_SCAN_EVERY = 0.5
_SHORT_LIFE = 2.0
_MAX_WAIT = 5.0
_NOT_SOURCE = ("__pycache__", "node_modules", "site-packages")


def take_over(app: Runtime) -> Callable[[], None]:
    """In a worker: take the supervisor's settings, and stop if the supervisor dies.

    Returns what tells the supervisor that the app has started.
    """
    lifeline = os.dup(0)
    with open(os.devnull) as nothing:  # A handler's child process would wait on it for ever.
        os.dup2(nothing.fileno(), 0)

    def stop_with_supervisor() -> None:
        with suppress(OSError):
            os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    def started() -> None:
        with suppress(OSError):
            os.write(lifeline, b".")

    threading.Thread(target=stop_with_supervisor, daemon=True).start()
    app.configure(scratch=app.settings.folder is None, **json.loads(os.environ.pop(HANDOVER)))
    return started


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.environment = environment
        self.wait = 0.0
        self.starts = 0
        self.due: float | None = None
        self._lifeline: socket.socket
        self.start()

    def start(self) -> None:
        if self.starts:
            self._lifeline.close()
        self.starts += 1
        self.started, self.due = time.monotonic(), None
        command = [sys.executable, "-m", "stagewire", *sys.argv[1:]]
        self._lifeline, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(command, env=self.environment, stdin=theirs.fileno())

    def has_run(self) -> bool:
        with suppress(OSError):
            return self.starts > 1 or bool(self._lifeline.recv(1, socket.MSG_DONTWAIT))
        return False


class Supervisor:
    def __init__(self, app: Runtime, count: int, watch: Path | None) -> None:
        self._app = app
        self._count = count
        self._watch = watch
        self._stopping = threading.Event()
        self._workers: list[_Worker] = []

    def run(self) -> int:
        """Returns the exit status."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._stopping.set())
        sources, scanned = self._sources(), time.monotonic()
        self._workers = [_Worker(self._environment(n)) for n in range(self._count)]
        try:
            while not self._stopping.wait(_TICK):
                if self._watch and time.monotonic() - scanned > _SCAN_EVERY:
                    before, sources, scanned = sources, self._sources(), time.monotonic()
                    if sources != before:
                        log.info("the code has changed, so the app restarts")
                        self._stop_all()
                        for worker in self._workers:
                            worker.start()
                if not all(self._tend(n, worker) for n, worker in enumerate(self._workers)):
                    return 1
        finally:
            self._stop_all()
        return 0

    def _tend(self, number: int, worker: _Worker) -> bool:
        """Restart a worker that has died. False means that the app cannot start at all."""
        status, now = worker.process.poll(), time.monotonic()
        if status is None:
            return True
        if worker.due is None:
            if status == 1 and self._watch:
                return True  # It stays down until the code changes.
            if status > 0 and not worker.has_run():  # Below 0, it was killed.
                return False
            short = now - worker.started < _SHORT_LIFE
            worker.wait = min(_MAX_WAIT, 2 * worker.wait or _TICK) if short else 0
            worker.due = now + worker.wait
            log.warning("worker %d ended with status %d, and is restarted", number, status)
        if now >= worker.due:
            worker.start()
        return True

    def _stop_all(self) -> None:
        for worker in self._workers:
            worker.process.terminate()
        deadline = time.monotonic() + self._app.settings.drain_timeout + 10
        for worker in self._workers:
            try:
                worker.process.wait(max(0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                worker.process.kill()
                worker.process.wait()

    def _environment(self, number: int) -> dict[str, str]:
        settings = self._app.settings
        handover: dict[str, object] = {"data_dir": str(settings.folder)}
        handover |= {name: url for name in ("nats", "mqtt") if (url := getattr(settings, name))}
        if self._count > 1:
            handover |= {"worker": number, "shared": settings.shared or "ledger"}
        # Cached bytecode is checked to the second, which is too coarse for a reload.
        fresh = {"PYTHONDONTWRITEBYTECODE": "1"} if self._watch else {}
        return {**os.environ, **fresh, HANDOVER: json.dumps(handover)}

    def _sources(self) -> dict[str, int]:
        found = {}
        for folder, folders, files in os.walk(self._watch) if self._watch else ():
            folders[:] = [f for f in folders if f not in _NOT_SOURCE and not f.startswith(".")]
            for path in (os.path.join(folder, f) for f in files if f.endswith(".py")):
                with suppress(OSError):
                    found[path] = os.stat(path).st_mtime_ns
        return found
