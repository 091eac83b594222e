"""A point in a stream, as people type it."""

import re
from datetime import UTC, datetime, timedelta
from typing import Literal

from stagewire.pipeline.errors import ConfigError

UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}
_AGO = re.compile(r"(\d{1,5}(?:\.\d+)?) ?([dhms])(?: ago)?")


def parse_point(text: str) -> Literal["start"] | int | datetime:
    if (text := text.strip()).lower() == "start":
        return "start"
    if ago := _AGO.fullmatch(text):
        return datetime.now(UTC) - timedelta(seconds=float(ago[1]) * UNITS[ago[2]])
    try:
        return int(text) if text.isdecimal() else datetime.fromisoformat(text.upper())
    except ValueError:
        raise ConfigError(
            f"rewind to start, a sequence, or a time like 2030-01-31T09:00Z or 15m, not {text!r}"
        ) from None
