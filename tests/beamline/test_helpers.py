"""The other side: the client, the decorators, the provider stage and alerts."""

import asyncio
import json

import pytest

from stagewire import ConfigError, Context, Message, NoResponders, Pipeline, Runtime
from stagewire.protocols import beamline
from support import until


async def run(site, *services):
    app = Runtime("side", services=services, nats=site.server.url)
    return await site.stack.enter_async_context(app)


@pytest.mark.parametrize("reply_subject", ["", "gateway.replies"])
async def test_the_client_gets_its_own_answers(site, monkeypatch, reply_subject):
    monkeypatch.setenv("NATS_REPLY_SUBJECT", reply_subject)
    await site.start(admin_api_key="k")
    client, jobs = beamline.Client(api_key="k"), await site.hear("caf.exec.assign.v1")
    fixed = await site.hear("gateway.replies")
    await run(site, client)
    decision, refusal = await asyncio.gather(
        client.decide("acme", "chat", payload_ref="s3://b/k"),
        client.decide("acme", "chat"),
        return_exceptions=True,
    )
    assert decision.provider_id == "openai"
    assert refusal.details == {"intake_error_code": "SCHEMA_VALIDATION_FAILED"}
    assert await client.admin("get_extension_health") == {"health": {}}
    with pytest.raises(beamline.RouterError, match="POLICY_NOT_FOUND"):
        await client.admin("get_pipeline_complexity", tenant_id="a", policy_id="b")
    message_id = await client.ingress("acme", "chat", {"text": "hi"})
    assert (await jobs.wait())[0]["request_id"] == message_id
    assert len(fixed) == (2 if reply_subject else 0)


async def test_the_client_is_answered_by_a_router_that_was_down(site):
    await (await site.start()).__aexit__()
    await run(site, client := beamline.Client())
    sent = await site.hear("beamline.router.v1.decide")
    asking = asyncio.create_task(client.decide("acme", "chat", "hi", timeout=20))
    await sent.wait()
    await site.start()
    assert (await asking).provider_id == "openai"


async def test_decorated_functions_answer_a_bare_client(site):
    await run(
        site,
        beamline.pre_processor("p")(lambda request: None),
        beamline.post_processor("p", 2)(lambda request: {"metadata": request.config}),
        beamline.validator("v")(lambda request: request.payload),
        beamline.provider("echo")(lambda request: request.prompt.upper()),
        beamline.raw_provider()(lambda data: data[::-1]),
    )
    assert await site.ask("beamline.ext.pre.p.v1", {}) == {}
    assert await site.ask("beamline.ext.post.p.v2", {"config": {"a": 1}}) == {"metadata": {"a": 1}}
    for answer, status in [(None, "ok"), (True, "ok"), (False, "reject"), ("pii", "reject")]:
        assert (await site.ask("beamline.ext.validate.v.v1", {"payload": answer}))[
            "status"
        ] == status
    reply = await site.ask("beamline.provider.echo.v1", {"prompt": "hi"})
    assert (reply["provider_id"], reply["output"]) == ("echo", "HI")
    assert (await site.nc.request("beamline.provider.v1.invoke", b"\0\xff", 20)).data == b"\xff\0"


async def test_a_validator_that_raises_blocks_the_request(site):
    entry = {"type": "validator", "subject": "beamline.ext.validate.v.v1"}
    site.write("extensions/v.json", {"v": entry})
    site.policy(validators=[{"id": "v"}])
    await site.start()
    await run(site, beamline.validator("v")(lambda request: 1 / 0))
    assert (await site.decide())["error"]["details"]["reason"] == "extension_error"


async def test_a_stage_calls_providers_on_both_subjects(site):
    subjects = {"llm": "beamline.provider.llm.v1", "raw": "beamline.provider.v1.invoke"}
    asked = await site.serve(subjects["llm"], lambda request: {"output": request["prompt"] * 2})
    passed = await site.serve(subjects["raw"], b"\x08\x01")
    extensions = beamline.Extensions(
        beamline.Extension(n, "provider", s) for n, s in subjects.items()
    )
    await run(site, extensions)

    async def call(name, payload):
        pipeline = Pipeline([beamline.CallProvider(extensions, name)])
        return await pipeline.run(Message(payload=payload), Context())

    assert (await call("llm", {"prompt": "a", "tenant_id": "t"})).message.payload == {
        "output": "aa"
    }
    names = {"trace_id": None, "tenant_id": "t", "provider_id": "llm"}
    assert asked.bodies == [{**names, "prompt": "a", "parameters": {}, "context": {}}]
    assert (await call("raw", b"\xff\0")).message.payload == b"\x08\x01"
    assert passed[0].data == b"\xff\0"
    assert (await call("absent", {})).error.code == "extension_not_found"


@pytest.mark.parametrize("protobuf", [True, False])
async def test_a_worker_acks_retries_times_out_and_gives_up(site, protobuf):
    tries = []

    @beamline.worker("w", protobuf=protobuf)
    async def work(assignment):
        tries.append(what := assignment.job["payload"])
        if what == "refused":
            raise beamline.JobRefused("no such model")
        if what == "broken" or (what == "flaky" and tries.count(what) == 1):
            raise OSError("try again")
        if what == "slow":
            await asyncio.Event().wait()
        return 0.5

    router = await site.start(ack_enabled=True)
    usage, given_up = (
        await site.hear("beamline.usage.v1.metered"),
        await site.hear("caf.exec.dlq.v1"),
    )
    results = await site.hear("caf.exec.result.v1")
    await run(site, work)
    wanted = {"flaky": "success", "broken": "error", "refused": "error", "slow": "timeout"}
    for what in wanted:
        options = {"deadline_ms": 50 if what == "slow" else 20_000, "retry": {"backoff_ms": 1}}
        task = {"type": "chat", "payload": what}
        await site.decide(request_id=what, task=task, options=options, push_assignment=True)
    events = {event["request_id"]: event for event in await usage.wait(4)}
    assert {name: event["status"] for name, event in events.items()} == wanted
    assert (events["flaky"]["cost"], events["flaky"]["event_type"]) == (0.5, "chat")
    assert [tries.count(what) for what in wanted] == [2, 2, 1, 1]
    assert [json.loads(job.data)["error_message"] for job in given_up] == ["no such model"]
    assert results[0].data.startswith(b"{") is not protobuf
    await until(lambda: site.metric("router_acks_total", status="accepted") == 4)
    assert router.workers["w"].status == "ready"


async def test_any_component_publishes_alerts_under_its_own_name(site):
    named, unnamed = beamline.Alerts("gateway"), beamline.Alerts()
    heard = await site.hear("beamline.alert.v1.*")
    await run(site, named, unnamed)
    await named.send("warning", "slow", ms=900)
    await unnamed.send("info", "fine")
    alerts = [(a["component"], a["message"], a["metadata"]) for a in await heard.wait(2)]
    assert alerts == [("gateway", "slow", {"ms": 900}), ("side", "fine", {})]
    assert heard[0].subject == "beamline.alert.v1.warning"
    with pytest.raises(ConfigError, match="critical, warning or info"):
        await named.send("fatal", "no such severity")


async def test_the_client_waits_for_a_router_that_has_never_run(site):
    await run(site, client := beamline.Client())
    with pytest.raises(NoResponders):
        await client.decide("acme", "chat", "hi", timeout=0.3)
    decision, health, _ = await asyncio.gather(
        client.decide("acme", "chat", "hi", timeout=20),
        client.admin("get_extension_health", timeout=20),
        site.start(),
    )
    assert (decision.provider_id, health) == ("openai", {"health": {}})
