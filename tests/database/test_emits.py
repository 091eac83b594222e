"""Emits in a transaction of the user's."""

import asyncio
from functools import partial

import pytest
from sqlalchemy import create_engine, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from stagewire import Behavior, ConfigError, Continue, Fail, Runtime, StagewireError
from stagewire.behaviors import DefaultStore, ErrorRetry, JetStream
from stagewire.sql import metadata
from support import inbox, letters, until

SEED = b"s" * 32
placed = Behavior("placed", int, emit=[JetStream("placed")], ordering_key=lambda n: n // 100)


def shop(db, *behaviors, **options):
    return Runtime("shop", behaviors or [placed], seed=SEED, database=db.engine, **options)


def payloads(messages):
    return [message.payload for message in messages]


async def test_an_emit_leaves_if_its_transaction_commits(db, net):
    got = inbox(app := shop(db), placed)
    await net.start(app)
    async with AsyncSession(db.engine) as session:
        await session.execute(text("INSERT INTO rows VALUES (1)"))
        await app.emit_many(placed, [1, 2], session=session)
        undone = await session.begin_nested()
        await app.emit(placed, 3, session=session)
        await undone.rollback()
        await session.commit()
        await app.emit(placed, 4, session=session)
        await session.rollback()
    async with db.engine.begin() as connection:
        await app.emit(placed, 5, session=connection)
    await net.settle()
    assert net.clock.monotonic() < 0.5  # It has waited for no poll.
    assert (payloads(got), db.rows(), db.count("outbox")) == ([1, 2, 5], [1], 0)


async def test_a_script_with_a_plain_session_sends_before_it_ends(plain_db, nats_server):
    script = shop(plain_db, nats=nats_server.url, listen=False)

    def run():
        with script.blocking as client, Session(plain_db.engine) as session:
            for n in range(4):
                client.emit(placed, n, session=session)
                session.rollback() if n % 2 else session.commit()
            client.emit(placed, 9, delay=60, id="timer", session=session)
            assert client.cancel(placed, "timer", session=session)
            session.commit()

    await asyncio.to_thread(run)
    assert plain_db.count("outbox") == plain_db.count("timers") == 0
    got = inbox(reader := Runtime("shop", [placed], seed=SEED, nats=nats_server.url), placed)
    async with reader:
        await until(lambda: payloads(got) == [0, 2])


async def test_a_key_leaves_in_the_order_of_its_commits(pg, net):
    got = inbox(app := shop(pg), placed)
    await net.start(app)
    net.partition(app)
    async with pg.engine.begin() as slow:
        await app.emit(placed, 1, session=slow)
        async with pg.engine.begin() as quick:
            await app.emit(placed, 2, session=quick)
    await net.advance(1)
    net.heal()
    await net.advance(10)
    assert payloads(got) == [2, 1]


async def test_a_slow_transaction_is_not_passed_over(pg, net):
    got = inbox(app := shop(pg), placed)
    await net.start(app)
    async with pg.engine.begin() as slow:
        await app.emit(placed, 100, session=slow)
        async with pg.engine.begin() as quick:
            await app.emit(placed, 2, session=quick)
        await net.advance(60)
        assert payloads(got) == [2]
    await net.settle()
    assert payloads(got) == [2, 100]


@pytest.mark.parametrize("stages", [[], [DefaultStore()]], ids=["plain", "stored"])
async def test_another_host_sends_what_a_dead_one_left(lite, net, stages):
    kind = Behavior("placed", int, emit=[*stages, JetStream("placed")])
    dying, other = shop(lite, kind), shop(lite, kind)
    got = inbox(other, kind)
    await net.start(dying, other)
    net.partition(dying)
    async with lite.engine.begin() as connection:
        await dying.emit_many(kind, range(3), session=connection)
    await net.advance(1)
    await net.crash(dying)
    await net.advance(2)
    assert payloads(got) == [0, 1, 2]
    assert len(other.ledger.messages.find()) == 3 * len(stages)


async def test_a_row_leaves_though_a_deploy_has_dropped_its_version(lite, net):
    old, reader = shop(lite), Runtime("reader", [placed])
    new = shop(lite, Behavior("placed", str, version=2, emit=[JetStream("placed")]))
    got = inbox(reader, placed)
    await net.start(old, reader)
    async with lite.engine.begin() as connection:
        await old.emit(placed, 7, session=connection)
        await net.crash(old)
    await net.start(new)
    await net.settle()
    assert payloads(got) == [7]


async def test_old_rows_and_timers_find_their_partition_after_a_deploy(lite, net):
    def spelled(n: int) -> str:
        return str(n)

    route = [JetStream("placed", partitions=2)]
    before = Behavior("placed", int, emit=route, ordering_key=str)
    after = Behavior(
        "placed", str, version=2, versions={1: spelled}, emit=route, ordering_key=str.strip
    )
    got = inbox(new := shop(lite, after), after)
    await net.start(old := shop(lite, before))
    async with lite.engine.begin() as connection:
        await old.emit(before, 7, session=connection)
        await old.emit(before, 8, delay=5, session=connection)
        await net.crash(old)
    await net.start(new)
    await net.advance(10)
    assert payloads(got) == ["7", "8"]


async def test_a_transaction_whose_emit_failed_cannot_commit(db, net):
    await net.start(app := shop(db))
    async with AsyncSession(db.engine) as session:
        await session.execute(text("INSERT INTO rows VALUES (1)"))
        assert isinstance(await app.emit(placed, "one", session=session), Fail)
        with pytest.raises(StagewireError, match="an emit in it failed"):
            await session.commit()
    async with AsyncSession(db.engine) as session, session.begin():
        await session.execute(text("INSERT INTO rows VALUES (2)"))
        undone = await session.begin_nested()
        await app.emit(placed, "two", session=session)
        await undone.rollback()
    assert db.rows() == [2]


@pytest.mark.parametrize("folder", [None, "var"])
async def test_an_emit_that_keeps_failing_holds_only_its_key(lite, net, folder):
    broken = {1}

    class Flaky(JetStream):
        def process(self, message, context):
            return (
                Fail("refused") if message.payload in broken else super().process(message, context)
            )

    retry = ErrorRetry(2, 1)
    kind = Behavior("n", int, emit=[Flaky("n")], ordering_key=lambda n: n // 100, on_error=retry)
    got = inbox(app := shop(lite, kind, data_dir=folder), kind)
    await net.start(app)
    async with lite.engine.begin() as connection:
        await app.emit_many(kind, [1, 2, 100], session=connection)
    await net.advance(5)
    assert payloads(got) == [100]
    assert (len(await letters(app)), lite.count("outbox")) == ((1, 1) if folder else (0, 2))
    broken.clear()
    await app.replay()
    await net.advance(70)
    assert payloads(got) == [100, 1, 2]


async def test_timers_wait_for_days_and_can_be_taken_back(db, net):
    got = inbox(app := shop(db), placed)
    await net.start(app)
    for n in (1, 2, 3, 1):
        assert isinstance(await app.emit(placed, n, delay=86_400 - n, id=f"t{n}"), Continue)
    await net.restart(app)
    async with db.engine.connect() as connection:
        assert await app.cancel(placed, "t1", session=connection)
        await connection.rollback()
    assert await app.cancel(placed, "t2") and not await app.cancel(placed, "t2")
    await net.crash(app)
    await net.advance(2 * 86_400)
    await net.start(app)
    await net.settle()
    assert payloads(got) == [3, 1]
    assert not await app.cancel(placed, "t1")


async def test_a_login_that_cannot_make_tables_is_told_what_to_run(postgres, net):
    url = postgres.new_database().replace("app@", "your_login@")
    as_owner = partial(postgres.run, database=url.rpartition("/")[2])
    as_owner("CREATE ROLE your_login LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    app = Runtime("shop", database=create_async_engine(url))
    with pytest.raises(ConfigError, match="permission denied") as refusal:
        await net.start(app)
    as_owner(str(refusal.value).partition("run:\n")[2])
    await net.start(app)
    assert (await app.health())["database"]


async def test_alembic_finds_nothing_to_change_and_a_later_version_is_refused(plain_db, net):
    from alembic.autogenerate import compare_metadata
    from alembic.migration import MigrationContext

    await net.start(app := shop(plain_db))
    plain_db.run("DROP TABLE rows")
    with plain_db.engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    plain_db.run("UPDATE stagewire_version SET version = 99")
    with pytest.raises(ConfigError, match="version 99"):
        await net.restart(app)


async def test_what_cannot_be_atomic_is_refused(lite, net):
    for wrong, why in (("sqlite://", "takes a SQLAlchemy"), (create_engine("sqlite://"), "a file")):
        with pytest.raises(ConfigError, match=why):
            await net.start(Runtime("wrong", database=wrong))
    await net.start(app := shop(lite), bare := Runtime("bare", [placed]))
    async with lite.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        with pytest.raises(ConfigError, match="AUTOCOMMIT"):
            await app.emit(placed, 1, session=connection)
        with pytest.raises(ConfigError, match="database="):
            await bare.emit(placed, 1, session=connection)
    with pytest.raises(ConfigError, match="session or connection"):
        await app.emit(placed, 1, session=lite.engine)
