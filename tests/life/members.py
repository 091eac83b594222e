"""The three apps. The shop emits orders, the office handles them, and the books take its receipts.

Each start builds a new `Member`, so that only a `data_dir` and the brokers carry anything over.
"""

import asyncio
from contextlib import suppress

import msgspec
from life.shape import MOST_EMITS, MOST_ORDERS, TICK, Script

from stagewire import Behavior, Continue, Limits, Router, Runtime, Unavailable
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
                "office": [self.receipt, self.filler] + [self.order] * (not shape.routed),
                "books": [self.receipt],
            }[name],
            seed=SEEDS[name],
            data_dir=folder / name if shape.data_dir or name == "books" else None,
            limits=Limits(ledger_messages=LEDGER_ROWS),
            lifespan=self._lifespan if shape.lifespan and name == "office" else None,
            **options,
        )
        for peer in trusts:
            self.app.trust(CARDS[peer].id, CARDS[peer].public_key)
        self.app.watch(self._note)
        if name == "books":
            self.app.on(self.receipt)(self._book)
        if name == "office" and shape.routed:
            self._declare(router := Router())
            self.app.include(router)
        elif name == "office":
            self._declare(self.app)

    async def emit(self, scripts):
        kind, price = (OrderV2, "one") if self.version == 2 else (OrderV1, 1)
        orders = [kind(number, Script(**script), price) for number, script in scripts]
        if self.shape.many:
            await self._send("emit_many", [order for order in orders if not order.script.delay])
        for order in orders:
            if order.script.delay or not self.shape.many:
                await self._send("emit", order, delay=order.script.delay or None)

    async def trust(self, peer):
        self.app.trust(CARDS[peer].id, CARDS[peer].public_key)

    async def replay(self):
        with suppress(Unavailable):  # With no disk, the dead letters are on the broker.
            await self.app.replay()

    async def prune(self):
        """Crowd every finished order and receipt out of the ledger."""
        for number in range(LEDGER_ROWS):
            await self.app.emit(self.filler, number)

    async def healthy(self):
        return all((await self.app.health()).values())

    def _declare(self, on):
        shape = self.shape
        handler = self._handle_plainly if shape.plain_handler else self._handle
        options = {"batch": shape.batch, "atomic": shape.atomic}
        for version in range(1, self.order.version + 1):
            if shape.named:
                on.on(self.order, version=version, name="first")(self._first)
            on.on(self.order, version=version, **options)(handler)
        if shape.ticks:
            on.every(TICK)(self._tick)

    async def _send(self, method, what, **options):
        if self.shape.blocking:
            await asyncio.to_thread(getattr(self.app.blocking, method), self.order, what, **options)
        else:
            await getattr(self.app, method)(self.order, what, **options)

    async def _lifespan(self, app):
        await asyncio.sleep(0.05)
        assert isinstance(await app.emit(self.filler, 0), Continue)
        self.diary.write("opened")
        yield
        self.diary.write("closed")
        assert isinstance(await app.emit(self.filler, 0), Continue)
        self.diary.write("said_goodbye")

    async def _tick(self):
        self.diary.write("tick")

    async def _first(self, message):
        self.diary.write("first", number=message.payload.number)

    async def _handle(self, given):
        for order, emits in self._play(given):
            for receipt, delay in emits:
                await self.app.emit(self.receipt, receipt, delay=delay)
            if order.script.takes:
                await asyncio.sleep(order.script.takes)

    def _handle_plainly(self, given):
        for _, emits in self._play(given):
            for receipt, delay in emits:
                self.app.blocking.emit(self.receipt, receipt, delay=delay)

    def _play(self, given):
        """Yields each order with its emits, and then ends it as its script says."""
        messages = given if self.shape.batch else [given]
        if self.shape.batch:
            self.diary.write("batch", numbers=[message.payload.number for message in messages])
        if len(messages) > 1 and any(self._fails(message.payload) for message in messages):
            raise ConnectionError("one of the batch is to fail")
        for message in messages:
            order, script = message.payload, message.payload.script
            self.diary.write("began", number=order.number, id=message.id)
            failing, delay = self._fails(order), 1 if script.late_emits else None
            yield order, [((order.number, line), delay) for line in range(script.emits)]
            self.diary.write("failed" if failing else "done", number=order.number)
            if failing and script.bad_emit and self.shape.atomic:
                yield msgspec.structs.replace(order, script=Script()), [("no receipt", delay)]
            elif failing:
                raise ConnectionError("as the script says")

    def _fails(self, order):
        return self.diary.count("failed", order.number) < order.script.fails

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
