"""Messages that were not sent to this kernel, and may still ask something of it."""

from collections.abc import Container
from typing import Any

from stagewire import Message, Packet
from stagewire.extend import Schema
from stagewire.protocols.ckp.edges import Edge
from stagewire.protocols.ckp.envelope import (
    KERNEL_HEADER,
    TRACE_HEADER,
    USER_HEADER,
    Request,
    RequestEnvelope,
    mark_of,
    marks_in,
    names_in,
)
from stagewire.protocols.ckp.kernel import BUILT_IN, Kernel


class EdgeEnvelope(RequestEnvelope):
    """Reads a peer's event as a request for the edge's action."""

    def __init__(self, max_size: int, kernel: Kernel, edge: Edge) -> None:
        super().__init__(max_size)
        self._kernel = kernel.name
        self._edge = edge
        self._action = edge.trigger_action or kernel.default_action

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        message = super().decode(packet, schema)
        # conceptkernel 1.3.0 leaves headers out.
        assumed = {KERNEL_HEADER: self._edge.peer, USER_HEADER: "anonymous"}
        if type(trace_id := message.payload.body.get("trace_id")) is str:
            assumed[TRACE_HEADER] = trace_id
        request, headers = message.payload, assumed | message.headers
        if mark_of(self._kernel, headers.get(TRACE_HEADER, "")) in request.marks:
            request.ignored = request.ignored or "loop_guard"
        return message.replace(headers=headers)

    def request(self, body: dict[str, Any]) -> Request:
        data = body.get("data")
        request = Request(
            action=self._action,
            body={"trace_id": body.get("trace_id"), "data": data if type(data) is dict else body},
            heard_by=self._edge,
            via=names_in(body.get("via")),
            marks=marks_in(body),
        )
        wanted = body.get("trigger_action") if self._edge.predicate == "TRIGGERS" else None
        if body.get("status") == "error" or body.get("error"):
            request.ignored = "error_event"
        elif body.get("action") in BUILT_IN or body.get("built_in") is True:
            request.ignored = "built_in_event"
        elif self._kernel in request.via:
            request.ignored = "loop_guard"
        elif wanted is not None and self._action not in names_in(wanted):
            request.ignored = "other_trigger"
        return request


class SessionEnvelope(RequestEnvelope):
    """Reads a session's traffic, most of which is for its other members."""

    def __init__(self, max_size: int, actions: Container[str]) -> None:
        super().__init__(max_size)
        self._actions = actions

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        message = super().decode(packet, schema)
        request: Request = message.payload
        body = request.body
        is_result = "trace_id" in body and ("kernel" in body or "kernel_urn" in body)
        if is_result or body.get("type") == "presence" or request.action not in self._actions:
            request.ignored = "session_traffic"
        body["session"] = packet.address.rpartition(".")[2]
        return message
