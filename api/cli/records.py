"""Reading a user's records: JSON Lines, one JSON array, or one JSON value.

A kind with a codec also takes lines of text, or a file that is one payload.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.codecs import Bytes, Text, Users
from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.schema import UNREADABLE, Schema
from stagewire.runtime.support.files import decode_text

T = TypeVar("T")

_GAP = re.compile(r"[\s\ufeff\x1a]*")  # Files that were joined keep their BOMs and end marks.
_LONG = 500
_MAX_FAULTS = 10
_MOST_DIGITS = 20


class Record(NamedTuple):
    line: int
    text: str


def read_payloads(
    file: str | None, behavior: Behavior[T], *, raw: bool = False
) -> list[tuple[int, T]]:
    """Each record's line and payload. Any bad line is an error, so nothing is half sent.

    With `raw`, the file is one payload as it would be on the wire.
    """
    source = "standard input" if file in (None, "-") else str(file)
    try:
        data = sys.stdin.buffer.read() if file in (None, "-") else Path(source).read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {source}: {error.strerror}") from None
    codec, declared = codec_of(behavior.wire), behavior.payload_type
    if declared is Any and isinstance(codec, Text | Bytes):
        declared = str if isinstance(codec, Text) else bytes
    schema = Schema(behavior.kind, {1: declared})
    if raw or (isinstance(codec, Bytes | Users) and data and not _is_json(data, schema)):
        try:
            return [(1, codec.read(data, schema) if codec else _from_json(data, schema))]
        except InvalidMessage as error:
            also = "" if raw else "it holds no JSON records that fit, and is no payload either: "
            raise ConfigError(f"{source}: {also}{error.detail}") from None
    text = decode_text(data, source)
    with suppress(InvalidMessage):  # Most files have a good record on each line.
        rows = enumerate(text.encode().split(b"\n"), 1)
        quick = [(number, _from_json(row, schema)) for number, row in rows if row]
        if len(quick) > 1:  # One line may be an array of records.
            return quick
    try:
        return _payloads(_records(text, source), _from_json, schema, source)
    except ConfigError:
        if not isinstance(codec, Text):
            raise
    lines = [Record(*each) for each in enumerate(text.split("\n"), 1) if each[1].strip()]
    return _payloads(lines, codec.read, schema, source)


def _payloads(
    records: list[Record], read: Callable[[bytes, Schema], Any], schema: Schema, source: str
) -> list[tuple[int, Any]]:
    payloads, faults = [], []
    for record in records:
        try:
            payloads.append((record.line, read(record.text.encode(), schema)))
        except InvalidMessage as error:
            faults.append(f"{source}, line {record.line}: {error.detail}")
    if faults:
        more = [f"and {len(faults) - _MAX_FAULTS} more"] if len(faults) > _MAX_FAULTS else []
        raise ConfigError("\n".join([*faults[:_MAX_FAULTS], *more]))
    if not payloads:
        raise ConfigError(f"{source} holds no records")
    return payloads


def _from_json(data: bytes, schema: Schema) -> Any:
    schema.check_depth(data)
    try:
        return schema.decode(data, schema.version)
    except InvalidMessage as error:
        try:  # A data frame writes 3.0 for an integer, once its column has a gap.
            respelled = msgspec.json.encode(_with_whole_numbers(data))
        except (*UNREADABLE, ArithmeticError):
            raise error from None
    return schema.decode(respelled, schema.version)


def _whole_if_it_is(number: str) -> int | msgspec.Raw:
    exact = Decimal(number)
    is_whole = exact.adjusted() < _MOST_DIGITS and exact == exact.to_integral_value()
    return int(exact) if is_whole else msgspec.Raw(number)


_with_whole_numbers = msgspec.json.Decoder(float_hook=_whole_if_it_is).decode


def _is_json(data: bytes, schema: Schema) -> bool:
    """Whether the file starts with a JSON record of this type."""
    try:
        text = decode_text(data, "")
        first = next(_values(text, "", 0, ""))
        if first.text.startswith("["):
            first = _records(text, "")[0]
        _from_json(first.text.encode(), schema)
    except (ConfigError, InvalidMessage, StopIteration, IndexError):
        return False
    return True


def with_progress(items: Sequence[T], label: str, *, each: int = 1) -> Iterable[T]:
    """The items, of `each` records, with a bar on a terminal if the records are many."""
    if len(items) == 1 or len(items) * each < _LONG or not sys.stderr.isatty():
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
