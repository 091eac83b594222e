"""A shop emits orders, an office and an audit handle them, and the books take their receipts."""

import asyncio
from contextvars import ContextVar
from random import Random
from uuid import uuid4

import msgspec
from life.fleet.stories import Script

from stagewire import Behavior, Continue, Limits, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorLog,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    Nara,
    Plain,
)

ATTEMPTS = 3
CIPHER, CLEAR, CARD = "txet-raelc", "clear-text", "card-4111"
SEEDS = {name: name.encode().ljust(32, b".") for name in ("shop", "office", "audit", "books")}
CARDS = {name: Runtime(name, seed=seed) for name, seed in SEEDS.items()}
STRATEGIES = {
    "default": None,
    "retry": ErrorRetry(ATTEMPTS, [0.2, 2], jitter=0),
    "queue": ErrorQueue(),
    "passable": ErrorQueue(holds_key=False),
    "log": ErrorLog(),
}
tenant = ContextVar("tenant", default=None)


class OldOrder(msgspec.Struct):
    number: int
    script: Script
    secret: str = CIPHER
    card: str = CARD


class Order(OldOrder):
    currency: str = "EUR"


def upcast(old: OldOrder) -> Order:
    return Order(*msgspec.structs.astuple(old))


def given(function, *arguments, **options):
    """Call it, and note which options it got. A test holds that none is left out."""
    options = {name: value for name, value in options.items() if value not in (None, False)}
    given.options |= {(function.__name__, name) for name in options}
    return function(*arguments, **options)


given.options = set()


class Host:
    """One process of an app. `deploy` is 0, or else picks how its code has changed."""

    def __init__(self, app, place, setup, diary, deploy=0):
        self.name, self.place, self.setup, self.diary = app, place, setup, diary
        self.deploy, self.is_dead = deploy, False
        self.order, self.quote = self._order(), self._quote()
        self.receipt = Behavior(
            "receipt",
            tuple[str, int, int, str],
            wire=Nara() if setup.signed else Plain(),
            emit=[DefaultStore()] * setup.stored + [JetStream("receipts")],
            receive=[DefaultStore()],
        )
        self.tax = given(Behavior, "tax", int, local=True, reply=int)
        self.app = Runtime(
            app,
            [self.order, self.quote, self.receipt, self.tax],
            seed=SEEDS[app],
            data_dir=self._folder(),
            limits=Limits(backlog=2, backlog_bytes=2000) if setup.small_limits else Limits(),
            drain_timeout=0.5,
        )
        for peer in CARDS.values():
            if peer.name != app:
                self.app.trust(peer.id, peer.public_key)
        self.app.watch(self._note_outcome)
        if app == "books":
            self.app.on(self.receipt)(self._book)
        elif app != "shop":
            self._declare_handlers()

    def note(self, event, number=None, **facts):
        if not self.is_dead:  # Its tasks run on a little, and a killed process's do not.
            self.diary.write(event, app=self.name, host=self.place, number=number, **facts)

    def _folder(self):
        setup = self.setup
        if self.name == "office":
            return {"own": f"office-{self.place}", "shared": "office", "none": None}[setup.disks]
        return self.name if self.name != "shop" or setup.shop_has_disk else None

    def _order(self):
        setup, is_shop = self.setup, self.name == "shop"
        if setup.transport == "jetstream":
            route = {k: dict(v) if isinstance(v, tuple) else v for k, v in setup.route}
            if "durable" in route:
                route["durable"] += self.name
            via = given(JetStream, subject="orders", **route)
        else:
            via = {"nats": NATS, "mqtt": MQTT}[setup.transport]("orders")
        is_new = setup.old_version and not is_shop
        own_policy = setup.own_policy and not is_shop
        return given(
            Behavior,
            kind="order",
            payload_type=Order if is_new else OldOrder,
            description="An order",
            wire=Nara() if setup.signed else Plain(),
            emit=[*self._stages(setup.emit_stages), *[DefaultStore()] * setup.stored_on_emit, via],
            receive=[*self._stages(setup.stages), *[DefaultStore()] * setup.stored],
            content_key=setup.content_key and (lambda order: str(order.number)),
            on_error=None if own_policy or is_shop else STRATEGIES[setup.strategy],
            concurrency=None if own_policy else setup.concurrency,
            ordering_key=setup.keyed and (lambda order: order.script.key),
            version=2 if is_new else None,
            versions={1: upcast if setup.old_version == "upcast" else OldOrder} if is_new else None,
            listen=self.name == "audit",
        )

    def _quote(self):
        return given(Behavior, "quote", int, emit=[NATS("quotes", queue="office")], reply=int)

    def _stages(self, names):
        """A deploy may rename them, change their order, and add one."""
        stages, random = [], Random(self.deploy)
        for name in [*names, *["added"] * (self.deploy % 2)]:

            def stage(message, context, name=name):
                return Continue(getattr(self, f"_{name}")(message) or message)

            stage.__name__ = f"{name}_{self.deploy}" if random.random() < 0.5 else name
            stages.append(stage)
        return random.sample(stages, len(stages)) if self.deploy else stages

    def _declare_handlers(self):
        setup, app = self.setup, self.app
        names = list(setup.handlers if self.name == "office" else ["bill"])
        if self.deploy:  # Only the last can take a batch.
            movable = len(names) - bool(setup.batch)
            names[:movable] = Random(self.deploy).sample(names[:movable], movable)
        policy = {"on_error": STRATEGIES[setup.strategy], "concurrency": setup.concurrency}
        for name in names:
            options = {"atomic": setup.atomic, "batch": setup.batch} if name == "bill" else {}
            options |= policy if setup.own_policy else {}
            for version in (1, 2) if setup.old_version == "handler" else (None,):
                for handler in (print, self._bill if name == "bill" else self._named(name)):
                    on = given(
                        app.on, self.order, name=name, version=version, replace=True, **options
                    )
                    on(handler)
        if self.name == "office":
            app.on(self.quote)(self._answer)
            app.on(self.tax)(self._add_tax)

    # The shop's stages.

    def _redact(self, message):
        return message.replace(payload=msgspec.structs.replace(message.payload, card="****"))

    def _enrich(self, message):
        order = message.payload
        if self.diary.count("emit_failed", order.number) < order.script.emit_fails:
            self.note("emit_failed", order.number)
            raise ConnectionError("as the script says")

    # The receivers' stages.

    def _decrypt(self, message):
        message.payload.secret = message.payload.secret[::-1]

    def _tenant(self, message):
        if tenant.get() is not None:
            self.note("wrong", message.payload.number, what="it begins with a context variable")
        tenant.set(message.payload.number)

    def _look(self, message):
        pass

    _added = _look

    # Handlers.

    def _named(self, name):
        async def handle(message):
            self._check(message)
            self.note("done", message.payload.number, handler=name)

        return handle

    async def _bill(self, given):
        messages = given if self.setup.batch else [given]
        for message in messages:
            self._check(message, alone=len(messages) == 1)
            message.payload.secret = "spoiled by an earlier call"
        orders = [message.payload for message in messages]
        if len(orders) > 1 and any(map(self._fails, orders)):
            raise ConnectionError("one of the batch is to fail")
        for order in orders:
            self.note("began", order.number, attempt=messages[0].attempt)
        try:
            for order in orders:
                run = uuid4().hex
                for line in range(order.script.receipts):
                    await self.app.emit(self.receipt, (self.name, order.number, line, run))
            is_first = len(self.diary.of("began", orders[0].number)) == 1
            if takes := max(order.script.takes for order in orders) * is_first:
                await asyncio.sleep(takes)
        finally:
            for order in orders:
                self.note("left", order.number)
        if self._fails(orders[0]):
            self.note("raised", orders[0].number)
            raise ConnectionError("as the script says")
        for message in messages:
            message.payload.secret = CLEAR if "decrypt" in self.setup.stages else CIPHER
            self.note("done", message.payload.number, handler="bill")

    def _fails(self, order):
        failed = [e for e in self.diary.of("raised", order.number) if e["app"] == self.name]
        return len(failed) < order.script.fails

    def _check(self, message, alone=True):
        order, setup = message.payload, self.setup
        faults = {
            "its secret is wrong": order.secret != (CLEAR if "decrypt" in setup.stages else CIPHER),
            "it was not redacted": "redact" in setup.emit_stages and order.card == CARD,
            "it has another's context variable": alone
            and tenant.get() != (order.number if "tenant" in setup.stages else None),
        }
        for what in filter(faults.get, faults):
            self.note("wrong", order.number, what=what)

    async def _answer(self, message):
        return (await self.app.call(self.tax, message.payload)).payload

    async def _add_tax(self, message):
        return message.payload + 1

    async def _book(self, message):
        by, number, line, run = message.payload
        self.note("receipt", number, by=by, line=line, run=run)

    def _note_outcome(self, outcome):
        if outcome.kind == "receipt" and outcome.direction == "emit":
            self.note("sent_receipt")
        elif outcome.kind == "order" and outcome.status != "ok":
            number = outcome.message.payload.number if outcome.message else None
            self.note(outcome.status, number, way=outcome.direction, reason=outcome.reason)
