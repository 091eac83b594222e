"""Jobs that workers gave up. Each becomes a dead letter, whose replay assigns it again.

The job and the worker's cause go through a stream of ours, and fail there. So the engine keeps
them as it keeps any dead letter, with or without a disk.
"""

import logging
from typing import Any

import msgspec

from stagewire import Context, Continue, Fail, InvalidMessage, Message, Packet, Service, StageResult
from stagewire.behaviors import ErrorQueue
from stagewire.extend import Schema
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import JobRefused
from stagewire.protocols.beamline.jobs.assignment_records import Owner, find_job, note_again
from stagewire.protocols.beamline.jobs.assignments import Assignments
from stagewire.protocols.beamline.operations.alerts import Alerts
from stagewire.protocols.beamline.routing.consumers import retries, stream
from stagewire.protocols.beamline.routing.selection import key_of, state_of
from stagewire.protocols.beamline.wire import subjects
from stagewire.protocols.beamline.wire.framing import (
    ID_HEADER,
    BeamLine,
    behavior,
    id_in_body,
    sent,
    text_of,
)
from stagewire.protocols.beamline.wire.messages import Result
from stagewire.protocols.beamline.wire.validation import report_fields, with_headers

log = logging.getLogger("stagewire.beamline")

_ALERTED = ("assignment_id", "request_id", "tenant_id", "trace_id", "error_code", "error_message")
_MARK_SECONDS = 7 * 24 * 3600
_REPLAY = "beamline-replay"


class _Letter(msgspec.Struct):
    msg_id: str  # the assignment's ID, by which `dlq` knows it
    report: str  # where in its stream the worker's report is, which makes this replay's own ID
    cause: str
    assignment: Owner


class _LetterWire(BeamLine):
    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        return super().decode(packet, schema).replace(id=id_in_body(packet.data))

    def redact(self, packet: Packet) -> Packet:
        """Only a dead letter has this header, so that no redelivery passes for a replay."""
        return msgspec.structs.replace(packet, headers={_REPLAY: "1"})


async def was_given_up(assignment_id: str, request_id: str, context: Context) -> bool:
    return await state_of(context).get(_mark(assignment_id, request_id)) is not None


class GivenUp(Service):
    def __init__(self, config: Config, alerts: Alerts, assignments: Assignments) -> None:
        self._alerts = alerts
        self._assignments = assignments
        letters = stream(subjects.GIVEN_UP, config, durable="router-given-up")
        self._letters = behavior(
            "job", letters, self.worker, wire=_LetterWire(), on_error=ErrorQueue()
        )
        reports = stream(subjects.JOB_DLQ, config, durable="router-job-dlq")
        kept = behavior("job-dlq", reports, self.alert, self.keep, on_error=retries(config))
        self.behaviors = (self._letters, kept)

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
        report = context.packet(message).sequence
        cause = facts.get("error_message") or facts.get("error_code") or "no cause"
        letter = _Letter(owner.assignment_id, report, cause, owner)
        sent(await self.app.emit(self._letters, letter, headers={ID_HEADER: report}), "the job")
        return Continue(message)

    async def worker(self, message: Message[bytes], context: Context) -> StageResult:
        """It fails in the worker's place, and assigns the job again when it is replayed."""
        letter = msgspec.json.decode(message.body, type=_Letter)
        if _REPLAY not in message.headers:
            return Fail(JobRefused(letter.cause))
        await note_again(letter.assignment, context)
        await self._assignments.publish(letter.assignment, f"replay:{letter.report}")
        return Continue(message)


def _mark(assignment_id: str, request_id: str) -> str:
    return key_of("given-up", assignment_id, "" if assignment_id else request_id)
