"""The permissions file, on a real server."""

import asyncio
import json
import signal

import nats
import pytest
from click.testing import CliRunner
from f8.rig import EDGES, NODES, Rig, edge, refused

from stagewire.cli.f8 import f8
from stagewire.protocols.f8 import Daemon, Engine
from support import until
from support.servers import NatsServer

USERS = {"daemon": "DAEMON", "ui": "CLIENT", "a": "INSTANCE_a", "b": "INSTANCE_b"}


def write_permissions(folder, edges, *options):
    (folder / "graph.json").write_text(json.dumps({"nodes": NODES, "edges": edges}))
    arguments = ["permissions", "f8_engine/a", "f8_engine/b", "--graph", str(folder / "graph.json")]
    (folder / "f8.conf").write_text(CliRunner().invoke(f8, [*arguments, *options]).stdout)


@pytest.fixture
async def rig(tmp_path):
    write_permissions(tmp_path, EDGES)
    users = (f"{{user: {name}, password: pw, permissions: $F8_{v}}}" for name, v in USERS.items())
    config = f"include f8.conf\nauthorization {{ users: [{', '.join(users)}] }}"
    with NatsServer(tmp_path, config) as server:
        logins = {name: server.url.replace("//", f"//{name}:pw@") for name in USERS}
        async with Rig(logins["ui"]) as rig:
            rig.server, rig.logins = server, logins
            await rig.run(Daemon(), nats=logins["daemon"])
            rig.hosts = [await rig.run(Engine(name), nats=logins[name]) for name in "ab"]
            yield rig


async def test_all_that_an_instance_needs_is_allowed(rig):
    await rig.apply(NODES, EDGES)
    samples = await rig.overhear("f8.bus.e1")
    await rig.activate("a", "b")
    await rig.set("a", "state/c/step", 2)
    await rig.comes_to("b", "state/g/gain", 2)
    await until(lambda: samples)
    assert (await rig.request("$SRV.PING.f8_engine.b", b""))["id"] == "b"
    await rig.ask("b", "cmd.terminate")
    assert "Violation" not in rig.server.log.read_text()


async def test_an_instance_reaches_no_further(rig):
    denials = asyncio.Queue()
    b = await nats.connect(rig.logins["b"], error_cb=denials.put)
    rig.push_async_callback(b.close)
    theirs, ours = "KV_kv_f8_f8_engine_a", "KV_kv_f8_f8_engine_b"
    for subject in (
        "$KV.kv_f8_f8_engine_a.graph",
        f"$JS.API.STREAM.MSG.GET.{theirs}",
        f"$JS.API.STREAM.DELETE.{theirs}",
        f"$JS.API.STREAM.UPDATE.{ours}",
        f"$JS.API.STREAM.CREATE.{ours}",
        f"$JS.API.CONSUMER.CREATE.{ours}",
        "f8.f8_engine.a.setState",
        "f8.master.config.apply",
        "f8.bus.e1",
        "state.a.set",
        "f8.state.a.delta",
        "_INBOX_f8_a.x",
    ):
        await b.publish(subject, b"{}")
        assert f'publish to "{subject.lower()}"' in str(await asyncio.wait_for(denials.get(), 20))
    for subject in (">", "$KV.>", "f8.f8_engine.a.>", "f8.bus.*", "_INBOX.>", "_INBOX_f8_a.>"):
        await b.subscribe(subject)
        denial = str(await asyncio.wait_for(denials.get(), 20))
        assert f'subscription to "{subject.lower()}"' in denial


async def test_a_new_edge_is_refused_until_the_server_has_reloaded(rig, tmp_path):
    renamed = [edge("e9", "c:out", "g:in")]
    with refused("unauthorized", "f8.bus.e9"):
        await rig.apply(NODES, renamed)
    assert (await rig.call("snapshot"))["configVersion"] == ""
    write_permissions(tmp_path, [], "--open-buses")
    rig.server.process.send_signal(signal.SIGHUP)
    await until(lambda: "Reloaded server configuration" in rig.server.log.read_text())
    assert set((await rig.apply(NODES, renamed))["revisions"]) == {"a", "b"}
