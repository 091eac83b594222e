"""JSON that a person wrote, read so that a slip is named instead of passed over."""

import json
from collections.abc import Callable
from math import isfinite
from typing import Any

from stagewire.pipeline.errors import ConfigError


def parse_json(text: str, source: object, *, fraction: Callable[[float], object] = float) -> Any:
    """Read JSON that a person wrote. A `ConfigError` names the `source` and the mistake.

    `fraction` is given each number that has a point or an exponent.
    """

    def number(spelled: str) -> object:
        if not isfinite(value := float(spelled)):
            raise ValueError(f"{spelled} is not a JSON number")
        return fraction(value)

    try:
        return json.loads(
            text, object_pairs_hook=_without_repeats, parse_constant=number, parse_float=number
        )
    except json.JSONDecodeError as error:
        raise ConfigError(f"{source}, line {error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{source}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key}: it is given twice")
        found[key] = value
    return found
