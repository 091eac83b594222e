"""Jobs that workers gave up. Each becomes a dead letter, whose replay assigns it again."""

import logging
from contextvars import ContextVar
from typing import Any

import msgspec

from stagewire import (
    Behavior,
    Context,
    Continue,
    Fail,
    InvalidMessage,
    Message,
    Service,
    StageResult,
)
from stagewire.behaviors import ErrorQueue, NoDedupe, NoTransport
from stagewire.protocols.beamline import subjects
from stagewire.protocols.beamline.alerts import Alerts
from stagewire.protocols.beamline.assignments import Assignments
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.consumers import retries, stream
from stagewire.protocols.beamline.errors import JobRefused
from stagewire.protocols.beamline.messages import Result
from stagewire.protocols.beamline.owners import Owner, find_job, note_apart
from stagewire.protocols.beamline.selection import key_of, state_of
from stagewire.protocols.beamline.validation import report_fields, with_headers
from stagewire.protocols.beamline.wire import WIRE, behavior, encode, text_of

log = logging.getLogger("stagewire.beamline")

_ALERTED = ("assignment_id", "request_id", "tenant_id", "trace_id", "error_code", "error_message")
_MARK_SECONDS = 7 * 24 * 3600

_burying: ContextVar[str] = ContextVar("burying", default="")  # why the worker gave up


class _Letter(msgspec.Struct):
    msg_id: str  # the assignment's ID, by which `dlq` knows it
    report: str  # where in its stream the worker's report is, which makes this replay's own ID
    assignment: Owner


async def was_given_up(assignment_id: str, request_id: str, context: Context) -> bool:
    return await state_of(context).get(_mark(assignment_id, request_id)) is not None


class GivenUp(Service):
    def __init__(self, config: Config, alerts: Alerts, assignments: Assignments) -> None:
        self._alerts = alerts
        self._assignments = assignments
        self._letters: Behavior[Any] = Behavior(
            "beamline:job",
            Any,
            wire=WIRE,
            emit=[NoTransport()],
            receive=[NoDedupe(), self.worker],
            reply=False,
            on_error=ErrorQueue(),
        )
        reports = stream(subjects.JOB_DLQ, config, durable="router-job-dlq")
        kept = behavior("job-dlq", reports, self.alert, self.keep, on_error=retries(config))
        self.behaviors = (kept, self._letters)

    async def alert(self, message: Message[bytes], context: Context) -> StageResult:
        try:
            fields = with_headers(report_fields(message.body, Result), message.headers)
        except InvalidMessage:
            fields = {}
        facts: dict[str, Any] = {k: v[:500] for k in _ALERTED if (v := text_of(fields.get(k)))}
        await self._alerts.send("critical", "a worker has given up on a job", **facts)
        return Continue(message.replace(payload=facts))

    async def keep(self, message: Message[dict[str, str]], context: Context) -> StageResult:
        facts = message.payload
        ids = facts.get("assignment_id", ""), facts.get("request_id", "")
        for mark in {_mark(ids[0], ""), _mark("", ids[1])} - {_mark("", "")}:
            await state_of(context).put(mark, b"", ttl=_MARK_SECONDS)
        if (owner := await find_job(*ids, context)) is None:
            log.warning("the job %r cannot be replayed: no such assignment is known", ids)
            return Continue(message)
        letter = _Letter(owner.assignment_id, context.packet(message).sequence, owner)
        cause = _burying.set(facts.get("error_message") or facts.get("error_code") or "no cause")
        try:
            await self.app.receive(encode(letter), self._letters, subject=owner.subject)
        finally:
            _burying.reset(cause)
        return Continue(message)

    async def worker(self, message: Message[bytes], context: Context) -> StageResult:
        """It fails in the worker's place, and assigns the job again when it is replayed."""
        if cause := _burying.get():
            return Fail(JobRefused(cause))
        letter = msgspec.json.decode(message.body, type=_Letter)
        await note_apart(letter.assignment, context)
        await self._assignments.publish(letter.assignment, f"replay:{letter.report}")
        return Continue(message)


def _mark(assignment_id: str, request_id: str) -> str:
    return key_of("given-up", assignment_id, "" if assignment_id else request_id)
