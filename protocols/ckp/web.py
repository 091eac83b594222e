"""`--serve`: the same cycle, with requests that come by HTTP."""

import msgspec
from aiohttp import web

from stagewire.extend import UNREADABLE, HttpServer, bearer_token
from stagewire.protocols.ckp.loop import NatsKernelLoop


async def serve_http(loop: NatsKernelLoop, port: int) -> None:
    """Answer `POST /action/NAME` on loopback, with the result and its code as the status."""

    async def act(request: web.Request) -> web.Response:
        # A web page can post a form to loopback unasked, but not JSON, nor under this host name.
        if request.host.partition(":")[0].lower() not in ("127.0.0.1", "localhost"):
            raise web.HTTPForbidden(text="call this kernel as 127.0.0.1 or localhost")
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json")
        try:
            data = msgspec.json.decode(await request.read() or b"{}")
        except UNREADABLE as error:
            raise web.HTTPBadRequest(text=f"the body is not JSON: {error}") from None
        token = bearer_token({"Authorization": request.headers.get("Authorization", "")})
        result = await loop.handle(request.match_info["action"], data, token=token)
        return web.json_response(result, status=result.get("code", 200))

    async def health(request: web.Request) -> web.Response:
        well = all((await loop.health()).values())
        about = {"status": "ok" if well else "error", "kernel": loop.kernel.name}
        return web.json_response(about, status=200 if well else 503)

    site = web.Application()
    site.add_routes([web.post("/action/{action}", act), web.get("/health", health)])
    server = HttpServer(f"127.0.0.1:{port}", "--port")
    async with loop:
        await server.start(site)
        try:
            loop.log.write("info", "ready", endpoint=server.url)
            await loop.wait()
        finally:
            await server.stop()
