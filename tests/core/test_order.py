"""Order per key through retries, rate limits, stops and crashes."""

import asyncio
import threading

import pytest

from stagewire import Behavior, Continue, Fail, MemoryTransport, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    RateLimit,
    Timeout,
)
from support import count, inbox, until

STEPS = ["a1", "a2", "b1", "a3"]


def first_letter(text):
    return text[0]


def keyed(via, **options):
    options.setdefault("on_error", ErrorRetry(backoff=[0.4], jitter=0))
    return Behavior("step", str, emit=[via], ordering_key=first_letter, **options)


def failing_once(app, behavior, name="a1"):
    got, failed = [], []

    @app.on(behavior)
    async def apply(message):
        if message.payload == name and not failed:
            failed.append(name)
            raise ConnectionError("the database blinked")
        got.append(message.payload)

    return got


@pytest.mark.parametrize("disk", [False, True])
@pytest.mark.parametrize("via", [JetStream("steps"), MQTT("steps"), NATS("steps")])
async def test_a_retry_holds_back_its_key_and_no_other(via, disk, network, tmp_path):
    step = keyed(via)
    app = Runtime("app", [step], data_dir=tmp_path if disk else None)
    got = failing_once(app, step)
    await network.start(app)
    for name in STEPS:
        await app.emit(step, name)
    await network.advance(2)
    assert got == ["b1", "a1", "a2", "a3"]


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("receive", [[], [DefaultStore()]])
async def test_a_stream_keeps_the_order_through_a_restart(crash, receive, nats_server, tmp_path):
    retry = ErrorRetry(backoff=[1.5], jitter=0)
    step = keyed(JetStream("steps", ack_wait=1), receive=receive, on_error=retry)
    app = Runtime("app", [step], nats=nats_server.url, data_dir=tmp_path)
    sender = Runtime("app", [step], nats=nats_server.url, data_dir=tmp_path, listen=False)
    got = failing_once(app, step)
    async with sender:
        await app.__aenter__()
        for name in STEPS:
            await sender.emit(step, name)
        await until(lambda: "b1" in got and count(app, "retrying"))
        if crash:
            await app._node.crash()
            app._node = None
        await app.__aexit__()
        await sender.emit(step, "a4")
        async with app:
            await until(lambda: "a4" in got)
    assert [name for name in got if name[0] == "a"] == ["a1", "a2", "a3", "a4"]


@pytest.mark.parametrize("data_dir", [None, "var"])
@pytest.mark.parametrize("via", [JetStream("steps"), NATS("steps"), MQTT("steps")])
@pytest.mark.parametrize("then", ["replay", "purge", "holds nothing"])
async def test_a_dead_letter_holds_its_key(network, via, data_dir, then):
    step = keyed(via, on_error=ErrorQueue(holds_key=then != "holds nothing"))
    app = Runtime("app", [step], data_dir=data_dir)
    got = failing_once(app, step)
    await network.start(app)
    for name in STEPS:
        await app.emit(step, name)
    await network.advance(100)
    if then != "holds nothing":
        assert got == ["b1"]
        for shelf in app._running.letters.shelves:
            await getattr(shelf, then)()
        await network.advance(5)
    assert [name for name in got if name != "b1"] == ["a1"] * (then == "replay") + ["a2", "a3"]
    assert count(app, "dead_lettered") == 1


async def test_what_was_parked_queues_behind_all_that_a_dead_letter_holds(network, tmp_path):
    step = Behavior(
        "step", str, emit=[JetStream("steps")], ordering_key=first_letter, on_error=ErrorQueue()
    )
    app, stranger = Runtime("app", [step], data_dir=tmp_path), Runtime("stranger", [step])
    got = failing_once(app, step)
    await network.start(app)
    await network.start(stranger, trusted=False)
    for sender, name in [(app, "a1"), (app, "a2"), (stranger, "a3"), (stranger, "a4")]:
        await sender.emit(step, name)
    await network.advance(5)
    app.trust(stranger.id, stranger.public_key)
    await network.advance(5)
    assert got == []
    await app.replay()
    await network.advance(5)
    assert got == ["a1", "a2", "a3", "a4"]


async def test_an_emit_that_is_retried_holds_back_its_key(network):
    trouble = ["a1"]

    def flaky(message, context):
        return Fail(trouble.pop()) if message.payload in trouble else Continue(message)

    emit = [flaky, JetStream("steps")]
    step = Behavior("step", str, emit=emit, ordering_key=first_letter, concurrency=1)
    app = Runtime("app", [step])
    got = inbox(app, step)
    await network.start(app)
    for name in STEPS:
        await app.emit(step, name)
    await network.advance(5)
    assert [message.payload for message in got] == ["b1", "a1", "a2", "a3"]


async def test_a_thread_that_outlives_its_timeout_keeps_its_turn():
    job = Behavior("job", int, emit=[NATS("jobs")], receive=[Timeout(0.05)])
    app, go_on, seen = (
        Runtime("app", [job], transports={"nats": MemoryTransport()}),
        threading.Event(),
        [],
    )

    @app.on(job)
    def work(message):
        seen.append(("start", message.payload))
        go_on.wait(20)
        seen.append(("end", message.payload))

    async with app:
        await asyncio.gather(app.emit(job, 1), app.emit(job, 2))
        await until(lambda: count(app, "dead_lettered", reason="TimeoutError"))
        go_on.set()
        await until(lambda: len(seen) == 4)
    assert seen == [("start", 1), ("end", 1), ("start", 2), ("end", 2)]


async def test_a_rate_limit_keeps_the_order(network, tmp_path):
    step = keyed(JetStream("steps"), receive=[RateLimit(1, 2)])
    app = Runtime("app", [step], data_dir=tmp_path)
    got = inbox(app, step)
    await network.start(app)
    for n in range(12):
        await app.emit(step, f"a{n}")
        await network.advance(0.3)
    await network.advance(30)
    assert [message.payload for message in got] == [f"a{n}" for n in range(12)]
