"""What the inspector's buttons do. A misspelt field must not come to mean every dead letter."""

import logging
from typing import Annotated, Any, TypeVar

import msgspec
from aiohttp import web
from msgspec.structs import asdict

from stagewire.pipeline.errors import ConfigError, describe
from stagewire.pipeline.schema import UNREADABLE
from stagewire.runtime.app import Runtime
from stagewire.runtime.operating.points import parse_point
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

T = TypeVar("T")


class _Which(msgspec.Struct, forbid_unknown_fields=True):
    kind: str | None = None
    id: str | None = None
    stage: str | None = None
    reason: str | None = None
    group: str | None = None


class _Replay(_Which):
    limit: Annotated[int, msgspec.Meta(ge=1)] | None = None
    rate: Annotated[float, msgspec.Meta(gt=0)] | None = None


class _Kind(msgspec.Struct, forbid_unknown_fields=True):
    kind: str


class _Rewind(_Kind):
    to: str
    dry_run: bool = False


class _Edit(_Kind):
    id: str
    json: str  # as text, since a browser would round large numbers


class Actions:
    NAMES = ("replay", "purge", "edit", "pause", "resume", "rewind")

    def __init__(self, app: Runtime, tasks: Tasks) -> None:
        self._app = app
        self._tasks = tasks

    async def replay(self, request: web.Request) -> dict[str, Any]:
        asked, on_call = asdict(await _body(request, _Replay)), self._app.on_call
        if asked["rate"] is None:
            count = await on_call.replay(**asked)
        else:  # It may take hours, so the answer does not wait for it.
            which = {name: asked[name] for name in _Which.__struct_fields__}
            count = sum(await on_call.count(**which))
            count = min(count, asked["limit"] or count)
            self._tasks.finish(on_call.replay(**asked))
        log.info("the inspector replays %d dead letters", count)
        return {"replayed": count}

    async def purge(self, request: web.Request) -> dict[str, Any]:
        if (which := await _body(request, _Which)) == _Which():
            raise ConfigError("say which to purge")
        count = await self._app.on_call.purge(**asdict(which))
        log.info("the inspector purged %d dead letters", count)
        return {"purged": count}

    async def edit(self, request: web.Request) -> dict[str, Any]:
        asked = await _body(request, _Edit)
        try:
            payload = msgspec.json.decode(asked.json, type=msgspec.Raw)
        except UNREADABLE as error:
            raise ConfigError(f"that is not JSON: {error}") from None
        await self._app.on_call.edit(asked.id, payload, kind=asked.kind)
        log.info("the inspector edited %s %r", asked.kind, asked.id)
        return {"edited": 1}

    async def pause(self, request: web.Request) -> dict[str, Any]:
        return {"every_host": await self._app.on_call.pause((await _body(request, _Kind)).kind)}

    async def resume(self, request: web.Request) -> dict[str, Any]:
        return {"every_host": await self._app.on_call.resume((await _body(request, _Kind)).kind)}

    async def rewind(self, request: web.Request) -> dict[str, Any]:
        asked = await _body(request, _Rewind)
        point = parse_point(asked.to)
        return {"count": await self._app.on_call.rewind(asked.kind, point, dry_run=asked.dry_run)}


async def _body(request: web.Request, shape: type[T]) -> T:
    # No form can send this type, and no script of another origin can without our leave.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send application/json")
    try:
        return msgspec.json.decode(await request.read(), type=shape)
    except UNREADABLE as error:
        raise web.HTTPBadRequest(text=describe(str(error))) from None
