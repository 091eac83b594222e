"""The lease, the registry, tokens, discovery, and graphs across instances."""

import asyncio
import json
import logging
import stat

import pytest
from f8.rig import EDGES, NODES, JumpingClock, add, counter, envelope, node, profile, refused, stop
from nats.js.errors import BucketNotFoundError
from nats.micro.service import ServiceInfo, ServicePing, ServiceStats

from stagewire import ConfigError
from stagewire.protocols.f8 import Client, Daemon, Engine
from stagewire.protocols.f8.daemon import service, starting
from stagewire.protocols.f8.instance.membership import Membership
from support import until

KEYS = {"client_key": "client-secret", "join_key": "join-secret"}
CLIENT, JOIN = KEYS.values()


async def test_one_client_holds_the_lease(rig, caplog):
    clock = JumpingClock()
    await rig.run(Daemon(), clock=clock)
    assert "dev mode" in caplog.text
    other = await rig.run(Client("other"))
    with refused("conflict", "ping first"):
        await rig.call("snapshot")
    assert (await rig.call("ping"))["leaseTtlMs"] == 10_000
    for verb in ("ping", "snapshot", "applyConfig", "getToken"):
        with refused("conflict") as caught:
            await other.call(verb)
        assert 0 < caught.value.payload["retryAfterMs"] <= 10_000
    clock.ahead = 11
    await other.call("ping")
    async with rig.client.lease(takeover=True):
        assert (await rig.call("snapshot"))["configVersion"] == ""
        with refused("conflict"):
            await other.call("snapshot")


async def test_registering_and_terminating(rig):
    [engine] = await rig.engines("a")
    with pytest.raises(ConfigError, match="running already"):
        await rig.run(Engine("a"))
    with pytest.raises(ConfigError, match="daemon is running"):
        await rig.run(Daemon())
    with refused("conflict", "f8_engine"):
        await rig.call("registerService", {"manifest": profile(), "instanceId": "a"})
    with refused("invalid", "payload.manifest"):
        await rig.call("registerService", {"manifest": profile("bus")})
    lamp = await rig.call("registerService", {"manifest": profile()})
    assert lamp == {
        "instanceId": lamp["instanceId"],
        "kvBucket": f"kv_f8_lamp_{lamp['instanceId']}",
    }
    with refused("not-found"):
        await rig.call("unregisterService", {"serviceSlug": "lamp", "instanceId": "a"})

    await rig.apply([counter("c")])
    await rig.activate("a")
    assert await rig.ask("a", "cmd.terminate") == {}
    assert engine.terminated.is_set() and engine.status == "terminating"
    await stop(engine)
    with pytest.raises(BucketNotFoundError):
        await rig.bucket("kv_f8_f8_engine_a")
    snapshot = await rig.call("snapshot")
    assert [each["serviceSlug"] for each in snapshot["instances"]] == ["lamp"]
    assert snapshot["graph"] == {"nodes": [], "edges": []}


async def test_each_credential_opens_only_its_own_verbs(rig, caplog):
    caplog.set_level(logging.DEBUG, "stagewire")
    await rig.run(Daemon(**KEYS))
    with pytest.raises(ConfigError, match="unauthorized"):
        await rig.run(Engine("a"))
    for name in "ab":
        await rig.run(Engine(name, join_key=JOIN))
    await rig.call("ping", token=CLIENT)
    a, b = [(await rig.call("getToken", {"instanceId": n}, token=CLIENT))["token"] for n in "ab"]
    opens = {"clientKey": CLIENT, "joinKey": JOIN, "instanceToken": a}
    params = {"serviceSlug": "f8_engine", "instanceId": "a", "command": "x"}
    for operation in rig.client.contract.operations.values():
        right = opens[operation.security[0]]
        for token in {None, "é", a[:-1], b, *opens.values()} - {right}:
            reply = await rig.request(operation.pattern(params), envelope(params, token))
            assert reply["errorCode"] == "unauthorized", operation.id
    assert (await rig.ask("a", "status", token=a))["summary"]["status"] == "deactivated"
    bucket = await rig.bucket("kv_f8_f8_engine_a")
    stored = str([(await bucket.get(key)).value for key in await bucket.keys()])
    assert all(secret not in caplog.text + stored for secret in (a, b, CLIENT, JOIN))
    assert await rig.ask("a", "cmd.terminate", token=a) == {}


async def test_tokens_expire_rotate_and_outlive_the_daemon(rig, tmp_path):
    clock = JumpingClock()
    master = await rig.run(Daemon(tmp_path, **KEYS), clock=clock)
    me = {"serviceSlug": "lamp", "instanceId": "l"}
    first = (await rig.call("registerService", {"manifest": profile(), **me}, token=JOIN))["token"]
    rotation = envelope({**me, "token": first}, JOIN)
    second = (await rig.request("f8.master.registry.rotate", rotation))["payload"]["token"]

    async def opens(token):
        reply = await rig.request(
            "f8.master.registry.unregister", envelope({**me, "serviceSlug": "other"}, token)
        )
        return {"not-found": True, "unauthorized": False}[reply["errorCode"]]

    await stop(master)
    await rig.run(Daemon(tmp_path, **KEYS), clock=clock)
    assert stat.S_IMODE((tmp_path / "f8-registry.json").stat().st_mode) == 0o600
    assert (await rig.request("f8.master.registry.rotate", rotation))["payload"]["token"] == second
    with refused("unauthorized", "newest"):
        await rig.call("rotateToken", {**me, "token": first}, token=JOIN)
    for clock.ahead, expected in ((0, [True, True]), (31, [False, True]), (301, [False, False])):
        assert [await opens(first), await opens(second)] == expected
    assert await opens(
        (await rig.call("rotateToken", {**me, "token": second}, token=JOIN))["token"]
    )


async def test_an_instance_rotates_its_token_by_itself(rig):
    await rig.run(Daemon(**KEYS, token_ttl=0.6))
    await rig.run(Engine("a", join_key=JOIN))
    await rig.call("ping", token=CLIENT)
    accepted = {}

    async def three_were_accepted():
        token = (await rig.call("getToken", {"instanceId": "a"}, token=CLIENT))["token"]
        if (await rig.request("f8.f8_engine.a.status", envelope(token=token)))["status"] == "ok":
            accepted[token] = True
        return len(accepted) == 3

    await until(three_were_accepted)
    with refused("unauthorized"):
        await rig.ask("a", "status", token=next(iter(accepted)))


async def test_an_instance_renews_its_token_once_the_daemon_is_back(rig, tmp_path, caplog):
    master = await rig.run(Daemon(tmp_path, **KEYS, token_ttl=0.4))
    await rig.run(Engine("a", join_key=JOIN))
    await stop(master)
    await until(lambda: "cannot renew its token" in caplog.text)
    await rig.run(Daemon(tmp_path, **KEYS))
    await rig.call("ping", token=CLIENT)

    async def accepted():
        token = (await rig.call("getToken", {"instanceId": "a"}, token=CLIENT))["token"]
        return (await rig.request("f8.f8_engine.a.status", envelope(token=token)))["status"] == "ok"

    await until(accepted)


async def test_nats_micro_clients_can_read_discovery(rig):
    await rig.engines("a", "b")
    heard = await rig.overhear("_INBOX.all")
    await rig.nats.publish("$SRV.PING", reply="_INBOX.all")
    await until(lambda: len(heard) == 3)
    assert {(ping.name, ping.id) for ping in map(ServicePing.from_dict, heard)} == {
        ("master", "master"),
        ("f8_engine", "a"),
        ("f8_engine", "b"),
    }
    info = ServiceInfo.from_dict(await rig.request("$SRV.INFO.master", b""))
    assert info.type == "io.nats.micro.v1.info_response"
    assert "f8.master.config.apply" in [endpoint.subject for endpoint in info.endpoints]
    await rig.set("a", "state/tick.rateHz", 5)
    with refused("not-found"):
        await rig.set("a", "state/nope", 5)
    stats = ServiceStats.from_dict(await rig.request("$SRV.STATS.f8_engine.a", b""))
    [used] = [endpoint for endpoint in stats.endpoints if endpoint.num_requests]
    assert (used.name, used.num_requests, used.num_errors) == ("setState", 2, 1)
    assert used.last_error == "not-found" and used.processing_time > used.average_processing_time


async def test_a_dead_instance_is_marked_and_nothing_is_applied_around_it(rig, monkeypatch):
    monkeypatch.setattr(service, "_PING_EVERY", 0.02)
    a, _ = await rig.engines("a", "b")
    await stop(a)

    async def is_marked():
        instances = (await rig.call("snapshot"))["instances"]
        return [each["responsive"] for each in instances] == [False, True]

    await until(is_marked)
    request = envelope({"configVersion": "", "graph": {"nodes": NODES, "edges": EDGES}})
    reply = await rig.request("f8.master.config.apply", request)
    assert (reply["errorCode"], reply["payload"]) == ("unavailable", {"instanceId": "a"})
    assert (await rig.call("snapshot"))["configVersion"] == ""


async def test_the_daemon_patches_across_instances(rig):
    await rig.engines("a", "b")
    first = await rig.apply(NODES)
    assert await rig.apply(NODES) == first
    patch = {"mode": "patch", "graph": {"ops": list(map(add, EDGES))}}
    with refused("conflict") as caught:
        await rig.call("applyConfig", {**patch, "configVersion": ""})
    assert caught.value.payload == {"configVersion": first["configVersion"]}
    second = await rig.call("applyConfig", {**patch, **caught.value.payload})
    assert (await rig.call("snapshot"))["graph"] == {
        "nodes": NODES,
        "edges": [{**each, "scope": "cross"} for each in EDGES],
    }
    third = await rig.apply([*NODES, node("h", "b")], EDGES)
    assert third["revisions"]["a"] == second["revisions"]["a"]
    await rig.patch("b", {"op": "removeNode", "id": "g"})
    assert (await rig.call("snapshot"))["graph"]["edges"] == []
    await rig.apply([counter("c")])
    assert (await rig.ask("b", "graph.snapshot"))["graph"]["nodes"] == []
    assert (await rig.ask("a", "graph.snapshot"))["graph"]["halfEdges"] == []


async def test_when_one_instance_refuses_the_others_get_their_graph_back(rig):
    await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    await rig.activate("a")
    before = (await rig.call("snapshot"))["graph"]
    rate = {"id": "a", "instanceId": "a", "state": {"tick.rateHz": 5}}
    with refused("invalid", "deactivate") as caught:
        await rig.apply([*NODES, rate, node("h", "b")], EDGES)
    assert caught.value.payload == {"instanceId": "a"}
    assert (await rig.call("snapshot"))["graph"] == before
    assert "state/h/gain" not in await rig.state("b")


async def test_of_two_racing_configs_exactly_one_wins(rig):
    await rig.engines("a")
    graphs = [{"nodes": [counter(name)], "edges": []} for name in "xy"]
    requests = [envelope({"configVersion": "", "graph": graph}) for graph in graphs]
    replies = await asyncio.gather(*(rig.request("f8.master.config.apply", r) for r in requests))
    codes = [reply.get("errorCode", "ok") for reply in replies]
    assert sorted(codes) == ["conflict", "ok"]
    stored = await (await rig.bucket("kv_f8_f8_engine_a")).get("graph")
    assert json.loads(stored.value)["nodes"] == graphs[codes.index("ok")]["nodes"]


@pytest.mark.parametrize("keys", [("k", None), ("k", "k"), ("", ""), ("a b", "c")])
def test_auth_is_never_half_on(keys):
    with pytest.raises(ConfigError, match="client key and a join key"):
        Daemon(client_key=keys[0], join_key=keys[1])


async def test_an_instance_counts_only_once_its_catalog_is_there(rig, monkeypatch):
    await rig.engines()
    registered, may_go_on, join = asyncio.Event(), asyncio.Event(), Membership.join

    async def slowly(*arguments):
        await join(*arguments)
        registered.set()
        await may_go_on.wait()

    monkeypatch.setattr(Membership, "join", slowly)
    monkeypatch.setattr(starting, "_PATIENCE", 0.1)
    start = asyncio.create_task(rig.run(Engine("a")))
    await registered.wait()
    assert (await rig.call("snapshot"))["instances"] == []
    config = {"configVersion": "", "graph": {"nodes": [counter("c")], "edges": []}}
    early = await rig.request("f8.master.config.apply", envelope(config))
    assert (early["errorCode"], early["errorMessage"]) == ("unavailable", "a is still starting")
    may_go_on.set()
    await start
    assert list((await rig.call("applyConfig", config))["revisions"]) == ["a"]
