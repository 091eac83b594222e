"""Log records as JSON Lines."""

import dataclasses
import json
import logging
import sys
from datetime import UTC, datetime

import msgspec

from stagewire.pipeline.secrecy import hidden, without_secrets

# The last is what uvicorn and click add for terminals.
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}
_SECRET_NAMES = frozenset({"seed", "soul", "secret", "secret_key", "password", "token"})


class JsonFormatter(logging.Formatter):
    """Writes each record as one line of JSON, with its `extra` fields and the current trace."""

    def format(self, record: logging.LogRecord) -> str:
        """The record as one line of JSON."""
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line: dict[str, object] = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": without_secrets(record.getMessage()),
            "pid": record.process,
            **_current_trace(),
        }
        if record.exc_info:
            line["exception"] = without_secrets(self.formatException(record.exc_info))
        if record.stack_info:
            line["stack"] = record.stack_info
        taken = _BUILT_IN.union(line)
        extras = {name: _plain(value) for name, value in vars(record).items() if name not in taken}
        return json.dumps(line | hidden(extras, _SECRET_NAMES))


def _plain(value: object) -> object:
    """A value that JSON can hold. A record must not be lost over one odd field."""
    try:
        return msgspec.json.decode(msgspec.json.encode(_shown(value), enc_hook=_as_repr))
    except (TypeError, ValueError, RecursionError, msgspec.MsgspecError):
        return _as_repr(value)


def _shown(value: object) -> object:
    """No more of a record than its `repr` shows, as its author has left the secrets out of that."""
    if isinstance(value, dict):
        return {key: _shown(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_shown(each) for each in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.repr]
    elif isinstance(value, msgspec.Struct):
        names = list(value.__struct_fields__)
    elif isinstance(value, bytes):  # Base64 would carry a message's token past `hidden`.
        return value.decode(errors="backslashreplace")
    else:
        return without_secrets(value) if isinstance(value, str) else value
    text = repr(value)
    return {name: _shown(getattr(value, name)) for name in names if f"{name}=" in text} or text


def _as_repr(value: object) -> str:
    return without_secrets(repr(value))


def _current_trace() -> dict[str, str]:
    # If nothing has imported OpenTelemetry, there is no span.
    if (api := sys.modules.get("opentelemetry.trace")) is None:
        return {}
    span = api.get_current_span().get_span_context()
    if not span.is_valid:
        return {}
    return {"trace_id": f"{span.trace_id:032x}", "span_id": f"{span.span_id:016x}"}
