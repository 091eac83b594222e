"""The console's HTTP interface."""

import asyncio
import logging
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from stagewire.pipeline.errors import ConfigError, StagewireError, describe
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import Due
from stagewire.runtime.telemetry import metrics, views
from stagewire.runtime.telemetry.access import HEADERS, Access
from stagewire.runtime.telemetry.meter import Meter
from stagewire.runtime.telemetry.workers import Report

log = logging.getLogger("stagewire")

_FILES = {
    "/": ("index.html", "text/html"),
    "/inspector.css": ("inspector.css", "text/css"),
    "/inspector.js": ("inspector.js", "text/javascript"),
    "/draw.js": ("draw.js", "text/javascript"),
}
_OPEN = {"/healthz", "/readyz", *_FILES}  # They tell nothing of any message.
_DEPTHS = {
    "retries": ("stagewire_retry_depth", "Retries, delayed emits and ticks that wait."),
    "outbox": ("stagewire_outbox_depth", "Emits that wait for a broker or a peer."),
    "dead_letters": ("stagewire_dead_letters", "Dead letters in the ledger."),
    "parked": ("stagewire_parked_messages", "Dropped messages that are kept for a cure."),
    "stored": ("stagewire_stored_messages", "Messages in the ledger."),
}
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_HEALTH_WAIT = 5.0
_PAGE = 50
_DUE_REST = 50
_MAX_BODY = 1 << 16


class _Replay(msgspec.Struct, forbid_unknown_fields=True):
    """A misspelt field must not come to mean every dead letter."""

    kind: str | None = None
    id: str | None = None
    stage: str | None = None
    reason: str | None = None


class Routes:
    def __init__(
        self, app: Runtime, meter: Meter, access: Access, reports: Callable[[], list[Report]]
    ) -> None:
        self._app = app
        self._meter = meter
        self._access = access
        self._reports = reports
        self._last_due: list[Due] = []
        self._due_until = 0.0

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=_MAX_BODY)
        application.on_response_prepare.append(_harden)
        application.add_routes(
            [
                *(web.get(path, _file) for path in _FILES),
                web.get("/healthz", self._healthz),
                web.get("/readyz", self._readyz),
                web.get("/metrics", self._metrics),
                web.get("/api/overview", self._overview),
                web.get("/api/recent", self._recent),
                web.get("/api/search", self._search),
                web.get("/api/due", self._due),
                web.get("/api/dead-letters", self._dead_letters),
                web.post("/api/replay", self._replay),
            ]
        )
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in _OPEN:
            self._access.check(request)
        try:
            return await handler(request)
        except StagewireError as error:
            raise web.HTTPServiceUnavailable(text=describe(error)) from None
        except (web.HTTPException, ConnectionError):
            raise
        except Exception:
            log.exception("the console failed to answer %r", request.path)
            raise web.HTTPInternalServerError from None

    async def _healthz(self, _: web.Request) -> web.Response:
        return _json({"alive": True})

    async def _readyz(self, _: web.Request) -> web.Response:
        try:
            checks = await asyncio.wait_for(self._app.health(), _HEALTH_WAIT)
        except TimeoutError:
            checks = {"in_time": False}
        checks |= {name: False for other in self._reports()[1:] for name in other.failing}
        ready = all(checks.values())
        return _json({"ready": ready, "checks": checks}, 200 if ready else 503)

    async def _metrics(self, _: web.Request) -> web.Response:
        depths = [metrics.gauge(*_DEPTHS[name], n) for name, n in (await self._depths()).items()]
        try:
            text = metrics.exposition([*depths, *self._families()])
        except ConfigError as error:
            raise web.HTTPNotImplemented(text=str(error)) from None
        return web.Response(body=text, headers={"Content-Type": _PROMETHEUS_TEXT})

    async def _overview(self, _: web.Request) -> web.Response:
        families = self._families()
        [workers] = next(family.samples for family in families if family.name == metrics.WORKERS)
        return _json(
            {
                "name": self._app.name,
                "workers": workers.value,
                "depths": await self._depths(),
                "pipelines": views.pipelines(self._app, self._meter, families),
            }
        )

    async def _recent(self, _: web.Request) -> web.Response:
        return _json([views.event_view(e) for e in self._app.ledger.journal.recent(_PAGE)])

    async def _search(self, request: web.Request) -> web.Response:
        if not (query := describe(request.query.get("q", ""))):
            raise web.HTTPBadRequest(text="give a message ID or a trace ID as ?q=")
        successes = [event for report in self._reports() for event in report.successes]
        return _json(views.story(self._app, query, successes))

    async def _due(self, _: web.Request) -> web.Response:
        if (began := time.monotonic()) >= self._due_until:
            # Counting a million takes a while, and must not take much of the app's time.
            self._last_due = self._app.ledger.work.due()[:_PAGE]
            self._due_until = began + _DUE_REST * (time.monotonic() - began)
        return _json(
            [
                {
                    "kind": d.kind,
                    "direction": d.direction,
                    "count": d.count,
                    "next_ms": d.next_ns // 10**6,
                }
                for d in self._last_due
            ]
        )

    async def _dead_letters(self, _: web.Request) -> web.Response:
        shelves = self._app._running.letters.shelves
        letters = [work for shelf in shelves for work in await shelf.find(limit=_PAGE)][:_PAGE]
        return _json([views.work_view(self._app, work) for work in letters])

    async def _replay(self, request: web.Request) -> web.Response:
        # No form can send this type, and no script of another origin can without our leave.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send application/json")
        try:
            which = msgspec.json.decode(await request.read(), type=_Replay)
        except (msgspec.DecodeError, ValueError) as error:
            raise web.HTTPBadRequest(text=describe(str(error))) from None
        count = await self._app.replay(**msgspec.structs.asdict(which))
        log.info("the inspector replayed %d dead letters", count)
        return _json({"replayed": count})

    def _families(self) -> list[metrics.Family]:
        return metrics.summed(family for report in self._reports() for family in report.families)

    async def _depths(self) -> dict[str, int]:
        """What waits in the ledger, which workers share. Nothing while it cannot be read."""
        try:
            totals, outbox = self._app.ledger.totals(), self._app.ledger.work.in_lines()
            counts = [await shelf.count() for shelf in self._app._running.letters.shelves]
        except StagewireError:
            return {}
        return {
            "retries": max(0, totals.waiting - outbox),
            "outbox": outbox,
            "dead_letters": sum(dead for dead, _ in counts),
            "parked": sum(parked for _, parked in counts),
            "stored": totals.messages,
        }


async def _file(request: web.Request) -> web.Response:
    name, content_type = _FILES[request.path]
    body = (files("stagewire.runtime.telemetry") / "static" / name).read_bytes()
    return web.Response(body=body, content_type=content_type, charset="utf-8")


async def _harden(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def _json(value: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value)
    return web.Response(body=body, status=status, content_type="application/json")
