"""Emits keep their order and their values, however they are made."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass

import pytest
from opentelemetry.sdk.trace import TracerProvider

from stagewire import Behavior, Continue, Panic, Runtime, Unavailable
from stagewire.behaviors import (
    NATS,
    CircuitBreaker,
    ContentKeyStore,
    DefaultStore,
    ErrorLog,
    ErrorPanic,
    JetStream,
    Plain,
)
from stagewire.runtime.telemetry.tracing import trace
from stagewire.testing import Network
from support import count, inbox, retried

STORED = Behavior("go", int, emit=[NATS("go")], receive=[DefaultStore()])
STREAMED = Behavior("go", int, emit=[JetStream("go")])


def entries(*stages, **options):
    return Behavior("entry", int, emit=[*stages, NATS("entries")], ordering_key=type, **options)


def stumbles(payload, error=None):
    """A stage that is slow for that payload, and then raises `error`, both only once."""
    left = [payload]

    async def stumble(message, context):
        if message.payload in left:
            left.clear()
            await asyncio.sleep(2)
            if error:
                raise error
        return Continue(message)

    return stumble


@pytest.mark.parametrize(("atomic", "named"), [(True, False), (True, True), (False, False)])
async def test_a_local_handler_emits_to_itself_again_and_again(network, atomic, named):
    page = Behavior("page", int, emit=[DefaultStore()], receive=[DefaultStore()], local=True)
    app, seen = Runtime("app", [page]), []

    @app.on(page, atomic=atomic, name="fetch")
    async def fetch(message):
        seen.append(message.payload)
        if message.payload < 200:
            await app.emit(page, message.payload + 1)

    if named:
        app.on(page, name="index")(asyncio.Queue().put)
    await network.start(app)
    await asyncio.wait_for(app.emit(page, 0), 60)
    assert seen == list(range(201))
    assert count(app, "ok", direction="receive") == 201


async def test_a_caller_that_gives_up_does_not_delay_a_committed_emit(network):
    go = Behavior("go", int, receive=[DefaultStore()], local=True)
    app = Runtime("app", [go, entry := entries(DefaultStore(), stumbles(0))])
    got = inbox(app, entry)

    @app.on(go, atomic=True)
    async def book(message):
        await app.emit(entry, message.payload)

    await network.start(app)
    with suppress(TimeoutError):
        await asyncio.wait_for(app.emit(go, 0), 1)
    await app.emit(go, 1)
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1]


@pytest.mark.parametrize("go", [STORED, STREAMED])
async def test_a_panic_of_an_atomic_handlers_emit_stops_the_app(go):
    entry = entries(DefaultStore(), stumbles(0, OSError), on_error=ErrorPanic())
    app = Runtime("app", [go, entry])

    @app.on(go, atomic=True)
    async def book(message):
        await app.emit(entry, 0)

    with pytest.raises(Panic):
        async with Network(app) as network:
            await app.emit(go, 0)
            await network.advance(20)


@pytest.mark.parametrize("go", [STORED, STREAMED])
@pytest.mark.parametrize("error", [None, OSError])
async def test_atomic_emits_of_one_key_do_not_overtake_in_a_stage(network, go, error):
    app = Runtime("app", [go, entry := entries(DefaultStore(), stumbles(0, error))])
    got = inbox(app, entry)

    @app.on(go, atomic=True)
    async def book(message):
        await app.emit_many(entry, range(3))

    await network.start(app)
    await app.emit(go, 0)
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1, 2]


async def test_a_retry_in_emit_many_does_not_overtake_earlier_ones(network):
    failures = [OSError()]

    def check(message, context):
        if message.payload == 2 and failures:
            raise failures.pop()
        return Continue(message)

    got = inbox(app := Runtime("app", [entry := entries(check, DefaultStore())]), entry)
    await network.start(app)
    await app.emit_many(entry, range(4))
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1, 2, 3]


@dataclass
class Reading:
    room: str


@pytest.mark.parametrize("atomic", [False, True])
async def test_a_payload_that_is_reused_goes_where_it_said_at_its_emit(network, atomic):
    heat = Behavior("heat", Reading, emit=[DefaultStore(), NATS("heat.{room}")])
    got = inbox(app := Runtime("app", [STORED, heat]), heat)

    def readings():
        reading = Reading("")
        for reading.room in ("hall", "attic"):
            yield reading

    @app.on(STORED, atomic=atomic)
    async def measure(message):
        await app.emit_many(heat, readings())

    await network.start(app)
    await app.emit(STORED, 0)
    await network.advance(1)
    assert [message.subject for message in got] == ["heat.hall", "heat.attic"]


@pytest.mark.parametrize("wire", [{}, {"wire": Plain()}])
@pytest.mark.parametrize("breaker", [[], [CircuitBreaker(1, reset_after=5)]])
@pytest.mark.parametrize("place", range(4))
async def test_an_emit_that_is_retried_twice_arrives_as_any_other(network, place, breaker, wire):
    failures = [OSError(), OSError()]

    def check(message, context):
        if failures:
            raise failures.pop()
        return Continue(message)

    def double(message, context):
        return Continue(message.replace(payload=message.payload * 2))

    def label(message, context):
        return Continue(message.replace(headers=message.headers | {"Label": "red"}))

    stages = [double, DefaultStore(), label]
    stages.insert(place, check)
    got = inbox(app := Runtime("app", [entry := entries(*breaker, *stages, **wire)]), entry)
    await network.start(app)
    assert retried(await app.emit(entry, 1))
    await network.advance(60)
    assert [(message.payload, message.headers["Label"]) for message in got] == [(2, "red")]


async def test_a_traced_emit_outlasts_a_long_outage(network):
    entry = entries(DefaultStore())
    shop, got = Runtime("shop", [entry]), inbox(office := Runtime("office", [entry]), entry)
    trace(shop, TracerProvider(shutdown_on_exit=False))
    await network.start(shop, office)
    network.partition(shop)
    await shop.emit(entry, 1)
    await network.advance(160)  # So that it is stamped anew.
    network.heal()
    await network.advance(20)
    assert [message.payload for message in got] == [1]
    assert not any(tally.stage == "ID" for tally in shop.outcomes())


async def test_all_emits_of_an_atomic_handler_probe_a_circuit_together(network):
    entry = entries(CircuitBreaker(1, reset_after=1), stumbles(0, OSError), DefaultStore())
    got = inbox(app := Runtime("app", [STORED, entry]), entry)

    @app.on(STORED, atomic=True)
    async def book(message):
        await app.emit_many(entry, range(3))

    await network.start(app)
    await app.emit(STORED, 0)
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1, 2]


@pytest.mark.parametrize("error", [None, OSError])
async def test_delayed_emits_of_one_key_do_not_overtake_in_a_stage(network, error):
    entry = entries(DefaultStore(), stumbles(0, error))
    got = inbox(app := Runtime("app", [entry]), entry)
    await network.start(app)
    for n in range(3):
        await app.emit(entry, n, delay=1)
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1, 2]


@pytest.mark.parametrize("store_first", [False, True])
@pytest.mark.parametrize("failing", [(0, 1, 2, 3, 2), (0, 2)])
async def test_a_stage_that_fails_in_the_outbox_holds_back_the_rest(network, failing, store_first):
    failures = list(failing)

    def check(message, context):
        if message.payload in failures:
            failures.remove(message.payload)
            raise Unavailable("no token")
        return Continue(message)

    entry = entries(DefaultStore(), check) if store_first else entries(check, DefaultStore())
    got = inbox(app := Runtime("app", [entry]), entry)
    await network.start(app)
    await app.emit_many(entry, range(4))
    await network.advance(20)
    assert [message.payload for message in got] == [0, 1, 2, 3]


async def test_a_retry_that_meets_an_outage_is_not_stored_again(network):
    entry = entries(stumbles(1, OSError), ContentKeyStore(), content_key=str)
    shop, got = Runtime("shop", [entry]), inbox(office := Runtime("office", [entry]), entry)
    await network.start(shop, office)
    network.partition(shop)
    await shop.emit(entry, 1)
    await network.advance(160)
    network.heal()
    await network.advance(20)
    assert [message.payload for message in got] == [1]


async def test_a_fact_whose_emit_failed_can_be_emitted_again(network):
    entry = entries(ContentKeyStore(), stumbles(1, OSError), content_key=str, on_error=ErrorLog())
    got = inbox(app := Runtime("app", [entry]), entry)
    await network.start(app)
    results = [await app.emit(entry, 1) for _ in range(3)]
    await network.advance(1)
    assert [type(result).__name__ for result in results] == ["Fail", "Continue", "Drop"]
    assert len(got) == 1


async def test_new_emits_do_not_keep_a_circuit_open_on_the_outbox(network):
    stages = [CircuitBreaker(1, reset_after=0.2), DefaultStore(), NATS("entries")]
    entry = Behavior("entry", int, emit=stages)
    shop, got = Runtime("shop", [entry]), inbox(office := Runtime("office", [entry]), entry)
    await network.start(shop, office)
    network.partition(shop)
    await shop.emit(entry, 0)
    network.heal()
    for n in range(1, 300):
        await asyncio.sleep(0.003)
        await shop.emit(entry, n)
    assert len(got) > 20
