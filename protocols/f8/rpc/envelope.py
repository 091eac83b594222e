"""The envelope of every request and reply, and the seven ways a request can fail."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, TypeAlias, TypeVar
from uuid import uuid4

import msgspec
from msgspec import Meta

from stagewire import StagewireError
from stagewire.extend import bearer_token

T = TypeVar("T")

ErrorCode: TypeAlias = Literal[
    "invalid", "unauthorized", "not-found", "conflict", "internal", "unavailable", "timeout"
]
HTTP_STATUS: dict[ErrorCode, int] = {
    "invalid": 400,
    "unauthorized": 401,
    "not-found": 404,
    "conflict": 409,
    "internal": 500,
    "unavailable": 503,
    "timeout": 504,
}
RETRYABLE = ("timeout", "unavailable")
MAX_HOPS = 8

_UUID = r"^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}\Z"

Uuid = Annotated[str, Meta(pattern=_UUID)]
ClientId = Annotated[str, Meta(min_length=1, max_length=256)]
Hop = Annotated[int, Meta(ge=0, le=MAX_HOPS)]


class F8Error(StagewireError):
    """An error reply. A handler raises it, and `Client.call` raises it in the caller."""

    def __init__(
        self, code: ErrorCode, message: str, payload: Mapping[str, Any] | None = None
    ) -> None:
        if code not in HTTP_STATUS:
            raise ValueError(f"{code!r} is none of the error codes: {', '.join(HTTP_STATUS)}")
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message
        self.payload = dict(payload or {})


class Envelope(msgspec.Struct, frozen=True, rename="camel", omit_defaults=True):
    """A request or, once it has a `status`, a reply."""

    msg_id: Uuid
    trace_id: Uuid
    client_id: ClientId
    hop: Hop
    ts: Annotated[datetime, Meta(tz=True)]
    api_version: Literal["v1"]
    payload: dict[str, Any]
    headers: dict[str, str] = {}
    status: Literal["ok", "error"] | None = None
    error_code: ErrorCode | None = None
    error_message: str | None = None

    @classmethod
    def new(
        cls,
        client_id: str,
        payload: Mapping[str, Any] | None = None,
        *,
        token: str | None = None,
        cause: "Envelope | None" = None,
    ) -> "Envelope":
        """A new request. One made while handling `cause` keeps its trace, a hop further on."""
        trace_id, hop = (cause.trace_id, cause.hop + 1) if cause else (str(uuid4()), 0)
        headers = {"authorization": f"Bearer {token}"} if token else {}
        now = datetime.now(UTC)
        return cls(str(uuid4()), trace_id, client_id, hop, now, "v1", dict(payload or {}), headers)

    @property
    def bearer(self) -> str:
        """The token in the `authorization` header, or an empty string."""
        headers = self.headers
        if headers and "authorization" not in headers:
            headers = {name.lower(): value for name, value in headers.items()}
        return bearer_token(headers) or ""

    def ok(self, payload: Mapping[str, Any] | None = None) -> "Envelope":
        """The reply that says this request succeeded."""
        return self._reply(payload, status="ok")

    def error(
        self, code: ErrorCode, message: str, payload: Mapping[str, Any] | None = None
    ) -> "Envelope":
        """The reply that says this request failed."""
        return self._reply(payload, status="error", error_code=code, error_message=message)

    def _reply(self, payload: Mapping[str, Any] | None, **outcome: Any) -> "Envelope":
        ids = (self.msg_id, self.trace_id, self.client_id, self.hop)
        return Envelope(*ids, datetime.now(UTC), "v1", dict(payload or {}), **outcome)

    def __repr__(self) -> str:
        # Headers and payloads stay out, as both may hold tokens.
        return f"Envelope(msg_id={self.msg_id!r}, status={self.error_code or self.status!r})"


def invalid(field: str, fault: str) -> F8Error:
    return F8Error("invalid", f"{field}: {fault}")


def parse(value: object, form: type[T], field: str) -> T:
    """JSON data as `form`, or an `invalid` error that names the place below `field`."""
    try:
        return msgspec.convert(value, form)
    except msgspec.ValidationError as error:
        raise misfit(error, field) from None


def misfit(error: msgspec.ValidationError, field: str) -> F8Error:
    fault, _, path = str(error).partition(" - at `$")
    fault = fault.replace(f"`str` matching regex {_UUID!r}", "a UUID")
    return invalid(field + path.rstrip("`"), fault)
