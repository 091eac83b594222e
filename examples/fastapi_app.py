"""Stagewire inside FastAPI: a request places an order, and a handler ships it.

    stagewire broker &
    uvicorn fastapi_app:api --workers 2
    curl 127.0.0.1:8000/orders --json '{"number": 1, "item": "tea"}'
    curl 127.0.0.1:8000/orders/1

Any worker may take a request or a message, so what is shipped is kept in a database that they
share. The inspector is at http://127.0.0.1:9464.
"""

import os
import sqlite3
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Path
from pydantic import BaseModel, Field

from stagewire import Behavior, Continue, Fail, Message, Runtime
from stagewire.behaviors import DefaultStore, JetStream
from stagewire.telemetry import Console


class Order(BaseModel):
    number: int = Field(ge=1, le=10**12)
    item: str


placed = Behavior("order:placed", Order, emit=[DefaultStore(2), JetStream("orders.placed")])
app = Runtime(
    "orders",
    [placed],
    data_dir="var/orders",
    nats=os.environ.get("STAGEWIRE_NATS", "nats://127.0.0.1:4222"),
)
console = Console(app, os.environ.get("STAGEWIRE_HTTP", "127.0.0.1:9464"))


def sql(statement: str, *values: object) -> list[Any]:
    with closing(sqlite3.connect("var/orders/shipped.db", timeout=30)) as db, db:
        db.execute("CREATE TABLE IF NOT EXISTS shipped (number INTEGER PRIMARY KEY, item TEXT)")
        return db.execute(statement, values).fetchall()


@app.on(placed)
def ship(message: Message[Order]) -> None:  # A plain def runs on a thread, so it may block.
    order = message.payload
    sql("INSERT OR IGNORE INTO shipped VALUES (?, ?)", order.number, order.item)


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    # Requests are taken once subscriptions are live, and messages in hand finish at shutdown.
    async with console, app:
        yield


api = FastAPI(lifespan=lifespan)


@api.post("/orders", status_code=202)
async def place(order: Order) -> dict[str, str]:
    match await app.emit(placed, order):
        case Continue():
            return {"state": "sent"}
        case Fail(kept=True):  # The broker is away. The order is safe, and leaves when it is back.
            return {"state": "queued"}
        case refusal:
            raise HTTPException(503, refusal.reason)


@api.get("/orders/{number}")
def look_up(number: Annotated[int, Path(ge=1, le=10**12)]) -> Order:
    if not (rows := sql("SELECT item FROM shipped WHERE number = ?", number)):
        raise HTTPException(404, "not shipped yet")
    return Order(number=number, item=rows[0][0])
