"""The permissions file, on a real server."""

import asyncio
import json
import signal

import nats
import pytest
from click.testing import CliRunner
from f8.rig import EDGES, NODES, Rig, edge, refused, stop

from stagewire.cli.commands.f8 import f8
from stagewire.protocols.f8 import Daemon, Engine
from support import count, until
from support.servers import NatsServer

USERS = {"f8-daemon": "OF_DAEMON", "f8-client": "OF_CLIENT", "a": "a", "b": "b"}


def write_permissions(folder, edges, *options):
    (folder / "graph.json").write_text(json.dumps({"nodes": NODES, "edges": edges}))
    arguments = ["permissions", "f8_engine/a", "f8_engine/b", "--graph", str(folder / "graph.json")]
    (folder / "f8.conf").write_text(CliRunner().invoke(f8, [*arguments, *options]).stdout)


@pytest.fixture
async def rig(tmp_path):
    write_permissions(tmp_path, EDGES)
    passwords = "".join(f'F8_PASSWORD_{name} = "pw"\n' for name in USERS.values())
    (tmp_path / "f8-passwords.conf").write_text(passwords)
    with NatsServer(tmp_path, "include f8.conf") as server:
        logins = {name: server.url.replace("//", f"//{name}:pw@") for name in USERS}
        async with Rig(logins["f8-client"]) as rig:
            rig.server, rig.logins = server, logins
            await rig.run(Daemon(), nats=logins["f8-daemon"])
            rig.hosts = [await rig.run(Engine(name), nats=logins[name]) for name in "ab"]
            yield rig


async def test_all_that_an_instance_needs_is_allowed(rig):
    await rig.apply(NODES, EDGES)
    samples = await rig.overhear("f8.bus.e1")
    await rig.activate("a", "b")
    await rig.set("a", "state/c/step", 2)
    await rig.comes_to("b", "state/g/gain", 2)
    await until(lambda: samples and count(rig.hosts[1].app, "ok", kind="f8:b:f8.bus.e1"))
    assert (await rig.request("$SRV.PING.f8_engine.b", b""))["id"] == "b"
    everyone = await rig.overhear("_INBOX.all")
    await rig.nats.publish("$SRV.PING", reply="_INBOX.all")
    await until(lambda: len(everyone) == 3)
    await stop(rig.hosts[1])
    with refused("unavailable"):
        await rig.ask("b", "status")
    await rig.run(Engine("b"), nats=rig.logins["b"])
    assert (await rig.state("b"))["state/g/gain"] == 2
    await rig.ask("b", "cmd.terminate")
    # An app asks once whether it may hear of pauses.
    denied = [line for line in rig.server.log.read_text().splitlines() if "Violation" in line]
    assert all("KV_stagewire-orders" in line for line in denied)
    assert len(denied) == len({line.split(" - ")[1] for line in denied})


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
        denial = str(await asyncio.wait_for(denials.get(), 20))
        assert "publish to" in denial and subject.removeprefix("$JS.API").lower() in denial
    for subject in (">", "$KV.>", "f8.f8_engine.a.>", "f8.bus.*", "_INBOX.>", "_INBOX_f8_a.>"):
        await b.subscribe(subject)
        denial = str(await asyncio.wait_for(denials.get(), 20))
        assert f'subscription to "{subject.lower()}"' in denial


async def test_an_instance_cannot_have_a_reply_written_to_another_bucket(rig):
    applied = await rig.apply(NODES, EDGES)
    b = await nats.connect(rig.logins["b"], inbox_prefix="_INBOX_f8_b")
    rig.push_async_callback(b.close)
    for allowed in ("$JS.API.STREAM.INFO.KV_kv_f8_f8_engine_b", "$KV.kv_f8_f8_engine_b.note"):
        await b.publish(allowed, b"", reply="$KV.kv_f8_f8_engine_a.graph")
        assert "error" not in json.loads((await b.request(allowed, timeout=10)).data)
    assert (await rig.call("snapshot"))["revisions"] == applied["revisions"]


async def test_a_new_edge_is_refused_until_the_server_has_reloaded(rig, tmp_path):
    renamed = [edge("e9", "c:out", "g:in")]
    with refused("unauthorized", "f8.bus.e9"):
        await rig.apply(NODES, renamed)
    assert (await rig.call("snapshot"))["configVersion"] == ""
    write_permissions(tmp_path, [], "--open-buses")
    rig.server.process.send_signal(signal.SIGHUP)
    await until(lambda: "Reloaded server configuration" in rig.server.log.read_text())
    assert set((await rig.apply(NODES, renamed))["revisions"]) == {"a", "b"}
    await rig.activate("a")
    await until(lambda: count(rig.hosts[1].app, "ok", kind="f8:b:f8.bus.e9"))


async def test_the_client_reaches_the_data_bus_only_when_buses_are_open(rig, tmp_path):
    await rig.apply(NODES, EDGES)
    denials, sample = asyncio.Queue(), b'{"value": 1, "ts": 0}'
    client = await nats.connect(rig.logins["f8-client"], error_cb=denials.put)
    rig.push_async_callback(client.close)
    await client.publish("f8.bus.e1", sample)
    assert "f8.bus.e1" in str(await asyncio.wait_for(denials.get(), 20))

    write_permissions(tmp_path, [], "--open-buses")
    rig.server.process.send_signal(signal.SIGHUP)
    await until(lambda: "Reloaded server configuration" in rig.server.log.read_text())
    displayed = await rig.overhear("f8.bus.e1")
    await client.publish("f8.bus.e1", sample)
    await until(lambda: displayed and count(rig.hosts[1].app, "ok", kind="f8:b:f8.bus.e1"))

    await rig.activate("a")  # Its samples reach the client's account too, and must not echo.
    await until(lambda: len(displayed) > 3)
    await rig.ask("a", "cmd.deactivate")
    await rig.ask("b", "status")
    await until(lambda: count(rig.hosts[1].app, "ok", kind="f8:b:f8.bus.e1") == len(displayed))
    assert len(displayed) == 1 + count(rig.hosts[0].app, "ok", kind="f8:sample")
