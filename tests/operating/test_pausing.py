"""Status, pause, resume and rewind, on the test network."""

import asyncio
from datetime import UTC, datetime

import pytest

from stagewire import Behavior, ConfigError, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, JetStream, Local, Plain
from support import count, inbox

SEED = b"s" * 32


def host(*behaviors, **options):
    app = Runtime("svc", behaviors, seed=SEED, **options)
    return app, *(inbox(app, behavior) for behavior in behaviors)


def payloads(*inboxes):
    return [message.payload for messages in inboxes for message in messages]


async def row(app, kind="job"):
    return next(each for each in (await app.on_call.status()).kinds if each.kind == kind)


async def rewind(network, app, *arguments):
    rewinding = asyncio.create_task(app.on_call.rewind(*arguments))
    await network.advance(20)
    return await rewinding


@pytest.mark.parametrize("folder", ["var", None])
@pytest.mark.parametrize(("partitions", "key"), [(None, None), (None, bool), (3, bool)])
async def test_a_pause_holds_on_every_host_and_through_a_restart(network, folder, partitions, key):
    job = Behavior("job", int, emit=[JetStream("jobs", partitions=partitions)], ordering_key=key)
    other = Behavior("other", int, emit=[JetStream("others")])
    a, got_a, others_a = host(job, other, data_dir=folder and "a")
    b, got_b, others_b = host(job, other, data_dir=folder and "b")
    await network.start(a, b)
    assert await a.on_call.pause(job)
    await network.advance(2)
    await a.emit_many(job, range(1, 31))
    await a.emit(other, 1)
    await network.restart(b)
    await network.advance(120)

    status = await row(b)
    assert (status.paused, status.lag, round(status.oldest_seconds, -1)) == (True, 30, 120)
    assert (payloads(got_a, got_b), payloads(others_a, others_b)) == ([], [1])
    assert all((await a.health()).values())
    await b.on_call.resume("job")
    await network.advance(30)
    assert sorted(payloads(got_a, got_b)) == list(range(1, 31))
    assert key is None or all(payloads(got) == sorted(payloads(got)) for got in (got_a, got_b))
    assert {message.attempt for message in got_a + got_b} == {1}
    assert (await row(a)).lag == 0 and all((await a.health()).values())


async def test_a_pause_stops_what_is_in_hand_already(network):
    job = Behavior("job", int, emit=[JetStream("jobs")])
    app, started = Runtime("svc", [job]), []

    @app.on(job)
    async def slowly(message):
        started.append(message.payload)
        await network.clock.sleep(1)

    await network.start(app)
    await app.emit_many(job, range(10))
    await network.advance(2.5)
    await app.on_call.pause(job)
    await network.advance(100)
    assert (started, (await row(app)).lag) == ([0, 1, 2], 7)
    await app.on_call.resume(job)
    await network.advance(30)
    assert started == list(range(10))


@pytest.mark.parametrize("via", [NATS("jobs"), MQTT("jobs")], ids=["core", "mqtt"])
async def test_with_no_stream_a_paused_kind_waits_in_the_ledger(network, via):
    job = Behavior("job", int, emit=[via])
    (app, got), sender = host(job, data_dir="var"), Runtime("sender", [job])
    await network.start(app, sender)
    await app.on_call.pause(job)
    await network.advance(1)
    await sender.emit_many(job, range(700))
    await network.advance(10)
    await network.restart(app)
    await network.advance(600)
    assert (got, (await row(app)).waiting) == ([], 700)
    await app.on_call.resume(job)
    await sender.emit(job, 700)
    await network.advance(10)
    assert payloads(got) == list(range(701))


async def test_kinds_that_share_a_consumer_are_paused_and_rewound_together(network):
    placed, paid = (Behavior(k, int, emit=[JetStream("o", "O", "d")]) for k in ("placed", "paid"))
    app, *got = host(placed, paid, data_dir="var")
    await network.start(app)
    await app.on_call.pause(placed)
    await network.advance(1)
    await app.emit(placed, 1), await app.emit(paid, 2)
    await network.advance(10)
    assert (payloads(*got), (await row(app, "paid")).paused) == ([], True)
    await app.on_call.resume(paid)
    await network.advance(10)
    assert await rewind(network, app, paid) == 2
    assert payloads(*got) == [1, 1, 2, 2]


@pytest.mark.parametrize("folder", ["var", None])
@pytest.mark.parametrize("receive", [[], [DefaultStore()]], ids=["plain", "stored"])
@pytest.mark.parametrize("partitions", [None, 2])
async def test_a_rewind_handles_again_from_a_point(network, folder, receive, partitions):
    via = JetStream("jobs", partitions=partitions)
    job = Behavior("job", int, emit=[via], receive=receive, ordering_key=partitions and bool)
    app, got = host(job, data_dir=folder)
    await network.start(app)
    await app.emit_many(job, range(1, 6))
    await network.advance(1000)
    noon = datetime.fromtimestamp(network.clock.now_ns() / 1e9 - 1, UTC)
    await app.emit_many(job, range(6, 11))
    await network.advance(10)

    assert await app.on_call.rewind(job, dry_run=True) == 10
    for point, first in ((noon, 6), (9, 9), ("start", 1)):
        got.clear()
        assert await rewind(network, app, job, point) == 11 - first
        assert payloads(got) == list(range(first, 11))
    # Dedupe is still at work on what comes later.
    later = await app.emit(job, 11)
    await network.advance(5)
    await app.receive(later.message.raw)
    assert count(app, "dropped", reason="duplicate_id") == 1


@pytest.mark.parametrize("receive", [[], [DefaultStore()]], ids=["plain", "stored"])
async def test_a_rewind_skips_nothing_drops_copies_and_leaves_a_pause_in_force(network, receive):
    job = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")], receive=receive)
    app, got = host(job, data_dir="var")
    await network.start(app)
    for _ in range(2):
        await app.emit(job, 1, id="one")
        await network.advance(300)  # The stream has forgotten its ID by then.
    await app.on_call.pause(job)
    await network.advance(1)
    await app.emit_many(job, [2, 3])
    assert await rewind(network, app, job, 4) == 0
    assert await rewind(network, app, job) == 2
    assert (payloads(got), (await row(app)).paused) == ([1], True)
    await app.on_call.resume(job)
    await network.advance(300)
    await app.emit(job, 3, headers={"Nats-Msg-Id": got[-1].id})
    await network.advance(5)
    assert payloads(got) == [1, 1, 2, 3]


async def test_a_new_consumer_that_brings_only_copies_names_rewind(network, caplog):
    for durable in ("one", "two"):
        job = Behavior("job", int, emit=[JetStream("j", durable=durable)], receive=[DefaultStore()])
        app, _ = host(job, data_dir="var")
        await network.start(app)
        assert "rewind" not in caplog.text
        await app.emit_many(job, range(5))
        await network.settle()
        await network.stop(app)
    assert caplog.text.count("`stagewire rewind APP job --to start`") == 1


async def test_what_cannot_be_done_is_refused_by_name(network):
    queue = JetStream("q", stream_config={"retention": "workqueue"})
    kinds = [Behavior("q", emit=[queue]), Behavior("core", emit=[NATS("c")]), Local("here")]
    app, *_ = host(*kinds, Behavior("job", emit=[JetStream("jobs")]))
    await network.start(app)
    for action, arguments, named in [
        (app.on_call.pause, ["jobs"], "only q, core, here, job"),
        (app.on_call.pause, ["here"], "is local"),
        (app.on_call.rewind, ["core"], "JetStream"),
        (app.on_call.rewind, ["q"], "workqueue"),
        (app.on_call.rewind, ["job", 7], "not to 7"),
    ]:
        with pytest.raises(ConfigError, match=named):
            await action(*arguments)
