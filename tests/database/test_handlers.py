"""Handlers that take a session."""

import asyncio
import uuid
from contextlib import suppress

import pytest
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from stagewire import Behavior, ConfigError, Drop, Fail, Limits, Runtime
from stagewire.behaviors import ErrorQueue, ErrorRetry, JetStream
from support import count, inbox, letters, until

INSERT = text("INSERT INTO rows VALUES (:n)")
order = Behavior("order", int, emit=[JetStream("orders")], concurrency=4)
receipt = Behavior("receipt", tuple[int, str], emit=[JetStream("receipts")])


def shop(db, **options):
    return Runtime("shop", [order, receipt], seed=b"s" * 32, database=db.engine, **options)


def numbers(receipts):
    return sorted(message.payload[0] for message in receipts)


async def charge(app, session, n):
    await session.execute(INSERT, {"n": n})
    await app.emit(receipt, (n, str(uuid.uuid4())))


async def test_only_the_run_that_succeeds_has_an_effect(db, net):
    got = inbox(app := shop(db), receipt)

    @app.on(order, atomic=True)
    async def handle(message, session):
        await charge(app, session, message.payload)
        await session.commit()  # It only flushes.
        with suppress(KeyError):
            async with session.begin_nested():
                await charge(app, session, -1)
                raise KeyError
        if message.attempt == 1:
            raise RuntimeError
        return Drop("unwanted") if message.payload == 3 else None

    await net.start(app)
    await app.emit_many(order, [1, 2, 3])
    await net.advance(5)
    assert db.rows() == numbers(got) == [1, 2]


async def test_a_plain_handler_gets_a_plain_session(plain_db, nats_server):
    got = inbox(app := shop(plain_db, nats=nats_server.url), receipt)

    @app.on(order, atomic=True)
    def handle(message, session):
        session.execute(INSERT, {"n": message.payload})
        app.blocking.emit(receipt, (message.payload, ""), session=session)
        app.blocking.emit(receipt, (-1, ""), delay=0, id="timer")
        assert app.blocking.cancel(receipt, "timer")
        return Drop("odd") if message.payload % 2 else None

    async with app:
        await app.emit_many(order, range(9))
        await until(lambda: len(got) == 5)
    assert plain_db.rows() == numbers(got) == [0, 2, 4, 6, 8]


async def test_a_copy_skips_each_handler_that_has_committed(lite, net):
    app, runs = shop(lite, limits=Limits(handled_days=1)), []
    for name in ("first", "second"):

        @app.on(order, atomic=True, name=name)
        async def handle(message, session, name=name):
            runs.append(name)

    await net.start(app)
    raw = (await app.emit(order, 1)).message.raw
    await net.settle()
    await net.restart(app)
    await app.receive(raw, order)
    assert runs == ["first", "second"] and lite.count("handled") == 2

    await net.crash(app)
    await net.advance(2 * 86_400)
    await net.start(app)
    await net.settle()
    assert lite.count("handled") == 0


async def test_a_batch_commits_without_the_messages_that_it_refuses(db, net):
    got, sizes = inbox(app := shop(db), receipt), []

    @app.on(order, atomic=True, batch=50, on_error=ErrorQueue(), concurrency=1)
    async def handle(messages, session):
        sizes.append(len(messages))
        for message in messages:
            await charge(app, session, message.payload)
        if any(message.payload == 3 for message in messages):
            raise RuntimeError
        return [{5: Drop("five"), 7: Fail("seven")}.get(message.payload) for message in messages]

    await net.start(app)
    await app.emit_many(order, range(12))
    await net.advance(1)
    assert db.rows() == numbers(got) == [n for n in range(12) if n not in (3, 5, 7)]
    assert max(sizes) > 1 and count(app, "dead_lettered") == 2


async def test_a_deadlock_is_retried_and_uses_no_attempt(pg, nats_server):
    pg.run("ALTER ROLE CURRENT_USER SET deadlock_timeout = 20")
    app, both = shop(pg, nats=nats_server.url), asyncio.Barrier(2)

    @app.on(order, atomic=True, on_error=ErrorQueue())
    async def handle(message, session):
        await session.execute(text(f"SELECT pg_advisory_xact_lock({message.payload})"))
        if message.attempt == 1:
            await both.wait()
        await session.execute(text(f"SELECT pg_advisory_xact_lock({1 - message.payload})"))
        await session.execute(INSERT, {"n": message.payload})

    async with app:
        await app.emit_many(order, [0, 1])
        await until(lambda: pg.rows() == [0, 1])
        assert count(app, "retrying") >= 1


@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"])
async def test_a_database_that_is_away_uses_no_attempts(postgres, nats_server, driver):
    from sqlalchemy.ext.asyncio import create_async_engine

    engine = create_async_engine(postgres.new_schema(driver))
    app = Runtime("shop", [order, receipt], nats=nats_server.url, database=engine)
    got = inbox(app, receipt)

    @app.on(order, atomic=True, on_error=ErrorRetry(1))
    async def handle(message, session):
        await app.emit(receipt, (message.payload, str(uuid.uuid4())))
        if message.attempt == 1:
            postgres.kill()
        await session.execute(text("SELECT 1"))

    async with app:
        await app.emit(order, 1)
        try:
            await until(lambda: count(app, "retrying") >= 2)
            assert not (await app.health())["database"]
        finally:
            postgres.start()
        await until(lambda: numbers(got) == [1])


@pytest.mark.parametrize("rolls_back", [False, True])
async def test_a_handler_that_hides_a_failed_statement_is_not_called_handled(pg, net, rolls_back):
    app = shop(pg)

    @app.on(order, atomic=True, on_error=ErrorQueue())
    async def handle(message, session):
        await session.execute(INSERT, {"n": 1})
        with suppress(DBAPIError):
            await session.execute(text("SELECT 1 / 0"))
        if rolls_back:
            await session.rollback()
            await session.execute(INSERT, {"n": 2})
            await session.commit()

    await net.start(app)
    await app.emit(order, 1)
    await net.settle()
    [letter] = await letters(app)
    assert ("begin_nested" if rolls_back else "aborted") in letter.error and pg.rows() == []


async def test_a_cancel_is_part_of_the_transaction(lite, net):
    got, answers = inbox(app := shop(lite), receipt), []

    @app.on(order, atomic=True)
    async def put_off(message, session):
        answers.append(await app.cancel(receipt, "timer"))
        await app.emit(receipt, (message.payload, ""), delay=60, id="timer")
        return Drop("no") if message.payload == 3 else None

    await net.start(app)
    for n in (1, 2, 3):
        await app.emit(order, n)
        await net.advance(10)
    await net.advance(100)
    assert (answers, numbers(got)) == ([False, True, True], [2])


async def test_a_session_that_cannot_be_had_is_refused(lite, net):
    async def handle(message, session): ...

    with pytest.raises(ConfigError, match="needs atomic=True"):
        shop(lite).on(order)(handle)
    with pytest.raises(ConfigError, match="only if it takes a session"):
        shop(lite).on(order, atomic=True, batch=5)(lambda messages: None)
    (bare := Runtime("bare", [order])).on(order, atomic=True)(handle)
    with pytest.raises(ConfigError, match="needs a database="):
        await net.start(bare)
    (app := shop(lite)).on(order, atomic=True)(lambda message, session: None)
    with pytest.raises(ConfigError, match="async def"):
        await net.start(app)


@pytest.mark.parametrize("batch", [None, 10])
async def test_a_rewind_runs_it_once_more_and_repeats_no_emit(lite, nats_server, batch):
    got = inbox(app := shop(lite, nats=nats_server.url), receipt)

    @app.on(order, atomic=True, batch=batch)
    async def handle(taken, session):
        for message in taken if batch else [taken]:
            await charge(app, session, message.payload)

    async with app:
        await app.emit(order, 1)
        await until(lambda: got)
        assert await app.on_call.rewind(order) == 1
        await until(lambda: lite.rows() == [1, 1] and not lite.count("outbox"))
        await app.emit(receipt, (2, "last"))
        await until(lambda: numbers(got) == [1, 2])


async def test_a_copy_on_another_host_waits_to_see_whether_the_first_commits(pg, nats_server):
    hosts = [shop(pg, nats=nats_server.url, listen=False) for _ in range(2)]
    runs, go_on = [], asyncio.Event()
    waiters = "SELECT count(*) FROM pg_locks WHERE NOT granted"

    async def handle(message, session):
        runs.append(await session.execute(INSERT, {"n": message.payload}))
        await go_on.wait()

    for host in hosts:
        host.on(order, atomic=True)(handle)
    async with hosts[0], hosts[1]:
        raw = (await hosts[0].emit(order, 1)).message.raw
        both = asyncio.gather(*(host.receive(raw, order) for host in hosts))
        await until(lambda: pg.run(waiters) == [1])
        go_on.set()
        await both
    assert len(runs) == 1 and pg.rows() == [1]
