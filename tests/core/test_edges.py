"""Features in pairs, against a real server."""

import asyncio
import time

import nats
import pydantic
import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, JetStream, Plain
from support import count, inbox, until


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
