"""From bytes and headers to checked messages. Each fault is an `InvalidMessage` with its code."""

import re
from collections.abc import Mapping
from math import isfinite
from typing import Any, TypeVar

from msgspec import Struct

from stagewire import InvalidMessage, Message
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import CORRELATION, TENANT, VERSION, schema_error
from stagewire.protocols.beamline.wire import framing
from stagewire.protocols.beamline.wire.messages import (
    Ack,
    DecideRequest,
    Ingress,
    JobOptions,
    Result,
)
from stagewire.protocols.beamline.wire.protobuf import from_protobuf

Report = TypeVar("Report", Ack, Result)

_UUID4 = r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}"
_RUN_ID = re.compile(rf"{_UUID4}|[0-7][0-9A-HJKMNP-TV-Z]{{25}}", re.IGNORECASE | re.ASCII)
_TRACE_ID = re.compile(rf"{_UUID4}|[0-9a-f]{{32}}", re.IGNORECASE | re.ASCII)
_MAX_KEY = 256


class _WithOptions(Struct):
    options: JobOptions


def read_decide(message: Message[bytes], config: Config) -> DecideRequest:
    fields = with_headers(framing.read_object(_within_size(message, config)), message.headers)
    _check_version(message.headers.get("version") or fields.get("version"))
    request = framing.typed(fields, DecideRequest)
    if not framing.text_of(request.task.get("type")):
        raise schema_error("task.type must be text, and not empty")
    reference = request.task.get("payload_ref")
    if reference is not None and not isinstance(reference, str):
        raise schema_error("task.payload_ref must be text")
    if not reference and request.task.get("payload") is None:
        raise schema_error("the task needs a payload or a payload_ref")
    if request.assignment_subject and request.assignment_subject not in config.assignment_subjects:
        raise schema_error("assignment_subject is not one that this router may publish to")
    if request.options:
        framing.typed({"options": request.options}, _WithOptions)
    return _admitted(request, config)


def read_ingress(message: Message[bytes], config: Config) -> DecideRequest:
    fields = with_headers(framing.read_object(_within_size(message, config)), message.headers)
    ingress = framing.typed(framing.with_time(fields), Ingress)
    request = DecideRequest(
        tenant_id=ingress.tenant_id,
        request_id=ingress.message_id,
        trace_id=ingress.trace_id,
        task={"type": ingress.type, "payload": ingress.payload},
        metadata=ingress.metadata,
        push_assignment=True,
    )
    return _admitted(request, config)


def read_report(message: Message[bytes], kind: type[Report], config: Config) -> Report:
    """An ack or a result, from protobuf or else JSON."""
    data = _within_size(message, config)
    fields = with_headers(report_fields(data, kind), message.headers)
    _check_version(message.headers.get("version") or fields.get("version", "1"))
    report = framing.typed(fields, kind)
    if isinstance(report, Result):
        if not (report.assignment_id or report.request_id):
            raise schema_error("a result needs an assignment_id or a request_id")
        if not isfinite(report.cost):
            raise schema_error("cost must be a finite number")
    _check_trace_id(report.trace_id, config)
    return report


def report_fields(data: bytes, kind: type[Ack] | type[Result]) -> dict[str, Any]:
    found = from_protobuf(data, kind) or framing.read_object(data)
    fields = {name: value for name, value in found.items() if value not in ("", None)}
    if isinstance(nested := fields.get("correlation"), dict) and nested.get("trace_id"):
        fields.setdefault("trace_id", nested["trace_id"])
    if "reason" in fields:
        fields.setdefault("message", fields["reason"])
    return fields


def with_headers(fields: dict[str, Any], headers: Mapping[str, str]) -> dict[str, Any]:
    for name in ("tenant_id", "trace_id"):
        if value := headers.get(name):
            fields[name] = value
    return fields


def violations(message: Message[bytes]) -> list[str]:
    """How the headers of an ack or a result break the contract."""
    headers = message.headers
    ids = ("trace_id", "tenant_id", framing.MSG_ID)
    found = [f"{name} is empty" for name in ids if headers.get(name) == ""]
    if headers.get("version", "1") != "1":
        found.append("version is not 1")
    if headers.get("cp_phase", "cp1") not in ("cp1", "cp2"):
        found.append("cp_phase is neither cp1 nor cp2")
    if headers and framing.MSG_ID not in headers and not framing.id_in_body(message.body):
        found.append("there are headers, but no message ID")
    return found


def _within_size(message: Message[bytes], config: Config) -> bytes:
    if (size := len(message.body)) > config.nats_max_payload_size:
        limit = config.nats_max_payload_size
        raise schema_error(f"{size} bytes, and nats_max_payload_size is {limit}")
    return message.body


def _check_version(version: object) -> None:
    if version != "1":
        raise InvalidMessage(VERSION, 'the version must be the string "1"')


def _check_trace_id(trace_id: str | None, config: Config) -> None:
    if config.strict_trace_id and trace_id and not _TRACE_ID.fullmatch(trace_id):
        raise InvalidMessage(CORRELATION, "trace_id must be 32 hex digits or a UUIDv4")


def _admitted(request: DecideRequest, config: Config) -> DecideRequest:
    ids = (request.run_id, request.flow_id, request.step_id)
    if ids != (None, None, None):
        for name, value in zip(("run_id", "flow_id", "step_id"), ids, strict=True):
            if value is None:
                raise InvalidMessage(CORRELATION, "run_id, flow_id and step_id go together")
            if not _RUN_ID.fullmatch(value):
                raise InvalidMessage(CORRELATION, f"{name} must be a UUIDv4 or a ULID")
    key = request.idempotency_key
    if key is not None and not 0 < len(key.encode()) <= _MAX_KEY:
        raise InvalidMessage(CORRELATION, f"idempotency_key must be 1 to {_MAX_KEY} bytes")
    _check_trace_id(request.trace_id, config)
    if not config.allows(request.tenant_id):
        raise InvalidMessage(TENANT, "the tenant is not allowed")
    return request
