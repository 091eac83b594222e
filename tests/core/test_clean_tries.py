"""Each try starts from the bytes as they came, and each emit has one identity."""

import asyncio
import gc
import weakref
from contextvars import ContextVar
from uuid import uuid4

import pytest

from stagewire import Behavior, Continue, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorRetry,
    JetStream,
    Nara,
    Plain,
    Timeout,
)
from support import count, inbox, letters

ROUTES = [JetStream("jobs"), NATS("jobs"), MQTT("jobs")]
WIRES = [Plain(), Nara()]
RETRY = ErrorRetry(3, 5)
tenant = ContextVar("tenant", default=None)


def payloads(messages):
    return [message.payload for message in messages]


def named(name, work=lambda message: None):
    def stage(message, context):
        return Continue(work(message) or message)

    stage.__name__ = name
    return stage


@pytest.mark.parametrize("via", ROUTES)
async def test_a_try_has_its_own_context_variables_and_its_number(network, via):
    found, seen = [], []
    own = named(
        "own", lambda message: found.append(tenant.get()) or (tenant.set(message.payload) and None)
    )
    job = Behavior("job", str, emit=[via], receive=[own], on_error=RETRY)
    app = Runtime("app", [job], data_dir="var")

    @app.on(job)
    async def work(message):
        seen.append((tenant.get(), message.attempt))
        assert message.payload != "a" or message.attempt == 3

    await network.start(app)
    tenant.set("the emitter's")
    await app.emit_many(job, ["a", "b"])
    await network.advance(20)
    assert (seen, set(found)) == ([("a", 1), ("b", 1), ("a", 2), ("a", 3)], {None})


@pytest.mark.parametrize("data_dir", [None, "var"])
async def test_what_a_stage_decrypted_is_never_written(network, data_dir):
    decrypt = named("decrypt", lambda message: message.replace(payload=message.payload[::-1]))
    job = Behavior("job", str, emit=[JetStream("jobs")], receive=[decrypt], on_error=RETRY)
    app, seen = Runtime("app", [job], data_dir=data_dir), []
    app.on(job)(lambda message: seen.append(message.payload) or 1 / 0)
    await network.start(app)
    await app.emit(job, "terces")
    await network.advance(20)
    assert (seen, len(await letters(app))) == (["secret"] * 3, 1)
    streams = network._jetstream._streams.values()
    written = [each.packet.data for stream in streams for each in stream.messages.values()]
    written += [
        repr(app.ledger.database.read(f"SELECT * FROM {t}")).encode() for t in ("work", "state")
    ]
    assert b"secret" not in b"".join(written)


@pytest.mark.parametrize("data_dir", [None, "var"])
async def test_a_deploy_that_reorders_the_handlers_skips_and_repeats_none(network, data_dir):
    job, ran = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")], on_error=RETRY), []

    def version(names, broken):
        app = Runtime("app", [job], data_dir=data_dir)
        for name in names:
            app.on(job, name=name)(lambda _, name=name: 1 / (name != broken) and ran.append(name))
        return app

    await network.start(old := version(["save", "bill", "mail"], "bill"))
    await old.emit(job, 1)
    await network.advance(1)
    await network.stop(old)
    await network.start(version(["mail", "new", "bill", "save"], None))
    await network.advance(10)
    assert ran == ["save", "mail", "new", "bill"]


async def test_a_deploy_that_renames_an_emit_stage_still_redacts_and_signs(network):
    redact = named("redact", lambda message: message.replace(payload="***"))

    def version(first):
        job = Behavior("job", str, emit=[first, redact, JetStream("jobs")], on_error=RETRY)
        return job, Runtime("app", [job], data_dir="var")

    job, old = version(named("enrich", lambda message: 1 / 0))
    await network.start(old)
    assert (await old.emit(job, "card 4111")).kept
    await network.stop(old)
    job, new = version(named("enrich_v2"))
    got = inbox(new, job)
    await network.start(new)
    await network.advance(10)
    assert payloads(got) == ["***"]


async def test_attempts_are_counted_across_hosts(network):
    job, tries = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")], on_error=RETRY), []
    hosts = [Runtime("app", [job], data_dir=name) for name in "abc"]
    for host in hosts:
        host.on(job)(lambda message, host=host: tries.append((host, message.attempt)) or 1 / 0)
    await network.start(*hosts)
    await hosts[0].emit(job, 1)
    await network.advance(60)
    assert [attempt for _, attempt in tries] == [1, 2, 3] and len({host for host, _ in tries}) > 1


async def test_a_batch_is_halved_from_fresh_payloads_also_when_it_hangs(network):
    row = Behavior("row", list[int], emit=[JetStream("rows")], receive=[Timeout(1)])
    app, saved = Runtime("app", [row], data_dir="var"), []

    @app.on(row, batch=8)
    async def insert(messages):
        for message in messages:
            message.payload[0] *= 2
        await asyncio.sleep(60 if [10] in payloads(messages) else 0.6)
        saved.extend(payloads(messages))

    await network.start(app)
    await app.emit_many(row, [[n] for n in range(8)])
    await network.advance(60)
    assert sorted(saved) == [[0], [2], [4], [6], [8], [12], [14]]
    assert count(app, "dead_lettered") == 1


async def test_a_failed_try_frees_what_its_handler_held(network):
    job, held = Behavior("job", int, emit=[JetStream("jobs")], on_error=RETRY), weakref.WeakSet()
    app = Runtime("app", [job])

    @app.on(job)
    async def work(message):
        held.add(connection := asyncio.Lock())
        raise OSError(id(connection))

    await network.start(app)
    gc.disable()
    try:
        await app.emit(job, 1)
        await network.advance(1)
        assert (count(app, "retrying"), len(held)) == (1, 0)
    finally:
        gc.enable()


async def test_a_slow_handler_is_not_started_again_on_another_host(network):
    job, began = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")]), []
    hosts = [Runtime("app", [job]) for _ in "ab"]
    for host in hosts:
        host.on(job)(lambda message: began.append(1) or asyncio.sleep(600))
    await network.start(*hosts)
    await hosts[0].emit(job, 1)
    await network.advance(700)
    assert began == [1]


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize("via", ROUTES[:2])
async def test_two_emits_with_one_id_are_copies(network, wire, via):
    job = Behavior("job", int, wire=wire, emit=[via])
    got = inbox(app := Runtime("app", [job]), job)
    await network.start(app)
    for number, name in enumerate(["order-7", "order-7", "order-8"]):
        await app.emit(job, number, id=name)
        await network.advance(130)  # The stream has forgotten it by then.
    assert payloads(got) == [0, 2]


@pytest.mark.parametrize("wire", WIRES)
async def test_two_apps_each_emit_for_one_message(network, wire):
    order, mail = (Behavior(k, str, wire=wire, emit=[JetStream(k)]) for k in ("order", "mail"))
    *senders, mailer = (Runtime(name, [order, mail]) for name in ("billing", "shipping", "mailer"))
    for app in senders:
        app.on(order, atomic=True)(lambda message, app=app: app.emit(mail, "the same text"))
    got = inbox(mailer, mail)
    await network.start(*senders, mailer)
    await mailer.emit_many(order, ["a", "b"])
    await network.settle()
    assert len({message.id for message in got}) == 4


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize("emits", [1, 3])
@pytest.mark.parametrize("data_dir", [None, "var"])
async def test_the_emits_of_one_run_leave_whatever_it_draws(network, wire, emits, data_dir):
    order = Behavior("order", int, wire=wire, emit=[JetStream("orders")])
    bill = Behavior("bill", str, wire=wire, emit=[JetStream("bills")], receive=[DefaultStore()])
    shop = Runtime("shop", [order, bill], data_dir=data_dir, seed=bytes(32))
    got = inbox(books := Runtime("books", [bill], data_dir="books"), bill)

    @shop.on(order, atomic=True)
    async def charge(message):
        run = uuid4().hex
        await shop.emit_many(bill, [run] * emits)

    stop_watching = shop.watch(lambda end: end.kind == "bill" and network.partition(shop))
    await network.start(shop, books)
    await shop.emit(order, 1)
    await network.advance(0.1)
    stop_watching()
    await network.crash(shop)
    await network.advance(400)
    network.heal()
    await network.start(shop)
    await network.advance(30)
    assert count(shop, "ok", kind="order", direction="receive") >= 1
    assert (len(got), len(set(payloads(got)))) == (emits, 1)


async def test_no_emit_leaves_if_its_stream_is_known_to_refuse_another(network):
    order = Behavior("order", int, emit=[JetStream("orders")])
    entry = Behavior(
        "entry", str, emit=[JetStream("entries", stream_config={"max_msg_size": 2000})]
    )
    got = inbox(app := Runtime("app", [order, entry], data_dir="var"), entry)
    app.on(order, atomic=True)(lambda message: app.emit_many(entry, ["debit", " " * 5000]))
    await network.start(app)
    await app.emit(order, 1)
    await network.advance(20)
    assert (got, [letter.kind for letter in await letters(app)]) == ([], ["order"])


async def test_an_mqtt_session_collects_for_an_app_that_is_away(network):
    reading = Behavior("reading", int, emit=[MQTT("meter")])
    meter = Runtime("meter", [reading])
    offices = [Runtime(name, [reading], data_dir=d) for name, d in [("a", "var"), ("b", None)]]
    kept, lost = (inbox(office, reading) for office in offices)
    await network.start(meter, *offices)
    for office in offices:
        await network.crash(office)
    await meter.emit(reading, 1)
    await network.start(*offices)
    await network.settle()
    assert (payloads(kept), lost) == ([1], [])
