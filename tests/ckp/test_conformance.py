"""One test for each rule of CKP's conformance table."""

import asyncio
import json
import shutil
import subprocess
from datetime import datetime

from stagewire import Continue
from stagewire.protocols.ckp import KernelProcessor, on, verify
from support import until
from support.kernels import USUAL, Echo, actions, git, instances, json_lines

NOISY = """
    import logging, os, subprocess
    from stagewire.protocols.ckp import KernelProcessor, on
    print("on import")

    class Noisy(KernelProcessor):
        @on("echo")
        def echo(self, data):
            print("by print")
            os.write(1, b"by descriptor \\xff\\n")
            subprocess.run(["echo", "by a child"])
            logging.warning("by logging")
            print("unfinished", end="")
            raise ValueError("two\\nlines")

    Noisy.run()
"""
HEARS_SOURCE = {"inbound": [{"predicate": "PRODUCES", "source_kernel": "Source"}]}


class Talker(Echo):
    @on("chat")
    async def chat(self, data, stream=None):
        for word in ("one", "two"):
            await stream("content_block_delta", {"text": word})
        return {}


async def everything_a_kernel_sends(world):
    edges = [{"predicate": "COMPOSES", "target": "Spoke"}]
    await world.start(world.folder("Spoke", actions("echo")))
    declared = actions("chat", "note.create")
    folder = world.folder("K", declared, spec={"sessions": True}, project="p", edges=edges)
    await world.start(folder, lambda body: {})
    await world.start(world.folder("Talker", actions("chat")), Talker)
    token = world.issuer.token()
    await world.ask("echo")
    await world.ask("nope")
    await world.ask("chat", kernel="Talker")
    await world.send("input.K", {"action": "note.create", "data": {}, "session": "s"}, token)
    await world.next("ck.guid-K.data.written")
    sent = [seen for seen in world.seen if seen.headers.get("X-Kernel-ID") != "browser"]
    kinds = {seen.subject.partition(".")[0] for seen in sent}
    assert kinds == {"input", "result", "event", "stream", "session", "ck"}
    return sent


async def noisy_log(world):
    process = world.spawn(world.folder(code=NOISY), PYTHONUNBUFFERED="")
    await process.logs("ready")
    assert await world.code("echo") == 500
    assert await world.code("status") == 200
    assert process.stop() == 0
    return process


async def test_c1_every_message_has_the_three_headers(world):
    sent = await everything_a_kernel_sends(world)
    for seen in sent:
        assert seen.headers["Trace-Id"].startswith("tx-")
        assert seen.headers["X-Kernel-ID"] in ("K", "Spoke", "Talker")
        assert seen.headers["X-User-ID"] in ("anonymous", "alice")
    assert len({seen.headers["Nats-Msg-Id"] for seen in sent}) == len(sent)


async def test_c2_bodies_have_action_and_data(world):
    for seen in await everything_a_kernel_sends(world):
        assert isinstance(seen.body["data"], dict)
        assert seen.subject.startswith("stream.") or seen.body["action"]


async def test_c3_results_have_trace_kernel_and_timestamp(world):
    await world.start(world.folder())
    for action in ("echo", "nope"):
        result = await world.ask(action, **{"Trace-Id": f"tx-{action}"})
        assert (result["trace_id"], result["kernel"]) == (f"tx-{action}", "K")
        assert datetime.fromisoformat(result["timestamp"]).tzinfo


async def test_c4_stdout_is_json_whatever_a_handler_prints(world):
    process = await noisy_log(world)
    lines = [json.loads(line) for line in process.output.read_text().splitlines()]
    printed = {line["text"] for line in lines if line["event"] in ("stdout", "log")}
    ways = {"by print", "by descriptor \ufffd", "by a child", "by logging"}
    assert printed == {"on import", *ways, "unfinished"}


async def test_c5_log_lines_have_ts_level_kernel_and_event(world):
    process = await noisy_log(world)
    for line in process.log():
        assert datetime.fromisoformat(line["ts"]).tzinfo
        assert line["level"] in ("debug", "info", "warn", "error")
        assert line["kernel"] == "K"
    assert "raise ValueError" in process.log("error.dispatch")[0]["traceback"]
    assert [line["action"] for line in process.log("tx.complete")] == ["status"]


async def test_c6_streaming_kernels_publish_to_their_stream(world):
    await world.start(world.folder("K", actions("chat"), type="agent"), Talker)
    trace = (await world.ask("chat"))["trace_id"]
    assert [event["data"]["text"] for event in world.on("stream.K", trace)] == ["one", "two"]


async def test_c7_stream_events_have_type_trace_urn_and_data(world):
    await world.start(world.folder("K", actions("chat"), type="agent"), Talker)
    trace = (await world.ask("chat"))["trace_id"]
    assert world.on("stream.K")[1] | {"timestamp": ""} == {
        "type": "content_block_delta",
        "trace_id": trace,
        "kernel_urn": "ckp://Kernel#K:v1.0",
        "data": {"text": "two"},
        "seq": 1,
        "timestamp": "",
    }


async def test_c8_only_the_loop_dispatches(world):
    """Input, edges and sessions pass the same stages, and results are never dispatched."""
    passed = []

    def spy(message, context):
        passed.append(message.subject)
        return Continue(message)

    edges = HEARS_SOURCE | {"outbound": [{"predicate": "COMPOSES", "target": "Spoke"}]}
    folder = world.folder(spec={"sessions": True}, project="p", edges=edges)
    loop = await world.start(folder, before_handler=[spy])
    subjects = ["input.K", "event.Source", "session.p.s"]
    for subject in ["result.Spoke", "result.K", "event.K", *subjects]:
        await world.send(subject, {"action": "echo", "data": {"from": subject}})
    await until(lambda: len(loop.processor.calls) >= 3)
    await world.settle("K")
    assert sorted(passed) == sorted(c["from"] for c in loop.processor.calls) == sorted(subjects)


async def test_c9_the_jwt_is_verified_before_dispatch(world):
    folder = world.folder()
    loop = await world.start(folder)
    expired = world.issuer.token(exp=1)
    assert await world.code("echo", token=expired) == 401
    assert loop.processor.calls == []
    assert await world.code("secret.show", token=world.issuer.token()) == 200
    [record] = json_lines(folder / "storage/ledger/audit.jsonl")
    assert (record["user"], record["action"], record["code"]) == ("anonymous", "echo", 401)


async def test_c10_grants_are_checked_before_dispatch(world):
    folder = world.folder(grants=[{"identity": "auth", "actions": ["echo"], "expires": "never"}])
    loop = await world.start(folder)
    assert await world.code("echo", **{"X-User-ID": "alice"}) == 403
    assert await world.code("secret.show", token=world.issuer.token()) == 403
    assert loop.processor.calls == []
    assert await world.code("echo", token=world.issuer.token()) == 200
    records = json_lines(folder / "storage/ledger/audit.jsonl")
    assert [(r["user"], r["code"]) for r in records] == [("anonymous", 403), ("alice", 403)]


async def test_c11_handlers_do_not_write_to_storage(world):
    """They are refused, and `verify` exposes what a child process wrote."""

    class Meddler(KernelProcessor):
        @on("note.create")
        def create(self, data, nc=None, storage=None, **others):
            subprocess.run(["mkdir", folder / "storage/instances/i-mine"], check=True)
            (folder / "storage-notes").write_bytes((folder / "storage/.git/HEAD").read_bytes())
            return {"given": [nc, storage, others]}

        @on("echo")
        def write(self, data):
            return {"done": writes[data["n"]]()}

        @on("status")
        async def write_later(self, data):
            return {"done": await asyncio.to_thread(writes[0])}

    folder = world.folder()
    writes = [
        lambda: (folder / "tool/../storage/mine").write_text("x"),
        lambda: (folder / "storage/instances/i-other").mkdir(),
        lambda: (folder / "storage/.git/HEAD").unlink(),
        lambda: (folder / "conceptkernel.yaml").rename(folder / "storage/mine"),
        lambda: shutil.rmtree(folder / "storage"),
    ]
    await world.start(folder, Meddler)
    refused = [await world.ask("echo", {"n": n}) for n in range(len(writes))]
    for result in [*refused, await world.ask("status")]:
        assert "may not write to storage/" in result["error"]
    assert (await world.ask("note.create"))["data"]["given"] == [None, None, {}]
    assert verify(folder).faults == {"i-mine": ["it was never committed"]}


async def test_c12_the_loop_creates_instances(world):
    folder = world.folder()
    await world.start(folder)
    await world.ask("echo")
    name = (await world.ask("note.create", {"n": 1}))["data"]["instance_id"]
    assert [path.name for path in instances(folder)] == [name]
    assert json.loads(git(folder, "show", f"HEAD:instances/{name}/data.json")) == {"echo": {"n": 1}}


async def test_c13_edge_subscriptions_come_from_the_yaml_at_startup(world):
    outbound = [
        {"predicate": "COMPOSES", "target": "Spoke"},
        {"predicate": "EXTENDS", "target": "Child"},
        {"predicate": "LOOPS_WITH", "target": "Twin"},
        {"predicate": "PRODUCES", "target": "Sink"},
    ]
    inbound = [{"predicate": p, "source_kernel": p.title()} for p in ("PRODUCES", "TRIGGERS")]
    edges = {"outbound": outbound, "inbound": inbound}
    folder = world.folder(spec={"sessions": True}, project="a.b", edges=edges)
    async with world.loop(folder):
        await world.next("result.K", await world.send("event.Twin", {}))
    [log] = (folder / "storage/logs").iterdir()
    steps = [(x["event"], x.get("topic")) for x in json_lines(log) if x["level"] == "info"]
    heard = ["result.Spoke", "result.Child", "event.Twin", "event.Produces", "event.Triggers"]
    assert steps[:9] == [
        ("nats.connected", None),
        ("nats.subscribed", "input.K"),
        *(("nats.edge.subscribed", subject) for subject in heard),
        ("nats.session.subscribed", "session.a.b.*"),
        ("ready", None),
    ]


async def test_c14_the_same_code_has_an_edge_only_where_the_yaml_says(world):
    wired = await world.start(world.folder("Wired", edges=HEARS_SOURCE))
    bare = await world.start(world.folder("Bare"))
    await world.next("result.Wired", await world.send("event.Source", {"data": {"n": 1}}))
    await world.settle("Bare")
    assert (wired.processor.calls, bare.processor.calls) == ([{"n": 1}], [])


async def test_c15_the_task_lifecycle_uses_jetstream(world):
    folder = world.folder("K", actions("task.create", "task.start", "task.complete"))
    async with world.loop(folder):
        task = {"task_id": (await world.ask("task.create"))["data"]["task_id"]}
    await world.send("input.K", {"action": "task.start", "data": task})
    trace = await world.send("input.K", {"action": "task.complete", "data": task | {"output": {}}})
    await world.start(folder)
    assert (await world.next("result.K", trace))["data"]["status"] == "completed"
    jetstream = world.nats.jetstream()
    stored = await jetstream.get_last_msg("CKP_K", "event.K")
    assert json.loads(stored.data)["action"] == "task.complete"

    async def all_acked():
        return (await jetstream.consumer_info("CKP_K", "CKP_K")).num_ack_pending == 0

    await until(all_acked)


async def test_c16_events_queue_locally_while_nats_is_down(world):
    folder = world.folder("K", USUAL)
    await world.nats.jetstream().add_stream(name="heard", subjects=["event.K"])
    loop = await world.start(folder)
    await asyncio.to_thread(world.server.stop)
    for n in range(3):
        await loop.handle("echo", {"n": n})
    queue = folder / "storage/ledger/pending_events.jsonl"
    events = [line for line in json_lines(queue) if line["subject"] == "event.K"]
    assert [line["body"]["data"]["echo"]["n"] for line in events] == [0, 1, 2]
    await asyncio.to_thread(world.server.start)
    await until(lambda: not queue.read_bytes())
    await world.watch()
    arrived = await world.stored("heard", 3)
    assert [(seen.headers, seen.body) for seen in arrived] == [
        (line["headers"], line["body"]) for line in events
    ]


async def test_c17_results_go_to_result_and_event(world):
    await world.start(world.folder())
    result = await world.ask("echo", {"n": 1})
    assert await world.next("event.K") == result | {"via": ["K"]}
