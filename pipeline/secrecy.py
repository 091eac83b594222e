"""Keeping secrets out of what people read. Errors, logs, commands and pages all come here."""

import re
import sys
from functools import lru_cache
from typing import Any, get_args

MASK = "***"
LOCKED_HEADER = "Stagewire-Locked"  # in a dead letter: its secret headers, encrypted
SECRET_HEADERS = frozenset(
    {"authorization", "proxy-authorization", "cookie", "set-cookie", "x-api-key"}
)

_HEADERS = SECRET_HEADERS | {LOCKED_HEADER.lower()}
_IN_PROSE = (
    (re.compile(r"input_value=.{0,300}, (?=input_type=)"), ""),  # Pydantic quotes what it refuses.
    (re.compile(r"(://[^\s/:@]{0,256}:)[^\s/]{1,4096}@"), rf"\1{MASK}@"),
    (re.compile(r"\b((?:nats|tls|wss?)://)[^\s/:@]{1,4096}@"), rf"\1{MASK}@"),
    (re.compile(r"\b(Bearer )[\w.~+/=-]{6,}"), rf"\1{MASK}"),
    (re.compile(r"(?<![\w-])eyJ[\w-]++\.[\w-]++\.[\w-]+"), MASK),  # a JWT
)
_fields: frozenset[str] = frozenset()  # the names of the secret fields in all payload types


def note_secret_fields(declared: Any) -> None:
    """From now on, hide the fields of a payload type that hold one of Pydantic's secrets."""
    global _fields
    if "pydantic.types" in sys.modules:
        _fields |= _secret_fields(declared, [])


def without_secrets(text: str) -> str:
    """An error's or a log's text, with no token, password or secret field."""
    for pattern, replacement in _IN_PROSE:
        text = pattern.sub(replacement, text)
    return without_secret_values(text)


def without_secret_values(text: str) -> str:
    """A message's bytes as text, with no value of a secret header or field."""
    return _members(_HEADERS | _fields).sub(rf"\1\2{MASK}\2", text)


def hidden(value: Any, names: frozenset[str] = frozenset()) -> Any:
    """JSON's values with no secret header or field, also where a text holds a whole message.

    `names` are further keys to hide, in lower case.
    """
    if isinstance(value, str):
        return without_secret_values(value)
    if isinstance(value, list | tuple):
        return [hidden(each, names) for each in value]
    if not isinstance(value, dict):
        return value
    return {
        key: MASK
        if each is not None and ((name := str(key).lower()) in _HEADERS or name in names)
        else hidden(each, names | _fields if key == "payload" else names)
        for key, each in value.items()
    }


@lru_cache(4)
def _members(names: frozenset[str]) -> re.Pattern[str]:
    """Finds `"name": "text"` in JSON, or in a dict's `repr`. The text may be cut short."""
    keys = "|".join(map(re.escape, sorted(names)))
    return re.compile(rf"""(["'](?:{keys})["']\s*:\s*)(["'])(?:\\.|(?!\2).)*+\2?""", re.I | re.S)


def _secret_fields(declared: Any, seen: list[Any]) -> set[str]:
    if any(declared is each for each in seen):
        return set()
    seen.append(declared)
    names, inner = set[str](), [*get_args(declared), getattr(declared, "__value__", None)]
    for name, field in getattr(declared, "__pydantic_fields__", {}).items():
        inner.append(field.annotation)
        if _is_secret(field.annotation):
            aliases = (name, field.validation_alias, field.serialization_alias)
            names |= {alias.lower() for alias in aliases if isinstance(alias, str)}
    return names.union(*(_secret_fields(each, seen) for each in inner))


def _is_secret(declared: Any) -> bool:
    return hasattr(declared, "get_secret_value") or any(map(_is_secret, get_args(declared)))
