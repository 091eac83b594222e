"""The two consumers that route: decide, which answers, and ingress, which does not."""

import logging
from hashlib import sha256
from typing import Any

import msgspec

from stagewire import Context, Continue, Drop, Message, Service, StageResult, Work
from stagewire.behaviors import NATS
from stagewire.extend import Claim, Claims
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import TENANT, VALIDATION_STAGES, RouterError
from stagewire.protocols.beamline.jobs.assignments import Assignments
from stagewire.protocols.beamline.operations.dead_letters import DeadLetters, known_ids
from stagewire.protocols.beamline.routing.consumers import consumer, retries
from stagewire.protocols.beamline.routing.pipelines import Pipelines
from stagewire.protocols.beamline.routing.replies import Replies
from stagewire.protocols.beamline.routing.request import Routing
from stagewire.protocols.beamline.routing.selection import key_of
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.messages import DecideRequest, Object
from stagewire.protocols.beamline.wire.validation import read_decide, read_ingress

log = logging.getLogger("stagewire.beamline")


class _Case(msgspec.Struct):
    """The payload from validation on: a request, and what has come of it so far."""

    request: DecideRequest
    routing: Routing
    key: str = ""
    claim: Claim | None = None
    answer: Object | None = None


class Decide(Service):
    def __init__(
        self,
        config: Config,
        pipelines: Pipelines,
        assignments: Assignments,
        replies: Replies,
        dead_letters: DeadLetters,
    ) -> None:
        self._config = config
        self._pipelines = pipelines
        self._assignments = assignments
        self._replies = replies
        self._dead_letters = dead_letters
        shared = (self.recall, self.route, self.assign, self.remember)
        self.decide = consumer("decide", config, self.validate, self.answer_at_end, *shared)
        by_one_replica = NATS(subjects.INGRESS, queue="router-ingress-group")
        self.ingress = framing.behavior(
            "ingress", by_one_replica, self.validate, *shared, on_error=retries(config)
        )
        self.behaviors = (self.decide, self.ingress)

    def init(self) -> None:
        for each in self.behaviors:
            self._dead_letters.publish_for(each)
        self.app.on_dead_letter(self.decide, self._answer_dead_letter)

    @framing.at_each_try
    def validate(self, message: Message[bytes], context: Context) -> StageResult:
        read = read_ingress if message.kind == self.ingress.kind else read_decide
        request = read(message, self._config)
        headers = framing.trace_headers(message.headers, request.tenant_id, request.trace_id)
        return Continue(message.replace(payload=_Case(request, Routing.of(request, headers))))

    @framing.at_each_try
    def answer_at_end(self, message: Message[_Case], context: Context) -> StageResult:
        case, packet = message.payload, context.packet(message)

        async def answer(result: StageResult) -> None:
            if case.answer is not None:
                body = case.answer | _context(case.request.request_id, case.request.trace_id)
                await self._replies.answer(packet, body, case.routing.headers, context)

        context.on_end(answer)
        return Continue(message)

    @framing.at_each_try
    async def recall(self, message: Message[_Case], context: Context) -> StageResult:
        case = message.payload
        request = case.request
        if request.idempotency_key is not None:
            case.key = key_of(request.tenant_id, request.idempotency_key)
        else:
            case.key = key_of(request.tenant_id, None, sha256(message.body).hexdigest())
        if not request.push_assignment and self._pipelines.is_a_plain_pick(case.routing):
            return Continue(message)  # Picking twice does no harm, and a claim costs a write.
        taken = await _claims(context).take(case.key, context, self._config.idempotency_ttl_seconds)
        if isinstance(taken, Claim):
            case.claim = taken
            return Continue(message)
        case.answer = {"ok": True, "decision": msgspec.Raw(taken)}
        return Drop("duplicate", "it has the stored decision")

    @framing.at_each_try
    async def route(self, message: Message[_Case], context: Context) -> StageResult:
        case = message.payload
        try:
            await self._pipelines.run(case.routing, context)
        except RouterError as error:
            if message.kind == self.ingress.kind:
                log.warning(
                    "ingress message %.100r is not routed: %s", case.request.request_id, error
                )
            case.answer = _refusal(error.code, error.message, details=error.details)
            return Drop(error.code, error.message)
        return Continue(message)

    @framing.at_each_try
    async def assign(self, message: Message[_Case], context: Context) -> StageResult:
        case = message.payload
        if case.request.push_assignment and self._config.pushes_for(case.request.tenant_id):
            tries = message.attempt
            await self._assignments.push(case.key, case.request, case.routing, tries, context)
        return Continue(message)

    @framing.at_each_try
    async def remember(self, message: Message[_Case], context: Context) -> StageResult:
        case, decision = message.payload, framing.encode(message.payload.routing.decision)
        if case.claim is None:
            ttl = self._config.idempotency_ttl_seconds
            decision = await _claims(context).offer(case.key, decision, context, ttl)
        else:
            case.claim.answer = decision
            await case.claim.commit()
        case.answer = {"ok": True, "decision": msgspec.Raw(decision)}
        return Continue(message)

    async def _answer_dead_letter(self, work: Work) -> None:
        packet = work.packet
        if work.reason in VALIDATION_STAGES:
            code = "unauthorized" if work.reason == TENANT else "invalid_request"
            why = work.error.removeprefix(f"{work.reason}: ")
            refusal = _refusal(code, why, intake_error_code=work.reason)
        else:
            refusal = _refusal("internal", "the request kept failing, and is a dead letter")
        ids, received = known_ids(packet), framing.lowered(packet.headers)
        headers = framing.trace_headers(received, ids.get("tenant_id"), ids.get("trace_id"))
        body = refusal | _context(ids.get("request_id"), ids.get("trace_id"))
        await self._replies.answer(packet, body, headers)


def _claims(context: Context) -> Claims:
    return context.memory(Decide, lambda: Claims("beamline/decide"))


def _refusal(code: str, message: str, **more: Any) -> Object:
    given = {name: value for name, value in more.items() if value}
    return {"ok": False, "error": {"code": code, "message": message, **given}}


def _context(request_id: str | None, trace_id: str | None) -> Object:
    return {"context": {"request_id": request_id, **({"trace_id": trace_id} if trace_id else {})}}
