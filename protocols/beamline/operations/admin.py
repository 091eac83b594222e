"""The four admin subjects."""

import logging
from collections.abc import Awaitable, Callable
from hmac import compare_digest
from typing import Any

import msgspec

from stagewire import Context, Continue, InvalidMessage, Message, Packet, Service, StageResult
from stagewire.behaviors import NATS
from stagewire.extend import Schema
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.policies.catalog import Catalog
from stagewire.protocols.beamline.policies.complexity import complexity
from stagewire.protocols.beamline.routing.health import HealthBoard, Snapshot, circuit, report
from stagewire.protocols.beamline.routing.pipelines import Pipelines
from stagewire.protocols.beamline.routing.request import Routing
from stagewire.protocols.beamline.wire import framing, subjects
from stagewire.protocols.beamline.wire.framing import BeamLine
from stagewire.protocols.beamline.wire.messages import Object, Text

log = logging.getLogger("stagewire.beamline")

_KEY_HEADER = "x-api-key"

_Command = Callable[[Message[Object], Context], Awaitable[Object]]


class _AdminWire(BeamLine):
    """Moves `api_key` into a header that is known to be secret, before anything can show it."""

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        try:
            fields = framing.read_object(packet.data or b"{}")
        except InvalidMessage:
            return super().decode(msgspec.structs.replace(packet, data=b""), schema)
        headers = packet.headers | {_KEY_HEADER: framing.text_of(fields.pop("api_key", None)) or ""}
        return super().decode(
            msgspec.structs.replace(packet, data=framing.encode(fields), headers=headers), schema
        )


class _Which(msgspec.Struct):
    tenant_id: Text
    policy_id: Text


class _DryRun(_Which):
    payload: Any
    trace_id: str | None = None
    context: Object = {}


class _Answer:
    """A stage that checks the key, and makes the payload what the command returns or raises."""

    def __init__(self, command: _Command, api_key: str | None) -> None:
        self.name = command.__name__
        self._command = command
        self._api_key = api_key

    async def process(self, message: Message[bytes], context: Context) -> StageResult:
        return Continue(message.replace(payload=await self._answer(message, context)))

    async def _answer(self, message: Message[bytes], context: Context) -> Object:
        given = message.headers.get(_KEY_HEADER, "")
        if self._api_key and not compare_digest(given.encode(), self._api_key.encode()):
            return _error("UNAUTHORIZED", "api_key is wrong or absent")
        if not message.body:  # The wire has withheld it, as it may hold the key.
            return _error("INVALID_ARGUMENT", "the body is no JSON object")
        try:
            fields = framing.read_object(message.body)
            return await self._command(message.replace(payload=fields), context)
        except InvalidMessage as error:
            return _error("INVALID_ARGUMENT", error.detail)
        except RouterError as error:
            if error.code == "policy_not_found":
                return _error("POLICY_NOT_FOUND", error.message)
            details = {"code": error.code, **(error.details or {})}
            return _error("PIPELINE_ERROR", error.message, details=details)
        except Exception:
            log.exception("the admin command %s failed", self.name)
            return _error("INTERNAL_ERROR", "the router's log has the cause")


class Admin(Service):
    def __init__(
        self, api_key: str | None, catalog: Catalog, pipelines: Pipelines, board: HealthBoard
    ) -> None:
        self._pipelines = pipelines
        self._catalog = catalog
        self._board = board
        commands: list[_Command] = [
            self.get_extension_health,
            self.get_circuit_breaker_states,
            self.dry_run_pipeline,
            self.get_pipeline_complexity,
        ]
        self.behaviors = [
            framing.behavior(
                f"admin:{command.__name__}",
                NATS(f"{subjects.ADMIN}.{command.__name__}", queue="router-admin-group"),
                _Answer(command, api_key),
                wire=_AdminWire(),
                reply=Any,
            )
            for command in commands
        ]

    def init(self) -> None:
        async def reply(answered: Message[Object]) -> Object:
            return answered.payload

        for each in self.behaviors:
            self.app.on(each)(reply)

    async def get_extension_health(self, message: Message[Object], context: Context) -> Object:
        return {"health": await self._of_each_extension(report)}

    async def get_circuit_breaker_states(
        self, message: Message[Object], context: Context
    ) -> Object:
        return {"states": await self._of_each_extension(circuit)}

    async def dry_run_pipeline(self, message: Message[Object], context: Context) -> Object:
        asked = framing.typed(message.payload, _DryRun)
        given = asked.payload if isinstance(asked.payload, dict) else {}
        metadata = given["metadata"] if isinstance(given.get("metadata"), dict) else {}
        names = {name: given[name] for name in ("message_id", "message_type") if name in given}
        ours = {"tenant_id": asked.tenant_id, "policy_id": asked.policy_id}
        routing = Routing(
            tenant_id=asked.tenant_id,
            policy_id=asked.policy_id,
            trace_id=asked.trace_id,
            message=asked.payload,
            context=asked.context | metadata | names | ours,
            headers=framing.trace_headers(message.headers, asked.tenant_id, asked.trace_id),
            dry_run=True,
        )
        try:
            await self._pipelines.run(routing, context)
        except RouterError as error:
            error.details = {**(error.details or {}), "executed_extensions": routing.executed}
            raise
        result = {
            "decision": routing.decision.summary(),
            "executed_extensions": routing.executed,
            "final_payload": routing.message,
        }
        return {"ok": True, "result": result}

    async def get_pipeline_complexity(self, message: Message[Object], context: Context) -> Object:
        asked = framing.typed(message.payload, _Which)
        return complexity(self._pipelines.policy(asked.tenant_id, asked.policy_id))

    async def _of_each_extension(self, summary: Callable[[list[Snapshot]], Object]) -> Object:
        found = await self._board.snapshots(list(self._catalog.extensions))
        return {id: {"extension_id": id, **summary(seen)} for id, seen in found.items()}


def _error(code: str, message: str, **more: Any) -> Object:
    return {"ok": False, "error": {"code": code, "message": message, **more}}
