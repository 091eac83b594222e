"""Dead letters by group, their edits and their replays, in the ledger and in the stream."""

import asyncio
import json

import msgspec
import nats
import pytest

from stagewire import Behavior, Clock, ConfigError, Continue, Drop, Limits, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, JetStream, Plain
from support import count, inbox, until
from support.command import stagewire

SEED = b"s" * 32

both = pytest.mark.parametrize("folder", ["var", None], ids=["ledger", "stream"])


def depot(folder, payload=int, **declared):
    """A negative number fails, in one of two lines, until `app.mended`."""
    job = Behavior("job", payload, emit=[JetStream("jobs")], on_error=ErrorQueue(), **declared)
    app = Runtime("svc", [job], seed=SEED, data_dir=folder)
    app.mended, app.ran = False, []

    @app.on(job)
    async def work(message):
        if message.payload < 0 and not app.mended:
            if message.payload % 3:
                json.loads(f"heavy {message.payload}")
            json.loads("narrow")
        app.ran.append(message.payload)

    return app, job


@both
async def test_groups_have_one_traceback_and_are_paged_and_replayed(network, folder, caplog):
    app, job = depot(folder)
    await network.start(app)
    await app.emit_many(job, range(-1, -91, -1))
    await network.settle()
    await network.restart(app)
    heavy, narrow = await app.on_call.groups()
    assert (heavy.count, narrow.count, heavy.reason) == (60, 30, narrow.reason)
    assert "test_letters.py:" in heavy.site and 'json.loads("narrow")' in narrow.traceback
    assert sum(bool(record.exc_info) for record in caplog.records) == 2

    newest = await app.on_call.dead_letters(group=heavy.group)
    rest = await app.on_call.dead_letters(group=heavy.group, before=newest[-1].number)
    shown = [json.loads(work.packet.data)["payload"] for work in newest + rest]
    assert (len(newest), shown) == (50, [n for n in range(-90, 0) if n % 3])

    # Those that fail again are not taken a second time.
    replaying = asyncio.create_task(app.replay(group=narrow.group, rate=10))
    await network.advance(10)
    assert (await replaying, await app.on_call.count()) == (30, (90, 0))
    app.mended = True
    replaying = asyncio.create_task(app.replay(group=heavy.group, limit=20, rate=2))
    await network.advance(4.9)
    assert len(app.ran) == 10
    await network.advance(10)
    assert (await replaying, app.ran) == (20, [n for n in range(-1, -31, -1) if n % 3])
    assert await app.replay(group="nonesuch") == await app.on_call.purge(reason="Other") == 0
    assert await app.on_call.purge(group=narrow.group) == 30
    assert [group.count for group in await app.on_call.groups()] == [40]


@both
@pytest.mark.parametrize("wire", [None, Plain(), Plain("text")], ids=["signed", "json", "text"])
async def test_an_edit_runs_in_its_place_and_keeps_the_first_bytes(network, folder, wire):
    options = {"wire": wire} if wire else {}
    app, job = depot(folder, ordering_key=lambda _: 1, receive=[DefaultStore()], **options)
    await network.start(app)
    first, _ = [result.message for result in await app.emit_many(job, [-1, 2])]
    await network.advance(5)
    [status] = (await app.on_call.status()).kinds
    assert (status.dead_letters, status.held_keys, status.waiting, status.lag) == (1, 1, 1, 0)
    with pytest.raises(ConfigError, match="Expected `int`"):
        await app.on_call.edit(first.id, "seven")
    await app.on_call.edit(first.id, 7)
    await network.restart(app)
    [story] = await app.on_call.why(first.id)
    assert [(work.packet.data, work.edit) for work in story.work] == [(first.raw, b"7")]
    await app.replay(id=first.id)
    await network.advance(30)
    assert app.ran == [7, 2]


@both
async def test_a_payload_that_cannot_be_read_can_be_edited(network, folder):
    app, _ = depot(folder)
    sender = Runtime("sender", [text := Behavior("job", str, emit=[JetStream("jobs")])])
    await network.start(app, sender)
    sent = (await sender.emit(text, "seven")).message
    await network.settle()
    await app.on_call.edit(sent.id, 7)
    await app.replay()
    await network.advance(2)
    assert app.ran == [7]


@both
async def test_a_replay_that_is_refused_leaves_the_dead_letter(network, folder):
    def guard(message, context):
        return Drop("forbidden") if forbids else Continue(message)

    (app, job), forbids = depot(folder, receive=[guard]), False
    await network.start(app, sender := Runtime("sender", [job]))
    await sender.emit(job, -1)
    await network.settle()
    app.mended = True
    app.revoke(sender.id)
    for reason in ("unknown_sender", "forbidden"):
        await app.replay()
        await network.advance(2)
        [letter] = await app.on_call.dead_letters()
        assert (letter.reason, letter.parked) == (reason, 0)
        assert letter.error.count("JSONDecodeError") == 1
        app.trust(sender.id, sender.public_key)
        forbids = True
    forbids = False
    await app.replay()
    await network.advance(2)
    assert app.ran == [-1]


@both
@pytest.mark.parametrize("wire", [None, Plain()], ids=["signed", "unsigned"])
async def test_what_full_parking_cannot_take_stays_in_its_stream(network, folder, wire):
    declared = {"emit": [JetStream("jobs")], **({"wire": wire} if wire else {})}
    old, new = Behavior("job", int, **declared), Behavior("job", str, **declared)
    options = {"seed": SEED, "data_dir": folder, "limits": Limits(parked=5)}
    before, after = Runtime("svc", [old], **options), Runtime("svc", [new], **options)
    _, got = inbox(before, old), inbox(after, new)
    await network.start(before, sender := Runtime("sender", [new]))
    await sender.emit_many(new, list("abcdefghijkl"))
    await network.advance(3)
    assert await before.on_call.count() == (0, 5)
    await network.stop(before)
    await network.start(after)
    await network.advance(30)
    assert sorted(message.payload for message in got) == list("abcdefghijkl")


@both
async def test_what_is_parked_for_its_age_runs_only_on_a_replay(network, folder):
    def judge(message, context):
        return Drop("too_old", curable=True) if is_old else Continue(message)

    (app, job), is_old = depot(folder, receive=[judge]), True
    await network.start(app)
    await app.emit(job, 1)
    await network.settle()
    is_old = False
    await network.restart(app)
    await network.advance(5)
    assert app.ran == []
    assert await app.replay() == 1
    await network.advance(2)
    assert app.ran == [1]


@both
async def test_why_finds_a_trace_and_what_waits_behind_a_dead_letter(network, folder):
    app, job = depot(folder, ordering_key=lambda _: 1)
    await network.start(app)
    dead = await app.emit(job, -1, headers={"Trace-Id": "t-1"})
    behind = await app.emit(job, 1, headers={"Trace-Id": "t-1"})
    await app.emit(job, 2, headers={"Trace-Id": "t-10"})
    await network.advance(5)
    await network.restart(app)
    found = {story.id: [w.dead for w in story.work] for story in await app.on_call.why("t-1")}
    assert found == {dead.message.id: [True], behind.message.id: [False]}
    assert await app.on_call.why("t-") == []


async def test_the_stream_takes_up_format_2_and_no_edit_by_another_client(nats_server):
    app, job = depot(None)
    async with app.configure(nats=nats_server.url), await nats.connect(nats_server.url) as client:
        await app.emit(job, -1)
        [letter] = await until(app.on_call.dead_letters)
        await app.on_call.purge()
        letter.edit, letter.site, app.mended = b"666", "", True
        await client.request("_DEAD.svc.letter.job", b"\0" + msgspec.msgpack.encode(letter))
        assert [group.count for group in await app.on_call.groups()] == [1]
        assert await app.replay(id=letter.id) == 1
        assert await until(lambda: app.ran) == [-1]


SERVICE = """
from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream
app = Runtime("svc", [Behavior("job", int, emit=[JetStream("jobs")])])
"""


async def test_a_stranger_under_a_throwaway_key_can_be_trusted_by_its_card(nats_server, tmp_path):
    def command(*words):
        return asyncio.to_thread(stagewire, tmp_path, *words, "--data-dir", "var")

    (tmp_path / "svc.py").write_text(SERVICE)
    job = Behavior("job", int, emit=[JetStream("jobs")])
    got = inbox(app := Runtime("svc", [job], nats=nats_server.url, data_dir=tmp_path / "var"), job)
    async with app:
        async with Runtime("stranger", [job], nats=nats_server.url) as stranger:
            await stranger.emit(job, 7)
        await until(lambda: count(app, "dropped"))
        [letter] = json.loads(await command("dlq", "show", "svc:app", "--json"))
        await command("trust", "svc:app", letter["card"])
        assert (await until(lambda: got))[0].payload == 7


async def test_a_message_from_a_wrong_clock_runs_on_a_replay(nats_server, tmp_path):
    class Slow(Clock):
        def now_ns(self):
            return super().now_ns() - 600 * 10**9

    job = Behavior("job", int, emit=[NATS("jobs")])
    shop = Runtime("shop", [job], nats=nats_server.url, clock=Slow())
    got = inbox(office := Runtime("office", [job], nats=nats_server.url, data_dir=tmp_path), job)
    office.trust(shop.id, shop.public_key)
    async with office, shop:
        await shop.emit(job, 1)
        await until(lambda: count(office, "dropped", reason="too_old"))
    async with office:
        assert (await office.on_call.count(), await office.replay()) == ((0, 1), 1)
        await until(lambda: got)
