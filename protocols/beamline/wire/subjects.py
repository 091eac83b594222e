"""BeamLine's subjects, and the streams that hold the durable ones."""

from typing import Any

from stagewire.extend import safe_name

DECIDE = "beamline.router.v1.decide"
DECIDE_REPLY = f"{DECIDE}.reply"
ADMIN = "beamline.router.v1.admin"
GIVEN_UP = "beamline.router.v1.given-up"  # ours: the jobs that are to become dead letters
INVOKE = "beamline.provider.v1.invoke"
INGRESS = "beamline.ingress.v1.message"
USAGE = "beamline.usage.v1.metered"
ALERT = "beamline.alert.v1"
ASSIGN = "caf.exec.assign.v1"
ACK = "caf.exec.assign.v1.ack"
RESULT = "caf.exec.result.v1"
HEARTBEAT = "caf.worker.heartbeat.v1"
JOB_DLQ = "caf.exec.dlq.v1"

_WEEK_NS = 7 * 24 * 3600 * 10**9


def stream_for(subject: str, replicas: int = 1) -> dict[str, Any]:
    """The settings of a new stream. What the router alone reads is kept until it is handled."""
    name = (
        subject.upper().replace(".", "_") if "_" not in subject and subject.islower() else subject
    )
    queued = subject in (DECIDE, ACK, RESULT, GIVEN_UP)
    kept = {"retention": "workqueue"} if queued else {"max_age": _WEEK_NS}
    return {"name": safe_name(name), "num_replicas": replicas, **kept}
