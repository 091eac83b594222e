"""Whatever removes one half of a cross edge removes the other."""

import asyncio

import msgspec
import pytest
from f8.rig import EDGES, NODES, JumpingClock, add, counter, edge, field, node, refused, stop
from f8.worlds import CATALOGS

from stagewire.protocols.f8 import Daemon, Engine, Graph, compile_graph, operator
from support import until

needy = operator("needy", inputs={"in": float})(lambda tick: None)


async def halves(rig, name):
    graph = (await rig.ask(name, "graph.snapshot"))["graph"]
    return [half["edgeId"] for half in graph["halfEdges"]]


async def comes_to(rig, name, edge_ids):
    async def has_them():
        return await halves(rig, name) == edge_ids

    await until(has_them, 4)  # sooner than the daemon's next round of pings


async def empty(rig, name):
    revision = (await rig.ask(name, "graph.snapshot"))["revision"]
    whole = {"mode": "replace", "graph": {"nodes": [], "edges": []}, "expectedRevision": revision}
    await rig.ask(name, "graph.apply", whole)


REMOVALS = {
    "edge": (lambda rig: rig.patch("a", {"op": "removeEdge", "edgeId": "e2"}), ["e1"]),
    "node": (lambda rig: rig.patch("a", {"op": "removeNode", "id": "c"}), []),
    "graph": (lambda rig: empty(rig, "a"), []),
    "instance": (lambda rig: rig.ask("a", "cmd.terminate"), []),
}


@pytest.mark.parametrize("what", REMOVALS)
async def test_the_target_is_freed_when_the_source_removes_its(rig, what):
    await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    remove, left = REMOVALS[what]
    await remove(rig)
    await comes_to(rig, "b", left)
    await rig.set("b", "state/g/gain", 3)
    assert [each["edgeId"] for each in (await rig.call("snapshot"))["graph"]["edges"]] == left


async def test_a_snapshot_shows_the_source_without_the_half_that_its_target_removed(rig):
    await rig.engines("a", "b")
    nodes = [counter("c"), node("g", "b", addState=[field("x")])]
    await rig.apply(nodes, [EDGES[0], edge("x", "c:step", "g:x", "state")])
    await rig.patch("b", {"op": "removeState", "id": "g", "name": "x"})
    snapshot, source = await rig.call("snapshot"), await rig.ask("a", "graph.snapshot")
    assert source["graph"]["permissions"]["publish"] == ["f8.bus.e1"]
    assert snapshot["revisions"]["a"] == source["revision"]


async def test_a_required_input_that_loses_its_peer_is_reported_until_it_is_fed(rig):
    _, b = await rig.engines("a", "b", operators=[needy])
    await rig.apply([counter("c"), node("n", "b", "needy")], [edge("e", "c:out", "n:in")])
    with refused("invalid", "no edge feeds its input 'in'"):
        await rig.patch("b", {"op": "removeEdge", "edgeId": "e"})
    await stop(b)
    await rig.ask("a", "cmd.terminate")
    for _ in range(2):  # It was away when its peer left, and then starts without the edge.
        b = await rig.run(Engine("b", [needy]))
        await comes_to(rig, "b", [])
        summary = (await rig.ask("b", "status"))["summary"]
        assert summary["lastError"] == "node n: its input 'in' has lost its edge"
        assert summary["status"] == "deactivated"
        await stop(b)
    await rig.run(Engine("b", [needy]))
    await rig.patch("b", add(counter("own", "b")), add(edge("e", "own:out", "n:in")))
    assert (await rig.ask("b", "status"))["summary"]["lastError"] is None


async def test_two_peers_can_terminate_at_once(rig):
    engines = await rig.engines("a", "b")
    await rig.apply(NODES, EDGES)
    await asyncio.gather(*(rig.ask(name, "cmd.terminate") for name in "ab"))
    assert [engine.status for engine in engines] == ["terminating"] * 2
    assert (await rig.call("snapshot"))["instances"] == []
    assert not await rig.nats.jetstream().streams_info()


async def test_a_half_that_never_had_a_partner_is_given_time_to_get_one(rig):
    await rig.run(Daemon(), clock=(clock := JumpingClock()))
    for name in "ab":
        await rig.run(Engine(name))
    part = compile_graph(msgspec.convert({"nodes": NODES, "edges": EDGES}, Graph), CATALOGS)["b"]
    await rig.ask("b", "graph.apply", {"mode": "replace", "graph": part, "expectedRevision": 0})
    for clock.ahead, left in ((0, ["e1", "e2"]), (6, [])):
        await rig.call("ping")
        await rig.call("snapshot")
        await comes_to(rig, "b", left)


async def test_a_daemon_that_has_forgotten_its_instances_cuts_nothing(rig):
    daemon = await rig.run(Daemon())
    engines = [await rig.run(Engine(name)) for name in "ab"]
    await rig.apply(NODES, EDGES)
    for service in (*engines, daemon):
        await stop(service)
    await rig.run(Daemon(), clock=(clock := JumpingClock()))
    await rig.run(Engine("b"))
    for clock.ahead in (0, 60):
        await rig.call("ping")
        await rig.call("snapshot")
    assert await halves(rig, "b") == ["e1", "e2"]


async def test_the_daemon_does_not_patch_a_graph_in_which_two_instances_use_one_id(rig):
    await rig.engines("a", "b")
    for name in "ab":
        await rig.patch(name, add(counter("c", name)))
    version = (await rig.call("snapshot"))["configVersion"]
    patch = {"configVersion": version, "mode": "patch", "graph": {"ops": [add(node("g"))]}}
    with refused("invalid", "two instances use the ID 'c'"):
        await rig.call("applyConfig", patch)


async def test_a_restarted_daemon_frees_an_instance_that_was_away_when_its_peer_left(rig, tmp_path):
    daemon = await rig.run(Daemon(tmp_path))
    _, b = [await rig.run(Engine(name)) for name in "ab"]
    await rig.apply(NODES, EDGES)
    await stop(b)
    await rig.ask("a", "cmd.terminate")
    await stop(daemon)
    await rig.run(Daemon(tmp_path), clock=(clock := JumpingClock()))
    await rig.run(Engine("b"))
    for clock.ahead in (0, 6):
        await rig.call("ping")
        await rig.call("snapshot")
    await comes_to(rig, "b", [])
    await rig.set("b", "state/g/gain", 3)
