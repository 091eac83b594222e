"""Limits of accounts, leaf nodes, buckets and consumers, as nats-server really applies them."""

import asyncio
import random

import nats
import pytest

from stagewire import Behavior, ConfigError, Continue, InvalidMessage, Runtime
from stagewire.behaviors import NATS, ErrorRetry, JetStream, Plain
from support import count, free_port, inbox, letters, until
from support.servers import NATS_VERSION, NatsServer, ask

with_lifetimes = pytest.mark.skipif(NATS_VERSION < (2, 11), reason="they came with 2.11")


def account(limits):
    users = "jetstream: enabled, users: [{user: a, password: p}]"
    return f"accounts {{ A {{ {users}, limits {{ {limits} }} }} }}\nno_auth_user: a"


def note(via, kind="note", **more):
    return Behavior(kind, str, wire=Plain("text"), emit=[via], **more)


@pytest.mark.parametrize("via", [NATS, JetStream])
async def test_an_emit_over_the_accounts_limit_fails_alone(tmp_path, via, caplog):
    with NatsServer(tmp_path, account("max_payload: 4096")) as server:
        async with Runtime("a", [notes := note(via("notes"))], nats=server.url) as app:
            assert (await app.emit(notes, "x" * 5000)).error.reason == "too_large"
            assert isinstance(await app.emit(notes, "x"), Continue)
    assert "lost NATS" not in caplog.text


async def test_a_subject_over_the_servers_limit_fails_alone(tmp_path):
    with NatsServer(tmp_path, "max_control_line: 512") as server:
        notes = note(JetStream("notes.*"))
        got = inbox(app := Runtime("a", [notes], nats=server.url), notes)
        async with app:
            await app.emit(notes, "long", subject="notes." + "x" * 600)
            await app.emit(notes, "short", subject="notes.x")
            await until(lambda: got and count(app, "dead_lettered", reason="invalid_subject"))


@pytest.mark.parametrize("via", [NATS, JetStream])
async def test_a_subscription_too_many_is_named(tmp_path, via):
    kinds = [note(via(f"s{n}"), f"k{n}") for n in range(4)]
    with NatsServer(tmp_path, account("max_subscriptions: 3")) as server:
        app = Runtime("a", kinds, nats=server.url, data_dir=tmp_path / "app")
        for kind in kinds:
            inbox(app, kind)
        with pytest.raises(ConfigError, match="max_subscriptions"):
            await app.__aenter__()


async def test_a_subscription_refused_at_a_reconnect_harms_no_other(tmp_path, caplog):
    first, second = note(NATS("first"), "first"), note(NATS("second"), "second")
    with NatsServer(tmp_path, account("max_subscriptions: 9")) as server:
        app = Runtime("a", [first, second], nats=server.url)
        got, _ = inbox(app, first), inbox(app, second)
        async with app:
            server.kill()
            file = tmp_path / "server.conf"
            # One is for the inbox in which it hears of pauses.
            file.write_text(file.read_text().replace("subscriptions: 9", "subscriptions: 2"))
            await asyncio.to_thread(server.start)
            await until(lambda: "subscription to second" in caplog.text)
            await app.emit(first, "x")
            await until(lambda: got)
            assert not (await app.health())["nats"]
    assert caplog.text.count("lost NATS") == 1


@with_lifetimes
async def test_no_older_value_comes_back(nats_server):
    async with Runtime("a", [], nats=nats_server.url) as app:
        bucket = await app.bucket("flags", max_msgs_per_subject=5, allow_msg_ttl=True)
        for key in ("deleted", "expired"):
            await bucket.put(key, b"old")
        await bucket.delete("deleted")
        await bucket.put("expired", b"new", ttl=1)

        async def has_changed():
            return getattr(await bucket.get("expired"), "value", None) != b"new"

        await until(has_changed)
        assert await bucket.entries() == {}


async def test_a_missing_bucket_does_not_read_as_empty(nats_server):
    async with Runtime("a", [], nats=nats_server.url) as app:
        await (bucket := await app.bucket("flags")).destroy()
        with pytest.raises(ConfigError, match="flags no longer exists"):
            await bucket.get("admin")


@with_lifetimes
async def test_a_delete_marker_runs_no_handler(nats_server):
    config = {"max_age": 2 * 10**8, "allow_msg_ttl": True, "subject_delete_marker_ttl": 60 * 10**9}
    power = note(JetStream("power", "S", "c", stream_defaults=config))
    got = inbox(app := Runtime("a", [power], nats=nats_server.url), power)
    async with app, await nats.connect(nats_server.url) as client:
        await app.emit(power, "ON")

        async def marker_is_acked():
            return (await ask(client, "CONSUMER.INFO.S.c"))["ack_floor"]["stream_seq"] >= 2

        await until(marker_is_acked)
    assert [message.payload for message in got] == ["ON"]


async def test_large_values_are_read_across_a_leaf(tmp_path):
    port, value = free_port(), random.Random(0).randbytes(60_000)
    link = f'max_payload: 65536\nleafnodes {{ listen: "127.0.0.1:{port}" }}'
    remote = f'max_payload: 65536\nleafnodes {{ remotes: [{{ url: "nats://127.0.0.1:{port}" }}] }}'
    with (
        NatsServer(tmp_path / "hub", link, jetstream="domain: hub"),
        NatsServer(tmp_path / "leaf", remote, jetstream="enabled: false") as leaf,
    ):
        async with Runtime("a", [], nats=leaf.url) as app:
            for name, is_direct in [("ours", True), ("older", False)]:
                bucket = await app.bucket(name, domain="hub", allow_direct=is_direct)
                revision = await bucket.put("weights", value)
                await bucket.put("gone", b"x"), await bucket.delete("gone")
                found = await bucket.entries()
                assert {k: (e.value, e.revision) for k, e in found.items()} == {
                    "weights": (value, revision)
                }
                assert await bucket.get("absent") is None
            with pytest.raises(InvalidMessage, match="leaf"):
                await bucket.put("weights", bytes(65_500))
    assert "maximum payload" not in leaf.log.read_text()


async def test_a_dead_letter_at_the_size_limit_is_kept_replayed_and_purged(tmp_path):
    data, runs = random.Random(0).randbytes(65536 - 10), []
    via, once = JetStream("frames"), ErrorRetry(attempts=1)
    frame = Behavior("frame", bytes, wire=Plain("bytes"), emit=[via], on_error=once)
    with NatsServer(tmp_path, "max_payload: 65536") as server:
        app = Runtime("a", [frame], nats=server.url)
        app.on(frame)(lambda message: runs.append(message.payload) or 1 / 0)
        async with app, await nats.connect(server.url) as client:
            await client.jetstream().publish("frames", data)
            await until(lambda: count(app, "dead_lettered"))
            assert [letter.packet.data for letter in await letters(app)] == [data]
            stream = app._running.letters.stream
            assert await stream.replay() == 1
            await until(lambda: count(app, "dead_lettered") == 2)
            assert await stream.purge() == 1

            async def holds_no_part():
                await stream.is_empty()
                return (await ask(client, "STREAM.INFO.stagewire-dead-a"))["state"][
                    "bytes"
                ] < 10_000

            await until(holds_no_part)
    assert runs == [data, data]


async def their_consumer(client, **config):
    await ask(client, "STREAM.CREATE.S", name="S", subjects=["s"])
    config |= {"durable_name": "c", "ack_policy": "explicit"}
    await ask(client, "CONSUMER.CREATE.S.c", stream_name="S", config=config)


async def test_a_consumers_own_backoff_does_not_delay_our_retries(nats_server, tmp_path):
    job = note(JetStream("s", "S", "c"), on_error=ErrorRetry(attempts=4, backoff=[0.05]))
    app = Runtime("a", [job], nats=nats_server.url, data_dir=tmp_path / "app")
    app.on(job)(lambda message: 1 / 0)
    async with await nats.connect(nats_server.url) as client:
        await their_consumer(client, backoff=[10**10, 10**11, 10**12], max_deliver=10)
    async with app:
        await app.emit(job, "x")
        await until(lambda: count(app, "dead_lettered"), timeout=9)
    other = note(JetStream("s", "S", "c", ack_wait=3))
    inbox(app := Runtime("a", [other], nats=nats_server.url), other)
    with pytest.raises(ConfigError, match="backoff"):
        await app.__aenter__()


async def test_two_workers_share_a_consumer_with_room_for_one_pull(nats_server):
    job = note(JetStream("s", "S", "c"))
    one, two = (Runtime("a", [job], nats=nats_server.url) for _ in range(2))
    inboxes = inbox(one, job), inbox(two, job)
    async with await nats.connect(nats_server.url) as client:
        await their_consumer(client, max_waiting=1)
    async with one, two:
        for app in (one, two):
            assert all((await app.health()).values())
        await one.emit_many(job, map(str, range(200)))
        await until(lambda: sum(map(len, inboxes)) == 200)
