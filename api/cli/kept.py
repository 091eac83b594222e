"""Stored and kept messages as the commands print them."""

from base64 import b64encode
from typing import Any

import msgspec

from stagewire.cli.output import as_text, as_time
from stagewire.pipeline.secrecy import without_secret_values
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import Stored, Work
from stagewire.runtime.telemetry.views import by_codec, help_for, redacted

_PLAIN = ("id", "kind", "direction", "dead", "group", "stage", "reason", "error", "attempts")


def work_fields(app: Runtime, work: Work) -> dict[str, Any]:
    packet = redacted(app, work.kind, work.packet) if work.parked else work.packet
    edit = {"edited_to": as_text(work.edit)} if work.edit else {}
    return {name: getattr(work, name) for name in _PLAIN} | {
        "parked": bool(work.dead and work.parked),
        "at": as_time(work.at_ns),
        "address": work.packet.address,
        "headers": packet.headers if work.dead else {},
        **data_fields(app, work.kind, packet.data if work.dead else None),
        **edit,
        **help_for(app, work),
    }


def stored_fields(app: Runtime, stored: Stored) -> dict[str, Any]:
    return msgspec.structs.asdict(stored) | data_fields(app, stored.kind, stored.data)


def data_fields(app: Runtime, kind: str, data: bytes | None) -> dict[str, Any]:
    """The bytes as text, and also as base64 where that text is not exactly them."""
    if data is None:
        return {"data": None}
    whole = by_codec(app, kind, data) or data.decode(errors="backslashreplace")
    text = without_secret_values(whole)
    if text != whole or text.encode() == data:  # In base64, a secret would show all the same.
        return {"data": text}
    return {"data": text, "base64": b64encode(data).decode()}
