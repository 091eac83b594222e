"""Handing a decided request to the workers, under one ID however often it is tried."""

from typing import Any

import msgspec

from stagewire import Context, Service
from stagewire.behaviors import ErrorRetry
from stagewire.extend import attempt
from stagewire.protocols.beamline.alerts import new_uuid
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.consumers import stream
from stagewire.protocols.beamline.messages import DecideRequest, Decision, Object
from stagewire.protocols.beamline.routing import Routing
from stagewire.protocols.beamline.selection import key_of, state_of
from stagewire.protocols.beamline.wire import ID_HEADER, encode, must_send, sent

_TRIES = ErrorRetry(3, (0.2, 0.4), jitter=0)
_OWNER_SECONDS = 24 * 3600


class Owner(msgspec.Struct):
    """Whose an assignment is, for the acks and results that do not say."""

    tenant_id: str = "unknown"
    policy_id: str = ""


async def owner_of(assignment_id: str, context: Context) -> Owner:
    entry = await state_of(context).get(key_of("owner", assignment_id)) if assignment_id else None
    return msgspec.json.decode(entry.value, type=Owner) if entry else Owner()


class Assignments(Service):
    def __init__(self, config: Config) -> None:
        self._config = config
        self._by_subject = {
            subject: must_send(f"assign:{subject}", stream(subject, config))
            for subject in config.assignment_subjects
        }
        self.behaviors = tuple(self._by_subject.values())

    async def start(self) -> None:
        for behavior in self.behaviors if self._config.caf_push_assignment_enabled else ():
            await self.app.provision(behavior)

    async def push(
        self, key: str, request: DecideRequest, routing: Routing, context: Context
    ) -> None:
        """Publish the assignment. The routing's decision becomes the one that it carries."""
        routing.decision = await self._pinned(key, routing, context)
        assignment_id = routing.decision.metadata["assignment_id"]
        owner = encode(Owner(routing.tenant_id, routing.policy_id))
        await state_of(context).put(key_of("owner", assignment_id), owner, ttl=_OWNER_SECONDS)
        behavior = self._by_subject[request.assignment_subject or self._config.assignment_subject]
        body = encode(_assignment(assignment_id, request, routing))
        headers = routing.headers | {ID_HEADER: assignment_id}

        async def publish() -> None:
            sent(await self.app.emit(behavior, body, headers=headers), "the assignment")

        await attempt(publish, _TRIES, self.app.settings)

    async def _pinned(self, key: str, routing: Routing, context: Context) -> Decision:
        """The first decision made for this key, since a try that died may have sent its own."""
        state, name, decision = state_of(context), key_of("pinned", key), routing.decision
        decision.metadata["assignment_id"] = new_uuid(self.app)
        ttl = self._config.idempotency_ttl_seconds
        while not await state.put(name, encode(decision), ttl=ttl, revision=0):
            if entry := await state.get(name):
                return msgspec.json.decode(entry.value, type=Decision)
        return decision


def _assignment(assignment_id: str, request: DecideRequest, routing: Routing) -> Object:
    decision, wanted = routing.decision, request.options or {}
    options: dict[str, Any] = {
        "priority": decision.priority,
        "deadline_ms": min(max(5 * decision.expected_latency_ms, 5_000), 60_000),
        **wanted,
        "retry": {"max_attempts": 2, "backoff_ms": 200, **wanted.get("retry", {})},
    }
    ids = ("trace_id", "run_id", "flow_id", "step_id")
    return {
        "version": "1",
        "assignment_id": assignment_id,
        "request_id": request.request_id,
        "tenant_id": request.tenant_id,
        "executor": {"provider_id": decision.provider_id, "channel": "nats"},
        "job": routing.job(request.task),
        "options": options,
        "correlation": {name: value for name in ids if (value := getattr(request, name))},
        "decision": decision,
        "metadata": request.metadata or {},
    }
