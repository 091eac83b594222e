"""Delayed emits, and many at once."""

import asyncio
import itertools
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from stagewire import Behavior, ConfigError, Continue, Fail, Limits, MemoryTransport, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorLog, JetStream, Nara, Plain
from support import count, inbox, until


def payloads(messages):
    return [message.payload for message in messages]


@pytest.mark.parametrize("wire", [Nara(), Plain()])
@pytest.mark.parametrize("emit", [[NATS("r")], [DefaultStore(), JetStream("r")]])
async def test_delays_outlive_a_crash_and_leave_when_due(network, tmp_path, wire, emit):
    reminder = Behavior("reminder", int, wire=wire, emit=emit)
    app = Runtime("app", [reminder], data_dir=tmp_path)
    got = inbox(app, reminder)
    await network.start(app)
    at = datetime.fromtimestamp(network.clock.now_ns() / 1e9 + 400, UTC)
    delays = [(3, at), (3, at), (2, timedelta(seconds=20)), (1, 10), (0, -5)]
    sent = [await app.emit(reminder, n, delay=delay) for n, delay in delays]
    await network.advance(5)
    await network.restart(app)
    assert payloads(got) == [0]
    await network.advance(390)
    assert payloads(got) == [0, 1, 2]
    await network.advance(10)
    assert payloads(got) == [0, 1, 2, 3, 3]
    assert {message.id for message in got} == {result.message.id for result in sent}


async def test_a_delay_waits_for_its_broker_and_warns_without_a_disk(network, caplog):
    reminder = Behavior("reminder", int, emit=[NATS("r")])
    app = Runtime("app", [reminder])
    got = inbox(app, reminder)
    await network.start(app)
    assert (await app.emit(reminder, "one", delay=1)).reason == "invalid_payload"
    await app.emit(reminder, 1, delay=1)
    network.partition(app)
    await network.advance(10)
    network.heal()
    await network.advance(1)
    assert payloads(got) == [1] and caplog.text.count("ends with this process") == 1
    for bad in ("soon", float("nan"), float("inf"), True):
        with pytest.raises(ConfigError, match="delay takes"):
            await app.emit(reminder, 1, delay=bad)


async def test_a_delay_is_part_of_an_atomic_handler(network, tmp_path):
    order = Behavior("order", int, emit=[NATS("o")], receive=[DefaultStore()])
    reminder = Behavior("reminder", int, emit=[DefaultStore(), NATS("r")])
    app, tries = Runtime("app", [order, reminder], data_dir=tmp_path), []
    got = inbox(app, reminder)

    @app.on(order, atomic=True)
    async def remind(message):
        tries.append(await app.emit(reminder, len(tries), delay=600))
        await app.emit_many(reminder, [10, 11])
        assert len(tries) == 2

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(602)
    assert payloads(got) == [10, 11, 1]


@pytest.mark.parametrize("how_many", [0, 1, 1500])
async def test_many_leave_in_order_whatever_a_stage_does(network, how_many):
    async def dawdle(message, context):
        for _ in range(3 * (message.payload == 0)):
            await asyncio.sleep(0)
        return Continue(message)

    async def numbers():
        for n in range(how_many):
            yield "seven" if n == 7 else n

    job = Behavior("job", int, wire=Plain(), emit=[dawdle, DefaultStore(), JetStream("jobs")])
    app = Runtime("app", [job])
    got = inbox(app, job)
    await network.start(app)
    results = await app.emit_many(job, numbers())
    await network.settle()
    assert [type(r) for r in results] == [Fail if n == 7 else Continue for n in range(how_many)]
    assert payloads(got) == [n for n in range(how_many) if n != 7]


async def test_what_came_before_an_iterators_error_is_sent(network):
    job = Behavior("job", int, emit=[NATS("jobs")])
    await network.start(app := Runtime("app", [job]))
    with pytest.raises(ZeroDivisionError):
        await app.emit_many(job, (6 // n for n in (3, 2, 1, 0)))
    assert count(app, "ok") == 3
    with pytest.raises(ConfigError, match="iterable of payloads"):
        await app.emit_many(job, {"a": 1})


@pytest.mark.parametrize("limits", [Limits(waiting=2), Limits(ledger_messages=2)])
async def test_an_atomic_handler_that_cannot_commit_leaves_no_delayed_emit(network, limits):
    order = Behavior("order", int, emit=[NATS("o")], receive=[DefaultStore(0)], on_error=ErrorLog())
    reminder = Behavior("reminder", int, emit=[DefaultStore(0), NATS("r")])
    app = Runtime("app", [order, reminder], data_dir="var", limits=limits)

    @app.on(order, atomic=True)
    async def remind(message):
        for number in range(3):
            await app.emit(reminder, number, delay=60)
            await app.emit(reminder, 10 + number)

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(120)
    assert (count(app, "failed", kind="order"), network.emitted(reminder)) == (1, [])
    assert app.ledger.totals().waiting == 0


async def test_a_delayed_emit_is_not_on_disk_before_its_handlers_mark(network, tmp_path):
    order = Behavior("order", int, emit=[NATS("o")], receive=[DefaultStore(0)], on_error=ErrorLog())
    reminder = Behavior("reminder", int, emit=[DefaultStore(0), NATS("r")])
    app = Runtime("app", [order, reminder], data_dir=tmp_path)

    @app.on(order, atomic=True)
    async def remind(message):
        await app.emit(reminder, 1, delay=60)

    await network.start(app)
    with closing(sqlite3.connect(app.ledger.database.path)) as ledger:
        ledger.executescript("""
            CREATE TABLE ever (kind);
            CREATE TRIGGER seen AFTER INSERT ON work BEGIN INSERT INTO ever VALUES (new.kind); END;
            CREATE TRIGGER no BEFORE UPDATE OF handled ON messages
                BEGIN SELECT raise(FAIL, 'no mark'); END;
        """)
        await app.emit(order, 1)
        await network.advance(1)
        assert count(app, "failed", kind="order") == 1
        assert ledger.execute("SELECT * FROM ever").fetchall() == []


async def test_a_stop_ends_an_endless_emit_many_with_an_error():
    job = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")])
    async with Runtime(
        "app", [job], transports={"nats": MemoryTransport()}, drain_timeout=0.2
    ) as app:
        sending = asyncio.create_task(app.emit_many(job, itertools.count()))
        await until(lambda: count(app, "ok"))
    with pytest.raises(ConfigError, match="stopped during emit_many"):
        await sending
