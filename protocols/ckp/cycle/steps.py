"""The eight steps of the cycle, as stages.

A step that refuses a request returns a `Drop` named for the CKP error. Step 1 sets an `on_end`
callback, which publishes an error result if any later stage, even the user's, stops the request.
"""

import asyncio
from collections.abc import Awaitable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias, cast

from stagewire import (
    Context,
    Continue,
    Drop,
    Fail,
    Message,
    Pipeline,
    Role,
    StageResult,
    StagewireError,
)
from stagewire.behaviors import JWTStage
from stagewire.extend import Guarantees, bearer_token, describe
from stagewire.protocols.ckp.cycle.forwarding import FORWARDED_BY, Forwarder
from stagewire.protocols.ckp.cycle.handlers import Handlers
from stagewire.protocols.ckp.cycle.publisher import Publisher
from stagewire.protocols.ckp.cycle.recording import Recorder, encode_answer
from stagewire.protocols.ckp.definition.access import SPIFFE, caller_of, claimed_subject, is_for
from stagewire.protocols.ckp.definition.kernel import SESSION_ACTIONS, Kernel
from stagewire.protocols.ckp.logs import Log, traceback_of
from stagewire.protocols.ckp.storage.store import Storage
from stagewire.protocols.ckp.wire import envelope, sessions
from stagewire.protocols.ckp.wire.envelope import TRACE, TRACE_HEADER, KernelError, Request

Received: TypeAlias = Message[Request]


@dataclass
class Parts:
    """What the steps of one kernel work with."""

    kernel: Kernel
    log: Log
    storage: Storage
    publisher: Publisher
    forwarder: Forwarder
    recorder: Recorder
    handlers: Handlers
    room: int  # the most bytes that an answer may have
    ready: asyncio.Event = field(default_factory=asyncio.Event)


class _Step:
    on_retry = True  # Each try fills in a new `Request`.

    def __init__(self, parts: Parts) -> None:
        self._parts = parts


class ReadHeaders(_Step):
    """1. Read the trace, kernel and user headers."""

    def process(self, message: Received, context: Context) -> StageResult | Awaitable[StageResult]:
        parts, request, headers = self._parts, message.payload, message.headers
        if not parts.ready.is_set():
            return self._once_ready(message, context)
        if request.ignored:
            return Drop(request.ignored)
        trace_id = headers.get(TRACE_HEADER, "")
        fault = "" if TRACE.fullmatch(trace_id) else f"{TRACE_HEADER} must match {TRACE.pattern}"
        request.trace_id = envelope.new_trace() if fault else trace_id
        context.on_end(partial(self._end, request, context))
        trace, action = request.trace_id, request.action
        parts.log.write("info", "rx", trace=trace, action=action, topic=message.subject)
        for name in (TRACE_HEADER, envelope.KERNEL_HEADER, envelope.USER_HEADER):
            if not headers.get(name):
                return Drop("bad_request", f"the {name} header is missing")
        return Drop("bad_request", fault) if fault else Continue(message)

    async def _once_ready(self, message: Received, context: Context) -> StageResult:
        await self._parts.ready.wait()
        return cast(StageResult, self.process(message, context))

    def _end(
        self, request: Request, context: Context, result: StageResult
    ) -> Awaitable[None] | None:
        if isinstance(result, Continue) or result.reason == "duplicate_id":
            return None
        return None if Guarantees(context).comes_again(result) else self._refuse(request, result)

    async def _refuse(self, request: Request, result: Drop | Fail) -> None:
        parts, error = self._parts, request.error or _error_of(result)
        about = {"trace": request.trace_id, "action": request.action, "user": request.caller.user}
        details: dict[str, object] = {"code": error.code, "error": describe(error)[:2000]}
        if error.code in (401, 403):
            parts.storage.audit(request.trace_id, request.caller.user, request.action, error.code)
            parts.log.write("warn", "error.access", **about, **details)
        elif isinstance(result, Drop):
            parts.log.write("error", "error.request", **about, **details)
        else:
            if not isinstance(result.cause, str | StagewireError):
                details["traceback"] = traceback_of(result.cause)
            parts.log.write("error", "error.dispatch", **about, **details)
        await parts.publisher.refuse(request, error)


class VerifyJWT(_Step):
    """2. Verify the token, if there is one, and learn from it who calls."""

    role = Role.VERIFY

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        issuer, spiffe = parts.kernel.issuer, parts.kernel.spiffe
        self._users = issuer and JWTStage(issuer.url)
        self._client = issuer.audience if issuer else ""
        self._workloads = spiffe and JWTStage(
            None, spiffe.audience or None, jwks_url=spiffe.jwks_url
        )
        self._trusted = f"{SPIFFE}{spiffe.trust_domain}/" if spiffe and spiffe.trust_domain else ""

    def process(self, message: Received, context: Context) -> StageResult | Awaitable[StageResult]:
        token = bearer_token(message.headers)
        return Continue(message) if token is None else self._verify(token, message, context)

    async def _verify(self, token: str, message: Received, context: Context) -> StageResult:
        subject = claimed_subject(token)
        by_spiffe = subject.startswith(SPIFFE)
        verifier = self._workloads if by_spiffe else self._users
        if verifier is None or (by_spiffe and not subject.startswith(self._trusted)):
            return Drop("unauthorized", "this kernel trusts no issuer of such tokens")
        result = await verifier.check(token, message, context)
        if isinstance(result, Drop):
            return Drop(result.reason, result.detail)  # Not retried: CKP answers 401 at once.
        claims, owner = context.notes["claims"], self._parts.kernel.owner
        if self._client and not by_spiffe and not is_for(claims, self._client):
            return Drop("unauthorized", f"neither aud nor azp names the client {self._client}")
        message.payload.caller = caller_of(claims, owner, by_spiffe=by_spiffe)
        return result


class CheckGrants(_Step):
    """3. Check the action against the caller's level and the grants."""

    def process(self, message: Received, context: Context) -> StageResult:
        parts, request = self._parts, message.payload
        if request.fault:
            return Drop("bad_request", request.fault)
        action = request.declared = parts.forwarder.action(request.action)
        if action is None or (request.heard_by is not None and request.heard_by.trusted):
            return Continue(message)
        caller = request.caller
        allowed, audited = parts.kernel.grants.judge(caller, action, context.clock.now_ns() / 1e9)
        if not allowed:
            return Drop("forbidden", f"{action.name} is not granted to {caller.user}")
        if audited:
            parts.storage.audit(request.trace_id, caller.user, action.name, 200)
        return Continue(message)


class Validate(_Step):
    """4. Require `{action, data}`, with an action from the catalog."""

    def process(self, message: Received, context: Context) -> StageResult:
        request = message.payload
        body = request.body
        if type(data := body.get("data")) is not dict:
            return Drop("bad_request", "data must be an object")
        if request.declared is None:
            return Drop("unknown_action", request.action)
        request.data = data
        if FORWARDED_BY in body:  # The loop guard has to survive a forward.
            request.marks = envelope.marks_in(body)
        if self._parts.kernel.sessions and request.caller.sub and body.get("session") is not None:
            try:
                request.session = sessions.checked(body["session"])
            except KernelError as error:
                return _stopped(request, error)
        return Continue(message)


class Wake(_Step):
    """Load a cold kernel's processor, and run the stages that it lists."""

    def __init__(self, parts: Parts, stages: Literal["before", "after"]) -> None:
        super().__init__(parts)
        self.name = "Wake" if stages == "before" else "AfterHandler"
        self._stages = stages
        self._pipeline: Pipeline | None = None

    async def process(self, message: Received, context: Context) -> StageResult:
        if self._pipeline is None:
            await self._parts.handlers.wake()
            self._pipeline = Pipeline(getattr(self._parts.handlers, self._stages))
        return await self._pipeline.run(message, context)


class Dispatch(_Step):
    """5. Run the action's handler, or else forward it over an edge."""

    in_turn = True

    async def process(self, message: Received, context: Context) -> StageResult:
        parts, request = self._parts, message.payload
        action = request.action
        try:
            if request.declared is not None and request.declared.stateful:
                await parts.recorder.prepare(message)
            if request.repeated:
                return Continue(message)
            if parts.kernel.sessions and action in SESSION_ACTIONS:
                request.answer = sessions.answer(request, parts.kernel.sessions)
            elif (handler := parts.handlers.by_action.get(action)) is not None:
                request.answer = await parts.handlers.call(handler, request)
            elif parts.recorder.is_task(action):
                request.answer = parts.recorder.unhandled(request)
            elif (edge := parts.forwarder.edge_for(action)) is not None:
                token = bearer_token(message.headers)
                request.answer = await parts.forwarder.forward(request, edge, token)
            else:
                return Drop("unknown_action", f"{action} has no handler")
        except KernelError as error:
            return _stopped(request, error)
        return Continue(message)


class WriteInstance(_Step):
    """6. For a stateful action, write the instance and commit it."""

    def process(self, message: Received, context: Context) -> StageResult | Awaitable[StageResult]:
        parts, request = self._parts, message.payload
        if request.repeated:
            return Continue(message)
        composed = request.sent_by is not None and request.sent_by.predicate == "COMPOSES"
        stateful = request.declared is not None and request.declared.stateful and not composed
        if not stateful and request.draft is None:
            request.encoded = encode_answer(request.answer, parts.room)
            return Continue(message)
        return self._write(message, context)

    async def _write(self, message: Received, context: Context) -> StageResult:
        parts, request = self._parts, message.payload
        edges = (request.heard_by, request.sent_by)
        used = [parts.kernel.urn, *(parts.forwarder.urn_of(edge.peer) for edge in edges if edge)]
        await parts.recorder.record(message, used, context.clock.now_ns(), parts.room)
        return Continue(message)


class Publish(_Step):
    """7. Publish the result and the event, and in a session, tell its members."""

    async def process(self, message: Received, context: Context) -> StageResult:
        await self._parts.publisher.answer(message)
        return Continue(message)


class LogComplete(_Step):
    """8. Log `tx.complete`."""

    def process(self, message: Received, context: Context) -> StageResult:
        request = message.payload
        trace, action, user = request.trace_id, request.action, request.caller.user
        self._parts.log.write("info", "tx.complete", trace=trace, action=action, user=user)
        return Continue(message)


def _stopped(request: Request, error: KernelError) -> Drop | Fail:
    request.error = error
    return Fail(error) if error.code >= 500 else Drop(error.name, error.detail)


def _error_of(result: Drop | Fail) -> KernelError:
    if isinstance(result, Fail):
        if isinstance(result.cause, KernelError):
            return result.cause
        return KernelError("handler_error", describe(result.cause))
    if result.reason in envelope.CODES:
        return KernelError(result.reason, result.detail)
    return KernelError("forbidden", ": ".join(filter(None, [result.reason, result.detail])))
