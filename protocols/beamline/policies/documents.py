"""Reading the router's files, so that each fault names its file, field and cause."""

import logging
import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from stagewire import ConfigError, InvalidMessage
from stagewire.extend import SUBJECT, UNREADABLE, parse_json, read_text

log = logging.getLogger("stagewire.beamline")

T = TypeVar("T")

_AT = re.compile(r"(.*) - at `(?:key` in `)?\$\.?(.*)`", re.DOTALL)
_IGNORED = ("metadata", "defaults", "escalate_on", "description", "tenant_id", "policy_id")


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), path, fraction=whole)


def convert(document: Any, kind: type[T], source: object) -> T:
    try:
        return msgspec.convert(document, kind)
    except UNREADABLE as error:
        found = _AT.fullmatch(str(error))
        fault = f"{found[2]}: {found[1]}" if found else str(error)
        raise ConfigError(f"{source}: {fault}") from None


def convert_and_warn(document: Any, kind: type[T], source: object) -> T:
    """For BeamLine's own files, which may hold keys that we do not read."""
    read = convert(document, kind, source)
    for complaint in _misspelt_keys(document, read, ""):
        log.warning("%s: %s", source, complaint)
    return read


def _misspelt_keys(given: Any, read: Any, path: str) -> Iterator[str]:
    """A misspelt key leaves its default in force, such as no limit."""
    if isinstance(read, msgspec.Struct):
        names = read.__struct_fields__
        yield from (path + fault for fault in unknown_keys(given, (*names, *_IGNORED)))
        for name in filter(given.__contains__, names):
            yield from _misspelt_keys(given[name], getattr(read, name), f"{path}{name}.")
    elif isinstance(read, list):
        for pair in zip(given, read, strict=True):
            yield from _misspelt_keys(*pair, path)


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


def whole(value: Any) -> Any:
    """Some tools write 2 as 2.0."""
    exact = type(value) is float and value.is_integer() and abs(value) < 2**53
    return int(value) if exact else value
