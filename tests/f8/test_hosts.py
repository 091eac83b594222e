"""Service hosts and engines: state, commands, buses and ticks."""

import json
import sys

import pytest
from f8.rig import EDGES, NODES, add, counter, edge, field, node, profile, refused, stop

from stagewire.protocols.f8 import Engine, F8Error, ServiceHost, operator
from support import count, shared_file, until

LAMP = profile(
    state=[
        field("level", "int", default=1, minimum=0, maximum=10),
        field("name", "string", "ro", default="lamp {{instanceId}}"),
        field("pin", "string", "wo", default="0000"),
        field("bus", "int", "init", default=1),
        field("colour", "object", schema={"required": ["hue"]}),
    ],
    commands=[{"name": "BLINK", "params": [field("times", "int", default=2)]}, {"name": "IDLE"}],
)


def bus_subjects(host):
    routes = [behavior.transport.route.address for behavior in host.app.behaviors]
    return sorted(r for r in routes if r.startswith(("f8.bus.", "state.")) and "*" not in r)


async def test_state_keeps_to_its_type_range_and_access(rig):
    await rig.engines()
    lamp = await rig.run(ServiceHost(LAMP, "l"))
    deltas, changes = await rig.overhear("f8.state.l.delta"), []
    lamp.on_change(lambda *change: changes.append(change))

    async def write(name, value, **more):
        return (await rig.set("l", f"state/{name}", value, "lamp", **more))["revision"]

    for name, value in [("level", 11), ("level", 1.5), ("level", True), ("level", None)]:
        with refused("invalid", "payload.value"):
            await write(name, value)
    with refused("invalid", "hue"):
        await write("colour", {})
    with refused("invalid", "owner"):
        await write("name", "x")
    for key in ("graph", "state/nope"):
        with refused("not-found"):
            await rig.set("l", key, 1, "lamp")
    revision = await write("level", 2)
    assert await write("level", 2, expectedRevision=revision) == revision
    with refused("conflict") as caught:
        await write("level", 3, expectedRevision=revision - 1)
    assert caught.value.payload == {"revision": revision}

    await write("pin", "1234")
    await write("bus", 2)
    await rig.ask("l", "cmd.activate", slug="lamp")
    with refused("invalid", "deactivate"):
        await write("bus", 3)
    lamp.state["name"] = "hall"
    await until(lambda: len(deltas) == 3)
    assert deltas[0] == {
        "changes": [{"k": "state/level", "v": 2, "rev": revision}],
        "graphRevision": 0,
    }
    assert await rig.call("f8.state.l.snapshot") == {
        "state": {"state/level": 2, "state/name": "hall", "state/bus": 2},
        "revision": deltas[-1]["changes"][0]["rev"],
    }
    assert changes == [("level", 2), ("pin", "1234"), ("bus", 2), ("name", "hall")]
    bucket = await rig.bucket("kv_f8_lamp_l")
    assert (await bucket.get("state/level")).revision == revision
    assert (await bucket.get("state/pin")).value == b"null" and lamp.state["pin"] == "1234"
    assert json.loads((await bucket.get("status/summary")).value)["status"] == "activated"


async def test_commands_ignore_case_and_check_their_parameters(rig):
    await rig.engines()
    lamp = ServiceHost(LAMP, "l", http="127.0.0.1:0")
    lamp.command("blink")(lambda context, request: request.payload["params"])
    await rig.run(lamp)
    assert await rig.ask("l", "cmd.Blink", slug="lamp") == {"result": {"times": 2}}
    _, reply = await rig.post(f"{lamp.url}/instances/lamp/l/cmd/BLINK", {"params": {"times": 5}})
    assert reply["payload"] == {"result": {"times": 5}}
    assert (await rig.post(f"{lamp.url}/instances/lamp/l/cmd/activate"))[0] == 200
    assert (await rig.post(f"{lamp.url}/instances/lamp/other/status"))[0] == 404
    for params in ({"times": "x"}, {"time": 1}):
        with refused("invalid", "payload.params.time"):
            await rig.ask("l", "cmd.blink", {"params": params}, "lamp")
    for name in ("nope", "idle"):
        with refused("not-found", name):
            await rig.ask("l", f"cmd.{name}", slug="lamp")
    assert lamp.status == "activated"


async def test_the_upstream_player_runs_and_its_templates_are_published_whole(rig):
    templates = shared_file("vectors/f8/player.operators.json")
    await rig.engines("a", operators=[templates])
    await rig.run(ServiceHost(shared_file("vectors/f8/player.service.json"), "p"))
    assert (await rig.state("p"))["state/video.shm.name"] == "shm.p.video"
    stored = await (await rig.bucket("kv_f8_f8_engine_a")).get("catalog/operators")
    assert json.loads(stored.value) == (await rig.ask("a", "catalog"))["operators"]
    assert json.loads(stored.value)[2:] == json.loads(templates.read_text())
    script = node("s", operator="fun.feel8.program.js-script")
    await rig.apply([script], [edge("e", "p:media.url", "s:body", "state")])
    await rig.set("p", "state/media.url", "file.mp4", "f8_player")
    await rig.comes_to("a", "state/s/body", "file.mp4")


async def test_a_service_is_wired_by_its_declared_ports(rig):
    [engine] = await rig.engines("a")
    ports = [{"name": "x", "type": "float"}]
    meter = await rig.run(ServiceHost(profile(dataInPorts=ports, dataOutPorts=ports), "m"))
    assert bus_subjects(meter) == bus_subjects(engine) == []
    await rig.apply(
        [node("g", state={"gain": 3})], [edge("to", "m:x", "g:in"), edge("back", "g:out", "m:x")]
    )
    assert (bus_subjects(meter), bus_subjects(engine)) == (["f8.bus.back"], ["f8.bus.to"])
    await rig.activate("a")
    for junk in (b"{", b"{}", b'{"value": "1", "ts": 1}'):
        await rig.nats.publish("f8.bus.to", junk)
    await until(lambda: count(engine.app, "dropped", kind="f8:a:f8.bus.to") == 3)
    await meter.write("x", 2)
    assert await until(meter.read) == {"x": 6}
    assert meter.read() == {}


async def test_state_follows_edges_and_a_late_target_catches_up(rig):
    _, b = await rig.engines("a", "b")
    onward = edge("e3", "g:gain", "h:gain", "state")
    await rig.apply([counter("c", state={"step": 7}), NODES[1], node("h", "b")], [*EDGES, onward])
    await rig.comes_to("b", "state/h/gain", 7)
    with refused("conflict", "e2"):
        await rig.set("b", "state/g/gain", 1)
    await stop(b)
    await rig.set("a", "state/c/step", 8)
    await rig.run(Engine("b"))
    await rig.comes_to("b", "state/h/gain", 8)


async def test_a_target_skips_old_revisions_within_an_epoch(rig):
    a, b = await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    await stop(a)
    for value, revision, epoch, expected in [
        (2, 9, "x", 2),
        (3, 9, "x", 2),
        (4, 8, "x", 2),
        (5, 1, "y", 5),
        ("bad", 2, "y", 5),
    ]:
        ended = []
        unwatch = b.app.watch(lambda o, ended=ended: o.direction == "receive" and ended.append(o))
        update = {"k": "p_e2", "v": value, "rev": revision, "epoch": epoch}
        await rig.nats.publish("state.a.set", json.dumps(update).encode())
        await until(lambda ended=ended: any(o.kind.endswith("state.a.set") for o in ended))
        unwatch()
        await rig.ask("b", "status")
        assert (await rig.state("b"))["state/g/gain"] == expected
    assert count(b.app, "dropped", reason="invalid_value") == 1


async def test_an_edge_moved_to_a_source_with_an_older_revision_still_feeds(rig):
    await rig.engines("a", "b")
    nodes = [*NODES, counter("old", state={"step": 3})]
    await rig.apply(nodes, EDGES)
    await rig.set("a", "state/c/step", 2)
    await rig.comes_to("b", "state/g/gain", 2)
    await rig.apply(nodes, [EDGES[0], edge("e2", "old:step", "g:gain", "state")])
    await rig.comes_to("b", "state/g/gain", 3)


async def test_nodes_run_in_edge_order_and_one_that_fails_stops_nothing(rig, caplog):
    seen = []

    @operator("probe", inputs={"in": float}, state={"last": {"type": "float", "access": "ro"}})
    def probe(tick):
        seen.append(tick.inputs["in"])
        tick.state["last"] = min(tick.inputs["in"], 30)

    @operator("raises")
    def raises(tick):
        raise ValueError("no luck")

    @operator("lies", outputs={"out": float})
    def lies(tick):
        return {"out": float("nan")}

    await rig.engines("a", operators=[probe, raises, lies])
    nodes = [node(n, operator=o) for n, o in [("p", "probe"), ("q", "lies"), ("r", "raises")]]
    nodes += [node("x", state={"gain": 10}), counter("z")]
    await rig.apply(nodes, [edge("e1", "z:out", "x:in"), edge("e2", "x:out", "p:in")])
    assert not seen
    await rig.activate("a")
    await rig.comes_to("a", "state/p/last", 30)
    await rig.ask("a", "cmd.deactivate")
    ticks = len(seen)
    assert seen == [10 * (number + 1) for number in range(ticks)]
    summary = (await rig.ask("a", "status"))["summary"]
    assert summary["lastError"] == "node r: ValueError: no luck"
    assert caplog.text.count("a: node r: ") == caplog.text.count("a: node q: ") == 1
    await rig.patch("a", add(counter("y")))
    assert len(seen) == ticks


async def test_an_engine_outlasts_a_restart_of_nats(rig, nats_server):
    await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    await rig.activate("a", "b")
    nats_server.stop()
    nats_server.start()

    async def is_back():
        try:
            return await rig.set("a", "state/c/step", 4)
        except F8Error:
            return False

    await until(is_back)
    await rig.comes_to("b", "state/g/gain", 4)


async def test_an_int_may_be_written_with_a_point(rig):
    await rig.engines()
    whole = profile(state=[field("n", "int", default=5.0)], description=None)
    host = await rig.run(ServiceHost(whole, "s"))
    assert repr(host.state["n"]) == "5"
    await rig.set("s", "state/n", 6.0, "lamp")
    assert repr(host.state["n"]) == "6"
    with refused("invalid", "expected int"):
        await rig.set("s", "state/n", 6.5, "lamp")


@pytest.mark.parametrize("home", "ab")
@pytest.mark.parametrize(("kind", "out"), [("data", "out"), ("state", "step")])
async def test_a_value_that_does_not_fit_its_target_is_reported(rig, home, kind, out):
    low = {"x": {"type": "float", "maximum": 0, "required": False}}
    await rig.engines("a", "b", operators=[operator("low", inputs=low, state=low)(lambda _: None)])
    await rig.apply([counter("c"), node("n", home, "low")], [edge("e", f"c:{out}", "n:x", kind)])
    await rig.activate("a", rate=50)
    assert (await rig.reports(home, "above the maximum of 0")).startswith("edge e: ")


async def test_a_sample_that_is_too_large_to_send_is_reported(rig):
    wordy = operator("wordy", outputs={"out": str})(lambda tick: {"out": "x" * 2**20})
    reader = operator("reader", inputs={"in": str})(lambda tick: None)
    await rig.engines("a", "b", operators=[wordy, reader])
    await rig.apply(
        [node("w", "a", "wordy"), node("r", "b", "reader")], [edge("e", "w:out", "r:in")]
    )
    await rig.activate("a", rate=10)
    assert "f8.bus.e" in await rig.reports("a", "too_large")


async def test_a_watcher_that_exits_stops_nothing(rig):
    [engine] = await rig.engines("a")
    engine.on_change(lambda name, value: sys.exit(3))
    await rig.set("a", "state/tick.rateHz", 5)
    await rig.reports("a", "on_change of tick.rateHz: SystemExit")
