"""One request on its way through a policy."""

from typing import Any

from msgspec import Struct, field

from stagewire.protocols.beamline.wire.messages import DecideRequest, Decision, Object

DEFAULT_POLICY = "default"


class Routing(Struct, kw_only=True):
    """The payload of a policy's pipeline. Its stages change it in place."""

    tenant_id: str
    policy_id: str
    trace_id: str | None
    message: Any  # what extensions see, and pre-processors replace
    context: Object  # what `when` is matched against
    headers: dict[str, str]
    dry_run: bool = False
    executed: list[Object] = []
    decision: Decision = field(default_factory=lambda: Decision(provider_id=""))

    @classmethod
    def of(cls, request: DecideRequest, headers: dict[str, str]) -> "Routing":
        policy_id = request.policy_id or DEFAULT_POLICY
        names = {"message_id": request.request_id, "message_type": request.task["type"]}
        metadata = request.metadata or {}
        message = {**names, "payload": request.task.get("payload"), "metadata": metadata}
        if reference := request.task.get("payload_ref"):
            message["payload_ref"] = reference
        ours = {"tenant_id": request.tenant_id, "policy_id": policy_id, **names}
        return cls(
            tenant_id=request.tenant_id,
            policy_id=policy_id,
            trace_id=request.trace_id,
            message=message,
            context={**(request.context or {}), **(request.constraints or {}), **metadata, **ours},
            headers=headers,
        )

    def job(self, task: Object) -> Object:
        """The task, with the payload that pre-processors have left."""
        message = self.message
        if not (isinstance(message, dict) and "payload" in message):
            return task | {"payload": message}
        job = task | {k: message[k] for k in ("payload", "payload_ref") if k in message}
        if job["payload"] is None:
            del job["payload"]
        return job
