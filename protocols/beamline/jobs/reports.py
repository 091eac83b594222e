"""The consumers of what workers report: acks and results."""

import asyncio
import logging
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

from stagewire import Context, Continue, Drop, Fail, Message, Service, StageResult, StagewireError
from stagewire.behaviors import NATS
from stagewire.extend import Breaker, Claim, Claims
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import TenantNotAllowed
from stagewire.protocols.beamline.jobs.assignment_records import find_owner
from stagewire.protocols.beamline.jobs.failed_jobs import was_given_up
from stagewire.protocols.beamline.operations.alerts import Alerts, now_ms
from stagewire.protocols.beamline.operations.dead_letters import DeadLetters
from stagewire.protocols.beamline.operations.metrics import Metrics
from stagewire.protocols.beamline.policies.catalog import Catalog
from stagewire.protocols.beamline.policies.policy import Policy
from stagewire.protocols.beamline.routing.consumers import consumer
from stagewire.protocols.beamline.routing.request import DEFAULT_POLICY
from stagewire.protocols.beamline.routing.selection import key_of, provider_breaker
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import at_each_try, encode, must_send, sent
from stagewire.protocols.beamline.wire.messages import Ack, Result, Usage
from stagewire.protocols.beamline.wire.validation import read_report, violations

log = logging.getLogger("stagewire.beamline")

_USAGE = must_send("usage", NATS(subjects.USAGE))
_SUCCESS = b"success"


@dataclass(eq=False)
class Reports(Service):
    config: Config
    catalog: Catalog
    alerts: Alerts
    metrics: Metrics
    dead_letters: DeadLetters

    def __post_init__(self) -> None:
        checks = (self.contract, self.validate, self.tenant, self.once)
        self.consumers = [consumer("results", self.config, *checks, self.meter, self.feed_breaker)]
        if self.config.ack_enabled:
            self.consumers.append(consumer("acks", self.config, *checks, self.note_ack))
        self.behaviors = (*self.consumers, _USAGE)

    def init(self) -> None:
        for each in self.consumers:
            self.dead_letters.publish_for(each)

    def contract(self, message: Message[bytes], context: Context) -> StageResult:
        if found := violations(message):
            self.metrics.violations.labels(message.subject).inc()
            log.warning(
                "%s %.100r: contract_violation: true: %s",
                *(message.subject, message.id, "; ".join(found)),
                extra={"contract_violation": True},
            )
        return Continue(message)

    @at_each_try
    def validate(self, message: Message[bytes], context: Context) -> StageResult:
        kind: Any = Ack if message.kind == "beamline:acks" else Result
        return Continue(message.replace(payload=read_report(message, kind, self.config)))

    @at_each_try
    async def tenant(self, message: Message[Ack | Result], context: Context) -> StageResult:
        report = message.payload
        if not report.tenant_id:
            report.tenant_id = (await find_owner(report, context)).tenant_id
        if not self.config.allows(report.tenant_id):
            return Fail(TenantNotAllowed(f"the tenant {report.tenant_id[:100]!r} is not allowed"))
        return Continue(message)

    @at_each_try
    async def once(self, message: Message[Ack | Result], context: Context) -> StageResult:
        report = message.payload
        by_request = None if report.assignment_id else report.request_id
        key = key_of(message.kind, report.tenant_id, report.assignment_id, by_request)
        claims = context.memory(Reports, lambda: Claims("beamline/reports"))
        ttl, outcome = self.config.idempotency_ttl_seconds, _outcome(report)
        taken = await claims.take(key, context, ttl)
        # A job that failed may run again under the same ID, and that run is billed too.
        if (
            isinstance(taken, bytes)
            and taken not in (b"", _SUCCESS, outcome)
            and (
                outcome == _SUCCESS
                or await was_given_up(report.assignment_id, report.request_id, context)
            )
        ):
            taken = await claims.take(key + outcome.decode(), context, ttl)
        if not isinstance(taken, Claim):
            return Drop("duplicate")
        taken.answer = outcome
        context.notes["claim"] = taken
        return Continue(message)

    @at_each_try
    async def meter(self, message: Message[Result], context: Context) -> StageResult:
        result = message.payload
        if self.config.enable_usage_publish:
            await self._publish_and_mark(self._usage(result), context.notes["claim"])
            self.metrics.usage.labels(result.status).inc()
        self.metrics.results.labels(result.status).inc()
        return Continue(message)

    async def _publish_and_mark(self, usage: Usage, claim: Claim) -> None:
        """Send the event and commit the claim in one write, so a crash loses both or neither.

        The broker's answer to the commit also proves that the event, sent before it, arrived.
        """
        publishing = asyncio.create_task(self.app.emit(_USAGE, usage))

        async def mark() -> None:
            if publishing.done():
                sent(publishing.result(), "the usage event")
            await claim.commit()

        await asyncio.gather(publishing, mark())

    async def feed_breaker(self, message: Message[Result], context: Context) -> StageResult:
        result = message.payload
        tenant_id, provider = result.tenant_id, result.provider_id

        def record(breaker: Breaker) -> tuple[str, str]:
            before = breaker.state
            breaker.record(None if result.status == "cancelled" else result.status == "success")
            return before, breaker.state

        try:
            if policy := await self._guarding(result, context):
                # One at a time, or our own results would undo each other's compare-and-set.
                async with context.memory(key_of("feeding", tenant_id, provider), asyncio.Lock):
                    moved = await provider_breaker(tenant_id, provider, policy, context, record)
                await self.alerts.breaker_moved(*moved, tenant_id=tenant_id, provider_id=provider)
        except StagewireError as error:
            log.warning("a provider's breaker has missed a result: %s", error)
        return Continue(message)

    def note_ack(self, message: Message[Ack], context: Context) -> StageResult:
        ack = message.payload
        self.metrics.acks.labels(ack.status).inc()
        if ack.status != "accepted":
            log.warning("assignment %.100r: %s: %.200r", ack.assignment_id, ack.status, ack.message)
        return Continue(message)

    async def _guarding(self, result: Result, context: Context) -> Policy | None:
        """The policy whose breaker settings apply: the assignment's own, where that is known."""
        guarding = {
            policy_id: policy
            for policy_id, policy in self.catalog.policies.get(result.tenant_id, {}).items()
            if policy.circuit_breaker.enabled and result.provider_id in policy.shares
        }
        if len(guarding) > 1:
            own = (await find_owner(result, context)).policy_id
            if policy := guarding.get(own) or guarding.get(DEFAULT_POLICY):
                return policy
        return next(iter(guarding.values()), None)

    def _usage(self, result: Result) -> Usage:
        return Usage(
            version="1",
            tenant_id=result.tenant_id,
            provider_id=result.provider_id or "unknown",
            event_type=result.job.type or "unknown",
            latency_ms=result.latency_ms,
            cost=result.cost,
            status=result.status,
            timestamp=int(result.timestamp) or now_ms(self.app),
            trace_id=result.trace_id,
            assignment_id=result.assignment_id,
            request_id=result.request_id,
        )


def _outcome(report: Ack | Result) -> bytes:
    """A value that differs between the runs of a job. All its successes count as one run."""
    if isinstance(report, Ack):
        return b""
    if report.status == "success":
        return _SUCCESS
    return blake2b(encode(report), digest_size=8).hexdigest().encode()
