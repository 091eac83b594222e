"""Decide: replies, validation, idempotency and assignments."""

import asyncio
import json
from hashlib import sha256
from uuid import UUID

import pytest

from stagewire import ConfigError
from support import until

DECIDE = "beamline.router.v1.decide"
ASSIGN = "caf.exec.assign.v1"
TRACE = {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01", "tracestate": "k=v"}
ULID = "01ARZ3NDEKTSV4RRFFQ69G5FAV"


async def test_each_request_gets_one_reply_and_it_is_the_decision(site):
    await site.start()
    await site.start()
    stray, fixed = await site.hear(f"{DECIDE}.reply"), await site.hear("gateway.replies")
    replies = await asyncio.gather(*(site.decide(request_id=f"n{n}") for n in range(200)))
    assert [reply["context"]["request_id"] for reply in replies] == [f"n{n}" for n in range(200)]
    assert replies[0]["decision"] == {
        "provider_id": "openai",
        "reason": "weighted",
        "priority": 50,
        "expected_latency_ms": 500,
        "expected_cost": 0.01,
        "policy_id": "default",
        "metadata": {"executed_extensions": []},
    }
    for _ in range(200):
        await site.publish(DECIDE, site.request(), reply="gateway.replies")
    await site.settled()
    assert (
        len({body["context"]["request_id"] for body in await fixed.wait(200)}) == len(fixed) == 200
    )
    assert not stray


async def test_requests_sent_while_the_router_is_down_are_answered_after_it_restarts(site):
    await (await site.start()).__aexit__()
    shared, own = await site.hear(f"{DECIDE}.reply"), await site.hear("_INBOX.mine")
    await site.publish(DECIDE, site.request(request_id="plain"))
    await site.publish(DECIDE, site.request(request_id="addressed"), {"reply_to": "_INBOX.mine"})
    await site.nc.flush()
    await site.start()
    assert [(b["ok"], b["context"]["request_id"]) for b in await shared.wait()] == [(True, "plain")]
    assert [b["context"]["request_id"] for b in await own.wait()] == ["addressed"]


async def test_a_reply_goes_only_where_replies_belong(site):
    await site.start()
    shared, jobs = await site.hear(f"{DECIDE}.reply"), await site.hear("caf.>")
    elsewhere = await site.hear("billing.>")
    await site.publish(DECIDE, site.request(), {"reply_to": "billing.charge"})
    await site.publish(DECIDE, site.request(), {"reply_to": "_INBOX.not valid"})
    await site.publish(DECIDE, site.request(), reply=ASSIGN)
    await site.settled()
    assert (len(shared), len(jobs), len(elsewhere)) == (3, 0, 0)


@pytest.mark.parametrize("replicas", [1, 2])
async def test_a_repeated_message_id_gets_one_reply_each_time(site, replicas):
    for _ in range(replicas):
        await site.start()
    site_replies, jobs = await site.hear("_INBOX.again.*"), await site.hear(ASSIGN)
    request = site.request(push_assignment=True)
    for number in range(5):
        headers = {"Nats-Msg-Id": "m1", "traceparent": f"00-{'a' * 32}-{number + 1:016x}-01"}
        await site.publish(DECIDE, request, headers, reply=f"_INBOX.again.{number}")
        await site_replies.wait(number + 1)
    other = await site.decide({"Nats-Msg-Id": "m1"}, tenant_id="other")
    await site.settled()
    assert other["error"]["code"] == "policy_not_found"
    assert [reply.subject[-1] for reply in site_replies] == list("01234")
    assert len({reply.data for reply in site_replies}) == len(jobs) == 1


async def test_it_refuses_to_start_beside_a_stream_that_acks_requests(site):
    await site.js.add_stream(name="OLD", subjects=["beamline.router.v1.>"])
    with pytest.raises(ConfigError, match=r"stream OLD exists with.*no_ack"):
        await site.start()


async def test_an_invalid_request_gets_its_error_and_dead_letter_and_the_next_is_served(site):
    await site.start(result_ack_allowed_tenants=["acme"], strict_trace_id=True)
    letters = await site.hear(f"{DECIDE}.dlq")
    ids = {"run_id": ULID, "flow_id": ULID, "step_id": ULID}
    faults = {
        ("schema", "SCHEMA_VALIDATION_FAILED"): [
            *(b"", b"[]", b"\xff\xfe", b'{"a":' * 5000, b'{"version": "1", "x": "\\ud800"}'),
            site.request(tenant_id=""),
            site.request(request_id=7),
            site.request(task={"type": "chat"}),
            site.request(task={"type": "", "payload": 1}),
            site.request(task={"type": "chat", "payload_ref": 1}),
            site.request(push_assignment="yes"),
            site.request(metadata=[]),
            site.request(options={"retry": 3}),
            site.request(assignment_subject="billing.charge"),
        ],
        ("version", "VERSION_UNSUPPORTED"): [site.request(version=1), site.request(version=None)],
        ("correlation", "CORRELATION_FIELDS_INVALID"): [
            site.request(run_id=ULID),
            site.request(**ids | {"step_id": ULID + "\n"}),
            site.request(idempotency_key=""),
            site.request(idempotency_key="é" * 129),
            site.request(trace_id="tr-1"),
        ],
        ("tenant", "TENANT_FORBIDDEN"): [site.request(tenant_id="other")],
    }
    for (stage, code), bodies in faults.items():
        for body in bodies:
            letters.clear()
            data = body if isinstance(body, bytes) else json.dumps(body).encode()
            error = (await site.ask(DECIDE, data))["error"]
            assert error["code"] == ("unauthorized" if stage == "tenant" else "invalid_request")
            assert error["intake_error_code"] == code, body
            [letter] = await letters.wait()
            assert letter["original_payload_hash"] == sha256(data).hexdigest()
            assert letter["context"]["validation_stage"] == stage
            assert letter["reason"] == "validation_failed"
            assert not letters[0].headers and b"hello" not in letters[0].data
    assert (await site.ask(DECIDE, b"?"))["context"] == {"request_id": None}
    assert (await site.decide(**ids, trace_id="a" * 32))["ok"]
    kept = await site.js.stream_info("BEAMLINE_ROUTER_V1_DECIDE_DLQ")
    assert kept.state.messages == sum(map(len, faults.values())) + 1


async def test_headers_beat_the_body_in_any_case_and_can_stand_alone(site):
    await site.start()
    headers = {"Tenant_ID": "acme", "VERSION": "1", "trace_id": "from-header"}
    body = {"request_id": "r", "trace_id": "from-body", "task": {"type": "t", "payload": 0}}
    reply = await site.ask(DECIDE, body, headers)
    assert reply["ok"] and reply["context"]["trace_id"] == "from-header"
    assert (await site.decide({"version": "2"}))["error"]["code"] == "invalid_request"


async def test_ids_in_a_request_never_become_a_path_or_a_header(site):
    site.write("secret.json", {"providers": ["leaked"]})
    await site.start()
    jobs = await site.hear(ASSIGN)
    for ids in (
        {"policy_id": "../../secret"},
        {"tenant_id": "..", "policy_id": "secret"},
        {"tenant_id": "other", "policy_id": "../acme/default"},
        {"policy_id": "a\0b"},
    ):
        assert (await site.decide(**ids))["error"]["code"] == "policy_not_found"
    odd = "a b\r\nx: *.>"
    assert (await site.decide(trace_id=odd, idempotency_key=odd, push_assignment=True))["ok"]
    assert (await jobs.wait())[0]["correlation"]["trace_id"] == odd
    assert set(jobs[0].headers) == {"Nats-Msg-Id", "version", "tenant_id"}


async def test_a_repeat_gets_the_stored_decision_and_keys_are_per_tenant(site):
    many = [f"p{n}" for n in range(100)]
    site.policy(providers=many)
    site.policy("other", providers=["theirs"])
    await site.start()
    await site.start()
    jobs = await site.hear(ASSIGN)
    asked = [site.decide(idempotency_key="k", push_assignment=True) for _ in range(20)]
    replies = await asyncio.gather(*asked)
    assert all(reply["decision"] == replies[0]["decision"] for reply in replies)
    assert len({reply["context"]["request_id"] for reply in replies}) == 20
    theirs = await site.decide(tenant_id="other", idempotency_key="k")
    assert theirs["decision"]["provider_id"] == "theirs"
    same = [await site.decide(request_id="same", push_assignment=True) for _ in range(3)]
    assert same[0] == same[1] == same[2]
    unassigned = await asyncio.gather(*(site.decide(idempotency_key="u") for _ in range(20)))
    assert len({reply["decision"]["provider_id"] for reply in unassigned}) == 1
    await site.settled()
    assert len(jobs) == 2


async def test_a_key_expires_and_an_error_is_not_stored(site):
    await site.start(idempotency_ttl_seconds=0.2)
    assert not (await site.decide(idempotency_key="k", policy_id="absent"))["ok"]
    first = await site.decide(idempotency_key="k", push_assignment=True)
    assert first["ok"]

    async def decided_anew():
        again = await site.decide(idempotency_key="k", push_assignment=True)
        return again["decision"] != first["decision"]

    await until(decided_anew)


async def test_an_assignment_is_stored_before_the_reply_with_options_and_trace_context(site):
    await site.start(assignment_subject_allowlist=["gpu.assign"])
    options = {"deadline_ms": 9000, "retry": {"max_attempts": 5}}
    reply = await site.decide(
        TRACE, push_assignment=True, assignment_subject="gpu.assign", options=options, trace_id="t"
    )
    stored = await site.js.get_last_msg("GPU_ASSIGN", "gpu.assign")
    job = json.loads(stored.data)
    assert UUID(job["assignment_id"]).version == 4
    assert job["decision"] == reply["decision"]
    assert job["job"] == {"type": "chat", "payload": "hello"}
    retry = {"max_attempts": 5, "backoff_ms": 200}
    assert job["options"] == {"priority": 50, "deadline_ms": 9000, "retry": retry}
    ours = {"Nats-Msg-Id": job["assignment_id"], "version": "1", "tenant_id": "acme"}
    assert stored.headers == {**ours, "trace_id": "t", **TRACE}


@pytest.mark.parametrize(
    "gate",
    [
        {"caf_push_assignment_enabled": False},
        {"caf_push_assignment_allowed_tenants": ["other"], "tenant_validation_enabled": False},
    ],
)
async def test_a_closed_gate_gives_the_decision_and_no_assignment(site, gate):
    await site.start(**gate)
    jobs = await site.hear(ASSIGN)
    assert (await site.decide(push_assignment=True))["ok"]
    await site.settled()
    assert not jobs


async def test_one_replica_routes_ingress_and_others_still_hear_it(site):
    await site.start()
    await site.start()
    subject = "beamline.ingress.v1.message"
    jobs, letters = await site.hear(ASSIGN), await site.hear(f"{subject}.dlq")
    replies, audit = await site.hear(f"{DECIDE}.reply"), await site.hear(subject)
    message = {"tenant_id": "acme", "message_id": "m1", "trace_id": "t", "type": "chat"}
    message |= {"payload": {"text": "hi"}, "timestamp": "2026-01-02T03:04:05Z", "metadata": {}}
    await site.publish(subject, message | {"type": "smell"})
    await site.publish(subject, message)
    [job], [letter] = await jobs.wait(), await letters.wait()
    assert (job["request_id"], job["job"]) == ("m1", {"type": "chat", "payload": {"text": "hi"}})
    assert letter["validation_error"]["code"] == "SCHEMA_VALIDATION_FAILED"
    assert len(audit) == 2 and not replies


async def test_timestamps_may_be_any_iso_8601(site):
    router = await site.start()
    jobs = await site.hear(ASSIGN)
    times = ["2026-01-02T03:04:05,5+01", "20260102T030405Z", "2026-01-02T03:04"]
    message = {"tenant_id": "acme", "type": "chat", "payload": {}}
    for time in times:
        await site.publish(
            "beamline.ingress.v1.message", message | {"message_id": time, "timestamp": time}
        )
        beat = {"worker_id": time, "status": "ready", "timestamp": time}
        await site.publish("caf.worker.heartbeat.v1", beat)
    assert {job["request_id"] for job in await jobs.wait(3)} == set(times)
    await until(lambda: set(router.workers) == set(times))


async def test_a_refusal_names_what_was_sent(site):
    await site.start()
    refusal = await site.decide(options={"retry": {"max_attempts": "x"}})
    assert "options.retry.max_attempts" in refusal["error"]["message"]
    refusal = await site.ask("beamline.router.v1.admin.get_extension_health", b'{"api_key": "k')
    assert refusal["error"] == {"code": "INVALID_ARGUMENT", "message": "the body is no JSON object"}
