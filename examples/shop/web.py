"""The HTTP front. It opens once the shop runs, and closes before the shop stops."""

import msgspec
from aiohttp import web

from shop.database import db
from shop.messages import Order, placed, viewed
from shop.views import most_viewed
from stagewire import Continue, Fail, Service


class Front(Service):
    behaviors = (placed, viewed)

    def __init__(self, port: int) -> None:
        self.port = port

    async def start(self) -> None:
        site = web.Application()
        site.router.add_post("/orders", self.place)
        site.router.add_get("/orders/{number:[0-9]{1,13}}", self.look_up)
        site.router.add_post("/orders/{number:[0-9]{1,13}}/payment", self.pay)
        site.router.add_get("/items", self.popular)
        site.router.add_get("/items/{item}", self.view)
        self.runner = web.AppRunner(site, access_log=None)
        await self.runner.setup()
        # With reuse_port, all workers listen on the one port.
        await web.TCPSite(self.runner, "127.0.0.1", self.port, reuse_port=True).start()

    async def stop(self) -> None:
        await self.runner.cleanup()

    async def place(self, request: web.Request) -> web.Response:
        try:
            order = msgspec.json.decode(await request.read(), type=Order)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        match await self.app.emit(placed, order):
            case Continue() | Fail(kept=True):  # What is kept leaves when the broker is back.
                return web.json_response({"number": order.number}, status=202)
            case refusal:
                raise web.HTTPServiceUnavailable(text=refusal.reason)

    async def look_up(self, request: web.Request) -> web.Response:
        number = int(request.match_info["number"])
        orders = await db.read("SELECT * FROM orders WHERE number = ?", number)
        if not orders:
            raise web.HTTPNotFound(text="no such order")
        mails = await db.read("SELECT subject FROM mails WHERE number = ? ORDER BY rowid", number)
        return web.json_response(orders[0] | {"mails": [mail["subject"] for mail in mails]})

    async def pay(self, request: web.Request) -> web.Response:
        number = int(request.match_info["number"])
        if not await db.write("UPDATE orders SET paid = 1 WHERE number = ?", [(number,)]):
            raise web.HTTPNotFound(text="no such order")
        return await self.look_up(request)

    async def view(self, request: web.Request) -> web.Response:
        await self.app.emit(viewed, request.match_info["item"])
        return web.json_response({"item": request.match_info["item"]})

    async def popular(self, request: web.Request) -> web.Response:
        return web.json_response(await most_viewed())
