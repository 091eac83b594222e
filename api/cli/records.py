"""Reading a user's records: JSON Lines, one JSON array, or one JSON value."""

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.schema import Schema
from stagewire.runtime.support.files import decode_text, read_text

T = TypeVar("T")

_GAP = re.compile(r"[\s\ufeff\x1a]*")  # Files that were joined keep their BOMs and end marks.
_LONG = 500
_MAX_FAULTS = 10


class Record(NamedTuple):
    line: int
    text: str


def read_payloads(file: str | None, behavior: Behavior[T]) -> list[tuple[int, T]]:
    """Each record's line and payload. Any bad line is an error, so nothing is half sent."""
    source = "standard input" if file in (None, "-") else str(file)
    text = (
        decode_text(sys.stdin.buffer.read(), source)
        if file in (None, "-")
        else read_text(Path(source))
    )
    schema = Schema(behavior.kind, behavior.types)
    payloads, faults = [], []
    for record in _records(text, source):
        try:
            schema.check_depth(record.text.encode())
            payloads.append((record.line, schema.decode(record.text.encode(), schema.version)))
        except InvalidMessage as error:
            faults.append(f"{source}, line {record.line}: {error.detail}")
    if faults:
        more = [f"and {len(faults) - _MAX_FAULTS} more"] if len(faults) > _MAX_FAULTS else []
        raise ConfigError("\n".join([*faults[:_MAX_FAULTS], *more]))
    if not payloads:
        raise ConfigError(f"{source} holds no records")
    return payloads


def with_progress(items: Sequence[T], label: str) -> Iterable[T]:
    """The items, with a bar on a terminal if they are many."""
    if len(items) < _LONG or not sys.stderr.isatty():
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, label, console=Console(stderr=True), transient=True)


def _records(text: str, source: str) -> list[Record]:
    values = list(_values(text, source, 0, ""))
    if len(values) == 1 and values[0].text.startswith("["):
        return list(_values(text, source, text.index("[") + 1, ","))
    return values


def _values(text: str, source: str, at: int, separator: str) -> Iterator[Record]:
    """The JSON values from `at` on, which end at a `]` if they have a separator."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str)
    line, counted = 1, 0
    while (at := _skip(text, at)) < len(text) and not (separator and text[at] == "]"):
        line, counted = line + text.count("\n", counted, at), at
        try:
            end = decoder.raw_decode(text, at)[1]
        except json.JSONDecodeError as error:
            # In a file of lines, a cut-off line only shows as wrong on the next one.
            whole_line = text[at:].partition("\n")[0].strip() not in ("[", "{") and text[at] != "["
            where = line if whole_line else error.lineno
            raise ConfigError(f"{source}, line {where}: not JSON: {error.msg}") from None
        except RecursionError:
            raise ConfigError(f"{source}, line {line}: the JSON nests too deep") from None
        yield Record(line, text[at:end])
        at = _skip(text, end)
        at += bool(separator) and text[at] == separator


def _skip(text: str, at: int) -> int:
    gap = _GAP.match(text, at)
    return gap.end() if gap else at
