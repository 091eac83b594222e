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
from stagewire.protocols.beamline.jobs.assignment_records import Owner, find_job, record_again
from stagewire.protocols.beamline.jobs.assignments import Assignments
from stagewire.protocols.beamline.operations.alerts import Alerts
from stagewire.protocols.beamline.routing.consumers import retries, stream
from stagewire.protocols.beamline.routing.selection import key_of, state_of
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.framing import BeamLine
from stagewire.protocols.beamline.wire.messages import Result
from stagewire.protocols.beamline.wire.validation import report_fields, with_headers

log = logging.getLogger("stagewire.beamline")

_ALERTED = ("assignment_id", "request_id", "tenant_id", "trace_id", "error_code", "error_message")
_GIVEN_UP_SECONDS = 7 * 24 * 3600
_REPLAY = "beamline-replay"


class _FailedJob(msgspec.Struct):
    msg_id: str  # the assignment's ID, by which `dlq` knows it
    report: str  # where in its stream the worker's report is, which makes this replay's own ID
    cause: str
    assignment: Owner


class _FailedJobWire(BeamLine):
    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        return super().decode(packet, schema).replace(id=framing.id_in_body(packet.data))

    def redact(self, packet: Packet) -> Packet:
        """Add a header to the dead letter, by which its replay differs from a redelivery."""
        return msgspec.structs.replace(packet, headers={_REPLAY: "1"})


async def was_given_up(assignment_id: str, request_id: str, context: Context) -> bool:
    return await state_of(context).get(_given_up_key(assignment_id, request_id)) is not None


class FailedJobs(Service):
    def __init__(self, config: Config, alerts: Alerts, assignments: Assignments) -> None:
        self._alerts = alerts
        self._assignments = assignments
        letters = stream(subjects.GIVEN_UP, config, durable="router-given-up")
        self._letters = framing.behavior(
            "job", letters, self.worker, wire=_FailedJobWire(), on_error=ErrorQueue()
        )
        reports = stream(subjects.JOB_DLQ, config, durable="router-job-dlq")
        kept = framing.behavior("job-dlq", reports, self.alert, self.keep, on_error=retries(config))
        self.behaviors = (self._letters, kept)

    async def alert(self, message: Message[bytes], context: Context) -> StageResult:
        try:
            fields = with_headers(report_fields(message.body, Result), message.headers)
        except InvalidMessage:
            fields = {}
        texts = {name: framing.text_of(fields.get(name)) for name in _ALERTED}
        facts = {name: text[:500] for name, text in texts.items() if text}
        await self._alerts.send("critical", "a worker has given up on a job", **facts)
        return Continue(message.replace(payload=facts))

    async def keep(self, message: Message[dict[str, str]], context: Context) -> StageResult:
        facts = message.payload
        ids = facts.get("assignment_id", ""), facts.get("request_id", "")
        for key in {_given_up_key(ids[0], ""), _given_up_key("", ids[1])} - {_given_up_key("", "")}:
            await state_of(context).put(key, b"", ttl=_GIVEN_UP_SECONDS)
        if (owner := await find_job(*ids, context)) is None:
            log.warning("the job %r cannot be replayed: no such assignment is known", ids)
            return Continue(message)
        report = context.packet(message).sequence
        cause = facts.get("error_message") or facts.get("error_code") or "no cause"
        letter = _FailedJob(owner.assignment_id, report, cause, owner)
        result = await self.app.emit(self._letters, letter, headers={framing.ID_HEADER: report})
        framing.sent(result, "the job")
        return Continue(message)

    async def worker(self, message: Message[bytes], context: Context) -> StageResult:
        """Fail with the worker's cause. On a replay, assign the job again."""
        letter = msgspec.json.decode(message.body, type=_FailedJob)
        if _REPLAY not in message.headers:
            return Fail(JobRefused(letter.cause))
        await record_again(letter.assignment, context)
        await self._assignments.publish(letter.assignment, f"replay:{letter.report}")
        return Continue(message)


def _given_up_key(assignment_id: str, request_id: str) -> str:
    return key_of("given-up", assignment_id, "" if assignment_id else request_id)
