"""An atomic handler's emits: all or none, and the same on each repeat."""

import asyncio

import nats
import pytest

from stagewire import Behavior, Continue, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, JetStream, Plain, Timeout
from stagewire.behaviors.wires.nara import Nara
from support import count, inbox, until

ORDER = Behavior("order", int, emit=[NATS("orders")], receive=[DefaultStore()], on_error=ErrorQueue)
ENTRY = Behavior("entry", int, emit=[DefaultStore(), NATS("entries.*")])


@pytest.mark.parametrize("emits", [0, 1, 5])
async def test_it_runs_once_and_its_emits_leave_in_order(network, tmp_path, emits):
    app, runs = Runtime("app", [ORDER, ENTRY], data_dir=tmp_path), []
    got = inbox(app, ENTRY)

    @app.on(ORDER, atomic=True)
    async def book(message):
        runs.append(message.payload)
        for _ in range(emits):
            await app.emit(ENTRY, message.payload, subject="entries.a")

    await network.start(app)
    await asyncio.gather(*(app.emit(ORDER, n) for n in range(3)))
    await network.advance(20)
    assert runs == [0, 1, 2]
    assert [message.payload for message in got] == sorted([0, 1, 2] * emits)


@pytest.mark.parametrize(
    ("payload", "subject", "reason"),
    [("five", "entries.a", "invalid_payload"), (5, "entries.a b", "invalid_subject")],
)
async def test_an_emit_that_fails_for_good_fails_it(network, tmp_path, payload, subject, reason):
    app = Runtime("app", [ORDER, ENTRY], data_dir=tmp_path)
    got = inbox(app, ENTRY)

    @app.on(ORDER, atomic=True)
    async def book(message):
        await app.emit(ENTRY, -5, subject="entries.a")
        await app.emit(ENTRY, payload, subject=subject)

    await network.start(app)
    await app.emit(ORDER, 1)
    await network.advance(20)
    assert (got, count(app, "dead_lettered", kind="order", reason=reason)) == ([], 1)
    assert count(app, "dropped", kind="entry", reason="rolled_back") == 1


async def test_a_task_that_outlives_a_failed_handler_emits_nothing(network):
    order = Behavior(
        "order", int, emit=[NATS("o")], receive=[DefaultStore(), Timeout(1)], on_error=ErrorQueue
    )
    app = Runtime("app", [order, ENTRY])
    got = inbox(app, ENTRY)

    async def late():
        await network.clock.sleep(2)
        await app.emit(ENTRY, 1, subject="entries.a")

    @app.on(order, atomic=True)
    async def book(message):
        await asyncio.shield(late())

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(5)
    assert (got, count(app, "dropped", reason="rolled_back")) == ([], 1)


@pytest.mark.parametrize("disk", [False, True])
@pytest.mark.parametrize("via", [JetStream("bills"), NATS("bills")])
@pytest.mark.parametrize("wire", [Nara(), Plain()])
async def test_a_repeat_on_another_host_gives_copies(network, tmp_path, wire, via, disk):
    bill = Behavior("bill", int, wire=wire, emit=[DefaultStore(), via])
    books, hosts = Runtime("books", [bill]), []
    got = inbox(books, bill)
    for name in "ab":  # With a durable of its own, each host gets every order.
        order = Behavior(
            "order", int, emit=[JetStream("orders", durable=name)], receive=[DefaultStore()]
        )
        host = Runtime(
            "svc", [order, bill], seed=bytes(32), data_dir=tmp_path / name if disk else None
        )

        @host.on(order, atomic=True)
        async def charge(message, host=host):
            await host.emit(bill, 10)
            await host.emit(bill, 10)

        hosts.append(host)
    await network.start(books, hosts[0])
    for _ in range(3):
        await hosts[0].emit(order, 1)
    await network.advance(3600)
    await network.start(hosts[1])
    await network.advance(10)
    assert (len(got), count(hosts[1], "ok", kind="order")) == (6, 3)


async def test_its_emits_wait_for_a_broker_whatever_their_strategy(network, tmp_path):
    entry = Behavior("entry", int, emit=[DefaultStore(), NATS("entries")], on_error=ErrorQueue)
    app = Runtime("app", [ORDER, entry], data_dir=tmp_path)
    got = inbox(app, entry)

    @app.on(ORDER, atomic=True)
    async def book(message):
        network.partition(app)
        await app.emit(entry, 1)

    await network.start(app)
    await app.emit(ORDER, 1)
    await network.advance(60)
    network.heal()
    await network.advance(5)
    assert len(got) == 1


async def test_a_delayed_emit_does_not_leave_when_a_stream_refuses_another(nats_server, tmp_path):
    job = Behavior("job", int, emit=[JetStream("jobs")], on_error=ErrorQueue)
    later, tiny = (Behavior(kind, int, emit=[JetStream(kind)]) for kind in ("later", "tiny"))
    app = Runtime("app", [job, later, tiny], nats=nats_server.url, data_dir=tmp_path / "app")
    got = inbox(app, later)

    @app.on(job, atomic=True)
    async def work(message):
        await app.emit(later, message.payload, delay=0)
        if message.payload == 1:
            for _ in range(50):
                await app.emit(tiny, 1)

    async with await nats.connect(nats_server.url) as client:
        await client.jetstream().add_stream(name="TINY", subjects=["tiny"], max_msg_size=10)
    async with app:
        await app.emit(job, 1)
        await until(lambda: count(app, "dead_lettered", kind="job"))
        await app.emit(job, 2)
        await until(lambda: got)
    assert [message.payload for message in got] == [2]


@pytest.mark.parametrize("delay", [None, 1])
@pytest.mark.parametrize("fails", [False, True])
async def test_an_emit_that_outlives_it_shares_its_fate(network, tmp_path, delay, fails):
    async def slow(message, context):
        await context.clock.sleep(1)
        return Continue(message)

    late = Behavior("late", int, emit=[slow, DefaultStore(), NATS("late")])
    app, tasks = Runtime("app", [ORDER, late], data_dir=tmp_path), []
    got = inbox(app, late)

    @app.on(ORDER, atomic=True)
    async def book(message):
        tasks.append(asyncio.create_task(app.emit(late, 1, delay=delay)))
        await asyncio.sleep(0)
        assert not fails

    await network.start(app)
    await app.emit(ORDER, 1)
    await network.advance(20)
    assert len(got) == (not fails)


async def test_a_handler_that_it_calls_keeps_its_own_emits(network, tmp_path):
    ask = Behavior("ask", int, local=True)
    app = Runtime("app", [ORDER, ENTRY, ask], data_dir=tmp_path)
    got = inbox(app, ENTRY)

    @app.on(ask)
    async def answer(message):
        await app.emit(ENTRY, 1, subject="entries.a")
        return 1

    @app.on(ORDER, atomic=True)
    async def book(message):
        await app.call(ask, 1)
        await app.emit(ENTRY, 2, subject="entries.a")
        raise OSError

    await network.start(app)
    await app.emit(ORDER, 1)
    await network.advance(20)
    assert [message.payload for message in got] == [1]


async def test_lone_emits_keep_their_place_among_many(network, tmp_path):
    app = Runtime("app", [ORDER, ENTRY], data_dir=tmp_path)
    got = inbox(app, ENTRY)

    @app.on(ORDER, atomic=True)
    async def book(message):
        await app.emit_many(ENTRY, [message.payload] * (message.payload % 3), subject="entries.a")

    await network.start(app)
    await app.emit_many(ORDER, range(30))
    await network.advance(20)
    assert [message.payload for message in got] == [n for n in range(30) for _ in range(n % 3)]


@pytest.mark.parametrize("emits", [1, 2])
async def test_its_emits_leave_whenever_its_caller_is_cancelled(network, tmp_path, emits):
    async def slow(message, context):
        await asyncio.sleep(0)
        return Continue(message)

    job = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")], receive=[DefaultStore()])
    entry = Behavior("entry", int, emit=[DefaultStore(), slow, NATS("entries")])
    app = Runtime("app", [job, entry], data_dir=tmp_path)
    got, booked = inbox(app, entry), []

    @app.on(job, atomic=True)
    async def book(message):
        await app.emit_many(entry, [message.payload] * emits)
        booked.append(message.payload)

    await network.start(app)
    cut_short = []
    for turns in range(20):
        receiving = asyncio.create_task(app.receive(b"%d" % turns, job))
        for _ in range(turns):
            await asyncio.sleep(0)
        cut_short += [turns] * receiving.cancel()
        await network.advance(5)
    assert set(cut_short) & set(booked) and set(booked) - set(cut_short)
    assert [message.payload for message in got] == sorted(booked * emits)
