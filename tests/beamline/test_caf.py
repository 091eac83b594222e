"""What workers send: acks, results, heartbeats and jobs that they gave up."""

import subprocess
import sys
from datetime import datetime
from uuid import UUID

import pytest

from stagewire.protocols.beamline.wire.protobuf import DESCRIPTOR
from support import until

RESULT = "caf.exec.result.v1"
ACK = "caf.exec.assign.v1.ack"
USAGE = "beamline.usage.v1.metered"
HEARTBEAT = "caf.worker.heartbeat.v1"


def test_the_descriptor_is_compiled_from_the_proto_file(tmp_path):
    pytest.importorskip("grpc_tools")
    out = tmp_path / "worker.binpb"
    command = ["-m", "grpc_tools.protoc", "-I.", f"--descriptor_set_out={out}", "worker.proto"]
    subprocess.run([sys.executable, *command], cwd=DESCRIPTOR.parent, check=True)
    assert out.read_bytes() == DESCRIPTOR.read_bytes()


async def test_each_result_gives_one_usage_event_without_headers(site):
    await site.start()
    usage = await site.hear(USAGE)
    for fields in ({}, {}, {"tenant_id": "other"}, {"assignment_id": "", "request_id": "same"}):
        await site.result(**{"assignment_id": "same", "status": "cancelled"} | fields)
    await site.settled(RESULT)
    assert len(usage) == 3 and not any(event.headers for event in usage)
    event = usage.bodies[0]
    assert (event["provider_id"], event["event_type"], event["cost"]) == ("unknown", "unknown", 0)
    assert type(event["timestamp"]) is int and event["timestamp"] > 1e12
    for name in ("router_results_total", "router_usage_emitted_total"):
        assert site.metric(name, status="cancelled") == 3
    assert site.metric("router_jetstream_ack_total") == 4


async def test_a_missing_tenant_comes_from_the_assignment(site):
    await site.start(result_ack_allowed_tenants=["acme"])
    usage = await site.hear(USAGE)
    decision = (await site.decide(push_assignment=True))["decision"]
    await site.result(assignment_id=decision["metadata"]["assignment_id"], tenant_id=None)
    assert (await usage.wait())[0]["tenant_id"] == "acme"


async def test_headers_beat_the_body_and_a_violation_alone_rejects_nothing(site, caplog):
    await site.start()
    usage = await site.hear(USAGE)
    sound = {"tenant_id": "header", "trace_id": "t", "version": "1", "Nats-Msg-Id": "m"}
    await site.result(sound, version="2", correlation={"trace_id": "nested"})
    assert [(e["tenant_id"], e["trace_id"]) for e in await usage.wait()] == [("header", "t")]
    unfit = [{"tenant_id": ""}, {"trace_id": ""}, {"version": ""}, {"cp_phase": "cp9"}]
    for number, headers in enumerate(unfit):
        await site.result(headers | {"Nats-Msg-Id": f"m{number}"})
    await site.result({"version": "1"})
    await site.result({"version": "1"}, msg_id="in-body")
    assert [event["tenant_id"] for event in await usage.wait(7)][1:] == ["acme"] * 6
    assert site.metric("router_nats_contract_violations_total", subject=RESULT) == 5
    assert sum(getattr(record, "contract_violation", 0) for record in caplog.records) == 5


async def test_a_version_header_other_than_1_is_refused_as_in_the_body(site):
    await site.start(ack_enabled=True)
    usage, letters = await site.hear(USAGE), await site.hear("caf.exec.>")
    await site.result({"Version": "2"}, version="1")
    await site.publish(ACK, {"assignment_id": "a", "status": "accepted"}, {"version": "2"})
    errors = [body.get("validation_error") for body in await letters.wait(4)]
    assert [error["code"] for error in errors if error] == ["VERSION_UNSUPPORTED"] * 2
    assert not usage


async def test_invalid_reports_get_the_hash_format(site):
    await site.start({"METRICS_TENANT_LABEL_ALLOWLIST": "acme, b"}, ack_enabled=True)
    results, acks = await site.hear(f"{RESULT}.dlq"), await site.hear(f"{ACK}.dlq")
    await site.result(version="2", msg_id="named")
    [letter] = await results.wait()
    assert letter["validation_error"]["code"] == "VERSION_UNSUPPORTED"
    assert letter["context"] == {
        "tenant_id": "acme",
        "msg_id": "named",
        "validation_stage": "version",
    }
    await site.result(status="done", tenant_id="unlisted")
    await site.publish(RESULT, b"\x0a\x01a\x1a\x07success\x39" + b"\xff" * 8)  # Its cost is NaN.
    await site.publish(ACK, {"status": "accepted"})
    for letter in (await results.wait(3))[1:] + await acks.wait():
        assert letter["validation_error"]["code"] == "SCHEMA_VALIDATION_FAILED"
    counted = {"reason": "validation_failed"}
    assert site.metric("router_dlq_total", **counted, tenant_id="acme") == 1
    assert site.metric("router_dlq_total", **counted, tenant_id="other") == 3


async def test_acks_are_read_once_each_and_only_when_enabled(site, caplog):
    await site.start()
    assert "CAF_EXEC_ASSIGN_V1_ACK" not in [s.config.name for s in await site.js.streams_info()]
    await site.start(ack_enabled=True)
    for _ in range(2):
        await site.publish(ACK, {"assignment_id": "a", "status": "rejected", "reason": "no GPU"})
    consumer = await site.settled(ACK)
    assert (consumer.name, consumer.config.deliver_group) == ("router-acks", "router-acks-group")
    assert site.metric("router_acks_total", status="rejected") == 1
    assert "no GPU" in caplog.text


async def test_usage_can_be_switched_off(site):
    await site.start({"ENABLE_USAGE_PUBLISH": "false"})
    usage = await site.hear(USAGE)
    await site.result()
    await site.settled(RESULT)
    assert not usage and site.metric("router_results_total", status="success") == 1


async def test_a_job_that_a_worker_gave_up_raises_an_alert_and_is_kept(site):
    await site.start()
    alerts = await site.hear("beamline.alert.v1.critical")
    await site.publish(
        "caf.exec.dlq.v1", {"assignment_id": "a", "status": "error", "error_code": "E"}
    )
    [alert] = await alerts.wait()
    assert UUID(alert["alert_id"]) and datetime.fromisoformat(alert["timestamp"]).tzinfo
    assert (alert["severity"], alert["component"]) == ("critical", "router")
    assert alert["metadata"] == {"assignment_id": "a", "error_code": "E"}
    assert (await site.js.stream_info("CAF_EXEC_DLQ_V1")).state.messages == 1


async def test_a_silent_worker_is_lost_and_then_back_with_one_alert_each(site):
    routers = [await site.start(worker_timeout_seconds=0.5) for _ in range(2)]
    alerts = await site.hear("beamline.alert.v1.*")
    beat = {"version": "1", "worker_id": "w", "timestamp": "2026-01-02T03:04:05Z", "status": "busy"}
    await site.publish(HEARTBEAT, beat | {"worker_id": ""})
    await site.publish(HEARTBEAT, beat)
    await until(lambda: all(list(router.workers) == ["w"] for router in routers))
    assert site.metric("router_workers", status="busy") == 1
    await until(lambda: alerts and not any(router.workers for router in routers))
    await site.publish(HEARTBEAT, beat)
    found = [(alert["severity"], alert["metadata"]) for alert in await alerts.wait(2)]
    assert found == [("warning", {"worker_id": "w"}), ("info", {"worker_id": "w"})]
