"""HTTP for a contract: its routes, the document itself, and a Swagger page."""

import logging
from codecs import BOM_UTF8
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from swagger_ui_bundle import swagger_ui_path  # type: ignore[import-untyped]

from stagewire import InvalidMessage, Runtime
from stagewire.extend import UNREADABLE, HttpServer, Schema, describe
from stagewire.protocols.f8.rpc.contract import Contract, Operation
from stagewire.protocols.f8.rpc.envelope import HTTP_STATUS, Envelope, ErrorCode, F8Error, invalid
from stagewire.protocols.f8.rpc.wire import encode, read

log = logging.getLogger("stagewire")

# Takes a request, with its operation and subject, to its encoded reply.
Dispatch: TypeAlias = Callable[[Operation, str, Envelope], Awaitable[bytes]]

DEFAULT_CLIENT = "http-gateway"
_MAX_BODY = 1 << 20
_LIMITS = Schema("f8", {1: Any})
_FROM_HEADERS = {
    "msgId": ("msg-id",),
    "traceId": ("trace-id", "x-trace-id"),
    "clientId": ("client-id", "x-client-id"),
}
_PAGE_FILES = {
    "/docs": Path(__file__).with_name("swagger.html"),
    "/docs/start.js": Path(__file__).with_name("swagger.js"),
    "/docs/swagger-ui.css": swagger_ui_path / "swagger-ui.css",
    "/docs/swagger-ui-bundle.js": swagger_ui_path / "swagger-ui-bundle.js",
    "/docs/icon.png": swagger_ui_path / "favicon-32x32.png",
}
_PAGE_POLICY = "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'"


class _Outcome(msgspec.Struct, rename="camel"):
    error_code: ErrorCode | None = None


class Listener:
    def __init__(self, address: str, contract: Contract, dispatch: Dispatch) -> None:
        self._http = HttpServer(address)
        self._contract = contract
        self._dispatch = dispatch

    @property
    def url(self) -> str | None:
        return self._http.url if self._http.listening else None

    async def start(self, app: Runtime) -> None:
        site = web.Application(client_max_size=_MAX_BODY, middlewares=[_unknown_routes])
        site.router.add_get("/openapi.json", self._document)
        site.router.add_get("/healthz", partial(_health, app))
        for route, path in _PAGE_FILES.items():
            site.router.add_get(route, partial(_page_file, path))
        for operation in sorted(self._contract.operations.values(), key=lambda o: len(o.places)):
            site.router.add_post(operation.route, partial(self._serve, operation))
        await self._http.start(site, drain_timeout=app.settings.drain_timeout)
        log.info("%s serves HTTP, with a Swagger page at %s/docs", app.name, self.url)

    async def stop(self) -> None:
        await self._http.stop()

    async def _document(self, request: web.Request) -> web.Response:
        # We come first, since Swagger sends its calls to the first server.
        document = self._contract.document
        here = {"url": f"{request.scheme}://{request.host}", "description": "This HTTP server"}
        return web.json_response({**document, "servers": [here, *document.get("servers", [])]})

    async def _serve(self, operation: Operation, request: web.Request) -> web.Response:
        envelope = Envelope.new(DEFAULT_CLIENT)
        try:
            # In dev mode nothing else stops a page on another site from posting to loopback.
            origin = request.headers.get("Origin")
            if origin is not None and origin.partition("://")[2] != request.host:
                raise F8Error("unauthorized", "pages from another origin may not call this server")
            envelope, fault = read(_completed(await _body(request), request, envelope), _LIMITS)
            if fault:
                raise F8Error("invalid", fault)
            subject = operation.subject_for(request.match_info)
            return _response(await self._dispatch(operation, subject, envelope))
        except F8Error as error:
            return _response(encode(envelope.error(error.code, error.message, error.payload)))


async def _body(request: web.Request) -> dict[str, Any]:
    try:
        data = (await request.read()).removeprefix(BOM_UTF8)  # as from a file saved on Windows
        _LIMITS.check_depth(data)
        return msgspec.json.decode(data.strip() or b"{}", type=dict[str, Any])
    except web.HTTPRequestEntityTooLarge:
        raise invalid("body", f"over the limit of {_MAX_BODY} bytes") from None
    except InvalidMessage as error:
        raise invalid("body", error.detail) from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise invalid("body", "cut short, or not encoded as its headers say") from None
    except UNREADABLE as error:
        raise invalid("body", f"not a JSON object: {describe(str(error))}") from None


def _completed(body: dict[str, Any], request: web.Request, fresh: Envelope) -> bytes:
    """A whole envelope: from the body, else from the headers, else made up."""
    fields: dict[str, Any] = msgspec.to_builtins(fresh)
    for field, names in _FROM_HEADERS.items():
        if value := next(filter(None, map(request.headers.get, names)), None):
            fields[field] = value
    fields |= body if "payload" in body else {"payload": body}
    headers = fields.setdefault("headers", {})
    credential = request.headers.get("Authorization")
    if credential and isinstance(headers, dict) and "authorization" not in map(str.lower, headers):
        headers["authorization"] = credential
    try:
        return msgspec.json.encode(fields)
    except UnicodeError:
        raise invalid("headers", "not UTF-8 text") from None


def _response(reply: bytes) -> web.Response:
    code = msgspec.json.decode(reply, type=_Outcome).error_code
    return web.Response(
        body=reply,
        status=HTTP_STATUS[code] if code else 200,
        content_type="application/json",
        headers={"WWW-Authenticate": "Bearer"} if code == "unauthorized" else None,
    )


@web.middleware
async def _unknown_routes(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPNotFound:
        why = "the contract has no such route; /docs lists them"
        return _response(encode(Envelope.new(DEFAULT_CLIENT).error("not-found", why)))


async def _health(app: Runtime, request: web.Request) -> web.Response:
    parts = await app.health()
    return web.json_response(parts, status=200 if all(parts.values()) else 503)


async def _page_file(path: Path, request: web.Request) -> web.FileResponse:
    return web.FileResponse(path, headers={"Content-Security-Policy": _PAGE_POLICY})
