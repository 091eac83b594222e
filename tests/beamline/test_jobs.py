"""Whose a job is, and running one again that a worker gave up."""

import asyncio
import json
import sys
from decimal import Decimal
from hashlib import sha256
from uuid import UUID

import pytest

from stagewire import Runtime
from stagewire.protocols import beamline
from stagewire.runtime.transports.nats.kv.state import KVState
from support import count, until

ASSIGN = "caf.exec.assign.v1"
RESULT = "caf.exec.result.v1"
GIVEN_UP = "caf.exec.dlq.v1"
USAGE = "beamline.usage.v1.metered"


async def assign(site, **fields):
    return (await site.decide(push_assignment=True, **fields))["decision"]["metadata"][
        "assignment_id"
    ]


async def billed(site, usage, **report):
    """The usage events that one more result gives."""
    before = len(usage)
    await site.js.publish(RESULT, json.dumps({"status": "success"} | report).encode())
    await site.settled(RESULT)
    return usage.bodies[before:]


async def replay(site, *where):
    command = ["dlq", "replay", "--all", *where]
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "stagewire", *command, cwd=site.folder
    )
    assert await process.wait() == 0


@pytest.mark.parametrize("more", [{}, {"idempotency_key": "k"}])
async def test_any_replica_finds_the_tenant_by_either_id(site, more):
    first = await site.start()
    assignment_id = await assign(site, request_id="r", **more)
    await first.__aexit__()
    await site.start(result_ack_allowed_tenants=["acme", "unknown"])
    usage = await site.hear(USAGE)
    assert (str(UUID(assignment_id)), UUID(assignment_id).version) == (assignment_id, 4)
    for ids, tenant in [
        ({"request_id": "r"}, "acme"),
        ({"assignment_id": assignment_id}, "acme"),
        ({"assignment_id": "the worker's own", "request_id": "r"}, "acme"),
        ({"request_id": "never asked"}, "unknown"),
    ]:
        assert [event["tenant_id"] for event in await billed(site, usage, **ids)] == [tenant]


async def test_tenants_that_share_a_request_id_never_pay_for_each_other(site):
    site.policy("beta")
    site.policy("gamma", providers=["other"])
    await site.start()
    usage, tenants = await site.hear(USAGE), ["acme", "beta", "gamma"]
    asked = [assign(site, tenant_id=t, request_id="r", trace_id=f"of {t}") for t in tenants]
    ids = await asyncio.gather(*asked)
    for tenant, report in [
        ("unknown", {"request_id": "r", "provider_id": "openai"}),
        ("beta", {"request_id": "r", "trace_id": "of beta"}),
        ("gamma", {"request_id": "r", "provider_id": "other"}),
        *((tenant, {"assignment_id": id}) for tenant, id in zip(tenants, ids, strict=True)),
    ]:
        assert [event["tenant_id"] for event in await billed(site, usage, **report)] == [tenant]


async def test_a_request_id_that_is_used_again_still_keeps_each_assignment_to_one_id(site):
    await site.js.add_stream(name="JOBS", subjects=[ASSIGN], max_msg_size=1000)
    await site.start({"NATS_BACKOFF_MS": "1"}, nats_js_max_deliver=2)
    tries, first = await site.hear(ASSIGN), await assign(site, request_id="r")
    task = {"type": "chat", "payload": "x" * 1000}
    assert not (await site.decide(push_assignment=True, request_id="r", task=task))["ok"]
    assert len(tries) == 7 and len({job["assignment_id"] for job in tries.bodies} - {first}) == 1


async def test_a_job_too_large_to_keep_is_still_assigned_and_billed(site):
    await site.start()
    usage, jobs = await site.hear(USAGE), await site.hear(ASSIGN)
    await assign(site, request_id="r", task={"type": "chat", "payload": "x" * (2**20 - 800)})
    assert len((await jobs.wait())[0]["job"]["payload"]) == 2**20 - 800
    assert (await billed(site, usage, request_id="r"))[0]["tenant_id"] == "acme"


async def test_each_run_of_a_job_that_was_given_up_is_billed_once(site):
    await site.start()
    usage = await site.hear(USAGE)
    failure = {"assignment_id": await assign(site), "status": "error", "timestamp": 1}
    assert len(await billed(site, usage, **failure)) == 1
    assert not await billed(site, usage, **failure | {"timestamp": 2})
    await site.publish(GIVEN_UP, failure)
    await until(lambda: count(site.router, "ok", kind="beamline:job-dlq"))
    runs = [failure, *[failure | {"timestamp": 3}] * 2, *[failure | {"status": "success"}] * 2]
    assert [len(await billed(site, usage, **run)) for run in runs] == [0, 1, 0, 1, 0]


async def test_a_job_is_replayed_until_it_succeeds(site):
    runs = []

    @beamline.worker()
    async def work(assignment):
        runs.append(assignment)
        if len(runs) < 3:
            raise beamline.JobRefused("the key has expired")
        return 0.5

    router, usage = await site.start(data_dir=site.folder / "disk"), await site.hear(USAGE)
    async with Runtime("side", services=[work], nats=site.server.url):
        await assign(site)
        for done in (1, 2):
            await until(lambda n=done: count(router, "dead_lettered", kind="beamline:job") == n)
            await replay(site, "stagewire.protocols.beamline", "--data-dir", "disk")
        events = await usage.wait(3)
    assert runs == [runs[0]] * 3
    assert [(event["status"], event["cost"]) for event in events] == [
        ("error", 0),
        ("error", 0),
        ("success", 0.5),
    ]


async def test_a_router_with_no_disk_keeps_a_given_up_job_over_a_restart(site):
    first, jobs = await site.start(), await site.hear(ASSIGN)
    assignment_id = await assign(site)
    await site.publish(GIVEN_UP, {"assignment_id": assignment_id, "status": "error"})
    await until(lambda: count(first, "dead_lettered", kind="beamline:job"))
    await first.__aexit__()
    await site.start()
    code = "from stagewire.protocols.beamline import Router\napp = Router()"
    (site.folder / "mine.py").write_text(code)
    assert len(jobs) == 1
    await replay(site, "--nats", site.server.url, "mine:app", assignment_id)
    assert await jobs.wait(2) == [jobs.bodies[0]] * 2


@pytest.mark.parametrize(("meanwhile", "tenant"), [([], "acme"), (["beta"], "unknown")])
async def test_a_job_replayed_after_days_is_billed_by_its_request_id(site, meanwhile, tenant):
    site.policy("beta")
    router = await site.start(data_dir=site.folder / "disk")
    jobs, usage = await site.hear(ASSIGN), await site.hear(USAGE)
    await assign(site, request_id="r")
    await site.publish(GIVEN_UP, {"request_id": "r", "status": "error"})
    await until(lambda: count(router, "dead_lettered", kind="beamline:job"))
    for stream in await site.js.streams_info():  # All that the router remembers has expired.
        if stream.config.name.startswith("KV_"):
            await site.js.purge_stream(stream.config.name)
    for other in meanwhile:
        await assign(site, tenant_id=other, request_id="r")
    await replay(site, "stagewire.protocols.beamline", "--data-dir", "disk")
    await jobs.wait(2 + len(meanwhile))
    assert (await billed(site, usage, request_id="r"))[0]["tenant_id"] == tenant


@pytest.mark.parametrize(("returned", "cost"), [(Decimal("0.25"), 0.25), (2, 2), (True, 0)])
async def test_a_workers_cost_is_any_number_that_it_returns(site, returned, cost):
    await site.start()
    usage, work = await site.hear(USAGE), beamline.worker()(lambda job: returned)
    async with Runtime("side", services=[work], nats=site.server.url):
        await assign(site)
        assert (await usage.wait())[0]["cost"] == cost


async def test_what_the_first_release_stored_still_counts(site):
    router = await site.start()
    await router.__aexit__()
    async with Runtime("beamline-router", nats=site.server.url) as app:
        state = KVState(app.bucket, app.settings)
        done, cut_short = (site.request(push_assignment=True) for _ in range(2))
        old = "11111111-1111-4111-8111-111111111111"
        decision = json.dumps({"provider_id": "old", "metadata": {"assignment_id": old}}).encode()

        def key(*parts):
            return json.dumps(parts, separators=(",", ":"))

        def key_for(request):
            return key("acme", None, sha256(json.dumps(request).encode()).hexdigest())

        await state.put(f"claim/beamline/decide/{key_for(done)}", b"=" + decision)
        await state.put(key("pinned", key_for(cut_short)), decision)
        await state.put(key("owner", "a"), b'{"tenant_id":"acme","policy_id":"default"}')
        await state.put(
            "claim/beamline/reports/" + key("beamline:results", "acme", "b", None), b"="
        )
    jobs, usage = await site.hear(ASSIGN), await site.hear(USAGE)
    consumer = await site.js.consumer_info("BEAMLINE_ROUTER_V1_DECIDE", "router-decide-consumer")
    old_router = await site.nc.subscribe(consumer.config.deliver_subject, "router-decide-group")
    await site.publish("beamline.router.v1.decide", cut_short)
    taken = await old_router.next_msg(20)
    await old_router.unsubscribe()
    await taken.nak()
    await site.start()
    assert (await site.ask("beamline.router.v1.decide", done))["decision"]["provider_id"] == "old"
    await site.settled()
    assert [job["assignment_id"] for job in jobs.bodies] == [old]
    for assignment_id in ("a", old):
        assert (await billed(site, usage, assignment_id=assignment_id))[0]["tenant_id"] == "acme"
    assert not await billed(site, usage, assignment_id="b", tenant_id="acme")


async def test_an_async_worker_behind_a_plain_wrapper_is_awaited(site):
    async def work(assignment):
        return 0.5

    await site.start()
    usage, wrapped = await site.hear(USAGE), beamline.worker()(lambda job: work(job))
    async with Runtime("side", services=[wrapped], nats=site.server.url):
        await assign(site)
        assert (await usage.wait())[0]["cost"] == 0.5
