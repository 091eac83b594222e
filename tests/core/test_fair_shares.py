"""A worker keeps only what it can start soon, and lets go when it hangs."""

import asyncio

import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import DefaultStore, JetStream, Plain
from support import inbox, until


def jobs(partitions=None, **options):
    via = JetStream("jobs", ack_wait=0.3, partitions=partitions)
    key = (lambda n: n % 4) if partitions else None
    return Behavior("job", int, wire=Plain(), emit=[via], ordering_key=key, **options)


async def ready(app):
    return all((await app.health()).values())


@pytest.mark.parametrize("partitions", [None, 2])
async def test_a_hung_worker_lets_go_and_is_not_ready(nats_server, partitions):
    job, released, stuck = jobs(partitions, concurrency=1), asyncio.Event(), []
    hung, healthy = (Runtime("svc", [job], nats=nats_server.url) for _ in "ab")
    handled = inbox(healthy, job)

    @hung.on(job)
    async def hang(message):
        stuck.append(message.payload)
        await released.wait()

    async def not_ready():
        return not await ready(hung)

    async with hung:
        await hung.emit_many(job, range(20))
        await until(lambda: stuck)
        assert await ready(hung)
        async with healthy:
            await until(lambda: len(handled) >= (5 if partitions else 19))
            await until(not_ready)
            assert await ready(healthy)
            released.set()
            await until(lambda: ready(hung))
            await until(lambda: len(stuck) + len(handled) >= 20)
    assert sorted(stuck + [message.payload for message in handled]) == list(range(20))


async def test_what_a_burst_left_with_one_worker_is_shared_and_handled_once(nats_server, tmp_path):
    job = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")], receive=[DefaultStore()])
    done = []

    def worker(name):
        app = Runtime("svc", [job], nats=nats_server.url, data_dir=tmp_path / name)

        @app.on(job)
        async def work(message):
            if message.payload >= 1000 and name == "first" and len(done) < 1099:
                await asyncio.sleep(0.2)
            done.append((message.payload, name))

        return app

    async with Runtime("sender", [job], nats=nats_server.url) as sender:
        await sender.emit_many(job, range(1100))
    async with worker("first"):
        await until(lambda: len(done) > 1000)
        async with worker("second"):
            await until(lambda: len(done) >= 1100)
    assert sorted(number for number, _ in done) == list(range(1100))
    assert sum(name == "second" for _, name in done) > 50


@pytest.mark.parametrize("partitions", [None, 32])
async def test_large_messages_do_not_get_the_client_cut_off(nats_server, partitions):
    via = JetStream("scans", partitions=partitions)
    scan = Behavior("scan", tuple[int, str], wire=Plain(), emit=[via], ordering_key=lambda s: s[0])
    app = Runtime("svc", [scan], nats=nats_server.url)
    async with Runtime("sender", [scan], nats=nats_server.url) as sender:
        await sender.emit_many(scan, [(0, "")] * 500)
        for _ in range(80):
            await sender.emit(scan, (0, "x" * 900_000))
    sizes = []

    @app.on(scan)
    async def measure(message):
        sizes.append(len(message.payload[1]))

    async with app:
        await until(lambda: len(sizes) == 580)
    assert "Slow Consumer" not in nats_server.log.read_text()
