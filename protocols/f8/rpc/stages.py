"""The stages of a request, whichever adapter it came by.

    Respond > CheckEnvelope > Replay > Authorize > RequireLease > CheckPayload > the handler

A run that is `ok` ends in `Continue`, with the encoded reply in the message's payload. Any other
reply, a repeated one included, is an `Answered` drop.
"""

import logging
import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from hashlib import blake2b
from time import perf_counter_ns
from typing import Any, Literal, TypeAlias

import msgspec

from stagewire import Context as RunContext
from stagewire import (
    Continue,
    Drop,
    InvalidMessage,
    Message,
    Packet,
    Role,
    Route,
    StageResult,
    StagewireError,
)
from stagewire.extend import Claim, Claims
from stagewire.protocols.f8.rpc.contract import Operation
from stagewire.protocols.f8.rpc.envelope import RETRYABLE, Envelope, F8Error
from stagewire.protocols.f8.rpc.lease import Lease
from stagewire.protocols.f8.rpc.wire import Faulty, encode

log = logging.getLogger("stagewire")

REPLY_TTL = 120.0
_REPLIES_KEPT = 20_000
_DIGEST = 8
_LONGEST_KEY = 400
_NATS = Route("nats")
# A caller picks its reply subject, and must not make us write to these.
_NO_INBOXES = ("$", "f8.", "state.")
_new_claims = partial(Claims, "f8", _REPLIES_KEPT)
_sorted_json = msgspec.json.Encoder(order="sorted").encode

Adapter: TypeAlias = Literal["nats", "http"]
# The headers of a request that came by HTTP. No sender on NATS can know them.
OVER_HTTP = {"Stagewire-Adapter": secrets.token_hex(16)}


class Context(msgspec.Struct, frozen=True):
    """What a handler knows beside the envelope."""

    transport: Adapter
    operation: Operation
    subject: str
    params: Mapping[str, str]  # the parameters in the subject
    caller: str  # the clientId
    deadline: float  # on the runtime's monotonic clock, when the caller stops waiting


class Request(msgspec.Struct):
    """The payload of a message once its envelope is known to be sound."""

    context: Context
    envelope: Envelope
    reply: bytes = b""  # encoded, once the handler has said `ok`


Authorizer: TypeAlias = Callable[[Context, Envelope], bool]


@dataclass(frozen=True, slots=True)
class Answered(Drop):
    """A request that ends with this encoded reply."""

    reply: bytes = field(default=b"", compare=False, repr=False)


class Stats(msgspec.Struct):
    """An endpoint's counters, under the names that NATS micro gives them."""

    name: str
    subject: str
    queue_group: str = ""
    num_requests: int = 0
    num_errors: int = 0
    last_error: str = ""
    processing_time: int = 0
    average_processing_time: int = 0
    data: None = None  # nats-py insists on the key


def answered(reply: Envelope) -> Answered:
    return Answered(str(reply.error_code), reply.error_message or "", encode(reply))


def refusal(request: Envelope, error: F8Error) -> Answered:
    return answered(request.error(error.code, error.message, error.payload))


def reply_to(request: Envelope, result: StageResult) -> bytes:
    """The encoded reply for the end of a run, also if a stage that knows no f8 ended it."""
    if isinstance(result, Continue):
        handled: Request = result.message.payload
        return handled.reply
    if isinstance(result, Answered):
        return result.reply
    if not isinstance(result, Drop):
        return encode(request.error("internal", f"the {result.stage} stage failed"))
    why = f"{result.reason}: {result.detail}" if result.detail else result.reason
    if result.retry_after is None:
        return encode(request.error("invalid", why))
    wait = {"retryAfterMs": round(result.retry_after * 1000)}
    return encode(request.error("unavailable", why, wait))


async def send_reply(request: Message[Any], reply: bytes, run: RunContext) -> None:
    if run.transport and request.reply_to and not request.reply_to.startswith(_NO_INBOXES):
        await run.transport.send(_NATS, Packet(reply, request.reply_to), run)


class RespondStage:
    """However the run ends, count it and answer a caller who waits on NATS."""

    role = Role.VERIFY  # so that it stays ahead of dedupe

    def __init__(self, stats: Stats) -> None:
        self._stats = stats

    def process(self, message: Message[Any], run: RunContext) -> StageResult:
        run.on_end(partial(self._respond, message, run, perf_counter_ns()))
        return Continue(message)

    async def _respond(
        self, message: Message[Any], run: RunContext, started: int, result: StageResult
    ) -> None:
        stats = self._stats
        stats.num_requests += 1
        stats.processing_time += perf_counter_ns() - started
        stats.average_processing_time = stats.processing_time // stats.num_requests
        if not isinstance(result, Continue) and result.reason != "duplicate_id":
            stats.num_errors += 1
            stats.last_error = result.reason
        request = getattr(message.payload, "envelope", message.payload)
        try:
            try:
                await send_reply(message, reply_to(request, result), run)
            except InvalidMessage as error:
                unfit = request.error("internal", f"the reply cannot be sent: {error.detail}")
                await send_reply(message, encode(unfit), run)
        except StagewireError as error:  # The work is done, and a retry gets the kept reply.
            log.warning("%s: could not reply: %s", message.kind, error)


class CheckEnvelopeStage:
    """Refuse what is no envelope, and make the handler's context."""

    role = Role.ENVELOPE

    def __init__(self, operation: Operation) -> None:
        self._operation = operation
        self._places = list(operation.places.items())

    def process(self, message: Message[Any], run: RunContext) -> StageResult:
        if isinstance(message.payload, Faulty):
            return answered(message.payload.envelope.error("invalid", message.payload.fault))
        params, tokens = {}, message.subject.split(".")
        for name, at in self._places:
            params[name] = tokens[at]
        context = Context(
            "http" if OVER_HTTP.items() <= run.packet(message).headers.items() else "nats",
            self._operation,
            message.subject,
            params,
            message.from_id,
            run.clock.monotonic() + self._operation.timeout,
        )
        return Continue(message.replace(payload=Request(context, message.payload)))


class ReplayStage:
    """Handle each request once, and give its copies the handler's first reply."""

    role = Role.DEDUPE

    def process(
        self, message: Message[Request], run: RunContext
    ) -> StageResult | Awaitable[StageResult]:
        request = message.payload.envelope
        claims = run.memory(self, _new_claims)
        caller = request.client_id
        key = f"{request.msg_id.lower()} {message.subject} {len(caller)} {caller}{request.bearer}"
        if len(key) > _LONGEST_KEY:
            key = blake2b(key.encode()).hexdigest()
        if (taken := claims.try_take(key, run, REPLY_TTL)) is None:
            # Never shared between workers: replies hold tokens, which stay out of every store.
            return self._wait(claims.take(key, run, REPLY_TTL, shared=False), message, run)
        return self._judge(taken, message, run)

    async def _wait(
        self, taking: Awaitable[Claim | bytes], message: Message[Request], run: RunContext
    ) -> StageResult:
        return self._judge(await taking, message, run)

    def _judge(
        self, taken: Claim | bytes, message: Message[Request], run: RunContext
    ) -> StageResult:
        request = message.payload.envelope
        digest = hash(_sorted_json(request.payload)).to_bytes(_DIGEST, signed=True)
        if isinstance(taken, Claim):
            run.on_end(partial(self._keep, taken, digest, request))
            return Continue(message)
        if taken.startswith(digest):
            return Answered("duplicate_id", reply=taken[_DIGEST:])
        return answered(request.error("conflict", "this msgId was used with another payload"))

    @staticmethod
    def _keep(claim: Claim, digest: bytes, request: Envelope, result: StageResult) -> None:
        claim.keep = isinstance(result, Continue) or (
            result.stage == "handler" and result.reason not in RETRYABLE
        )
        if claim.keep:
            claim.answer = digest + reply_to(request, result)


class _Check:
    """A stage that passes the request on unless `check` raises `F8Error`."""

    def check(self, context: Context, request: Envelope, run: RunContext) -> None:
        raise NotImplementedError

    def process(self, message: Message[Request], run: RunContext) -> StageResult:
        try:
            self.check(message.payload.context, message.payload.envelope, run)
        except F8Error as error:
            return refusal(message.payload.envelope, error)
        return Continue(message)


class AuthorizeStage(_Check):
    def __init__(self, allows: Authorizer) -> None:
        self._allows = allows

    def check(self, context: Context, request: Envelope, run: RunContext) -> None:
        if self._allows(context, request) is not True:
            needed = " or ".join(context.operation.security) or "credential"
            raise F8Error(
                "unauthorized", f"{context.operation.id} needs a valid {needed} as bearer"
            )


class RequireLeaseStage(_Check):
    def __init__(self, lease: Lease) -> None:
        self._lease = lease

    def check(self, context: Context, request: Envelope, run: RunContext) -> None:
        self._lease.require(context.caller, run.clock.monotonic())


class CheckPayloadStage(_Check):
    def check(self, context: Context, request: Envelope, run: RunContext) -> None:
        context.operation.payload_rules.check(request.payload, "payload")
