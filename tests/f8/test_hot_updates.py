"""Patching a running engine."""

import asyncio
import json

import msgspec
from f8.rig import (
    EDGES,
    LONG,
    NODES,
    Rig,
    add,
    counter,
    edge,
    envelope,
    field,
    node,
    profile,
    refused,
    stop,
)
from f8.worlds import CATALOGS, SERVICE, box, graphs, ops
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire.protocols.f8 import Engine, F8Error, Graph, ServiceHost, compile_graph, operator
from stagewire.protocols.f8.graph.diffs import Diff, patched
from support import count, free_port, until
from support.servers import NatsServer

BUCKET = "kv_f8_f8_engine_a"


async def everything(rig, bucket):
    entries = await bucket.entries()
    del entries["status/summary"]
    return await rig.ask("a", "graph.snapshot"), await rig.state("a"), entries


async def for_all(check, *strategies, examples):
    """Run a property whose check needs this test's event loop."""
    loop = asyncio.get_running_loop()

    @settings(max_examples=examples)
    @given(st.tuples(*strategies))
    def holds(drawn):
        asyncio.run_coroutine_threadsafe(check(*drawn), loop).result()

    await asyncio.to_thread(holds)


async def test_any_diff_applies_whole_or_not_at_all(rig):
    await rig.engines()
    engine = await rig.run(Engine("a", [box], profile=SERVICE))
    bucket, ends = await engine.app.bucket(BUCKET), set()

    async def check(drawn, changes):
        await rig.apply(*drawn)
        before = await everything(rig, bucket)
        try:
            await rig.patch("a", *changes)
        except F8Error as error:
            ends.add(error.code)
            assert await everything(rig, bucket) == before
            return
        ends.add("ok")
        expected = msgspec.convert(before[0]["graph"], Graph)
        for op in changes:
            expected = patched(expected, msgspec.convert({"ops": [op]}, Diff), "a")
        snapshot, _, entries = await everything(rig, bucket)
        graph = snapshot["graph"]
        assert graph == json.loads(msgspec.json.encode(compile_graph(expected, CATALOGS)["a"]))
        assert graph.items() <= json.loads(entries["graph"].value).items()
        assert entries["graph"].revision == snapshot["revision"]
        assert {key for key in entries if key.count("/") == 2} == {
            f"state/{each['id']}/{name}"
            for each in graph["nodes"]
            for name in ["rw", "ro", "wo", *(f["name"] for f in each.get("addState", []))]
        }

    await for_all(
        check, graphs("a"), st.lists(ops(), min_size=1, max_size=3), examples=200 if LONG else 20
    )
    assert ends == {"ok", "invalid"}


async def test_of_two_racing_patches_exactly_one_wins(rig):
    await rig.engines("a")

    async def check(names, turns):
        await rig.apply([counter("c")])
        revision = (await rig.ask("a", "graph.snapshot"))["revision"]

        async def race(name, head_start):
            for _ in range(head_start):
                await asyncio.sleep(0)
            patch = {"expectedRevision": revision, "graph": {"ops": [add(node(name))]}}
            return await rig.request("f8.f8_engine.a.graph.apply", envelope(patch))

        replies = await asyncio.gather(race(names[0], turns), race(names[1], 0))
        codes = [reply.get("errorCode", "ok") for reply in replies]
        assert sorted(codes) == ["conflict", "ok"]
        after = await rig.ask("a", "graph.snapshot")
        assert [each["id"] for each in after["graph"]["nodes"]] == ["c", names[codes.index("ok")]]
        assert [reply["payload"] for reply in replies] == [{"revision": after["revision"]}] * 2

    await for_all(check, st.permutations("xy"), st.integers(0, 40), examples=20)


async def test_a_patch_keeps_the_state_it_does_not_touch(rig):
    await rig.engines("a")
    await rig.apply([counter("c", state={"step": 2}), counter("d", state={"step": 2}), node("g")])
    for key in ("c/step", "d/step", "g/gain"):
        await rig.set("a", f"state/{key}", 9)
    await rig.apply([counter("c", state={"step": 2}), counter("d", state={"step": 3}), node("g")])
    await rig.patch("a", {"op": "removeNode", "id": "g"}, add(node("g")))
    state = await rig.state("a")
    assert [state[f"state/{key}"] for key in ("c/step", "d/step", "g/gain")] == [9, 3, 1]
    with refused("invalid", "edges[e].to"):
        await rig.patch("a", add(edge("e", "c:out", "elsewhere:in")))
    with refused("invalid", "expectedRevision"):
        await rig.ask("a", "graph.apply", {"graph": {"ops": []}})


async def test_patches_under_load_lose_no_sample(rig):
    """The receiver's queue is never emptied meanwhile, so its mean accounts for every sample."""
    await rig.engines("a")
    ports = [{"name": "x", "type": "float"}]
    sink = await rig.run(ServiceHost(profile(dataInPorts=ports, allowAddState=True), "s"))
    await rig.apply(
        [counter("c")], [edge("e", "c:out", "s:x", strategy="average", queueSize=10**6)]
    )
    heard = await rig.overhear("f8.bus.e")
    await rig.activate("a", rate=1000)
    number = 0
    while number < 20 or len(heard) < 200:
        number += 1
        await rig.patch(
            "a", add(node(f"g{number}")), add(edge(f"e{number}", "c:out", f"g{number}:in"))
        )
        await rig.patch(
            "s", {"op": "addState", "id": "s", "field": field(f"f{number}")}, slug="lamp"
        )
    await rig.ask("a", "cmd.deactivate")
    await rig.nats.flush()
    await until(lambda: count(sink.app, "ok", kind="f8:s:f8.bus.e") == len(heard))
    assert [sample["value"] for sample in heard] == list(range(1, len(heard) + 1))
    assert sink.read() == {"x": (len(heard) + 1) / 2}


async def test_many_patches_leak_no_subscription(tmp_path):
    port = free_port()
    with NatsServer(tmp_path, f'http: "127.0.0.1:{port}"') as server:
        async with Rig(server.url) as rig:
            await rig.engines()
            engine = await rig.run(Engine("b"), nats_options={"name": "b"})
            revision = 0

            async def subjects():
                async with rig.http.get(f"http://127.0.0.1:{port}/connz?subs=1") as response:
                    connections = (await response.json())["connections"]
                [ours] = [each for each in connections if each.get("name") == "b"]
                return sorted(ours["subscriptions_list"])

            async def apply(mode, graph):
                nonlocal revision
                payload = {"mode": mode, "graph": graph, "expectedRevision": revision}
                revision = (await rig.ask("b", "graph.apply", payload))["revision"]

            idle, behaviors = await subjects(), len(engine.app.behaviors)
            assert not any(subject.startswith(("f8.bus.", "state.")) for subject in idle)
            for number in range(500 if LONG else 50):
                edges = [{**EDGES[0], "edgeId": f"d{number}"}]
                graph = msgspec.convert({"nodes": NODES, "edges": edges}, Graph)
                await apply("replace", compile_graph(graph, CATALOGS)["b"])
                if number == 0:
                    assert await subjects() == sorted([*idle, "f8.bus.d0"])
                await apply("patch", {"ops": [{"op": "removeEdge", "edgeId": f"d{number}"}]})
            assert (await subjects(), len(engine.app.behaviors)) == (idle, behaviors)


async def test_a_graph_written_behind_its_back_wins_the_compare_and_set(rig):
    await rig.engines("a")
    await rig.apply([counter("c")])
    theirs = json.dumps({"nodes": [counter("theirs")], "edges": []}).encode()
    revision = await (await rig.bucket(BUCKET)).put("graph", theirs)
    with refused("conflict") as caught:
        await rig.patch("a", add(counter("ours")))
    assert caught.value.payload == {"revision": revision}
    await rig.patch("a", add(counter("ours")))
    assert set(await rig.state("a")) == {
        "state/tick.rateHz",
        "state/ours/step",
        "state/theirs/step",
    }


async def test_a_restart_finishes_a_commit_that_was_cut_short(rig):
    [engine] = await rig.engines("a")
    await rig.apply([counter("c"), counter("kept"), counter("gone")])
    await rig.set("a", "state/kept/step", 9)
    await stop(engine)
    nodes = [counter("c", state={"step": 2}), counter("kept"), counter("new")]
    committed = {"nodes": nodes, "edges": [], "rewrites": ["state/c/step"]}
    await (await rig.bucket(BUCKET)).put("graph", json.dumps(committed).encode())
    engine = await rig.run(Engine("a"))
    steps = {"state/c/step": 2, "state/kept/step": 9, "state/new/step": 1}
    assert await rig.state("a") == {"state/tick.rateHz": 30, **steps}
    await rig.set("a", "state/c/step", 5)
    await stop(engine)
    await rig.run(Engine("a"))
    assert (await rig.state("a"))["state/c/step"] == 5


async def test_a_stored_graph_that_cannot_run_is_kept_for_a_patch_to_mend(rig):
    [engine] = await rig.engines("a", operators=[operator("old")(lambda tick: None)])
    await rig.apply([counter("c"), node("o", operator="old")])
    await rig.set("a", "state/c/step", 9)
    await stop(engine)
    engine = await rig.run(Engine("a"))
    assert engine.status == "error"
    with refused("conflict", "no operator 'old'"):
        await rig.ask("a", "cmd.activate")
    await rig.patch("a", {"op": "removeNode", "id": "o"})
    assert (engine.status, (await rig.state("a"))["state/c/step"]) == ("deactivated", 9)


async def test_a_bucket_lists_its_entries(rig):
    bucket = await rig.client.app.bucket("plain")
    assert await bucket.entries() == {}
    for key in ("c/d", "gone", "a.b"):
        await bucket.put(key, b"1")
    await bucket.delete("gone")
    assert await bucket.put("a.b", b"refused", revision=9) is None
    found = [(key, e.value, e.revision) for key, e in (await bucket.entries()).items()]
    assert found == [("a.b", b"1", 3), ("c/d", b"1", 1)]


async def test_a_field_that_stops_being_write_only_starts_anew(rig):
    await rig.engines("a")
    await rig.apply([node("g", addState=[field("pin", access="wo", default=1)])])
    await rig.set("a", "state/g/pin", 1234)
    await rig.apply([node("g", addState=[field("pin", default=1)])])
    assert (await rig.state("a"))["state/g/pin"] == 1
