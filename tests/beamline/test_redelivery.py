"""Failing messages, dead letters and their replay, and replicas that die."""

import asyncio
import json
import os
import sys
import time
from collections import defaultdict

import aiohttp
import nats
import pytest

from support import free_port, until

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
DECIDE = "beamline.router.v1.decide"
ASSIGN = "caf.exec.assign.v1"
RESULT = "caf.exec.result.v1"
ACK = "caf.exec.assign.v1.ack"
USAGE = "beamline.usage.v1.metered"
QUICK = {"NATS_BACKOFF_MS": "10"}


async def test_a_failing_message_comes_after_growing_waits_and_is_dead_lettered_once(site):
    waits, times = {"NATS_BACKOFF_MS": "100,300"}, []
    router = await site.start(waits, ack_enabled=True, result_ack_allowed_tenants=["acme"])
    router.watch(lambda end: end.kind == "beamline:acks" and times.append(time.monotonic()))
    letters, alerts = await site.hear(f"{ACK}.dlq"), await site.hear("beamline.alert.v1.critical")
    ack = {"assignment_id": "a", "status": "accepted"}
    headers = {"Nats-Msg-Id": "m", "tenant_id": "other", "trace_id": "t"}
    await site.publish(ACK, ack, headers | {"Authorization": "Bearer s3cret"})
    [letter] = await letters.wait()
    assert (await site.settled(ACK)).delivered.consumer_seq == 3
    first, second = times[1] - times[0], times[2] - times[1]
    assert first > 0.09 and second > 0.27
    assert len(letters) == len(alerts) == 1 and letter.pop("timestamp") > 1e12
    assert letter == {
        "original_subject": ACK,
        "msg_id": "m",
        "reason": "maxdeliver_exhausted",
        "error_code": "MAXDELIVER_EXHAUSTED",
        "trace_id": "t",
        "tenant_id": "other",
        "message": {"id": "m", "subject": ACK, "headers": headers, "payload": ack},
    }
    assert letters[0].headers == headers | {
        "Nats-Msg-Id": "dlq:CAF_EXEC_ASSIGN_V1_ACK:1",
        "x-dlq-reason": "maxdeliver_exhausted",
        "x-original-msg-id": "m",
    }
    labels = {"reason": "tenant_validation_failed", "source": "acks"}
    assert site.metric("router_redelivery_total", **labels) == 2


async def test_results_get_ten_deliveries_and_the_settings_shape_the_dead_letter(site):
    await site.start(
        QUICK,
        result_ack_allowed_tenants=["acme"],
        dlq_include_full_message=False,
        dlq_subject_pattern="beamline.router.v1.intake.dlq",
    )
    letters = await site.hear("beamline.router.v1.intake.dlq")
    await site.result(tenant_id="other")
    consumer = await site.settled(RESULT)
    assert (consumer.name, consumer.delivered.consumer_seq) == ("router-results", 10)
    assert (consumer.config.ack_wait, consumer.config.backoff) == (30, None)
    [letter] = letters.bodies
    assert letter["msg_id"] == "CAF_EXEC_RESULT_V1:1" and "message" not in letter


async def test_a_result_refused_for_its_tenant_is_not_lost_as_a_duplicate(site):
    refusing = await site.start({"NATS_BACKOFF_MS": "200"}, result_ack_allowed_tenants=["acme"])
    usage = await site.hear(USAGE)
    await site.result(tenant_id="other")
    labels = {"reason": "tenant_validation_failed", "source": "results"}
    await until(lambda: site.metric("router_redelivery_total", **labels))
    await refusing.__aexit__()
    await site.start(result_ack_allowed_tenants=["other"])
    assert (await usage.wait())[0]["tenant_id"] == "other"


async def test_the_environment_changes_a_consumer_that_exists_and_limits_subjects(site):
    await (await site.start(nats_js_max_deliver=7)).__aexit__()
    limits = {"NATS_MAX_DELIVER": "2", "NATS_SUBJECT_ALLOWLIST": "beamline.>"}
    await site.start(QUICK | limits)
    letters = await site.hear(f"{RESULT}.dlq")
    await site.publish(RESULT, b"\xff")
    assert (await site.settled(RESULT)).delivered.consumer_seq == 2
    assert letters.bodies[0]["message"]["payload_base64"] == "/w=="
    assert (await site.decide())["ok"]


async def test_an_assignment_that_cannot_be_stored_ends_in_an_internal_error(site):
    await site.js.add_stream(name="TINY", subjects=[ASSIGN], max_msg_size=10)
    await site.start(QUICK, nats_js_max_deliver=2, dlq_enabled=False)
    tries, letters = await site.hear(ASSIGN), await site.hear(f"{DECIDE}.dlq")
    reply = await site.decide(push_assignment=True, request_id="r")
    assert (reply["error"]["code"], reply["context"]) == ("internal", {"request_id": "r"})
    assert len(tries) == 6 and len({job["assignment_id"] for job in tries.bodies}) == 1
    assert not letters


async def test_the_command_serves_metrics_and_replays_a_dead_letter(site):
    site.settings(result_ack_allowed_tenants=["other"])
    address = f"127.0.0.1:{free_port()}"
    process = await site.spawn("disk", "--http", address)
    assert (await site.decide(request_id="late"))["error"]["code"] == "unauthorized"
    async with aiohttp.ClientSession() as http, http.get(f"http://{address}/metrics") as page:
        counted = 'router_dlq_total{reason="validation_failed",tenant_id="acme"} 1'
        assert counted in await page.text()
    process.terminate()
    assert await asyncio.to_thread(process.wait) == 0
    site.settings()
    replies = await site.hear(f"{DECIDE}.reply")
    command = ["-m", "stagewire", "dlq", "replay", "stagewire.protocols.beamline", "--all"]
    replay = await asyncio.create_subprocess_exec(
        sys.executable, *command, "--data-dir", "disk", cwd=site.folder
    )
    assert await replay.wait() == 0
    await site.start(data_dir=site.folder / "disk")
    assert [(r["ok"], r["context"]["request_id"]) for r in await replies.wait()] == [(True, "late")]


async def test_a_request_whose_last_replica_died_is_dead_lettered(site):
    await (await site.start({"NATS_ACK_WAIT_MS": "100"}, nats_js_max_deliver=1)).__aexit__()
    stream, durable = "BEAMLINE_ROUTER_V1_DECIDE", "router-decide-consumer"
    config = (await site.js.consumer_info(stream, durable)).config
    dying = await site.nc.subscribe(config.deliver_subject, config.deliver_group)
    letters, replies = await site.hear(f"{DECIDE}.dlq"), await site.hear(f"{DECIDE}.reply")
    await site.publish(DECIDE, site.request())
    await dying.next_msg(20)
    await dying.unsubscribe()
    await site.start({"NATS_ACK_WAIT_MS": "100"})
    assert (await letters.wait())[0]["reason"] == "maxdeliver_exhausted"
    assert (await replies.wait())[0]["error"]["code"] == "internal"
    await site.settled()


@pytest.mark.timeout(300)
async def test_a_replica_killed_under_load_loses_and_doubles_nothing(site):
    total, environ = 5000 if LONG else 1800, {"NATS_ACK_WAIT_MS": "3000"}
    doomed, _ = await asyncio.gather(*(site.spawn(name, environ=environ) for name in "ab"))
    replies, usage = await site.hear("_INBOX.load.*"), await site.hear(USAGE)
    assigned = defaultdict(set)

    async def work(message):
        job = json.loads(message.data)
        assigned[job["request_id"]].add(job["assignment_id"])
        await site.result(assignment_id=job["assignment_id"], request_id=job["request_id"])

    await site.nc.subscribe(ASSIGN, cb=work)
    for number in range(total):
        request = site.request(push_assignment=True)
        await site.publish(DECIDE, request, reply=f"_INBOX.load.{number}")
        if number % 100 == 0:
            await until(lambda sent=number: len(replies) >= sent - 800, 60)
        if number == total // 2:
            doomed.kill()
    decided = await site.settled(timeout=120)
    await until(lambda: len(assigned) == total and len(usage) >= total, 120)
    await site.settled(RESULT, timeout=120)
    assert decided.delivered.consumer_seq > total, "the kill cut nothing short"
    assert all(len(ids) == 1 for ids in assigned.values())
    ids = set.union(*assigned.values())
    assert len(ids) == (await site.js.stream_info("CAF_EXEC_ASSIGN_V1")).state.messages == total
    assert len({reply.subject for reply in replies}) == total
    assert {body["decision"]["metadata"]["assignment_id"] for body in replies.bodies} == ids
    assert sorted(event["assignment_id"] for event in usage.bodies) == sorted(ids)


async def test_the_router_and_its_decisions_outlast_a_restart_of_the_broker(site):
    site.policy(providers=[f"p{n}" for n in range(100)])
    router = await site.start()
    before = await site.decide(request_id="r")
    await site.nc.close()
    await asyncio.to_thread(site.server.stop)
    await asyncio.to_thread(site.server.start)
    site.nc = await nats.connect(site.server.url)
    site.stack.push_async_callback(site.nc.close)

    async def back():
        return all((await router.health()).values())

    await until(back)
    assert await site.decide(request_id="r") == before
