"""A policy as a pipeline: limits, pre-processors, validators, selection and post-processors."""

import logging
from typing import Any

from msgspec import UNSET, Struct

from stagewire import (
    Context,
    Continue,
    Fail,
    InvalidMessage,
    Message,
    Pipeline,
    StageLike,
    StageResult,
)
from stagewire.extend import Budgets
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.policies.catalog import Catalog
from stagewire.protocols.beamline.policies.policy import Policy, Processor, Validator, matches
from stagewire.protocols.beamline.policies.registry import MAX_EXTENSIONS, ExtensionType
from stagewire.protocols.beamline.routing.extensions import Extensions
from stagewire.protocols.beamline.routing.request import Routing
from stagewire.protocols.beamline.routing.selection import Select, key_of
from stagewire.protocols.beamline.wire.framing import read_object, typed
from stagewire.protocols.beamline.wire.messages import ExtensionRequest, Object

log = logging.getLogger("stagewire.beamline")

_MAX_PER_LIST = 5


class _Reply(Struct):
    payload: Any = None
    metadata: Object | None = None
    status: Any = "ok"
    reason: Any = UNSET
    details: Any = UNSET
    valid: Any = True
    ok: Any = True
    error: Any = None

    @property
    def failed(self) -> bool:
        return self.error not in (None, False, "") or self.ok is not True


def _read_verdict(data: bytes) -> _Reply:
    return typed(read_object(data), _Reply)


def _read_processed(data: bytes) -> _Reply:
    """An error must not pass for "nothing to change"."""
    reply = _read_verdict(data)
    if reply.payload is None and (reply.failed or reply.status == "error"):
        raise InvalidMessage("error_reply", f"it answered with an error: {reply.error!r:.200}")
    return reply


class _Limit:
    """`burst` requests pass in any stretch of time in which the rate would allow as many."""

    def __init__(self, policy: Policy) -> None:
        self.noop = not policy.rate_limit.enabled
        self.rate = policy.rate_limit.requests_per_second
        self.burst = max(1, policy.rate_limit.burst)

    async def process(self, message: Message[Routing], context: Context) -> StageResult:
        routing = message.payload
        if routing.dry_run:
            return Continue(message)
        key, budgets = key_of(routing.tenant_id, routing.policy_id), context.memory(_Limit, Budgets)
        if wait := await budgets.spend(key, self.burst / self.rate, self.burst, context):
            why = f"the policy allows {self.rate:g} requests a second"
            raise RouterError("rate_limit_exceeded", why, {"retry_after_ms": int(wait * 1000) + 1})
        return Continue(message)


def _too_many_extensions(message: Message[Routing], context: Context) -> StageResult:
    why = f"a policy may have {_MAX_PER_LIST} extensions in a list, and {MAX_EXTENSIONS} in all"
    raise RouterError("invalid_request", why)


class _Step:
    """One extension of a policy. Subclasses say what it is sent, and what its answer means."""

    type: ExtensionType

    def __init__(self, step: Processor | Validator, extensions: Extensions) -> None:
        self.name = f"{self.type}:{step.id}"
        self.step = step
        self.extensions = extensions

    async def process(self, message: Message[Routing], context: Context) -> StageResult:
        routing = message.payload
        record: Object = {"extension_id": self.step.id, "type": self.type}
        record |= {"status": "skipped", "latency_ms": 0}
        routing.executed.append(record)
        if not matches(self.step.when, routing.context):
            return Continue(message)
        began = context.clock.monotonic()
        try:
            fault = self.apply(await self._call(routing), routing)
            record["status"] = "rejected" if fault else "success"
        except RouterError as error:
            record["status"], fault = "error", error
        record["latency_ms"] = round((context.clock.monotonic() - began) * 1000)
        ending = self.ending(fault) if fault else None
        return Fail(ending) if ending else Continue(message)

    async def _call(self, routing: Routing) -> _Reply:
        extension = self.extensions.find(self.step.id, self.type)
        request = ExtensionRequest(
            trace_id=routing.trace_id,
            tenant_id=routing.tenant_id,
            payload=self.payload(routing),
            metadata=routing.context,
            config=extension.config | self.step.config,
        )
        read = _read_verdict if self.type == "validator" else _read_processed
        return await self.extensions.call(
            extension, request, read, routing.headers, dry_run=routing.dry_run
        )

    def payload(self, routing: Routing) -> Any:
        return routing.message

    def apply(self, reply: _Reply, routing: Routing) -> RouterError | None:
        """Take the reply in. Returns the rejection, if it is one."""
        raise NotImplementedError

    def ending(self, fault: RouterError) -> RouterError | None:
        """The error with which a fault ends the request, if it does."""
        if isinstance(self.step, Processor) and self.step.mode == "optional":
            log.info("%s is optional, and was skipped: %s", self.name, fault)
            return None
        return fault


class _Pre(_Step):
    type = "pre"

    def apply(self, reply: _Reply, routing: Routing) -> None:
        if reply.payload is not None:
            routing.message = reply.payload
        routing.context |= reply.metadata or {}


class _Validate(_Step):
    type = "validator"
    step: Validator

    def apply(self, reply: _Reply, routing: Routing) -> RouterError | None:
        if reply.status == "ok" and reply.valid is True and not reply.failed:
            return None
        given = {"reason": reply.reason, "details": reply.details, "error": reply.error or UNSET}
        details = {name: value for name, value in given.items() if value is not UNSET}
        return RouterError("rejected", f"{self.step.id} rejected the request", details)

    def ending(self, fault: RouterError) -> RouterError | None:
        details = {"reason": fault.code, **(fault.details or {}), "extension_id": self.step.id}
        if self.step.on_fail == "block":
            return RouterError("validator_blocked", fault.message, details)
        if self.step.on_fail == "warn":
            log.warning("%s: %.200r", fault.message, details["reason"])
        return None


class _Post(_Step):
    type = "post"

    def payload(self, routing: Routing) -> Object:
        return routing.decision.summary()

    def apply(self, reply: _Reply, routing: Routing) -> None:
        routing.context |= reply.metadata or {}
        routing.decision.metadata |= reply.metadata or {}

    def ending(self, fault: RouterError) -> RouterError | None:
        if super().ending(fault) is None:
            return None
        details = {"extension_id": self.step.id, "reason": fault.code}
        return RouterError("post_processor_failed", fault.message, details)


class Pipelines:
    def __init__(self, catalog: Catalog, extensions: Extensions) -> None:
        self._catalog = catalog
        self._extensions = extensions
        self._built: dict[tuple[str, str], tuple[Policy, Pipeline]] = {}

    def policy(self, tenant_id: str, policy_id: str) -> Policy:
        try:
            return self._catalog.policies[tenant_id][policy_id]
        except KeyError:
            why = f"the tenant has no policy {policy_id[:100]!r}"
            raise RouterError("policy_not_found", why) from None

    def is_a_plain_pick(self, routing: Routing) -> bool:
        policy = self._catalog.policies.get(routing.tenant_id, {}).get(routing.policy_id)
        return policy is not None and policy.is_a_plain_pick

    async def run(self, routing: Routing, context: Context) -> None:
        """Fill in the decision. A `RouterError` is an answer, and any other error a fault."""
        key = (routing.tenant_id, routing.policy_id)
        policy, built = self.policy(*key), self._built.get(key)
        if built is None or built[0] is not policy:
            built = self._built[key] = (policy, self._build(policy))
        result = await built[1].run(Message(payload=routing), context)
        if isinstance(result, Fail):
            raise (
                result.cause if isinstance(result.cause, Exception) else RuntimeError(result.cause)
            )
        routing.decision.metadata["executed_extensions"] = routing.executed

    def _build(self, policy: Policy) -> Pipeline:
        stages: list[StageLike] = [_Limit(policy)]
        counts = (len(policy.pre), len(policy.validators), len(policy.post))
        if max(counts) > _MAX_PER_LIST or sum(counts) > MAX_EXTENSIONS:
            return Pipeline([*stages, _too_many_extensions])
        stages += [_Pre(step, self._extensions) for step in policy.pre]
        stages += [_Validate(step, self._extensions) for step in policy.validators]
        stages += [Select(policy)]
        stages += [_Post(step, self._extensions) for step in policy.post]
        return Pipeline(stages)
