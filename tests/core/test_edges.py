"""Features in pairs, against a real server."""

import asyncio
import time

import nats
import pydantic
import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, ErrorQueue, JetStream, Plain
from support import count, inbox, until
from support.command import running, wait_for


class Tag(pydantic.BaseModel, frozen=True):
    name: str


class Post(pydantic.BaseModel):
    tags: set[Tag]


async def test_msgpack_carries_a_set_of_models(network):
    post = Behavior("post", Post, wire=Plain("msgpack"), emit=[NATS("posts")])
    got = inbox(app := Runtime("app", [post]), post)
    await network.start(app)
    await app.emit(post, sent := Post(tags={Tag(name="a"), Tag(name="b")}))
    await network.advance(1)
    assert [message.payload for message in got] == [sent]


@pytest.mark.parametrize("subjects", [["orders"], ["orders", "refunds"]])
async def test_a_consumer_that_brings_other_subjects_is_named(nats_server, caplog, subjects):
    order = Behavior("order", int, wire=Plain(), emit=[JetStream("orders", "SHOP", "all")])
    inbox(app := Runtime("app", [order], nats=nats_server.url), order)
    async with await nats.connect(nats_server.url) as client:
        await (js := client.jetstream()).add_stream(name="SHOP", subjects=subjects)
        await js.add_consumer("SHOP", durable_name="all")
    async with app:
        assert ("no filter_subject" in caplog.text) == ("refunds" in subjects)


async def test_parked_messages_that_are_slow_to_come_back_are_not_overtaken(nats_server):
    order = Behavior("order", int, emit=[JetStream("orders")])
    shop, office = (Runtime(name, [order], nats=nats_server.url) for name in ("shop", "office"))
    got = inbox(office, order)

    async def be_busy():
        end = time.monotonic() + 6
        while time.monotonic() < end:
            time.sleep(0.02)
            await asyncio.sleep(0)

    async with shop, office:
        await shop.emit_many(order, range(200))
        await until(lambda: count(office, "dropped") == 200, 30)
        office.trust(shop.id, shop.public_key)
        await asyncio.gather(shop.emit(order, 200), be_busy())
        await until(lambda: len(got) == 201, 30)
    assert [message.payload for message in got] == list(range(201))


@pytest.mark.parametrize(("shared", "partitions"), [(None, None), ("nats", None), (None, 2)])
async def test_an_app_goes_on_when_the_server_loses_its_streams(nats_server, shared, partitions):
    via = JetStream("jobs", partitions=partitions, ack_wait=2)
    job = Behavior("job", int, wire=Plain(), emit=[via], on_error=ErrorQueue(), ordering_key=int)
    app, mended = Runtime("app", [job], nats=nats_server.url, shared=shared), []
    app.on(job)(lambda message: mended[0])
    async with app, await nats.connect(nats_server.url) as client:
        for stream in await (js := client.jetstream()).streams_info():
            await js.delete_stream(stream.config.name)
        await app.emit(job, 7)
        await until(lambda: count(app, "dead_lettered"), 30)
        mended.append(None)
        assert await app.replay() == 1
        await until(lambda: count(app, "ok", direction="receive"), 30)


def test_a_child_of_a_worker_does_not_wait_for_input(tmp_path):
    (tmp_path / "svc.py").write_text(
        "import subprocess, stagewire\n"
        "app = stagewire.Runtime('svc')\n"
        "app.every(0.1)(lambda: print('cat gave', subprocess.call('cat', timeout=5), flush=True))"
    )
    with running(tmp_path, "run", "svc:app", "--reload") as output:
        wait_for(lambda: "cat gave 0" in output() or "TimeoutExpired" in output())
        assert "cat gave 0" in output()


async def test_a_stream_that_comes_back_under_another_name_is_read_from_its_start(nats_server):
    job = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs", start=4)])
    got = inbox(app := Runtime("app", [job], nats=nats_server.url), job)
    async with await nats.connect(nats_server.url) as client:
        await (js := client.jetstream()).add_stream(name="THEIRS", subjects=["jobs"])
        async with app:
            await js.delete_stream("THEIRS")
            await app.emit(job, 1)
            await until(lambda: got, 15)
