"""A read model: each order's story. It is an app of its own, which only reads the stream.

An edition with a new number has a new consumer and a new table, so it is built from the start.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sqlalchemy import Column, Integer, MetaData, Table, Text, select
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession
from sqlalchemy.schema import CreateTable

from shop.messages import Events, Order
from stagewire import Message, Runtime


class History:
    def __init__(self, engine: AsyncEngine, edition: int) -> None:
        name, self.engine = f"history_{edition}", engine
        self.table = Table(
            name,
            MetaData(),
            Column("line", Integer, primary_key=True),
            Column("number", Integer),
            Column("event", Text),
        )
        events = list(vars(Events(name)).values())
        self.app = Runtime(name, events, database=engine, lifespan=self.make_table)
        for event in events:
            self.app.on(event, atomic=True, batch=100)(self.add)

    @asynccontextmanager
    async def make_table(self, app: Runtime) -> AsyncIterator[None]:
        async with self.engine.begin() as connection:
            await connection.execute(CreateTable(self.table, if_not_exists=True))
        yield

    async def add(self, messages: list[Message[Order]], session: AsyncSession) -> None:
        rows = [{"number": message.payload.number, "event": message.kind} for message in messages]
        await session.execute(self.table.insert(), rows)

    async def of(self, number: int) -> list[str]:
        columns = self.table.c
        query = select(columns.event).where(columns.number == number).order_by(columns.line)
        async with self.engine.connect() as connection:
            return list(await connection.scalars(query))
