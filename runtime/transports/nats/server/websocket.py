"""The way for browsers into a private server.

nats-server's own listener lets in every page, or only origins listed with their exact port.
This one also lets in local pages on any port, and relays their bytes to the plain listener.
It is opened on purpose, so it gives the server's login on their behalf.
"""

import asyncio
import json
import logging
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from ipaddress import ip_address
from urllib.parse import SplitResult, unquote, urlsplit

from aiohttp import WSMsgType, web

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.http import HttpServer

log = logging.getLogger("stagewire")

_USUAL_PORTS = {"http": 80, "https": 443}
_CHUNK = 1 << 16
_LARGEST_FRAME = 64 << 20  # A client may put many messages in one.
_REFUSALS_LOGGED = 100
_CONNECT = b"CONNECT"


@contextmanager
def websocket_to(nats: str, port: int, origins: Collection[str] = ()) -> Iterator[str]:
    """Listen on loopback, on a thread of its own, and yield the URL. Port 0 is any free one."""
    relay, server = _Relay(nats, origins), HttpServer(f"127.0.0.1:{port}")
    listening, done = Future[None](), Future[None]()

    async def serve() -> None:
        site = web.Application()
        site.router.add_get("/{path:.*}", relay.connect)
        try:
            await server.start(site, drain_timeout=0.1)
        except Exception as error:
            return listening.set_exception(error)
        listening.set_result(None)
        await asyncio.wrap_future(done)
        await server.stop()

    with ThreadPoolExecutor(1, "websocket") as thread:
        try:
            thread.submit(asyncio.run, serve())
            listening.result()
            yield f"ws://{server.host}:{server.port}"
        finally:
            done.set_result(None)


class _Relay:
    def __init__(self, nats: str, origins: Collection[str]) -> None:
        self._nats = urlsplit(nats)
        self._listed = {_origin(text) for text in origins}
        self._refused: set[str] = set()
        for text in origins:
            if _origin(text) is None:
                raise ConfigError(f"an origin is like https://app.example.org:8443, not {text!r}")

    async def connect(self, request: web.Request) -> web.StreamResponse:
        # Every browser names the page's origin. Other programs could use the plain port as well.
        if (origin := request.headers.get("Origin")) is not None and not self._admits(origin):
            if origin not in self._refused and len(self._refused) < _REFUSALS_LOGGED:
                self._refused.add(origin)
                log.warning("a page from %.200r was refused: --ws-origin lets one in", origin)
            raise web.HTTPForbidden(text="this origin is neither local nor listed")
        page = web.WebSocketResponse(max_msg_size=_LARGEST_FRAME, compress=False)
        if not page.can_prepare(request):
            raise web.HTTPBadRequest(text="this port speaks NATS over WebSocket")
        try:
            reader, writer = await asyncio.open_connection(self._nats.hostname, self._nats.port)
        except OSError:
            raise web.HTTPBadGateway(text="the NATS server is down") from None
        with closing(writer), suppress(ConnectionError):
            await page.prepare(request)
            async with asyncio.TaskGroup() as both:
                both.create_task(_to_page(reader, page))
                both.create_task(_to_server(page, writer, self._nats))
        return page

    def _admits(self, text: str) -> bool:
        """The origin `null` is not local, as any site can give it to a frame."""
        if (origin := _origin(text)) is None:
            return False
        _, host, _ = origin
        with suppress(ValueError):
            if ip_address(host).is_loopback:
                return True
        return host.rpartition(".")[2] == "localhost" or origin in self._listed


async def _to_page(reader: asyncio.StreamReader, page: web.WebSocketResponse) -> None:
    with suppress(ConnectionError):
        while data := await reader.read(_CHUNK):
            await page.send_bytes(data)
    await page.close()


async def _to_server(
    page: web.WebSocketResponse, writer: asyncio.StreamWriter, server: SplitResult
) -> None:
    first = b"" if server.password else None  # what has come of its first line
    with closing(writer), suppress(ConnectionError):
        async for frame in page:
            if frame.type in (WSMsgType.BINARY, WSMsgType.TEXT):
                data = frame.data.encode() if frame.type is WSMsgType.TEXT else frame.data
                if first is not None:
                    first += data
                    if b"\n" not in first and len(first) < _CHUNK:
                        continue
                    data, first = _logged_in(first, server), None
                writer.write(data)
                await writer.drain()


def _logged_in(data: bytes, server: SplitResult) -> bytes:
    """A client's first bytes, with the server's login in their CONNECT."""
    line, _, rest = data.partition(b"\n")
    login = {"user": server.username, "pass": unquote(server.password or "")}
    if not line.upper().startswith(_CONNECT):
        return b"%b %b\r\n%b" % (_CONNECT, json.dumps(login | {"verbose": False}).encode(), data)
    try:
        options = json.loads(line[len(_CONNECT) :]) | login
    except (ValueError, TypeError, RecursionError):
        return data  # The server will refuse it.
    return b"%b %b\r\n%b" % (_CONNECT, json.dumps(options).encode(), rest)


def _origin(text: str) -> tuple[str, str, int | None] | None:
    """Its scheme, host and port, or None if it is no origin."""
    try:
        url = urlsplit(text)
        bare = url.path in ("", "/") and not (url.query or url.fragment or url.username)
        if url.scheme and url.hostname and bare and "*" not in text:
            host = url.hostname.encode("idna").decode()
            return url.scheme, host, url.port or _USUAL_PORTS.get(url.scheme)
    except ValueError:
        pass
    return None
