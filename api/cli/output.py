"""Printing. What came in a message is shown with no secrets, and never as terminal codes."""

import json
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

import click
import msgspec
from rich.cells import cell_len

from stagewire.pipeline.secrecy import hidden, without_secret_values
from stagewire.runtime.support.logs import printable as printable

_NOT_ASCII = re.compile(r"[^\n -~]")


def print_json(value: object, *, indent: int = 2) -> None:
    shown = hidden(msgspec.json.decode(msgspec.json.encode(value)))
    text = msgspec.json.format(msgspec.json.encode(shown), indent=indent).decode()
    click.echo(_NOT_ASCII.sub(_escaped, text).encode())


def _escaped(found: re.Match[str]) -> str:
    """JSON allows some characters in a string that a terminal takes for commands."""
    return found[0] if found[0].isprintable() else json.dumps(found[0])[1:-1]


def print_table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Columns that are never cut short, since IDs get copied from them."""
    rows = list(rows)
    cells = [list(heads), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    numeric = [bool(rows) and isinstance(rows[0][i], int | float) for i in range(len(heads))]
    for number, row in enumerate(cells):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = (g + c if right else c + g for c, g, right in zip(row, gaps, numeric, strict=True))
        click.secho("  ".join(padded).rstrip(), bold=number == 0)


def as_text(data: bytes | None) -> str | None:
    return None if data is None else without_secret_values(data.decode(errors="backslashreplace"))


def as_time(unix_ns: int) -> str:
    moment = datetime.fromtimestamp(unix_ns / 1e9, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.1f}"
    return f"{value:,}" if isinstance(value, int) else printable(without_secret_values(str(value)))
