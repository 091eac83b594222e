"""The folders in released/ hold data as a release wrote it. They never change.

`1` is a small data_dir in format 1. `1-full` and `2-full` have unfinished work of every sort, from
make.py.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import nats
import pytest
from core.released.apps import (
    ANNEX,
    CARDS,
    FLEET,
    LINES,
    RECEIVED,
    Notes,
    Since2026,
    Site,
    kernel_folder,
    router_folder,
)
from core.released.dumps import load_folder, load_streams
from f8.rig import EDGES, NODES, Rig, add, counter

from stagewire import Behavior, Delivery, Drop, MemoryTransport, Packet, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry
from stagewire.protocols.beamline import Router
from stagewire.protocols.ckp import NatsKernelLoop, verify
from support import count, free_port, inbox, until
from support.kernels import World, git, instances, json_lines
from support.servers import NatsServer

RELEASED = Path(__file__).parent / "released"
NOTE = Behavior(
    "note",
    str,
    emit=[DefaultStore(), NATS("notes")],
    receive=[DefaultStore()],
    on_error=ErrorRetry(backoff=[0.5], on=ValueError),
)


@pytest.mark.parametrize("version", sorted(path.name for path in RELEASED.glob("[0-9]")))
async def test_a_released_data_folder_opens_whole(tmp_path, version):
    folder = shutil.copytree(RELEASED / version, tmp_path / "data")
    with closing(sqlite3.connect(folder / "ledger.db")) as ledger:
        ledger.executescript((folder / "ledger.sql").read_text())
        ledger.execute("UPDATE work SET due_ns = 0")  # whatever this machine's date is
        ledger.commit()
    app = Runtime("archive", [NOTE], data_dir=folder, transports={"nats": MemoryTransport()})
    assert app.id == "jmJebwwprZTX2kgms7PBCkTYWodx95i5rKdZMqAmw6C"
    assert [(peer.name, peer.url) for peer in app.peers] == [("peer", "http://127.0.0.1:7433")]
    handled = inbox(app, NOTE)
    async with app:
        assert await app.receive(app.ledger.messages.find()[-1].data) == Drop("duplicate_id")
        assert (await app.ledger.state.get("k")).value == b"v"
        assert await app.replay(reason="KeyError") == 1
        await until(lambda: len(handled) == 4)
    assert {message.payload for message in handled} == {"dead", "retried", "in hand", "unsent"}


@pytest.fixture(params=sorted(path.name for path in RELEASED.glob("*-full")))
def full(request):
    return RELEASED / request.param


@pytest.fixture
def sent(full):
    """Some of the messages that the depot had been sent, as they were on the wire."""
    return json.loads((full / "sent.json").read_text())


@pytest.fixture
def depot(full, tmp_path):
    """Builds the mended depot on its old folder, by default when every retry is due."""
    folder = load_folder(full / "depot", tmp_path / "depot")

    def build(hours=3, **options):
        if "nats" not in options:
            stand_ins = {name: MemoryTransport() for name in LINES}
            options["transports"] = stand_ins | options.get("transports", {})
        options |= {"data_dir": folder, "shared": "ledger", "clock": Since2026(hours)}
        return Site("depot", **options).handles(*RECEIVED, "gated")

    return build


def test_the_key_and_the_peers_are_kept(depot, full):
    app = depot().app
    assert app.id == CARDS["depot"].id == "b52dd9ekm6ryqf8K9yzruaodwURefEWdiy3Hzy41sV4"
    assert [peer.name for peer in app.peers if not peer.revoked] == ["friend"]
    if full.name == "1-full":  # It wrote a given seed down, so an app may rely on that.
        assert Runtime("depot", data_dir=app.settings.data_dir).id == app.id


async def test_what_was_finished_is_remembered(depot, sent):
    site = depot()
    async with site.app as app:
        for name in ("handled", "pruned"):
            assert await app.receive(sent[name]) == Drop("duplicate_id")
        [pruned] = app.ledger.messages.find(message_id=json.loads(sent["pruned"])["id"])
        assert pruned.data is None
        story = app.ledger.story(json.loads(sent["revoked"])["id"])
        assert [(e.outcome, e.reason) for e in story.events] == [("dropped", "unknown_sender")]
        assert isinstance(await app.receive(sent["revoked"]), Drop)
        assert (await app.ledger.state.get("k")).value == b"v"
        assert await next_limited(site, transports=app.settings.transports) == "rate_limited"
    assert not site.got("limited")


async def next_limited(site, **options):
    """Why the friend's next message is dropped. Its first had spent the budget."""
    friend = Site("friend", only=["limited"], clock=site.app.settings.clock, **options)
    ends = []
    site.app.watch(lambda end: end.kind == "limited" and ends.append(end))
    async with friend.app:
        await friend.emit("limited", "second")
        return (await until(lambda: ends))[0].reason


async def test_retries_and_work_in_hand_finish(depot):
    site = depot()
    async with site.app:
        await until(lambda: len(site.handled) >= 10)
    assert sorted(site.got("job")) == sorted(site.got("gated")) == ["retried", "stuck"]
    assert site.got("marked") == ["retried, marked after"]
    by_key = sorted(site.got("step"), key=lambda text: text[0])
    assert [text[:2] for text in by_key] == ["a1", "a2", "a3", "b1", "b2"]


async def test_dead_letters_of_both_directions_are_replayed(depot):
    site = depot()
    async with site.app as app:
        letters = {(each.kind, each.direction) for each in app.ledger.work.dead_letters()}
        assert letters == {("job", "receive"), ("gated", "emit")}
        assert await app.replay(reason="KeyError") == 2
        await until(lambda: "dead" in site.got("job") and "dead" in site.got("gated"))
        assert not app.ledger.work.dead_letters()


async def test_each_outbox_line_leaves_in_order(depot, tmp_path):
    with NatsServer(tmp_path / "broker", mqtt="") as server:
        urls, address = {"nats": server.url, "mqtt": server.mqtt_url}, f"127.0.0.1:{free_port()}"
        friend = Site("friend", mesh=address, clock=Since2026(3), **urls)
        friend.handles(*LINES).trusts("depot")
        site = depot(mesh=f"127.0.0.1:{free_port()}", **urls).trusts("friend", f"http://{address}")
        async with friend.app, site.app:
            await until(lambda: len(friend.handled) >= 2 * len(LINES))
    assert {line: friend.got(line) for line in LINES} == {x: ["first", "second"] for x in LINES}


async def test_a_redelivery_resumes_at_its_mark(depot, sent):
    site = depot(transports={"jetstream": (stream := BringsAgain())})
    with closing(sqlite3.connect(site.app.settings.folder / "ledger.db")) as ledger:
        keys = [key.decode() for (key,) in ledger.execute("SELECT key FROM state")]
    [sequence] = [key.split("/")[2] for key in keys if key.startswith("delivery/")]
    async with site.app:
        again = Redelivery(Packet(sent["queued"].encode(), "queued", {}, "", sequence))
        again.attempt = 2
        stream.deliver(again)
        assert await until(lambda: site.got("queued")) == ["retried, marked after"]


class Redelivery(Delivery):
    durable = can_retry = True


class BringsAgain(MemoryTransport):
    """A mark names its message's time in the stream, which a real server cannot be given."""

    async def subscribe(self, route, deliver):
        self.deliver = deliver
        return await super().subscribe(route, deliver)


async def test_a_stream_its_consumer_and_the_shared_bucket_carry_on(full, nats_server):
    await load_streams(full / "fleet.jsonl", nats_server.url)
    site = Site("fleet", only=FLEET, nats=nats_server.url, shared="nats", clock=Since2026(3))
    site.handles(*FLEET).trusts("friend")
    async with site.app, await nats.connect(nats_server.url) as client:
        assert await next_limited(site, nats=nats_server.url) == "rate_limited"
        await until(lambda: count(site.app, "ok", kind="queued") >= 2)
        assert len(await client.jetstream().consumers_info("queued")) == 1
    assert [text.split(",")[0] for text in site.got("queued")] == ["retried", "never delivered"]


async def test_delays_parking_lines_of_a_key_and_letters_in_a_stream(tmp_path, nats_server):
    await load_streams(RELEASED / "2-full/annex.jsonl", nats_server.url)
    options = {"nats": nats_server.url, "clock": Since2026(3), "only": ANNEX}
    folder = load_folder(RELEASED / "2-full/annex", tmp_path / "annex")
    site = Site("depot", data_dir=folder, **options).handles("sorted", "keyed")
    diskless = Site("fleet", **options).handles("queued")
    async with site.trusts("foe").app, diskless.trusts("friend").trusts("foe").app:
        await until(lambda: len(site.got("sorted")) >= 3 and diskless.handled)
        assert (await site.app.replay(), await diskless.app.replay()) == (1, 1)
        await until(lambda: len(site.handled) >= 8 and len(diskless.handled) >= 2)
    for kind, expected in {"keyed": "a1 a2 a3 z", "sorted": "a1 a2 b1 c1"}.items():
        by_key = sorted(site.got(kind), key=lambda text: text[0])
        assert [text.split()[0] for text in by_key] == expected.split()
    assert diskless.got("queued") == ["parked, marked after", "dead, marked after"]


async def test_a_kernel_keeps_its_instances_and_sends_its_pending_events(
    full, tmp_path, nats_server
):
    folder = kernel_folder(tmp_path)
    storage = load_folder(full / "kernel", folder / "storage")
    pending, audit = storage / "ledger/pending_events.jsonl", storage / "ledger/audit.jsonl"
    waiting, audited = json_lines(pending), audit.read_text()
    history = git(folder, "rev-list", "HEAD")
    [task] = [path for path in instances(folder) if not (path / "proof.json").exists()]
    async with World(tmp_path, nats_server, None) as world:
        await world.watch()
        async with NatsKernelLoop(folder, Notes(folder), nats=nats_server.url):
            finish = {"task_id": task.name, "output": {"answer": 42}}
            assert await world.code("task.complete", finish) == 200
    assert len(waiting) == 3
    assert [world.on(line["subject"])[0] for line in waiting] == [x["body"] for x in waiting]
    assert json.loads((task / "data.json").read_text()) == {"answer": 42}
    assert verify(folder) == (3, {})
    assert git(folder, "rev-list", "HEAD").endswith(history)
    assert audit.read_text().startswith(audited) and not pending.read_text()


async def test_f8_engines_take_up_their_graph_and_state(full, nats_server):
    await load_streams(full / "f8.jsonl", nats_server.url)
    async with Rig(nats_server.url) as rig:
        await rig.engines("a", "b")
        graph = (await rig.call("snapshot"))["graph"]
        assert [each["id"] for each in graph["nodes"]] == [each["id"] for each in NODES]
        assert [each["edgeId"] for each in graph["edges"]] == [each["edgeId"] for each in EDGES]
        assert (await rig.state("a"))["state/c/step"] == (await rig.state("b"))["state/g/gain"] == 4
        await rig.patch("a", add(counter("d")))
        await rig.set("a", "state/c/step", 5)
        await rig.comes_to("b", "state/g/gain", 5)


async def test_a_router_takes_up_its_streams_and_bucket(full, tmp_path, nats_server):
    await load_streams(full / "beamline.jsonl", nats_server.url)
    async with await nats.connect(nats_server.url) as client:
        usage = await client.subscribe("beamline.usage.v1.metered")
        await client.flush()
        async with Router(router_folder(tmp_path), nats=nats_server.url, environ={}):
            assert json.loads((await usage.next_msg(20)).data)["assignment_id"] == "waiting"
