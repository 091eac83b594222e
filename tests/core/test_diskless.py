"""Hosts with no data_dir keep their dead letters and parked messages in a stream."""

import asyncio
import json

import nats
import pytest

from stagewire import Behavior, Limits, Runtime
from stagewire.behaviors import ErrorQueue, JetStream, Plain
from support import count, inbox, letters, until
from support.command import running, stagewire
from support.servers import NatsServer

JOB = Behavior("job", str, wire=Plain(), emit=[JetStream("jobs", "JOBS", "d")], on_error=ErrorQueue)
SIGNED = Behavior("signed", int, emit=[JetStream("signed")])
SERVICE = """
from stagewire import Behavior, Runtime
from stagewire.behaviors import ErrorQueue, JetStream, Plain
job = Behavior("job", str, wire=Plain(), emit=[JetStream("jobs", "JOBS", "d")], on_error=ErrorQueue)
app = Runtime("svc", [job])
app.on(job)(lambda message: 1 / 0)
"""


async def test_any_host_finds_and_replays_them(nats_server, tmp_path):
    (tmp_path / "svc.py").write_text(SERVICE)

    def command(*words):
        return asyncio.to_thread(stagewire, tmp_path, *words, "--nats", nats_server.url)

    async def listed():
        return json.loads(await command("dlq", "list", "svc:app", "--json"))

    async def both():
        return len(await listed()) == 2

    async with Runtime("sender", [JOB], nats=nats_server.url) as sender:
        sent = await sender.emit_many(JOB, ["small", "x" * (2**20 - 100)])
    with running(tmp_path, "run", "svc:app", "--workers", "2", "--nats", nats_server.url):
        await until(both, 60)
    assert "division by zero" in await command("why", "svc:app", sent[0].message.id)
    assert "1 dead letter" in await command("dlq", "purge", "svc:app", sent[1].message.id)
    got = inbox(fixed := Runtime("svc", [JOB], nats=nats_server.url), JOB)
    async with fixed:
        assert "1 dead letter" in await command("dlq", "replay", "svc:app", "--kind", "job")
        assert (await until(lambda: got))[0].payload == "small"
    assert await listed() == []


async def test_a_replay_that_fails_again_is_one_dead_letter(nats_server):
    app, tries = Runtime("svc", [JOB], nats=nats_server.url), []
    app.on(JOB)(lambda message: tries.append(1) or (1 / (len(tries) > 2) and None))
    async with app:
        await app.emit(JOB, "a")
        for deaths in (1, 2):
            await until(lambda n=deaths: count(app, "dead_lettered") == n)
            assert (len(await letters(app)), await app.replay()) == (1, 1)
        await until(lambda: count(app, "ok", direction="receive"))
        assert (await letters(app), await app.replay()) == ([], 0)


@pytest.mark.parametrize("restart", [False, True])
async def test_what_is_parked_comes_back_in_order_and_within_its_limit(nats_server, restart):
    options = {"nats": nats_server.url, "limits": Limits(parked=30)}
    shop, office = Runtime("shop", [SIGNED], **options), Runtime("office", [SIGNED], **options)
    got = inbox(office, SIGNED)
    async with shop:
        await office.__aenter__()
        await shop.emit_many(SIGNED, range(40))
        await until(lambda: count(office, "dropped", reason="pushed_out") == 10)
        if restart:
            await office.__aexit__()
        office.trust(shop.id, shop.public_key)
        await shop.emit(SIGNED, 40)
        if restart:
            await office.__aenter__()
        await until(lambda: len(got) == 31)
        await office.__aexit__()
    assert [message.payload for message in got] == list(range(10, 41))


async def test_a_new_data_dir_adopts_what_is_in_the_stream(nats_server, tmp_path):
    (app := Runtime("svc", [JOB], nats=nats_server.url)).on(JOB)(lambda message: 1 / 0)
    async with app:
        await app.emit(JOB, "fails")
        await until(lambda: letters(app))
    async with app.configure(data_dir=tmp_path):
        [group] = app.ledger.work.groups()
        assert (group.count, group.reason) == (1, "ZeroDivisionError")
        assert "1 / 0" in group.traceback
    async with app.configure(data_dir=None):
        assert await letters(app) == []


async def test_without_the_right_to_that_stream_they_stay_unacked(tmp_path, caplog):
    denied = 'permissions: { publish: { deny: ["$JS.API.STREAM.CREATE.>"] } }'
    users = f"[{{user: admin, password: p}}, {{user: app, password: p, {denied}}}]"
    with NatsServer(tmp_path, f"authorization {{ users: {users} }}\nno_auth_user: admin") as server:
        app = Runtime("svc", [JOB], nats=server.url.replace("://", "://app:p@"))
        app.on(JOB)(lambda message: 1 / 0)
        async with await nats.connect(server.url) as client:
            await (js := client.jetstream()).add_stream(name="JOBS", subjects=["jobs"])
            async with app:
                assert "left unacked" in caplog.text
                await js.publish("jobs", b'"fails"')
                await js.publish("jobs", b"unreadable")
                await until(lambda: count(app, "retrying") >= 2)
            assert (await js.consumer_info("JOBS", "d")).num_ack_pending == 2
