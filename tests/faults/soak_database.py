"""Orders through two services on PostgreSQL, while hosts, the broker and the database are killed.

Usage: python tests/faults/soak_database.py ORDERS FAULTS FOLDER

This process places each order, with its event, in a transaction, and rolls some back. Two hosts
with no disk take a payment for each and emit a receipt with a random token, and book those in
batches. Each committed order must end with one payment and one booking, with the same token.
"""

import asyncio
import json
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path
from random import Random

from sqlalchemy import text
from sqlalchemy.ext.asyncio import create_async_engine

from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream

sys.path.append(str(Path(__file__).parents[1]))
from support.postgres import Postgres
from support.servers import NatsServer

KEYS, AT_ONCE, PATIENCE = 64, 20, 60
FAULTS = ("host", "database", "host", "broker", "frozen host")
TABLES = """CREATE TABLE orders (n int PRIMARY KEY);
    CREATE TABLE payments (line serial, n int, token text);
    CREATE TABLE bookings (line serial, n int, token text)"""
COUNTS = {
    "lost": """SELECT count(*) FROM orders
        WHERE NOT EXISTS (SELECT FROM bookings WHERE n = orders.n)""",
    "repeated": """SELECT (SELECT count(*) - count(DISTINCT n) FROM payments)
        + (SELECT count(*) - count(DISTINCT n) FROM bookings)""",
    "never committed": """SELECT count(*) FROM (SELECT n FROM payments EXCEPT SELECT n FROM orders
        UNION ALL SELECT n FROM (SELECT n, token FROM bookings
            EXCEPT SELECT n, token FROM payments) AS strays) AS all_strays""",
    "out of order": f"""SELECT count(*) FROM (SELECT n, lag(n) OVER
        (PARTITION BY n % {KEYS} ORDER BY line) AS before FROM bookings) AS pairs
        WHERE before > n""",
}

order = Behavior(
    "order",
    int,
    emit=[JetStream("orders", ack_wait=2, partitions=4)],
    ordering_key=lambda n: n % KEYS,
    concurrency=4,
)
receipt = Behavior(
    "receipt",
    tuple[int, str],
    emit=[JetStream("receipts", ack_wait=2)],
    ordering_key=lambda pair: pair[0] % KEYS,
    concurrency=1,
)


def make_app(nats, database, **options):
    engine = create_async_engine(database)
    return Runtime("shop", [order, receipt], nats=nats, database=engine, seed=b"s" * 32, **options)


async def host(nats, database):
    app = make_app(nats, database)

    @app.on(order, atomic=True)
    async def pay(message, session):
        row = {"n": message.payload, "token": uuid.uuid4().hex}
        await session.execute(text("INSERT INTO payments (n, token) VALUES (:n, :token)"), row)
        await app.emit(receipt, (row["n"], row["token"]))

    @app.on(receipt, atomic=True, batch=KEYS)
    async def book(messages, session):
        rows = [{"n": n, "token": token} for n, token in (each.payload for each in messages)]
        await session.execute(text("INSERT INTO bookings (n, token) VALUES (:n, :token)"), rows)

    async with app:
        await app.wait()


async def place(app, numbers, random):
    """A commit that fails may have happened, so only the orders that are new get an event."""
    insert = text("""INSERT INTO orders SELECT unnest(CAST(:numbers AS int[]))
        ON CONFLICT DO NOTHING RETURNING n""")
    while True:
        try:
            async with app.settings.database.connect() as connection:
                if is_undone := random.random() < 0.1:
                    await app.emit(order, -1, session=connection)
                new = await connection.scalars(insert, {"numbers": list(numbers)})
                await app.emit_many(order, sorted(new), session=connection)
                if not is_undone:
                    return await connection.commit()
        except Exception:
            await asyncio.sleep(0.1)


class Soak:
    def __init__(self, folder, postgres, broker):
        self.folder, self.postgres, self.broker = folder, postgres, broker
        self.url = postgres.new_database()
        self.random = Random(0)
        self.sql(TABLES)
        self.hosts = [self.start_host() for _ in range(2)]

    def sql(self, statement):
        return self.postgres.run(statement, self.url.rpartition("/")[2])

    def start_host(self):
        with (self.folder / "hosts.log").open("a") as log:
            command = [sys.executable, __file__, "host", self.broker.url, self.url]
            return subprocess.Popen(command, stdout=log, stderr=log)

    def revive_hosts(self):
        """One that finds no database or broker at its start ends, as under a supervisor."""
        self.hosts = [each if each.poll() is None else self.start_host() for each in self.hosts]

    def cause(self, fault):
        victim = self.random.choice(self.hosts)
        if fault == "host":
            victim.kill()
            victim.wait()
        elif fault == "frozen host":
            victim.send_signal(signal.SIGSTOP)
            time.sleep(3)
            victim.send_signal(signal.SIGCONT)
        else:
            server = self.postgres if fault == "database" else self.broker
            server.kill()
            server.start()
        self.revive_hosts()

    async def booked(self, count):
        """Wait for so many bookings. False if none has come for long."""
        last, since = -1, time.monotonic()
        while (now := self.sql("SELECT count(*) FROM bookings")[0][0]) < count:
            last, since = now, since if now == last else time.monotonic()
            if time.monotonic() - since > PATIENCE:
                return False
            self.revive_hosts()
            await asyncio.sleep(0.1)
        return True

    async def run(self, orders, faults):
        caused, step = 0, orders // (faults + 1)

        async def place_up_to(first, end):
            for at in range(first, end, AT_ONCE):
                await place(app, range(at, min(at + AT_ONCE, end)), self.random)

        async with (app := make_app(self.broker.url, self.url, listen=False)):
            for first in range(0, faults * step, step):
                placing = asyncio.create_task(place_up_to(first, first + step))
                if not await self.booked(first + self.random.randrange(1, step // 2)):
                    break
                await asyncio.to_thread(self.cause, FAULTS[caused % len(FAULTS)])
                caused += 1
                await placing
            else:
                await place_up_to(faults * step, orders)
                await self.booked(orders)
                await asyncio.sleep(3)  # A repeat would come after an ack_wait.
        counts = {name: self.sql(query)[0][0] for name, query in COUNTS.items()}
        return {"orders": self.sql("SELECT count(*) FROM orders")[0][0], "faults": caused} | counts


def main(orders, faults, folder):
    with Postgres() as postgres, NatsServer(folder / "nats") as broker:
        soak = Soak(folder, postgres, broker)
        try:
            figures = asyncio.run(soak.run(orders, faults))
        finally:
            for each in soak.hosts:
                each.kill()
    print(json.dumps(figures))
    return figures != {"orders": orders, "faults": faults} | dict.fromkeys(COUNTS, 0)


if __name__ == "__main__":
    if sys.argv[1] == "host":
        asyncio.run(host(*sys.argv[2:]))
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])))
