"""BeamLine's two records of a dead letter. The engine decides on it and keeps it for replay."""

from contextlib import suppress
from hashlib import sha256
from typing import Any

from stagewire import Behavior, Fail, InvalidMessage, Packet, Service, Work
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import VALIDATION_STAGES
from stagewire.protocols.beamline.operations.alerts import Alerts, now_ms
from stagewire.protocols.beamline.operations.metrics import Metrics
from stagewire.protocols.beamline.routing.consumers import stream
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.messages import Ack, Object, Result
from stagewire.protocols.beamline.wire.protobuf import from_protobuf
from stagewire.protocols.beamline.wire.validation import report_fields, with_headers

_REPORTS: dict[str, type[Ack] | type[Result]] = {subjects.ACK: Ack, subjects.RESULT: Result}
_MAX_ID = 1024
# The hash format has no headers, not even the ID that a JetStream publish would add.
_HASHED = framing.behavior("dlq", framing.ANY_SUBJECT)


def known_ids(packet: Packet) -> dict[str, str]:
    """The IDs that can be read from a message, however unfit the rest of it is."""
    fields: Object = {}
    with suppress(InvalidMessage):
        kind = _REPORTS.get(packet.address)
        fields = report_fields(packet.data, kind) if kind else framing.read_object(packet.data)
    with_headers(fields, framing.lowered(packet.headers))
    names = ("tenant_id", "trace_id", "run_id", "request_id")
    return {name: value[:_MAX_ID] for name in names if (value := framing.text_of(fields.get(name)))}


class DeadLetters(Service):
    def __init__(self, config: Config, alerts: Alerts, metrics: Metrics) -> None:
        self._config = config
        self._alerts = alerts
        self._metrics = metrics
        sources = [subjects.DECIDE, subjects.RESULT, subjects.INGRESS]
        sources += [subjects.ACK] if config.ack_enabled else []
        self._streams = {
            subject: framing.behavior(f"dlq:{subject}", stream(subject, config))
            for subject in (map(config.dlq_subject, sources) if config.dlq_enabled else ())
        }
        self.behaviors = (_HASHED, *self._streams.values())

    async def start(self) -> None:
        for each in self._streams.values():
            await self.app.provision(each)

    def publish_for(self, consumer: Behavior[Any]) -> None:
        self.app.on_dead_letter(consumer, self._publish)

    async def _publish(self, work: Work) -> None:
        invalid = work.reason in VALIDATION_STAGES
        reason = "validation_failed" if invalid else "maxdeliver_exhausted"
        ids = known_ids(work.packet)
        record: Object = {
            "original_subject": work.packet.address,
            "msg_id": work.id[:_MAX_ID],
            "reason": reason,
            "error_code": reason.upper(),
            "timestamp": now_ms(self.app),
            **{name: ids[name] for name in ("trace_id", "tenant_id") if name in ids},
        }
        self._metrics.dead_letter(reason, ids.get("tenant_id"))
        if self._config.dlq_enabled:
            subject = self._config.dlq_subject(work.packet.address)
            if invalid:
                await self.app.emit(_HASHED, self._hashed(record, work, ids), subject=subject)
            else:
                await self._publish_full(self._streams[subject], record, work)
        if not invalid:
            text = "a message has used up its deliveries"
            await self._alerts.send("critical", text, **record, error=work.error)

    def _hashed(self, record: Object, work: Work, ids: dict[str, str]) -> Object:
        why = work.error.removeprefix(f"{work.reason}: ")
        return record | {
            "original_payload_hash": sha256(work.packet.data).hexdigest(),
            "validation_error": {"code": work.reason, "message": why, "severity": "error"},
            "context": {
                **{name: value for name, value in ids.items() if name != "request_id"},
                "msg_id": record["msg_id"],
                "validation_stage": VALIDATION_STAGES[work.reason],
            },
            "received_at": work.at_ns // 1_000_000,
            "router_node_id": self.app.id,
        }

    async def _publish_full(self, queue: Behavior[Any], record: Object, work: Work) -> None:
        place = framing.place_in_stream(work.packet)
        headers = framing.fit_headers(
            {
                framing.ID_HEADER: place and f"dlq:{place}",
                "x-dlq-reason": record["reason"],
                "x-original-msg-id": record["msg_id"],
                "trace_id": record.get("trace_id"),
                "tenant_id": record.get("tenant_id"),
            }
        )
        if self._config.dlq_include_full_message:
            whole = record | {"message": _message(record["msg_id"], work.packet)}
            result = await self.app.emit(queue, whole, headers=headers)
            if not (isinstance(result, Fail) and result.reason == "too_large"):
                return
        await self.app.emit(queue, record, headers=headers)


def _message(message_id: str, packet: Packet) -> Object:
    headers = {k: v for k, v in packet.headers.items() if not k.startswith("Stagewire-")}
    message = {"id": message_id, "subject": packet.address, "headers": headers}
    try:
        kind = _REPORTS.get(packet.address)
        payload = (kind and from_protobuf(packet.data, kind)) or framing.read_object(packet.data)
    except InvalidMessage:
        return message | {"payload_base64": packet.data}
    payload.pop("api_key", None)
    return message | {"payload": payload}
