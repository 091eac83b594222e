"""One worker at a time on each partition, and order per key as they come and go."""

import asyncio
import json
import subprocess
import sys
from collections import Counter
from contextlib import AsyncExitStack

import nats
import pytest
from nats.js.api import ConsumerConfig, StreamSource

from stagewire import Behavior, ConfigError, Continue, Fail, Limits, Runtime
from stagewire.behaviors import DefaultStore, ErrorLog, ErrorRetry, JetStream, Plain
from stagewire.testing import Faults, Network
from support import count, inbox, until
from support.servers import NatsServer

STEPS = [(n % 8, n) for n in range(200)]
DIES = """
import asyncio, os, sys
from stagewire import Behavior, Runtime
from stagewire.behaviors import DefaultStore, JetStream, Plain
via = JetStream("jobs", ack_wait=1, partitions=int(sys.argv[3]) or None)
job = Behavior("job", int, wire=Plain(), emit=[via], receive=[DefaultStore()], ordering_key=abs)
app = Runtime("svc", [job], nats=sys.argv[1], data_dir=sys.argv[2])
app.on(job)(lambda message: os._exit(9))
async def main():
    async with app:
        await app.emit(job, 1)
        await asyncio.sleep(60)
asyncio.run(main())
"""


@pytest.fixture
async def client(nats_server):
    async with await nats.connect(nats_server.url) as client:
        yield client


def steps(partitions=4, subject="steps", on_error=None, concurrency=None, **options):
    via = JetStream(subject, partitions=partitions, **{"ack_wait": 1, **options})
    return Behavior(
        "step",
        tuple[int | str, int],
        wire=Plain(),
        emit=[via],
        ordering_key=lambda step: step[0],
        on_error=on_error,
        concurrency=concurrency,
    )


def by_key(pairs):
    return sorted(pairs, key=lambda pair: pair[0])


def payloads(messages):
    return [message.payload for message in messages]


async def shares(client, key="svc-step.4"):
    bucket = await client.jetstream().key_value("stagewire-owners-steps")
    owners = json.loads((await bucket.get(key)).value)["owners"]
    return "" not in owners and sorted(Counter(owners).values())


async def spread(client, expected):
    async def even():
        return await shares(client) == expected

    await until(even)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"partitions": 0}, "1 to 1024"),
        ({"partitions": "8"}, "1 to 1024"),
        ({"partitions": 2, "queue": "q"}, "queue"),
        ({"partitions": 2, "max_deliver": 3}, "max_deliver"),
        ({"partitions": 2}, "need an ordering_key"),
    ],
)
def test_what_cannot_work_is_refused(options, says):
    with pytest.raises(ConfigError, match=says):
        Behavior("step", int, emit=[JetStream("steps", **options)])


async def test_partitions_spread_as_workers_come_and_go_and_order_holds(nats_server, client):
    step, done = steps(), []

    def worker(name):
        app = Runtime("svc", [step], nats=nats_server.url)

        @app.on(step)
        async def apply(message):
            await asyncio.sleep(0.01)
            done.append((name, message.payload))

        return app

    async def keep_sending():
        while True:
            sent.append((len(sent) % 8, len(sent)))
            await first.emit(step, sent[-1])

    sent = []
    async with worker("a") as first:
        sending = asyncio.create_task(keep_sending())
        async with worker("b"):
            await spread(client, [2, 2])
            async with worker("c"):
                await spread(client, [1, 1, 2])
                await until(lambda: len({name for name, _ in done}) == 3)
                sending.cancel()
            await spread(client, [2, 2])
        await spread(client, [4])
        await until(lambda: {payload for _, payload in done} >= set(sent[:-1]))
    assert by_key([payload for _, payload in done if payload != sent[-1]]) == by_key(sent[:-1])


async def test_a_new_owner_starts_at_the_first_unacked_and_does_not_wait(nats_server, client):
    step, js = steps(1, ack_wait=3600), client.jetstream()
    async with Runtime("svc", [step], nats=nats_server.url) as sender:
        await sender.emit_many(step, STEPS)
    config = ConsumerConfig(durable_name="svc-step-0of1", filter_subject="_PART.1.0.steps")
    await js.add_consumer("steps", config)
    taken = await (await js.pull_subscribe_bind("svc-step-0of1", "steps")).fetch(50)
    await taken[0].ack_sync()
    await taken[17].ack_sync()
    await taken[9].nak(delay=3600)
    app = Runtime("svc", [step], nats=nats_server.url)
    handled = inbox(app, step)
    async with app:
        await until(lambda: len(handled) == len(STEPS) - 2)
    assert by_key(payloads(handled)) == by_key(s for s in STEPS if s[1] not in (0, 17))


async def test_a_message_that_another_process_took_is_not_overtaken(nats_server, client):
    step, go = steps(1, ack_wait=3600, concurrency=1), asyncio.Event()
    app, done = Runtime("svc", [step], nats=nats_server.url), []

    @app.on(step)
    async def apply(message):
        done.append(message.payload)
        await go.wait()

    async with app:
        await app.emit_many(step, STEPS)
        await until(lambda: done)
        thief = await client.jetstream().pull_subscribe_bind("svc-step-0of1", "steps")
        assert len(await thief.fetch(3)) == 3
        go.set()
        await until(lambda: len(done) == len(STEPS))
    assert by_key(done) == by_key(STEPS)


@pytest.mark.parametrize("next_up", ["a message", "a batch", "a second handler"])
async def test_an_owner_with_no_claim_starts_no_handler(nats_server, next_up):
    step, go, started, ended = steps(1, concurrency=1), asyncio.Event(), [], []
    app = Runtime("svc", [step], nats=nats_server.url)

    @app.on(step, batch=2 if next_up == "a batch" else None)
    async def apply(given):
        started.extend(each.payload[1] for each in (given if type(given) is list else [given]))
        await go.wait()

    if next_up == "a second handler":
        app.on(step, name="second")(ended.append)

    async with app:
        await app.emit(step, (0, 0))
        await until(lambda: started)
        await app.emit_many(step, [(n % 2, n) for n in range(1, 5)])
        await asyncio.sleep(0.1)
        nats_server.freeze()
        await asyncio.sleep(1)  # the lease
        go.set()
        await asyncio.sleep(0.1)
        assert (started, ended) == ([0], [])
        nats_server.thaw()
        await until(lambda: count(app, "ok", direction="receive") == 5)
    assert by_key((n % 2, n) for n in dict.fromkeys(started)) == by_key(
        (n % 2, n) for n in range(5)
    )
    assert len(started) == 5 and not count(app, "dropped")


@pytest.mark.parametrize("partitions", [0, 2])
async def test_a_host_that_returns_does_not_redo_what_another_finished(
    nats_server, tmp_path, partitions
):
    died = subprocess.run(
        [sys.executable, "-c", DIES, nats_server.url, tmp_path / "a", str(partitions)]
    )
    assert died.returncode == 9
    via = JetStream("jobs", ack_wait=1, partitions=partitions or None)
    job = Behavior("job", int, wire=Plain(), emit=[via], receive=[DefaultStore()], ordering_key=abs)
    other, back = (Runtime("svc", [job], nats=nats_server.url, data_dir=tmp_path / n) for n in "ba")
    finished, redone = inbox(other, job), inbox(back, job)
    async with other:
        await until(lambda: finished)
    async with back:
        await back.emit(job, -1)  # It has the same key, so it would wait behind a repeat.
        await until(lambda: redone)
    assert (payloads(finished), payloads(redone)) == ([1], [-1])


async def test_the_documented_rights_are_enough_and_a_missing_one_is_named(tmp_path):
    bucket = "stagewire-owners-steps"
    reads = ["$JS.API.STREAM.NAMES", "$JS.API.STREAM.INFO.steps", "$JS.ACK.steps.>"]
    reads += [f"$JS.API.CONSUMER.{verb}.steps.*" for verb in ("INFO", "CREATE", "MSG.NEXT")]
    claims = [f"$JS.API.STREAM.{verb}.KV_{bucket}" for verb in ("INFO", "CREATE", "MSG.GET")]
    rights = {"admin": [">"], "sender": ["_PART.>"], "unfit": reads, "mute": reads + claims}
    rights["fit"] = [*reads, *claims, f"$KV.{bucket}.>"]
    users = [
        {"user": name, "password": "p", "permissions": {"publish": subjects}}
        for name, subjects in rights.items()
    ]
    step = steps(2)

    def app(user):
        return Runtime(
            "svc", [step], nats=server.url.replace("://", f"://{user}:p@"), data_dir=tmp_path / user
        )

    with NatsServer(tmp_path / "nats", f"authorization {{ users: {json.dumps(users)} }}") as server:
        async with app("admin") as admin, app("sender") as sender:
            await admin.provision(step)
            await sender.emit(step, (1, 1))
        for user in ("unfit", "mute"):
            inbox(refused := app(user), step)
            with pytest.raises(ConfigError, match=bucket):
                await refused.__aenter__()
        handled = inbox(fit := app("fit"), step)
        async with fit:
            await until(lambda: handled)


async def test_a_retry_holds_back_its_own_key_and_moves_with_its_partition(nats_server):
    step, failed = steps(1, on_error=ErrorRetry(5, [3])), []
    first, second = (Runtime("svc", [step], nats=nats_server.url) for _ in "ab")
    handled = inbox(second, step)

    @first.on(step)
    async def apply(message):
        assert message.payload != (3, 3) or failed.append(message)
        handled.append(message)

    async with AsyncExitStack() as later:
        async with first:
            await first.emit_many(step, STEPS)
            await until(lambda: len(handled) == len(STEPS) * 7 / 8)
            await later.enter_async_context(second)
        await until(lambda: len(handled) == len(STEPS))
    assert (len(failed), by_key(payloads(handled))) == (1, by_key(STEPS))


async def test_a_full_backlog_keeps_the_order(nats_server):
    step = steps(2)
    async with Runtime("svc", [step], nats=nats_server.url) as sender:
        await sender.emit_many(step, STEPS)
    app = Runtime("svc", [step], nats=nats_server.url, limits=Limits(backlog=3))
    handled = inbox(app, step)
    async with app:
        await until(lambda: len(handled) == len(STEPS))
    assert by_key(payloads(handled)) == by_key(STEPS)


async def test_a_foreign_producer_meets_our_keys_in_the_same_partition(nats_server, client):
    step, js, keys = steps(7, "steps.{key}"), client.jetstream(), ["a", "é", 12, -5, "order-17"]
    app = Runtime("svc", [step], nats=nats_server.url)
    handled = inbox(app, step)
    async with app:
        for key in keys:
            await app.emit(step, (key, 0), params={"key": key})
            ack = await js.publish(f"steps.{key}", json.dumps([key, 1]).encode())
            ours, theirs = [await js.get_msg(ack.stream, ack.seq - back) for back in (1, 0)]
            assert ours.subject == theirs.subject
        await until(lambda: len(handled) == 2 * len(keys))
    assert ours.subject == "_PART.7.5.steps.order-17"
    seen = {(message.subject, message.params["key"]) for message in handled}
    assert seen == {(f"steps.{key}", str(key)) for key in keys}


@pytest.mark.parametrize(("route", "subject"), [("steps", "steps"), ("a.*.*.>", "a.b.c.d.e")])
async def test_any_route_takes_what_others_publish(nats_server, client, route, subject):
    app = Runtime("svc", [step := steps(3, route)], nats=nats_server.url)
    handled = inbox(app, step)
    async with app:
        await client.jetstream().publish(subject, b"[1, 1]")
        await app.emit(step, (2, 2), subject=subject)
        await until(lambda: len(handled) == 2)
    assert {message.subject for message in handled} == {subject}


async def test_equal_keys_share_a_partition_and_an_unfit_key_fails_the_emit(nats_server, client):
    keys = [7, 7.0, "7", (7,), object()]
    via = JetStream("steps", partitions=1024)
    step = Behavior("step", int, emit=[via], ordering_key=keys.__getitem__, on_error=ErrorLog())
    async with Runtime("svc", [step], nats=nats_server.url) as app:
        *fit, unfit = await app.emit_many(step, range(len(keys)))
    assert {type(result) for result in fit} == {Continue}
    assert isinstance(unfit, Fail) and "not a object" in str(unfit.error)
    info = await client.jetstream().stream_info("steps", subjects_filter=">")
    assert list(info.state.subjects.values()) == [4]


@pytest.mark.parametrize(("before", "after"), [(4, 8), (None, 4), (4, None)])
async def test_a_changed_number_is_refused_with_the_way(nats_server, client, before, after):
    async with Runtime("svc", [old := steps(before)], nats=nats_server.url) as app:
        await app.emit(old, (1, 1))
    config = (await client.jetstream().stream_info("steps")).config
    app = Runtime("svc", [new := steps(after)], nats=nats_server.url)
    handled = inbox(app, new)
    with pytest.raises(ConfigError, match=r"partitions.*delete"):
        await app.__aenter__()
    assert (await client.jetstream().stream_info("steps")).config == config
    await client.jetstream().delete_stream("steps")
    async with app:
        await app.emit(new, (1, 2))
        await until(lambda: handled)


@pytest.mark.parametrize("stored_as", ["steps", "_PART.8.1.steps"])
async def test_a_copy_of_a_stream_that_is_split_otherwise_is_refused(
    nats_server, client, stored_as
):
    await (js := client.jetstream()).add_stream(name="FAR", subjects=[stored_as])
    await js.publish(stored_as, b"[1, 1]")
    await js.add_stream(name="COPY", sources=[StreamSource("FAR")])

    async def copied():
        return (await js.stream_info("COPY")).state.messages

    await until(copied)
    await js.delete_stream("FAR")
    inbox(app := Runtime("svc", [step := steps(stream="COPY")], nats=nats_server.url), step)
    with pytest.raises(ConfigError, match=r"COPY keeps steps in (no|8) partitions"):
        await app.__aenter__()


async def test_a_partition_that_one_handler_blocks_is_named(nats_server, caplog):
    step, go_on = steps(2, ack_wait=0.2), asyncio.Event()
    app = Runtime("svc", [step], nats=nats_server.url)

    @app.on(step)
    async def apply(message):
        if message.payload == (0, 0):
            await go_on.wait()

    async def named_while_another_works():
        await app.emit(step, (1, 0))
        return "holds up its whole partition" in caplog.text

    async def healthy():
        return (await app.health())["jetstream"]

    async with app:
        await app.emit_many(step, [(0, n) for n in range(300)])
        await until(named_while_another_works)
        assert not await healthy()
        go_on.set()
        await until(healthy)


async def test_work_goes_on_after_the_stream_is_deleted(nats_server, client):
    app = Runtime("svc", [step := steps(2)], nats=nats_server.url)
    handled = inbox(app, step)
    async with app:
        await app.emit_many(step, STEPS[:8])
        await until(lambda: len(handled) == 8)
        await client.jetstream().delete_stream("steps")
        await app.emit_many(step, STEPS[8:16])
        await until(lambda: len(handled) == 16)


async def test_the_test_network_keeps_one_owner():
    step, done = steps(subject="steps.{key}"), []
    sender, first, second = (Runtime(name, [step]) for name in ("sender", "svc", "svc"))

    async def apply(message):
        await asyncio.sleep(0)
        done.append(message)

    first.on(step)(apply)
    second.on(step)(apply)
    async with Network(sender, first, second, faults=Faults(delay=0.5)) as network:
        for key, n in STEPS:
            await sender.emit(step, (key, n), params={"key": key})
        await network.settle()
    assert by_key(payloads(done)) == by_key(STEPS)
    assert all(message.subject == f"steps.{message.payload[0]}" for message in done)
