"""The task lifecycle, and outages."""

import asyncio
import json

import pytest

from stagewire.protocols.ckp import on, verify
from support import until
from support.kernels import Echo, actions, instances, json_lines

TASKS = actions(*(f"task.{x}" for x in ("create", "start", "update", "complete", "fail", "retry")))

# Holds each request until the file `go` exists, and then answers them in order.
HOLDS = """
    import asyncio, os
    from stagewire.protocols.ckp import KernelProcessor, on

    class Holds(KernelProcessor):
        turn = asyncio.Lock()

        @on("echo")
        async def echo(self, data):
            async with self.turn:
                while not os.path.exists(f"{self.ck_dir}/go"):
                    await asyncio.sleep(0.01)
            return data

    Holds.run()
"""


@pytest.fixture
def folder(world):
    return world.folder("K", TASKS)


def ledger(folder):
    return json.loads((instances(folder)[0] / "ledger.json").read_text())


async def started_task(world):
    task = {"task_id": (await world.ask("task.create", {"title": "t"}))["data"]["task_id"]}
    assert await world.code("task.start", task) == 200
    return task


async def test_the_lifecycle_in_order_though_sent_at_once(world, folder):
    await world.start(folder)
    task = await started_task(world)
    assert verify(folder) == (1, {})
    steps = [("fail", {}), ("start", {}), ("retry", {}), ("start", {})]
    steps += [("update", {"delta": n}) for n in range(5)]
    steps += [("complete", {}), ("complete", {"output": {"answer": 42}}), ("update", {})]
    traces = [
        await world.send("input.K", {"action": f"task.{action}", "data": task | data})
        for action, data in steps
    ]
    codes = [(await world.next("result.K", trace)).get("code", 200) for trace in traces]
    assert codes == [200, 409, *[200] * 7, 400, 200, 409]
    transitions = ledger(folder)["transitions"]
    states = ["pending", "in_progress", "failed", "pending", *["in_progress"] * 6, "completed"]
    assert [step["to"] for step in transitions] == states
    assert [step["delta"] for step in transitions if "delta" in step] == list(range(5))
    [instance] = instances(folder)
    assert json.loads((instance / "data.json").read_text()) == {"answer": 42}
    assert json.loads((instance / "manifest.json").read_text())["retries"] == 1
    assert len(world.on("event.K", traces[-2])) == 1
    assert verify(folder) == (1, {})


async def test_a_task_id_never_becomes_a_path_unchecked(world, folder):
    await world.start(folder)
    for task_id, code in (("../ledger", 400), (None, 400), ([], 400), ("i-none", 409)):
        assert await world.code("task.start", {"task_id": task_id}) == code


async def test_a_message_is_applied_once_even_after_a_restart(world, folder):
    async def deliver(action, data):
        named = {"Nats-Msg-Id": action, "Trace-Id": "tx-1"}
        results = []
        for _ in range(2):
            async with world.loop(folder):
                results.append((await world.ask(action, data, **named))["data"])
            await world.nats.jetstream().delete_stream("CKP_K")  # It would drop the copy itself.
        assert results[0] == results[1]
        return {"task_id": results[0]["task_id"]}

    task = await deliver("task.create", {})
    await deliver("task.start", task)
    await deliver("task.complete", task | {"output": {"n": 1}})
    assert (len(instances(folder)), len(ledger(folder)["transitions"])) == (1, 3)


async def test_complete_blocks_until_jetstream_confirms(world, folder):
    class Outage(Echo):
        @on("task.complete")
        def complete(self, data):
            world.server.stop()
            return {"checked": data["output"]}

    await world.start(folder, Outage)
    task = await started_task(world)
    await world.send("input.K", {"action": "task.complete", "data": task | {"output": 1}})
    queue, [instance] = folder / "storage/ledger/pending_events.jsonl", instances(folder)
    await until(lambda: "task.complete" in [x["body"]["action"] for x in json_lines(queue)])
    await asyncio.sleep(0.3)  # the time that a wrong write would need
    assert ledger(folder)["current_status"] == "in_progress"
    assert not (instance / "data.json").exists()
    await asyncio.to_thread(world.server.start)
    await until((instance / "proof.json").exists)
    assert json.loads((instance / "data.json").read_text()) == {"checked": 1}
    await world.watch()
    stored = [(seen.subject, seen.body["action"]) for seen in await world.stored("CKP_K", 6)]
    assert stored.count(("event.K", "task.complete")) == 1


async def test_a_result_sent_into_a_dying_connection_is_sent_again(world):
    async def kills(body):
        world.server.kill()  # on the loop, so that the kernel cannot notice before it sends
        return {}

    folder = world.folder()
    await world.start(folder, kills)
    await world.send("input.K", {"action": "echo", "data": {}})
    queue = folder / "storage/ledger/pending_events.jsonl"
    await until(lambda: {x["subject"] for x in json_lines(queue)} == {"result.K", "event.K"})


async def test_1500_events_survive_an_outage_and_a_kill_in_order(world):
    folder = world.folder(code=HOLDS)
    queue = folder / "storage/ledger/pending_events.jsonl"
    await world.nats.jetstream().add_stream(name="heard", subjects=["event.K", "ck.>"])
    first = world.spawn(folder)
    await first.logs("ready")
    for n in range(1500):
        await world.send("input.K", {"action": "echo", "data": {"n": n}})
    await first.logs("rx", 1500)
    await asyncio.to_thread(world.server.stop)
    await first.logs("log")
    (folder / "go").touch()
    await first.logs("tx.complete", 1500)
    assert len(first.log("nats.degraded")) == 1
    first.kill()
    with queue.open("ab") as file:
        file.write(b'{"subject":"event.K","hea')

    second = world.spawn(folder)
    await second.logs("log")
    assert "waiting 0.5 s for NATS" in second.log("log")[0]["text"]
    assert second.log("ready") == []
    await asyncio.to_thread(world.server.start)
    await second.logs("nats.recovered")
    assert (second.stop(), queue.read_bytes()) == (0, b"")

    await world.watch()
    async with world.loop(folder):
        await world.settle("K")
    *events, notice = await world.stored("heard", 1501)
    assert [event.body["data"]["n"] for event in events] == list(range(1500))
    assert (notice.subject, notice.body["action"]) == (
        "ck.guid-K.data.nats-degraded",
        "data.nats-degraded",
    )
    assert world.on("ck.guid-K.data.nats-degraded") == []


async def test_replay_comes_first_keeps_ids_and_skips_what_was_sent(world):
    folder = world.folder()
    (ledger := folder / "storage/ledger").mkdir(parents=True)
    lines = [
        json.dumps({"subject": "event.K", "headers": {"Nats-Msg-Id": f"m{n}"}, "body": {"n": n}})
        for n in range(600)
    ]
    (ledger / "pending_events.jsonl").write_text("\n".join([*lines[:5], "junk", *lines[5:], ""]))
    (ledger / "pending_events.sent").write_text("m0\nm1\n")
    loop = await world.start(folder)
    await world.next("event.K", (await loop.handle("status"))["trace_id"])
    ids = [seen.headers["Nats-Msg-Id"] for seen in world.seen if seen.subject == "event.K"]
    assert ids[:-1] == [f"m{n}" for n in range(2, 600)]
    assert (ledger / "pending_events.unreadable").read_text() == "junk\n"
    assert world.on("ck.guid-K.data.nats-degraded") == []


async def test_no_further_header_changes_how_a_request_is_dispatched(world):
    await world.start(world.folder(declared=actions("task.create", "task.complete")))
    ours = ("Taken-By", "Reply-To", "Nested", "First-Stamp", "Identity")
    extras = [{f"Stagewire-{name}": "K"} for name in ours]
    for extra in (*extras, {"Status": "100"}, {"Nats-Service-Error": "x"}, {"X-Team": "ops"}):
        assert (await world.ask("task.create", **extra))["data"]["status"] == "pending", extra
