import asyncio
import json

import pytest

from stagewire.protocols.ckp import KernelError, on
from support import until
from support.kernels import Echo, actions, instances, json_lines


def inbound(predicate, source, **more):
    return {"inbound": [{"predicate": predicate, "source_kernel": source, **more}]}


def outbound(predicate, target, **more):
    return [{"predicate": predicate, "target_kernel": target, **more}]


class Child(Echo):
    @on("analyze")
    async def analyze(self, data, stream=None):
        for n in range(data.get("tokens", 0)):
            await stream("content_block_delta", {"text": str(n)})
        return data


async def test_produces_runs_the_default_action_and_skips_errors(world):
    await world.start(world.folder(), lambda body: {"half": 1 / body["data"]["n"]})
    edges, spec = inbound("PRODUCES", "K"), {"default_action": "note.create"}
    folder = world.folder("Sink", spec=spec, edges=edges)
    sink = await world.start(folder)
    assert await world.code("echo", {"n": 0}) == 500
    trace = (await world.ask("echo", {"n": 2}))["trace_id"]
    assert (await world.next("event.Sink", trace))["via"] == ["K", "Sink"]
    assert sink.processor.calls == [{"half": 0.5}]
    assert "ckp://Kernel#K:v1.0" in (instances(folder)[0] / "manifest.json").read_text()


async def test_triggers_runs_only_the_actions_that_the_event_names(world):
    edges = outbound("TRIGGERS", "A", trigger_action="echo")
    await world.start(world.folder(edges=edges + outbound("TRIGGERS", "X", trigger_action="x")))
    await world.start(world.folder("A", edges=inbound("TRIGGERS", "K", trigger_action="echo")))
    await world.start(world.folder("B", edges=inbound("TRIGGERS", "K", trigger_action="status")))
    trace = (await world.ask("echo"))["trace_id"]
    assert (await world.next("result.A", trace))["action"] == "echo"
    assert world.on("event.K")[0]["trigger_action"] == ["echo", "x"]
    await world.settle("B")
    assert world.on("result.B") == []


@pytest.mark.parametrize("predicate", ["PRODUCES", "TRIGGERS", "LOOPS_WITH"])
async def test_built_in_actions_publish_events_that_set_off_no_edge(world, predicate):
    await world.start(world.folder(spec={"sessions": True}, project="P"))
    edges = inbound(predicate, "K", trigger_action="echo")
    sink, token = await world.start(world.folder("Sink", edges=edges)), world.issuer.token()
    for action in ("status", "ontology", "session.create"):
        result = await world.ask(action, token=token)
        assert (await world.next("event.K", result["trace_id"]))["action"] == action
    await world.ask("session.close", result["data"], token)
    for action in (
        "status",
        "session.create",
    ):  # as from a kernel of another make, with no sessions
        trace = await world.send("event.K", {"action": action, "data": {"own": action}})
    await world.next("result.Sink", trace)
    await world.settle("Sink")
    assert sink.processor.calls == [{"own": "session.create"}]
    assert len(world.on("result.Sink")) == 1


async def test_events_run_as_anon_unless_the_edge_is_trusted(world):
    for name, trusted in (("Wary", False), ("Trusting", True)):
        edges = inbound("TRIGGERS", "S", trigger_action="kernel.stop", trusted=trusted)
        await world.start(world.folder(name, edges=edges))
    await world.send("event.S", {"action": "x", "data": {}}, **{"X-User-ID": "admin"})
    assert (await world.next("result.Wary"))["code"] == 403
    assert (await world.next("result.Trusting"))["status"] == "ok"
    assert await world.code("kernel.stop", kernel="Trusting") == 403


async def test_loops_with_goes_round_once(world):
    both = {"outbound": outbound("LOOPS_WITH", "B"), **inbound("LOOPS_WITH", "B")}
    a = await world.start(world.folder("A", edges=both))
    b = await world.start(world.folder("B", edges=inbound("LOOPS_WITH", "A")))
    for first, second in ("AB", "BA"):
        trace = (await world.ask("echo", kernel=first))["trace_id"]
        assert (await world.next(f"event.{second}", trace))["via"] == [first, second]
    await world.settle("A", "B")
    assert (len(a.processor.calls), len(b.processor.calls)) == (2, 2)


async def test_the_loop_guard_survives_a_forward(world):
    await world.start(world.folder("Spoke"))
    edges = inbound("TRIGGERS", "Spoke", trigger_action="echo")
    edges["outbound"] = outbound("COMPOSES", "Spoke")
    await world.start(world.folder("Hub", [], edges=edges), lambda body: {})
    await world.next("result.Hub", (await world.ask("echo", kernel="Spoke"))["trace_id"])
    await world.settle("Hub", "Spoke")
    assert len(world.on("event.Spoke")) == 2
    assert len(world.on("result.Hub")) == 1


async def test_a_caller_cannot_claim_that_a_kernel_was_passed(world):
    await world.start(world.folder())
    await world.start(world.folder("Sink", edges=inbound("PRODUCES", "K")))
    first = await world.next("event.Sink", (await world.ask("echo"))["trace_id"])
    claims = {"forwarded_by": ["Sink"], "via": ["Sink"], "marks": first["marks"]}
    trace = await world.send("input.K", {"action": "echo", "data": {}, **claims})
    assert (await world.next("event.Sink", trace))["via"] == ["K", "Sink"]


async def test_composes_forwards_trace_user_and_token(world):
    own_subjects = {"nats": {"input_topic": "ck.spoke.input", "result_topic": "ck.spoke.result"}}
    spoke = world.folder("Spoke", spec=own_subjects)
    later = await world.start(world.folder("Later"))
    hub = world.folder("K", [], edges=outbound("COMPOSES", "Spoke") + outbound("COMPOSES", "Later"))
    await world.start(spoke)
    await world.start(hub, lambda body: {})
    token = world.issuer.token()
    result = await world.ask("note.create", {"n": 1}, token)
    assert (result["kernel"], result["data"]["echo"]) == ("K", {"n": 1})
    assert (instances(hub), len(instances(spoke)), later.processor.calls) == ([], 1, [])
    [forward] = [seen.headers for seen in world.seen if seen.subject == "ck.spoke.input"]
    assert (forward["Trace-Id"], forward["X-User-ID"]) == (result["trace_id"], "alice")
    assert (forward["X-Kernel-ID"], forward["Authorization"]) == ("K", f"Bearer {token}")
    assert (await world.code("secret.show"), await world.code("nope")) == (403, 404)

    for n in range(10):
        await world.send("input.K", {"action": "echo", "data": {"n": n}}, **{"Trace-Id": "tx-1"})
    await until(lambda: len(world.on("result.K", "tx-1")) == 10)
    assert sorted(r["data"]["echo"]["n"] for r in world.on("result.K", "tx-1")) == list(range(10))


async def test_a_silent_spoke_is_a_504_and_a_forward_in_hand_outlasts_a_stop(world):
    spoke = world.folder("Spoke")
    hub = world.folder("K", [], edges=outbound("COMPOSES", "Spoke"))
    async with world.loop(hub, lambda body: {}, edge_timeout=0.05):
        assert (await world.ask("echo"))["code"] == 504

    async def slow(body):
        await until(lambda: loop._node.status.stopping)
        await world.settle()
        return {"late": True}

    await world.start(spoke, slow)
    async with world.loop(hub, lambda body: {}) as loop:
        trace = await world.send("input.K", {"action": "echo", "data": {}})
        await world.next("input.Spoke", trace)
    assert (await world.next("result.K", trace))["data"] == {"late": True}


async def test_extends_adds_the_persona_relays_the_stream_and_owns_the_instance(world):
    child = world.folder("Child", actions("analyze", "echo"), type="agent")
    (child / "storage/personas").mkdir(parents=True)
    persona = child / "storage/personas/critic.yaml"
    persona.write_text("name: critic\nsystem_prompt: Be harsh.\ntemperature: 0.2", "utf-16")
    config = {"persona": "critic", "constraints": {"max": 9}, "actions": actions("analyze")}
    parent = world.folder("K", [], edges=outbound("EXTENDS", "Child", config=config))
    await world.start(child, Child)
    await world.start(parent, lambda body: {})
    client = await world.client()

    asked = {"tokens": 700, "persona": "mine"}
    *events, result = [event async for event in client.stream("K", "analyze", asked)]
    assert [event["data"]["text"] for event in events] == [str(n) for n in range(700)]
    assert {event["kernel_urn"] for event in events} == {"ckp://Kernel#K:v1.0"}
    loaded = {"name": "critic", "system_prompt": "Be harsh.", "temperature": 0.2}
    assert (result["data"]["persona"], result["data"]["constraints"]) == (loaded, {"max": 9})
    manifest = json.loads((instances(parent)[0] / "manifest.json").read_text())
    assert "ckp://Kernel#Child:v1.0" in manifest["prov:used"]

    token = world.issuer.token()
    assert (await world.code("echo"), await world.code("echo", token=token)) == (403, 200)
    assert await world.code("nope", token=token) == 404
    persona.unlink()
    with pytest.raises(KernelError, match=r"handler_error: .*critic\.yaml"):
        await client.call("K", "analyze")


async def test_kernels_that_extend_each_other_answer_404(world):
    for name, other in ("KB", "BK"):
        await world.start(world.folder(name, [], edges=outbound("EXTENDS", other)))
    assert await world.code("nope", token=world.issuer.token()) == 404


async def test_a_missing_spoke_is_warned_of_and_can_be_elsewhere(world, tmp_path, monkeypatch):
    hub = world.folder("K", [], edges=outbound("COMPOSES", "Spoke"))
    async with world.loop(hub):
        assert await world.code("far") == 404
    log = json_lines(next((hub / "storage/logs").iterdir()))
    assert any("no folder of Spoke" in line.get("text", "") for line in log)
    (tmp_path / "far").mkdir()
    spoke = world.folder("Spoke", actions("far")).rename(tmp_path / "far/other-name")
    monkeypatch.setenv("CK_CONCEPTS_DIR", str(tmp_path / "far"))
    await asyncio.gather(world.start(spoke, lambda body: {}), world.start(hub))
    assert await world.code("far") == 200
