"""The HTTP front. It opens once the shop runs, and closes before the shop stops."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec
from aiohttp import web
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker

from shop import saga
from shop.history import History
from shop.messages import Order
from stagewire import Service


class Front(Service):
    def __init__(self, engine: AsyncEngine, history: History, port: int) -> None:
        self.sessions, self.history, self.port = async_sessionmaker(engine), history, port

    @asynccontextmanager
    async def lifespan(self) -> AsyncIterator[None]:
        """The read model runs in this process too, so that the shop needs only one command."""
        settings, reader = self.app.settings, self.history.app
        reader.configure(nats=settings.nats, nats_options=settings.nats_options)
        reader.trust(self.app.id, self.app.public_key)
        async with reader:
            yield

    async def start(self) -> None:
        site, order = web.Application(), "/orders/{number:[0-9]{1,9}}"
        site.router.add_post("/orders", self.place)
        site.router.add_get(order, self.look_up)
        site.router.add_post(order + "/{event:paid|reserved}", self.report)
        self.runner = web.AppRunner(site, access_log=None)
        await self.runner.setup()
        # With reuse_port, all workers listen on the one port.
        await web.TCPSite(self.runner, "127.0.0.1", self.port, reuse_port=True).start()

    async def stop(self) -> None:
        await self.runner.cleanup()

    async def place(self, request: web.Request) -> web.Response:
        try:
            order = msgspec.json.decode(await request.read(), type=Order)
            async with self.sessions.begin() as session:
                await saga.place(order, session)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except IntegrityError:
            raise web.HTTPConflict(text="that number is taken") from None
        return web.json_response({"number": order.number}, status=201)

    async def report(self, request: web.Request) -> web.Response:
        """Stands in for the bank and the warehouse."""
        event = getattr(saga.events, request.match_info["event"])
        async with self.sessions.begin() as session:
            if not (row := await session.get(saga.Saga, int(request.match_info["number"]))):
                raise web.HTTPNotFound(text="no such order")
            await self.app.emit(event, Order(row.number, row.item), session=session)
        return web.json_response({"event": event.kind}, status=202)

    async def look_up(self, request: web.Request) -> web.Response:
        if not (history := await self.history.of(int(request.match_info["number"]))):
            raise web.HTTPNotFound(text="no such order")
        return web.json_response(history)
