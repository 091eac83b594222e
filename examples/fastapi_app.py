"""Stagewire inside FastAPI: a request places an order, and a handler ships it.

    stagewire broker &
    uvicorn fastapi_app:api
    curl 127.0.0.1:8000/orders --json '{"number": 1, "item": "tea"}'
    curl 127.0.0.1:8000/orders/1

The inspector is at http://127.0.0.1:9464.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, HTTPException
from pydantic import BaseModel

from stagewire import Behavior, Continue, Fail, Message, Runtime
from stagewire.behaviors import DefaultStore, JetStream
from stagewire.telemetry import Console


class Order(BaseModel):
    number: int
    item: str


placed = Behavior("order:placed", Order, emit=[DefaultStore(2), JetStream("orders.placed")])
app = Runtime(
    "shop",
    [placed],
    data_dir="var/shop",
    nats=os.environ.get("STAGEWIRE_NATS", "nats://127.0.0.1:4222"),
)
console = Console(app, os.environ.get("STAGEWIRE_HTTP", "127.0.0.1:9464"))
shipped: dict[int, Order] = {}


@app.on(placed)
async def ship(message: Message[Order]) -> None:
    shipped[message.payload.number] = message.payload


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
async def look_up(number: int) -> Order:
    if number not in shipped:
        raise HTTPException(404, "not shipped yet")
    return shipped[number]
