"""CKP on the wire: headers, requests, results and the names of errors."""

import json
import os
import re
import uuid
from collections.abc import Container
from hashlib import blake2s
from typing import Any

import msgspec

from stagewire import Context, InvalidMessage, Message, Packet, StagewireError
from stagewire.extend import UNREADABLE, Guarantees, Schema, Wire
from stagewire.protocols.ckp.definition.access import ANONYMOUS, Caller
from stagewire.protocols.ckp.definition.actions import Action
from stagewire.protocols.ckp.definition.edges import Edge
from stagewire.protocols.ckp.definition.kernel import BUILT_IN, Kernel
from stagewire.protocols.ckp.storage.instances import Draft, Instance

ID_HEADER = "Nats-Msg-Id"
TRACE_HEADER = "Trace-Id"
KERNEL_HEADER = "X-Kernel-ID"
USER_HEADER = "X-User-ID"

TRACE = re.compile(r"tx-[A-Za-z0-9-]{1,64}")

_ENGINES = "Stagewire-"  # how the headers begin that the engine would act on
_MAX_ACTION = 256
_NO_OBJECT = "the body is not a JSON object"
_MAX_MARKS = 256
_MARK_KEY = os.urandom(32)

CODES = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "unknown_action": 404,
    "conflict": 409,
    "rate_limited": 429,
    "handler_error": 500,
    "edge_timeout": 504,
}

# msgspec turns NaN into null and a set into a list, which would hide a handler's mistake.
# So what does not read back as it was goes to the slower and stricter encoder.
_strict_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder().decode


class KernelError(StagewireError):
    """A coded error. Raise it in a handler to answer with it. A client's call raises it too.

    `name` is one of CKP's errors, such as `bad_request` or `conflict`, and gives the `code`.
    """

    def __init__(self, name: str, detail: str = "", code: int | None = None) -> None:
        super().__init__(f"{name}: {detail}" if detail else name)
        self.name = name
        self.detail = detail
        self.code = code or CODES.get(name, 500)


class Request(msgspec.Struct, kw_only=True):
    """The payload that the cycle's stages see, and fill in as it passes them.

    Stages of your own read `action`, `data`, `trace_id` and `caller`. After the handler,
    `answer` is what it returned.
    """

    action: str = ""
    data: dict[str, Any] = {}
    trace_id: str = ""
    caller: Caller = ANONYMOUS
    answer: dict[str, Any] = {}

    body: dict[str, Any] = {}
    fault: str = ""  # why the body cannot be read
    ignored: str = ""  # why it is no request to us at all
    declared: Action | None = None
    heard_by: Edge | None = None  # the edge whose event this is
    sent_by: Edge | None = None  # the edge that it was forwarded over
    via: tuple[str, ...] = ()
    marks: tuple[str, ...] = ()  # unforgeable, so unlike `via` they survive a forward
    session: str = ""
    streamed: int = 0
    instance_id: str = ""
    encoded: bytes = b""  # the answer, as the result carries it
    task: Instance | None = None
    draft: Draft | None = None  # the instance that its handler began
    repeated: bool = False  # an earlier delivery was applied, so only the result is sent again
    event_sent: bool = False
    error: KernelError | None = None


class Unconfirmed(bytes):
    """A body to send without waiting for the broker, as the next emit's round trip covers it."""


class Envelope(Wire):
    """A JSON object under CKP's headers. Its ID is the `Nats-Msg-Id` header."""

    def identify(self, message: Message[Any], context: Context) -> Message[Any]:
        payload, headers = message.payload, message.headers
        if type(payload) is Unconfirmed:
            Guarantees(context).skip_confirmation()
        body = message.body or (payload if isinstance(payload, bytes) else _encode(payload))
        message_id = headers.get(ID_HEADER) or context.random.getrandbits(128).to_bytes(16).hex()
        return message.replace(id=message_id, body=body)

    def encode(self, message: Message[Any]) -> Packet:
        return Packet(message.body, headers={**message.headers, ID_HEADER: message.id})

    def decode(self, packet: Packet, schema: Schema) -> Message[Any]:
        headers = packet.headers
        if _ENGINES in "".join(headers):  # CKP lets no further header change how it dispatches.
            headers = {name: headers[name] for name in headers if not name.startswith(_ENGINES)}
        return Message(
            id=headers.get(ID_HEADER) or packet.sequence,
            kind=schema.kind,
            payload=self.payload(packet.data, schema),
            headers=headers,
            subject=packet.address,
            body=packet.data,
            raw=packet.data,
        )

    def payload(self, data: bytes, schema: Schema) -> Any:
        body = schema.decode(data, 1)
        if type(body) is not dict:
            raise InvalidMessage("malformed", _NO_OBJECT)
        return body


class RequestEnvelope(Envelope):
    """Reads every packet as a `Request`, since even a bad one is owed a result."""

    def __init__(self, max_size: int) -> None:
        self.max_size = max_size

    def payload(self, data: bytes, schema: Schema) -> Request:
        if len(data) > self.max_size:
            return Request(fault=f"{len(data)} bytes, and the limit is {self.max_size}")
        try:
            schema.check_depth(data)
            body = schema.decode(data, 1)
        except InvalidMessage as error:
            return Request(fault=f"the body cannot be read as JSON: {error.detail}")
        return self.request(body) if type(body) is dict else Request(fault=_NO_OBJECT)

    def request(self, body: dict[str, Any]) -> Request:
        action = body.get("action")
        if type(action) is not str or not 0 < len(action) <= _MAX_ACTION:
            return Request(body=body, fault=f"action must be 1 to {_MAX_ACTION} characters of text")
        return Request(action=action, body=body)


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


def encode_object(value: object, what: str) -> bytes:
    """A JSON object's bytes. Anything else is a `handler_error` that names `what`."""
    if not isinstance(value, dict):
        raise KernelError("handler_error", f"{what} is {type(value).__name__}, not a dict")
    try:
        if _decode(data := _encode(value)) == value:
            return data
    except (*UNREADABLE, TypeError, OverflowError):
        pass
    try:
        return _strict_json(value).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise KernelError("handler_error", f"{what} is not JSON: {error}") from None


def error_in(result: dict[str, Any]) -> KernelError | None:
    """The error that a result reports, in our shape or in that of conceptkernel 1.3.0."""
    data = result.get("data")
    data = data if isinstance(data, dict) else {}
    if isinstance(error := result.get("error"), str) and error:
        name, _, detail = error.partition(": ")
        code = result.get("code")
        return KernelError(name, detail, code if type(code) is int and code >= 400 else None)
    if result.get("status") == "error":
        return KernelError("handler_error", str(data.get("error", "")))
    if "action" not in result and str(data.get("message")).startswith("unknown action"):
        return KernelError("unknown_action", data["message"].partition(": ")[2])
    return None


def names_in(value: object) -> tuple[str, ...]:
    """The names in a field that holds one, or a list of them."""
    return tuple(name for name in (value if type(value) is list else [value]) if type(name) is str)


def mark_of(kernel: str, trace_id: str) -> str:
    """The sign that a trace has passed a kernel. Unlike a name, no caller can make it up."""
    return blake2s(f"{kernel} {trace_id!a}".encode(), key=_MARK_KEY, digest_size=12).hexdigest()


def marks_in(body: dict[str, Any]) -> tuple[str, ...]:
    return tuple(mark for mark in names_in(body.get("marks")) if len(mark) <= 64)[-_MAX_MARKS:]


def headers_for(trace_id: str, sender: str, user: str) -> dict[str, str]:
    return {TRACE_HEADER: trace_id, KERNEL_HEADER: sender, USER_HEADER: user}


def new_trace() -> str:
    return f"tx-{uuid.uuid4()}"
