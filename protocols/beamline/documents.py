"""Reading the router's files, so that each fault names its file, field and cause."""

import json
import re
from collections.abc import Iterable
from difflib import get_close_matches
from math import isfinite
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.schema import UNREADABLE
from stagewire.runtime.files import read_text
from stagewire.stages.addresses import SUBJECT

T = TypeVar("T")

_AT = re.compile(r"(.*) - at `(?:key` in `)?\$\.?(.*)`", re.DOTALL)


def read_json(path: Path) -> Any:
    text = read_text(path)
    try:
        return json.loads(
            text, object_pairs_hook=_without_repeats, parse_constant=_number, parse_float=_number
        )
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: {error}") from None


def convert(document: Any, kind: type[T], source: object) -> T:
    try:
        return msgspec.convert(document, kind)
    except UNREADABLE as error:
        found = _AT.fullmatch(str(error))
        fault = f"{found[2]}: {found[1]}" if found else str(error)
        raise ConfigError(f"{source}: {fault}") from None


def unknown_keys(document: Iterable[str], known: Iterable[str]) -> list[str]:
    """A complaint for each key that is not known."""
    names = list(known)
    return [
        f"{key}: no such key" + "".join(f"; try {n}" for n in get_close_matches(key, names, 1))
        for key in document
        if key not in names
    ]


def check_subject(subject: str, field: str, *, wildcards: bool = False) -> None:
    try:
        SUBJECT.check(subject, wildcards=wildcards)
    except InvalidMessage as error:
        raise ValueError(f"{field}: {error.detail}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key}: it is given twice")
        found[key] = value
    return found


def _number(text: str) -> int | float:
    """Some tools write 2 as 2.0."""
    if not isfinite(number := float(text)):
        raise ValueError(f"{text} is not a JSON number")
    return int(number) if number.is_integer() and abs(number) < 2**53 else number
