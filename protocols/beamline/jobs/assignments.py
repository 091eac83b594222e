"""Handing a decided request to the workers, under one ID however often it is tried."""

from typing import Any

import msgspec

from stagewire import Context, Service
from stagewire.behaviors import ErrorRetry
from stagewire.extend import attempt
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import PublishFailed
from stagewire.protocols.beamline.jobs.assignment_records import (
    Owner,
    is_tagged,
    new_assignment_id,
    record_by_id,
    record_first,
)
from stagewire.protocols.beamline.routing.consumers import stream
from stagewire.protocols.beamline.routing.request import Routing
from stagewire.protocols.beamline.routing.selection import key_of, state_of
from stagewire.protocols.beamline.wire.framing import ID_HEADER, encode, must_send, sent
from stagewire.protocols.beamline.wire.messages import DecideRequest, Decision, Object

_TRIES = ErrorRetry(3, (0.2, 0.4), jitter=0)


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
        self, key: str, request: DecideRequest, routing: Routing, tries: int, context: Context
    ) -> None:
        """Publish the assignment. The routing's decision becomes the one that it carries."""
        ttl = self._config.idempotency_ttl_seconds
        assignment_id = new_assignment_id(request.request_id, context)
        routing.decision.metadata["assignment_id"] = assignment_id
        # A try that died may have sent its own decision, so the first one for a key is pinned.
        # The request's record holds the pin, unless that try had another `request_id`, or was made
        # by the first release.
        if request.idempotency_key is not None or tries > 1:
            routing.decision = await _pinned(key, routing.decision, ttl, context)
        owner = self._owner(request, routing)
        first = await record_first(owner, key, routing.decision, ttl, context)
        if first is not routing.decision:
            routing.decision = first or await _pinned(key, routing.decision, ttl, context)
            owner = self._owner(request, routing)
        if first is None or (owner.assignment_id != assignment_id and not is_tagged(owner)):
            await record_by_id(owner, context)
        await self.publish(owner, owner.assignment_id)

    async def publish(self, owner: Owner, message_id: str) -> None:
        if (behavior := self._by_subject.get(owner.subject)) is None:
            raise PublishFailed(f"{owner.subject} is no longer a subject for assignments")
        body, headers = bytes(owner.job), owner.headers | {ID_HEADER: message_id}

        async def publish() -> None:
            sent(await self.app.emit(behavior, body, headers=headers), "the assignment")

        await attempt(publish, _TRIES, self.app.settings)

    def _owner(self, request: DecideRequest, routing: Routing) -> Owner:
        assignment_id = routing.decision.metadata["assignment_id"]
        return Owner(
            tenant_id=routing.tenant_id,
            policy_id=routing.policy_id,
            assignment_id=assignment_id,
            request_id=request.request_id,
            provider_id=routing.decision.provider_id,
            subject=request.assignment_subject or self._config.assignment_subject,
            headers=routing.headers,
            job=msgspec.Raw(encode(_assignment(assignment_id, request, routing))),
        )


async def _pinned(key: str, decision: Decision, ttl: float, context: Context) -> Decision:
    state, name = state_of(context), key_of("pinned", key)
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
