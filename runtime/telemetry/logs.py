"""Log records as JSON Lines."""

import json
import logging
import sys
from datetime import UTC, datetime

import msgspec

# The last is what uvicorn and click add for terminals.
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class JsonFormatter(logging.Formatter):
    """Writes each record as one line of JSON, with its `extra` fields and the current trace."""

    def format(self, record: logging.LogRecord) -> str:
        """The record as one line of JSON."""
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line: dict[str, object] = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "pid": record.process,
            **_current_trace(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        if record.stack_info:
            line["stack"] = record.stack_info
        for name, value in vars(record).items():
            if name not in _BUILT_IN:
                line.setdefault(name, _plain(value))
        return json.dumps(line)


def _plain(value: object) -> object:
    """A value that JSON can hold. A record must not be lost over one odd field."""
    try:
        return msgspec.json.decode(msgspec.json.encode(value, enc_hook=repr))
    except (TypeError, ValueError, RecursionError, msgspec.MsgspecError):
        return repr(value)


def _current_trace() -> dict[str, str]:
    # If nothing has imported OpenTelemetry, there is no span.
    if (api := sys.modules.get("opentelemetry.trace")) is None:
        return {}
    span = api.get_current_span().get_span_context()
    if not span.is_valid:
        return {}
    return {"trace_id": f"{span.trace_id:032x}", "span_id": f"{span.span_id:016x}"}
