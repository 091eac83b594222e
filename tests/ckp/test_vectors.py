"""Recorded upstream traffic and published kernels, and the upstream package itself."""

import json
import sys

import pytest
import yaml

from stagewire.protocols.ckp import Kernel, KernelError, on, verify
from support import shared_file, shared_json, until
from support.kernels import Echo, actions, instances

UPSTREAM = """
    from cklib import KernelProcessor, on, emit

    class Old(KernelProcessor):
        @on("old.show")
        def show(self, data):
            return emit("Shown", by=self.name, kind=self.kernel_type, **data)

        @on("boom")
        def boom(self, data):
            raise ValueError("no")

    if __name__ == "__main__":
        Old.run()
"""


class Recorded(Echo):
    @on("boom")
    def boom(self, data):
        raise RuntimeError("boom")

    @on("typeboom")
    def typeboom(self, data):
        self.calls.append("typeboom")
        raise TypeError("inside the handler")

    @on("analyze")
    async def analyze(self, data, stream=None):
        return {"callback": callable(stream)}

    @on("unserialisable")
    def unserialisable(self, data):
        return {"value": {1, 2}}


def written(world, document):
    folder = world.home / document["metadata"]["name"]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "conceptkernel.yaml").write_text(yaml.safe_dump(document))
    return folder


async def test_each_recorded_exchange_has_the_required_outcome(world):
    vectors = shared_json("vectors/ckp-exchanges.json")
    written(world, vectors["spoke"])
    folder = written(world, vectors["kernel"])
    loop, results = await world.start(folder, Recorded), {}
    for exchange in vectors["exchanges"]:
        name, request, since = exchange["name"], exchange["request"], len(world.seen)
        text = request.get("body_text") or json.dumps(request["body"])
        await world.nats.publish(request["subject"], text.encode(), headers=request["headers"])
        if name == "repeat_second":
            await world.settle("Demo.Echo")
            continue
        result = results[name] = await world.next("result.Demo.Echo", since=since)
        required = str(exchange["ours"])[:3]
        assert result.get("code") == (int(required) if required.isdigit() else None), name
        assert result["status"] == ("error" if required.isdigit() else "ok"), name
    await world.settle("Demo.Echo")
    assert results["async_stream_handler"]["data"] == {"callback": True}
    assert results["inbound_trigger_event"]["action"] == "echo"
    assert results["body_not_json"]["action"] == ""
    assert loop.processor.calls.count("typeboom") == 1
    assert {"n": 2} not in loop.processor.calls
    assert [p.name for p in instances(folder)] == [
        results["sealed_instance"]["data"]["instance_id"]
    ]
    assert verify(folder) == (1, {})
    assert {event.get("code") for event in world.on("event.Demo.Echo")} == {None, 500}


async def test_the_composed_action_is_forwarded_once_granted(world):
    vectors = shared_json("vectors/ckp-exchanges.json")
    vectors["kernel"]["grants"][0]["actions"].append("spoke.list")
    await world.start(written(world, vectors["spoke"]), lambda body: {"items": [1, 2]})
    await world.start(written(world, vectors["kernel"]))
    assert (await world.ask("spoke.list", kernel="Demo.Echo"))["data"] == {"items": [1, 2]}
    assert world.on("input.Demo.Spoke")


@pytest.mark.parametrize("version", ["v1.0.0", "v1.4.3"])
async def test_the_javascript_clients_requests(world, version):
    vectors = shared_json("vectors/ckp-exchanges.json")
    auth = {"auth": {"issuer_url": world.issuer.url}}
    await world.start(written(world, vectors["kernel"] | auth))
    codes = []
    for sent in vectors["js_client"][version]["wire"]:
        if sent["subject"] == "input.Demo.Echo":
            token = world.issuer.token()
            headers = {k: v.replace("TEST-JWT", token) for k, v in sent["headers"].items()}
            trace = await world.send(sent["subject"], sent["body"], **headers)
            codes.append((await world.next("result.Demo.Echo", trace)).get("code"))
    assert codes == [None, 400, None]


def published(tmp_path, *names):
    texts = [shared_file(f"vectors/ckp-kernels/{name}.yaml").read_text() for name in names]
    start = "kernel_class: Whole\n" if names[0].endswith("fragment") else ""
    (tmp_path / "conceptkernel.yaml").write_text(start + "\n".join(texts))
    return Kernel(tmp_path)


def test_the_flat_layout(tmp_path):
    kernel = published(tmp_path, "finance-employee-v3.6")
    assert kernel.urn == "ckp://Kernel#ACME.Finance.Employee:v1.0"
    assert (kernel.guid, kernel.type) == ("7f3e-a1b2-c3d4-e5f6", "node:hot")
    assert kernel.default_action == "employee.create"
    stateful = {name for name, action in kernel.actions.items() if action.stateful}
    assert stateful == {"check.identity", "employee.create"}
    no_keys = "no spiffe caller can be verified: set auth.spiffe.jwks_url"
    assert kernel.warnings == ["kernel_id should be a UUID", no_keys]


def test_the_metadata_layout(tmp_path):
    kernel = published(tmp_path, "local-agent-v3.5")
    assert (kernel.name, kernel.type) == ("LOCAL.ClaudeCode", "agent")
    assert (kernel.guid, kernel.governance) == ("ck-a1b2c3d4-e5f6", "AUTONOMOUS")
    assert [edge.listens for edge in kernel.edges] == [False, False]


def test_the_spec_layout(tmp_path):
    kernel = published(tmp_path, "spawned-concept-v3.6")
    assert kernel.subjects.input == "input.Delvinator.Concept.SqliteConnectionLeakPatterns"
    assert (kernel.type, kernel.actions["occurrence.add"].type) == ("node:cold", "mutate")


async def test_the_published_edges_and_grants(tmp_path, world):
    kernel = published(tmp_path, "edges.fragment", "grants.fragment")
    assert [edge.forwards for edge in kernel.edges] == [True, False, True, False]
    assert kernel.edges[2].constraints == {"max_tokens": 4096, "model": "sonnet"}
    await world.start(tmp_path)
    assert await world.code("status", kernel="Whole") == 200
    assert await world.code("analyze", kernel="Whole") == 403
    assert (await world.next("event.Whole"))["trigger_action"] == "check.identity"


def old_kernel(world, code):
    metadata = {"name": "Old", "urn": "ckp://Kernel#Old:v1.0"}
    declared = actions("old.show", "boom")
    return world.folder("Old", declared, code, metadata=metadata, qualities={"type": "node:hot"})


async def test_an_upstream_kernel_and_ours_work_together(world, upstream_python):
    folder = old_kernel(world, UPSTREAM)
    world.spawn(folder, upstream_python, folder / "tool/processor.py", "--listen")

    async def answers():
        await world.send("input.Old", {"action": "status", "data": {}})
        return world.on("result.Old")

    await until(answers)
    await world.settle("Old")
    edges = {
        "outbound": [{"predicate": "COMPOSES", "target_kernel": "Old"}],
        "inbound": [{"predicate": "PRODUCES", "source_kernel": "Old"}],
    }
    loop, client = await world.start(world.folder(edges=edges)), await world.client()

    direct = await client.call("Old", "old.show", {"n": 1})
    assert (direct["data"]["by"], direct["data"]["n"]) == ("Old", 1)
    heard = await world.next("result.K", direct["trace_id"])
    assert heard["data"]["echo"]["type"] == "instance_created"
    assert heard["data"]["echo"] in loop.processor.calls

    composed = await client.call("K", "old.show", {"n": 2})
    assert (composed["kernel"], composed["data"]["by"], composed["data"]["n"]) == ("K", "Old", 2)
    for kernel, action, code in (("K", "boom", 500), ("Old", "boom", 500), ("Old", "nope", 404)):
        with pytest.raises(KernelError) as raised:
            await client.call(kernel, action)
        assert raised.value.code == code


async def test_an_upstream_processor_runs_with_only_its_import_changed(world):
    folder = old_kernel(world, UPSTREAM.replace("cklib", "stagewire.protocols.ckp"))
    await world.spawn(folder, sys.executable, folder / "tool/processor.py", "--listen").logs(
        "ready"
    )
    data = (await world.ask("old.show", {"n": 1}, kernel="Old"))["data"]
    assert (data["event_type"], data["by"], data["kind"]) == ("Shown", "Old", "node:hot")
