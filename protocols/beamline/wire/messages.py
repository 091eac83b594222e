"""The bodies of BeamLine's messages. Unknown fields are ignored."""

from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

Text = Annotated[str, Meta(min_length=1)]
Object = dict[str, Any]


class DecideRequest(Struct, kw_only=True):
    tenant_id: Text
    request_id: Text
    task: Object
    trace_id: str | None = None
    policy_id: str | None = None
    constraints: Object | None = None
    metadata: Object | None = None
    context: Object | None = None
    options: Object | None = None
    push_assignment: bool | None = None
    assignment_subject: str | None = None
    idempotency_key: str | None = None
    run_id: str | None = None
    flow_id: str | None = None
    step_id: str | None = None


class Decision(Struct, kw_only=True):
    """The provider that the router chose, and why."""

    provider_id: str
    reason: str = ""
    priority: int = 50
    expected_latency_ms: int | float = 500
    expected_cost: float = 0.01
    policy_id: str = ""
    metadata: Object = {}

    def summary(self) -> Object:
        """The provider, the reason and the priority."""
        return {"provider_id": self.provider_id, "reason": self.reason, "priority": self.priority}


class Ingress(Struct, kw_only=True):
    tenant_id: Text
    message_id: Text
    type: Literal["chat", "completion", "embedding", "image", "audio"]
    payload: Object
    trace_id: str | None = None
    timestamp: datetime | None = None
    metadata: Object | None = None


class ExtensionRequest(Struct, kw_only=True, omit_defaults=True):
    """What a pre-processor, validator or post-processor is asked.

    `payload` is the message, whose own `payload` is the task's; for a post-processor it is the
    decision. `metadata` is the routing context, and `config` comes from the policy.
    """

    trace_id: str | None
    tenant_id: str
    payload: Any
    metadata: Object
    config: Object = {}


class ProviderRequest(Struct, kw_only=True):
    """What a provider is asked."""

    prompt: Any
    trace_id: str | None = None
    tenant_id: str = ""
    provider_id: str = ""
    parameters: Object = {}
    context: Object = {}


class Retry(Struct):
    max_attempts: Annotated[int, Meta(ge=0)] = 2
    backoff_ms: Annotated[float, Meta(ge=0)] = 200


class JobOptions(Struct):
    priority: Any = 50
    deadline_ms: Annotated[float, Meta(gt=0)] = 5000
    retry: Retry = field(default_factory=Retry)


class Assignment(Struct, kw_only=True):
    """A job for a CAF worker. `job` is the request's task, after pre-processing."""

    assignment_id: Text
    request_id: str = ""
    tenant_id: str = ""
    executor: Object = {}
    job: Object = {}
    options: JobOptions = field(default_factory=JobOptions)
    correlation: Object = {}
    decision: Object = {}
    metadata: Object = {}


class Ack(Struct, kw_only=True, omit_defaults=True):
    assignment_id: Text
    status: Literal["accepted", "rejected", "error"]
    message: str = ""
    request_id: str = ""
    trace_id: str = ""
    tenant_id: str = ""
    acknowledged_at: int = 0


class Job(Struct, omit_defaults=True):
    type: str | None = None


class Result(Struct, kw_only=True, omit_defaults=True):
    status: Literal["success", "error", "timeout", "cancelled"]
    assignment_id: str = ""
    request_id: str = ""
    provider_id: str = ""
    job: Job = field(default_factory=Job)
    latency_ms: int | float = 0
    cost: float = 0.0
    trace_id: str = ""
    tenant_id: str = ""
    timestamp: int | float = 0
    error_code: str = ""
    error_message: str = ""


class Usage(Struct, kw_only=True, omit_defaults=True):
    """What one finished job used. `timestamp` is in epoch milliseconds."""

    version: str
    tenant_id: str
    provider_id: str
    event_type: str
    latency_ms: int | float
    cost: float
    status: str
    timestamp: int
    trace_id: str = ""
    assignment_id: str = ""
    request_id: str = ""


class Heartbeat(Struct, kw_only=True, omit_defaults=True):
    version: str = ""
    worker_id: Annotated[str, Meta(min_length=1, max_length=256)]
    status: Literal["ready", "busy", "degraded"]
    timestamp: datetime | None = None
    resources: Object = {}
    tenant_id: str | None = None
