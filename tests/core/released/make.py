"""Write a `-full` folder, by running the installed release and leaving its work unfinished.

From tests/, with that release's Python: python -m core.released.make core/released/2-full
"""

import asyncio
import json
import multiprocessing
import os
import sys
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import nats
from core.released.apps import (
    ANNEX,
    CARDS,
    FLEET,
    HOUR,
    LINES,
    RECEIVED,
    Notes,
    Since2026,
    Site,
    kernel_folder,
    router_folder,
)
from core.released.dumps import dump_folder, dump_streams
from f8.rig import EDGES, NODES, Rig

from stagewire.protocols.beamline import Router
from stagewire.protocols.ckp import NatsKernelLoop
from support import count, free_port, until
from support.kernels import World, json_lines
from support.servers import NatsServer


async def live_and_crash(home):
    """The depot's life, in a process that ends with work in hand."""
    with NatsServer(home / "broker", mqtt="") as server:
        common = {"nats": server.url, "mqtt": server.mqtt_url, "clock": Since2026()}
        # With this seed, a key's retries fall due out of order.
        own = {"data_dir": home / "depot", "shared": "ledger", "random": Random(2)}
        depot = Site("depot", broken=True, mesh=f"127.0.0.1:{free_port()}", **own, **common)
        depot.handles(*RECEIVED)
        depot.trusts("friend", f"http://127.0.0.1:{free_port()}").trusts("foe")
        depot.app.revoke(CARDS["foe"].id)
        friend, foe = (Site(name, only=RECEIVED, **common) for name in ("friend", "foe"))
        app = await depot.app.__aenter__()
        async with friend.app, foe.app:
            pruned = await friend.emit("job", "pruned")
            await until(lambda: app.ledger.messages.prune(0))
            handled = await friend.emit("job", "handled")
            revoked = await foe.emit("limited", "from the foe")
            await friend.emit("limited", "first")
            for payload in ("retried", "dead", "stuck"):
                await friend.emit("job", payload)
            for payload in ("a1 retried", "b1 retried", "a2 retried", "a3 retried", "b2 stuck"):
                await friend.emit("step", payload)
            await friend.emit("marked", "retried")
            queued = await friend.emit("queued", "retried")
            await until(lambda: count(app, "retrying", kind="queued") and depot.stuck)
        await depot.emit("gated", "retried")
        await depot.emit("gated", "dead")
        unsent = asyncio.create_task(depot.emit("gated", "stuck"))
        await app.provision(depot.kinds["jetstream"])
        await depot.emit("mqtt", "sent in time")
    await until(lambda: _all_down(app))
    for line in LINES:
        for payload in ("first", "second"):
            to = CARDS["friend"].id if line == "mesh" else None
            assert (await depot.emit(line, payload, to)).kept
    assert not unsent.done()
    await asyncio.sleep(0.5)  # for the marks and the journal, which are written lazily
    await app.ledger.state.put("k", b"v")
    sent = {"pruned": pruned, "handled": handled, "revoked": revoked, "queued": queued}
    sent = {name: result.message.raw.decode() for name, result in sent.items()}
    (home / "sent.json").write_text(json.dumps(sent, indent=1) + "\n")
    os._exit(0)


async def _all_down(app):
    health = await app.health()
    return not (health["nats"] or health["mqtt"])


def run_depot(home):
    asyncio.run(live_and_crash(home))


async def kernel(home, to):
    with NatsServer(home / "ckp-broker") as server:
        folder = kernel_folder(home)
        async with World(home, server, None) as world:
            await world.watch()
            notes = Notes(folder)
            async with NatsKernelLoop(folder, notes, nats=server.url):
                await world.ask("note.create", {"text": "sealed"})
                assert await world.code("secret.show") >= 400  # for the audit file
                task = (await world.ask("task.create", {"title": "open"}))["data"]
                await world.ask("task.start", {"task_id": task["task_id"]})
                notes.before_answering = server.kill
                await world.send("input.K", {"action": "note.create", "data": {"text": "pending"}})
                pending = folder / "storage/ledger/pending_events.jsonl"
                await until(lambda: str(json_lines(pending)).count("note.create") >= 2)
    dump_folder(folder / "storage", to)


async def fleet(url):
    options = {"nats": url, "clock": Since2026(), "only": FLEET}
    site = Site("fleet", broken=True, shared="nats", **options).handles(*FLEET).trusts("friend")
    friend = Site("friend", **options)
    async with friend.app:
        async with site.app:
            await friend.emit("limited", "first")
            await friend.emit("queued", "acked")
            await friend.emit("queued", "retried")
            await until(lambda: len(site.handled) == 2 and count(site.app, "retrying"))
        await friend.emit("queued", "never delivered")


async def f8(url):
    async with Rig(url) as rig:
        await rig.engines("a", "b")
        await rig.apply(NODES, EDGES)
        await rig.set("a", "state/c/step", 4)
        await rig.comes_to("b", "state/g/gain", 4)


async def beamline(url, home):
    async with Router(router_folder(home), nats=url, environ={}):
        pass
    result = {"assignment_id": "waiting", "status": "success", "tenant_id": "acme"}
    async with await nats.connect(url) as client:
        await client.jetstream().publish("caf.exec.result.v1", json.dumps(result).encode())


async def annex(home, to):
    """What format 2 added: delays, parking, lines of a key, and letters in a stream."""
    with NatsServer(home / "annex-broker") as server:
        options = {"nats": server.url, "clock": Since2026(), "only": ANNEX}
        site = Site("depot", broken=True, data_dir=home / "annex", **options).handles("sorted")
        diskless = Site("fleet", broken=True, **options).handles("queued").trusts("friend")
        friend, foe = Site("friend", **options), Site("foe", **options)
        async with site.trusts("friend").app, diskless.app, friend.app, foe.app:
            await site.app.emit(site.kinds["keyed"], "z delayed", delay=HOUR)
            for payload in ("a1 retried", "a2", "a3"):
                assert (await site.emit("keyed", payload)).kept
            for payload in ("a1 retried", "a2", "b1 dead"):
                await friend.emit("sorted", payload)
            await foe.emit("sorted", "c1 parked")
            await friend.emit("queued", "dead")
            await foe.emit("queued", "parked")
            for app in (site.app, diskless.app):
                await until(lambda a=app: count(a, "dead_lettered") and count(a, "dropped"))
        await dump_streams(server.url, to / "annex.jsonl")
    dump_folder(home / "annex", to / "annex")


async def the_rest(home, to):
    await annex(home, to)
    await kernel(home, to / "kernel")
    for name, run in {"fleet": fleet, "f8": f8, "beamline": lambda u: beamline(u, home)}.items():
        with NatsServer(home / name) as server:
            await run(server.url)
            await dump_streams(server.url, to / f"{name}.jsonl")


def main(to):
    with TemporaryDirectory() as temporary:
        home = Path(temporary)
        depot = multiprocessing.Process(target=run_depot, args=[home])
        depot.start()
        depot.join()
        assert depot.exitcode == 0
        dump_folder(home / "depot", to / "depot")
        (to / "sent.json").write_text((home / "sent.json").read_text())
        asyncio.run(the_rest(home, to))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
