"""`Console`: the HTTP listener beside an app."""

import asyncio
import logging
import sys
from typing import Self
from urllib.parse import quote

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.support.files import Lock
from stagewire.runtime.support.http import HttpServer
from stagewire.runtime.support.seats import Seat
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.telemetry import metrics
from stagewire.runtime.telemetry.access import Access
from stagewire.runtime.telemetry.meter import Meter
from stagewire.runtime.telemetry.routes import Routes
from stagewire.runtime.telemetry.workers import Board, Report

log = logging.getLogger("stagewire")

_TICK = 0.25
_HEALTH_EVERY = 2.0
_CLOSE_WAIT = 1.0


class Console:
    """Serves an app's `/healthz`, `/readyz`, `/metrics` and inspector on `host:port`.

    Make it before the app starts, and use both as `async with console, app:`. Off loopback
    it needs a `token`, and else it makes its own. Among workers, one listens, and
    another takes over when it ends.
    """

    def __init__(self, app: Runtime, address: str, *, token: str | None = None) -> None:
        self._http = HttpServer(address, "the HTTP address")
        self._app = app
        self._meter = Meter()
        self._access = Access(self._http.host, token, app.settings.folder)
        self._tasks = Tasks()
        self._routes = Routes(app, self._meter, self._access, self._reports, self._tasks)
        self._board: Board | None = None
        self._lock: Lock | None = None
        self._seat: Seat | None = None
        self._failing: list[str] = []
        self._port = self._http.port
        app.configure(probes=[*app.settings.probes, self._meter])

    @property
    def url(self) -> str:
        """Where it is served. Once it listens, this has the real port in place of 0."""
        return self._http.url

    @property
    def token(self) -> str:
        """What `/api` asks for: the one that was given, or else its own."""
        return self._access.token

    @property
    def link(self) -> str:
        """Opens the page, logged in. Keep it as secret as the token."""
        return f"{self.url}/#token={quote(self.token, safe='')}"

    async def __aenter__(self) -> Self:
        folder, worker = self._app.settings.folder, self._app.settings.worker
        if folder is not None and worker is None and self._port:  # Others may start unannounced.
            self._seat = Seat(folder / "run", f"console-{self._port}")
            alone = not self._seat.has_company()
            self._board = Board(
                folder / "run" / f"console-{self._port}", self._seat.number, fresh=alone
            )
        elif self._board is None and folder is not None and worker is not None:
            self._board = Board(folder / "run", worker)
        try:
            await self._listen_if_free()
        except BaseException:
            await self.__aexit__()
            raise
        self._tasks.spawn(self._tick())
        self._tasks.spawn(self._watch_health())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.cancel()
        await self._stop_listening()
        if self._board is not None:
            self._board.post(self._own_report().lasting())
        if self._seat is not None:
            self._seat.leave()

    async def _tick(self) -> None:
        complained = False
        while True:
            if self._board is not None and not (self._seat and self._http.listening):
                self._board.post(self._own_report())
            await asyncio.sleep(_TICK)
            self._meter.refill()
            try:
                await self._listen_if_free()
            except (ConfigError, OSError) as error:
                if not complained:
                    log.warning("%s", error)
                complained = True

    async def _watch_health(self) -> None:
        """For the worker that listens. That one is starting or stopping is no fault of the app."""
        while self._board is not None and not self._http.listening:
            checks = await self._app.health()
            self._failing = [name for name, ok in checks.items() if not (ok or name == "running")]
            await asyncio.sleep(_HEALTH_EVERY)
        self._failing = []

    async def _listen_if_free(self) -> None:
        if self._http.listening:
            return
        if self._board is not None:
            self._lock = Lock.take(self._board.folder / "console.lock")
            if self._lock is None:
                return
        try:
            await self._http.start(self._routes.application(), drain_timeout=_CLOSE_WAIT)
        except ConfigError:
            await self._stop_listening()
            raise
        log.info("the inspector is at %s", self.url)
        if path := self._access.path:
            log.info("its token is in %s", path)
        if self._access.is_own and sys.stderr.isatty():  # A log must not get it.
            sys.stderr.write(f"Open {self.link}\n")

    async def _stop_listening(self) -> None:
        lock, self._lock = self._lock, None
        try:
            await self._http.stop()
        finally:
            if lock is not None:
                lock.release()

    def _own_report(self) -> Report:
        families = metrics.of_process(self._app, self._meter)
        return Report(families, list(self._meter.successes), self._failing)

    def _reports(self) -> list[Report]:
        if self._board is None:
            return [self._own_report()]
        # Posted before it is shown, so that no total falls if this worker is killed.
        return [self._board.post(self._own_report()), *self._board.others()]
