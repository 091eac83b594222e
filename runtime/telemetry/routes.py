"""The console's HTTP interface."""

import asyncio
import logging
import time
from collections.abc import Callable
from importlib.resources import files
from typing import Annotated, Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from stagewire.pipeline.errors import ConfigError, StagewireError, describe
from stagewire.pipeline.secrecy import hidden
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import Due
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.telemetry import gauges, metrics, views
from stagewire.runtime.telemetry.access import HEADERS, Access
from stagewire.runtime.telemetry.actions import Actions
from stagewire.runtime.telemetry.meter import Meter
from stagewire.runtime.telemetry.workers import Report

log = logging.getLogger("stagewire")

_SCRIPTS = ("inspector", "server", "elements", "draw", "letters", "kinds")
_FILES = {
    "/": ("index.html", "text/html"),
    "/inspector.css": ("inspector.css", "text/css"),
    **{f"/{name}.js": (f"{name}.js", "text/javascript") for name in _SCRIPTS},
}
_OPEN = {"/healthz", "/readyz", *_FILES}  # They tell nothing of any message.
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"
_HEALTH_WAIT = 5.0
_PAGE = 50
_MAX_BODY = 4 << 20
_SEARCH_LASTS = 30.0  # The page asks each second, and finding a trace reads every message.
_QUICK = 0.05


class _Page(msgspec.Struct, forbid_unknown_fields=True):
    group: str | None = None
    before: Annotated[int, msgspec.Meta(ge=0, lt=2**62)] = 0
    limit: Annotated[int, msgspec.Meta(ge=1, le=200)] = _PAGE


class Routes:
    def __init__(
        self,
        app: Runtime,
        meter: Meter,
        access: Access,
        reports: Callable[[], list[Report]],
        tasks: Tasks,
    ) -> None:
        self._app = app
        self._meter = meter
        self._access = access
        self._reports = reports
        self._actions = Actions(app, tasks)
        self._gauges = gauges.Rested(lambda: gauges.read(app))
        self._all_groups = gauges.Rested(lambda: app.on_call.groups())
        self._all_due = gauges.Rested(self._read_due)
        self._traces: dict[str, tuple[float, list[str]]] = {}  # until when, and their messages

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
                web.get("/api/groups", self._groups),
                *(web.post(f"/api/{name}", self._act) for name in Actions.NAMES),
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
        shared = gauges.families(*await self._gauges.get())
        try:
            text = metrics.exposition([*shared, *self._families()])
        except ConfigError as error:
            raise web.HTTPNotImplemented(text=str(error)) from None
        return web.Response(body=text, headers={"Content-Type": _PROMETHEUS_TEXT})

    async def _overview(self, _: web.Request) -> web.Response:
        (depths, status), families = await self._gauges.get(), self._families()
        [workers] = next(family.samples for family in families if family.name == metrics.WORKERS)
        return _json(
            {
                "name": self._app.name,
                "workers": workers.value,
                "depths": depths,
                "kinds": status.kinds,
                "trouble": status.trouble,
                "pipelines": views.pipelines(self._app, self._meter, families),
            }
        )

    async def _recent(self, _: web.Request) -> web.Response:
        return _json([views.event_view(e) for e in self._app.ledger.journal.recent(_PAGE)])

    async def _search(self, request: web.Request) -> web.Response:
        if not (query := describe(request.query.get("q", ""))):
            raise web.HTTPBadRequest(text="give a message ID or a trace ID as ?q=")
        successes = [event for report in self._reports() for event in report.successes]
        on_call, now = self._app.on_call, time.monotonic()
        self._traces = {q: known for q, known in self._traces.items() if known[0] > now}
        if query in self._traces:
            found = [await on_call.story(each) for each in self._traces[query][1] or [query]]
        else:
            found = await on_call.why(query)
            if time.monotonic() - now > _QUICK:
                self._traces[query] = (now + _SEARCH_LASTS, [story.id for story in found])
        known = {story.id for story in found}
        more = {e.id: None for e in successes if query in (e.id, e.trace_id) and e.id not in known}
        found += [await on_call.story(each) for each in list(more)[:_PAGE]]
        stories = [views.story_view(self._app, story, successes) for story in found]
        return _json([each for each in stories if each["events"] or each["stored"] or each["work"]])

    async def _due(self, _: web.Request) -> web.Response:
        return _json(
            [
                {
                    "kind": d.kind,
                    "direction": d.direction,
                    "count": d.count,
                    "next_ms": d.next_ns // 10**6,
                }
                for d in await self._all_due.get()
            ]
        )

    async def _read_due(self) -> list[Due]:
        return self._app.ledger.work.due()[:_PAGE]

    async def _groups(self, _: web.Request) -> web.Response:
        return _json([views.group_view(group) for group in await self._all_groups.get()])

    async def _dead_letters(self, request: web.Request) -> web.Response:
        try:
            page = msgspec.convert(dict(request.query), _Page, strict=False)
        except msgspec.ValidationError as error:
            raise web.HTTPBadRequest(text=describe(str(error))) from None
        letters = await self._app.on_call.dead_letters(**msgspec.structs.asdict(page))
        return _json([views.work_view(self._app, work) for work in letters])

    async def _act(self, request: web.Request) -> web.Response:
        try:
            return _json(await getattr(self._actions, request.path.rpartition("/")[2])(request))
        except ConfigError as error:
            raise web.HTTPBadRequest(text=describe(error)) from None
        finally:
            self._gauges.forget()
            self._all_groups.forget()

    def _families(self) -> list[metrics.Family]:
        return metrics.summed(family for report in self._reports() for family in report.families)


async def _file(request: web.Request) -> web.Response:
    name, content_type = _FILES[request.path]
    body = (files("stagewire.runtime.telemetry") / "static" / name).read_bytes()
    return web.Response(body=body, content_type=content_type, charset="utf-8")


async def _harden(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


def _json(value: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(hidden(msgspec.to_builtins(value)))
    return web.Response(body=body, status=status, content_type="application/json")
