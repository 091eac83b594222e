"""Puts the shop together: `stagewire run shop.main:app`."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.schema import CreateTable

from shop import saga
from shop.history import History
from shop.web import Front
from stagewire import Runtime, Service


@asynccontextmanager
async def make_table(app: Runtime) -> AsyncIterator[None]:
    async with app.settings.database.begin() as connection:
        await connection.execute(CreateTable(saga.Saga.__table__, if_not_exists=True))
    yield


def create(engine: AsyncEngine, *services: Service) -> Runtime:
    app = Runtime(
        "shop", services=services, data_dir="var/shop", database=engine, lifespan=make_table
    )
    app.include(saga.router)
    return app


engine = create_async_engine(os.environ.get("SHOP_DATABASE", "sqlite+aiosqlite:///var/shop/own.db"))
history = History(engine, edition=int(os.environ.get("SHOP_EDITION", 1)))
app = create(engine, Front(engine, history, int(os.environ.get("SHOP_PORT", 8000))))
