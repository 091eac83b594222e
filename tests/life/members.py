"""The three apps. The shop emits orders, the office handles them, and the books take its receipts.

Each start builds a new `Member`, so that only a `data_dir` and the brokers carry anything over.
"""

import asyncio
from dataclasses import asdict

import msgspec
from life.shape import MOST_EMITS, MOST_ORDERS, Script

from stagewire import Behavior, Limits, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorLog,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    Plain,
    RateLimit,
)

SEEDS = {name: name.encode().ljust(32, b".") for name in ("shop", "office", "books")}
CARDS = {name: Runtime(name, seed=seed) for name, seed in SEEDS.items()}
LEDGER_ROWS = MOST_ORDERS * (1 + MOST_EMITS) + 8  # room for all that can be unfinished


class OrderV1(msgspec.Struct):
    number: int
    script: Script
    price: int


class OrderV2(OrderV1):
    price: int | str


def route(transport, name):
    if transport == "jetstream":
        return JetStream(name, ack_wait=2)
    return {"nats": NATS, "mqtt": MQTT}[transport](name)


def order_behavior(shape, version):
    options = {} if shape.signed else {"wire": Plain()}
    if version == 2 and shape.signed:
        options |= {"version": 2, "versions": {1: OrderV1}}
    strategies = {
        "retry": ErrorRetry(shape.attempts, shape.backoff, jitter=0),
        "queue": ErrorQueue(),
        "log": ErrorLog(),
    }
    return Behavior(
        "order",
        OrderV2 if version == 2 else OrderV1,
        emit=[DefaultStore()] * shape.stored_on_emit + [route(shape.transport, "orders")],
        receive=[RateLimit(0.5, 2)] * shape.rate_limited + [DefaultStore()] * shape.stored,
        on_error=strategies[shape.strategy],
        concurrency=shape.concurrency,
        ordering_key=(lambda order: order.script.key) if shape.keyed else None,
        **options,
    )


def receipt_behavior(shape):
    """It takes a way that loses nothing and carries IDs, so each fault in it is the office's."""
    by_mqtt = shape.transport == "mqtt"
    return Behavior(
        "receipt",
        tuple[int, int],
        emit=[DefaultStore(), route("mqtt" if by_mqtt else "jetstream", "receipts")],
        receive=[DefaultStore()],
        **({} if shape.signed or by_mqtt else {"wire": Plain()}),
    )


class Member:
    """One run of an app. Its async methods are what a life can ask of it."""

    def __init__(self, name, shape, diary, folder, version=1, trusts=(), **options):
        self.shape, self.diary, self.version = shape, diary, version
        self.order, self.receipt = order_behavior(shape, version), receipt_behavior(shape)
        self.filler = Behavior("filler", int, wire=Plain(), emit=[DefaultStore(priority=1)])
        self.app = Runtime(
            name,
            {
                "shop": [self.order, self.filler],
                "office": [self.order, self.receipt, self.filler],
                "books": [self.receipt],
            }[name],
            seed=SEEDS[name],
            data_dir=folder / name if shape.data_dir or name == "books" else None,
            limits=Limits(ledger_messages=LEDGER_ROWS),
            **options,
        )
        for peer in trusts:
            self.app.trust(CARDS[peer].id, CARDS[peer].public_key)
        self.app.watch(self._note)
        if name == "books":
            self.app.on(self.receipt)(self._book)
        if name == "office":
            handler = self._handle_plainly if shape.plain_handler else self._handle
            for each in range(1, self.order.version + 1):
                self.app.on(self.order, version=each, atomic=shape.atomic)(handler)

    async def emit(self, number, script):
        kind, price = (OrderV2, "one") if self.version == 2 else (OrderV1, 1)
        await self.app.emit(self.order, kind(number, Script(**script), price))

    async def trust(self, peer):
        self.app.trust(CARDS[peer].id, CARDS[peer].public_key)

    async def replay(self):
        await self.app.replay()

    async def prune(self):
        """Crowd every finished order and receipt out of the ledger."""
        for number in range(LEDGER_ROWS):
            await self.app.emit(self.filler, number)

    async def healthy(self):
        return all((await self.app.health()).values())

    async def _handle(self, message):
        order, failing = message.payload, self._begin(message)
        for line in range(order.script.emits):
            await self.app.emit(self.receipt, (order.number, line))
        if order.script.takes:
            await asyncio.sleep(order.script.takes)
        if failing and order.script.bad_emit and self.shape.atomic:
            self.diary.write("failed", number=order.number)
            await self.app.emit(self.receipt, "no receipt")
        else:
            self._end(order, failing)

    def _handle_plainly(self, message):
        self._end(message.payload, self._begin(message))

    def _begin(self, message):
        order = message.payload
        self.diary.write("began", number=order.number, id=message.id)
        return self.diary.count("failed", order.number) < order.script.fails

    def _end(self, order, failing):
        self.diary.write("failed" if failing else "done", number=order.number)
        if failing:
            raise ConnectionError("as the script says")

    async def _book(self, message):
        self.diary.write("receipt", number=message.payload[0], line=message.payload[1])

    def _note(self, outcome):
        if outcome.kind == "order":
            self.diary.write(
                f"{outcome.direction}_outcome",
                number=outcome.message.payload.number if outcome.message else None,
                status=outcome.status,
                reason=outcome.reason,
            )


def script_for(shape, script):
    """The script as this shape's handler can play it. A plain one neither emits nor waits."""
    idle = {"emits": 0, "takes": 0, "bad_emit": False}
    return asdict(script) | (idle if shape.plain_handler else {})
