"""Apps on the test network whose code uses threads."""

import asyncio

import aiosqlite
import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS
from stagewire.testing import Faults, Network

SLOW = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?) SELECT count(*) FROM n"


async def test_time_waits_for_aiosqlite(caplog):
    job, databases, counts = Behavior("job", int, emit=[NATS("jobs")]), [], []

    async def lifespan(app):
        async with asyncio.timeout(1), aiosqlite.connect(":memory:") as database:
            databases.append(database)
            yield

    app = Runtime("app", [job], lifespan=lifespan)

    @app.on(job)
    async def count(message):
        counts.extend(await databases[0].execute_fetchall(SLOW, [message.payload]))

    close = aiosqlite.Connection.close
    async with Network(app) as network:
        await app.emit(job, 50_000)
        await network.advance(0.5)
        assert counts == [(50_000,)]
    assert not caplog.text and aiosqlite.Connection.close is close


@pytest.mark.timeout(20)
async def test_time_passes_while_a_thread_waits_for_the_app(network):
    double = Behavior("double", int, emit=[NATS("double")], reply=int)
    app = Runtime("app", [double])
    app.on(double)(lambda message: 2 * message.payload)
    await network.start(app)
    network.faults = Faults(delay=5)
    assert (await asyncio.to_thread(app.blocking.call, double, 21)).payload == 42
