"""A handler that inserts a row and emits, once for each message, on PostgreSQL.

Usage: python benchmarks/database.py [MESSAGES] [CONTENDER...]

Each contender works off a backlog in a process of its own, with asyncpg under SQLAlchemy (DBOS has
psycopg), 8 handlers at once and a database that syncs each commit. The clock stops when the last
event is in its stream. Stagewire also signs and verifies each message, which the others do not.
"""

import asyncio
import json
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import nats
from sqlalchemy import text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.postgres import Postgres
from support.servers import NatsServer

CONCURRENCY, BATCH, POOL = 8, 100, 12
LATENCY_SAMPLES = 200
INSERT = text("INSERT INTO payments VALUES (:n)")

order = Behavior("order", int, emit=[JetStream("orders", "orders")], concurrency=CONCURRENCY)
receipt = Behavior("receipt", int, emit=[JetStream("receipts", "receipts")])


class Run(NamedTuple):
    nats: str
    database: str
    count: int

    def engine(self) -> Any:
        return create_async_engine(self.database, pool_size=POOL)

    def app(self, engine: Any) -> Runtime:
        return Runtime("pay", [order, receipt], nats=self.nats, database=engine, seed=b"s" * 32)


class Timing(NamedTuple):
    seconds: float
    cpu: float


async def timed(run: Run, streams: Any) -> Timing:
    """From now until all receipts are in their stream."""
    began, cpu = time.perf_counter(), time.process_time()
    while (await streams.stream_info("receipts")).state.messages < run.count:
        await asyncio.sleep(0.02)
    return Timing(time.perf_counter() - began, time.process_time() - cpu)


async def stagewire(run: Run, streams: Any, batch: bool = False) -> Timing:
    app = run.app(run.engine())

    async def pay(message: Any, session: Any) -> None:
        await session.execute(INSERT, {"n": message.payload})
        await app.emit(receipt, message.payload)

    async def pay_all(messages: Any, session: Any) -> None:
        await session.execute(INSERT, [{"n": message.payload} for message in messages])
        await app.emit_many(receipt, [message.payload for message in messages])

    async with app.configure(listen=False):
        await app.emit_many(order, range(run.count))
    if batch:
        app.on(order, atomic=True, batch=BATCH)(pay_all)
    else:
        app.on(order, atomic=True)(pay)
    async with app.configure(listen=True):
        return await timed(run, streams)


async def stagewire_batch(run: Run, streams: Any) -> Timing:
    return await stagewire(run, streams, batch=True)


async def faststream(run: Run, streams: Any) -> Timing:
    """With the usual inbox and outbox tables, and a relay that sends 500 rows at a time."""
    from fast_depends.msgspec import MsgSpecSerializer
    from faststream.nats import JStream, NatsBroker, PullSub

    engine = run.engine()
    sessions = async_sessionmaker(engine)
    broker = NatsBroker(run.nats, logger=None, serializer=MsgSpecSerializer())
    note = text("INSERT INTO inbox VALUES (:id) ON CONFLICT DO NOTHING")
    keep = text("INSERT INTO outbox (body) VALUES (:body)")
    take = text("""DELETE FROM outbox WHERE id IN
        (SELECT id FROM outbox ORDER BY id LIMIT 500 FOR UPDATE SKIP LOCKED) RETURNING id, body""")
    async with engine.begin() as connection:
        await connection.execute(text("CREATE TABLE inbox (id text PRIMARY KEY)"))
        await connection.execute(text("CREATE TABLE outbox (id bigserial PRIMARY KEY, body text)"))

    @broker.subscriber(
        "orders",
        stream=JStream("orders", declare=False),
        durable="pay",
        pull_sub=PullSub(256),
        max_workers=CONCURRENCY,
    )
    async def pay(body: int) -> None:
        async with sessions.begin() as session:
            if (await session.execute(note, {"id": str(body)})).rowcount:
                await session.execute(INSERT, {"n": body})
                await session.execute(keep, {"body": json.dumps(body)})

    def publish(row: Any) -> Any:
        headers = {"Nats-Msg-Id": str(row.id)}
        return broker.publish(row.body, "receipts", stream="receipts", headers=headers)

    async def relay() -> None:
        while True:
            async with engine.begin() as connection:
                rows = (await connection.execute(take)).all()
                await asyncio.gather(*map(publish, rows))
            if len(rows) < 500:
                await asyncio.sleep(0.05)

    await fill(run, streams)
    await broker.start()
    relaying = asyncio.create_task(relay())
    timing = await timed(run, streams)
    relaying.cancel()
    await broker.stop()
    await engine.dispose()
    return timing


async def dbos(run: Run, streams: Any) -> Timing:
    """A workflow for each message, under its ID: a transaction, and then a step that publishes."""
    from dbos import DBOS, AsyncSQLAlchemyDatasource, SetWorkflowID

    url = run.database.replace("asyncpg", "psycopg")
    DBOS(config={"name": "pay", "system_database_url": url, "log_level": "ERROR"})
    source = await AsyncSQLAlchemyDatasource.create(url, engine_kwargs={"pool_size": POOL})

    @source.transaction(isolation_level="READ COMMITTED")
    async def insert(n: int) -> None:
        await source.sql_session().execute(INSERT, {"n": n})

    @DBOS.step()
    async def publish(n: int) -> None:
        await streams.publish("receipts", b"%d" % n, headers={"Nats-Msg-Id": str(n)})

    @DBOS.workflow()
    async def pay(n: int) -> None:
        await insert(n)
        await publish(n)

    async def work() -> None:
        while message := await orders.next_msg(None):
            with SetWorkflowID(message.data.decode()):
                await pay(int(message.data))
            await message.ack()

    await asyncio.to_thread(DBOS.launch)
    await fill(run, streams)
    orders = await streams.subscribe("orders", durable="pay", manual_ack=True)
    workers = [asyncio.create_task(work()) for _ in range(CONCURRENCY)]
    timing = await timed(run, streams)
    for worker in workers:
        worker.cancel()
    await asyncio.wait(workers)
    DBOS.destroy()
    return timing


async def backlog(run: Run, streams: Any) -> Timing:
    """Only the sending of what waits in the outbox."""
    async with (app := run.app(engine := run.engine())):
        async with engine.begin() as connection:
            await app.emit_many(receipt, range(run.count), session=connection)
            await connection.execute(INSERT, [{"n": n} for n in range(run.count)])
        return await timed(run, streams)


async def latency(run: Run, streams: Any) -> Timing:
    """The median time from the call of `commit` to the start of the next handler."""
    app, started, waits = run.app(engine := run.engine()), asyncio.Queue[float](), []

    @app.on(receipt)
    async def note(message: Any) -> None:
        started.put_nowait(time.perf_counter())

    async with app:
        for n in range(run.count):
            async with engine.begin() as connection:
                await connection.execute(INSERT, {"n": n})
                await app.emit(receipt, n, session=connection)
                began = time.perf_counter()
            waits.append(await started.get() - began)
            await asyncio.sleep(0.01)
    return Timing(statistics.median(waits), 0)


async def fill(run: Run, streams: Any) -> None:
    for first in range(0, run.count, 500):
        numbers = range(first, min(first + 500, run.count))
        await asyncio.gather(*(streams.publish("orders", b"%d" % n) for n in numbers))


def compete(contender: Any, run: Run) -> Timing:
    async def main() -> Timing:
        async with await nats.connect(run.nats) as client:
            for name in ("orders", "receipts"):
                await client.jetstream().add_stream(name=name, subjects=[name])
            return await contender(run, client.jetstream())

    return asyncio.run(main())


def measure(postgres: Postgres, contender: Any, count: int) -> Timing:
    name = (url := postgres.new_database()).rpartition("/")[2]
    postgres.run("CREATE TABLE payments (n int)", name)
    with (
        TemporaryDirectory() as folder,
        NatsServer(Path(folder)) as server,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        timing = process.submit(compete, contender, Run(server.url, url, count)).result()
    rows = postgres.run("SELECT count(*), count(DISTINCT n) FROM payments", name)
    assert rows == [(count, count)], f"{contender.__name__} wrote {rows} rows for {count} messages"
    return timing


def main(count: int, only: list[str]) -> None:
    def is_wanted(contender: Any) -> bool:
        return not only or contender.__name__ in only

    with Postgres(durable=True) as postgres:
        base = measure(postgres, faststream, count)
        print(f"{count} messages      per second  to FastStream  CPU us each  to FastStream")
        for contender in (faststream, *filter(is_wanted, (stagewire, stagewire_batch, dbos))):
            seconds, cpu = base if contender is faststream else measure(postgres, contender, count)
            print(
                f"{contender.__name__:18}{count / seconds:12.0f}{base.seconds / seconds:14.2f}x"
                f"{cpu / count * 1e6:13.0f}{base.cpu / cpu:14.2f}x",
                flush=True,
            )
        if is_wanted(latency):
            median = measure(postgres, latency, LATENCY_SAMPLES).seconds
            print(f"from a commit to the next handler, p50: {median * 1000:.1f} ms")
        if is_wanted(backlog):
            short, long = (measure(postgres, backlog, n).seconds for n in (count, 10 * count))
            print(f"ten times the backlog takes {long / short:.1f} times as long ({long:.1f} s)")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10_000, sys.argv[2:])
