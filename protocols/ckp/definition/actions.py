"""Actions: their types, and where a kernel declares them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from stagewire.protocols.ckp.definition.document import Field

# For each level that a caller can have, the levels that it meets.
LEVELS = {
    "anon": {"anon"},
    "auth": {"anon", "auth"},
    "owner": {"anon", "auth", "owner"},
    "spiffe": {"anon", "spiffe"},
}

_NAMES_BY_TYPE = {
    "inspect": "status ontology show list version",
    "query": "fleet.* catalog search graph pending tasks",
    "check": "check.* probe.* validate",
    "mutate": "create update complete assign enable disable save load",
    "operate": "execute render run spawn chat fire play stop send invite",
    "deploy": "deploy.* route.* apply",
    "transfer": "export.* import.* sync regenerate",
}
_TYPE_OF = {name: type for type, names in _NAMES_BY_TYPE.items() for name in names.split()}

_HEADING = re.compile(r" {0,3}#{1,6}\s+`([^`\s]+)`[\s#]*")
_FENCE = re.compile(r"\s*(`{3,}|~{3,})")
_TABLE_RULE = re.compile(r"(?=.*\|)[\s|:]*-[\s|:-]*")
_CELL_NAME = re.compile(r"[\s*]*(?:`([^`\s]+)`.*|([^`\s*]+)[\s*]*)")


@dataclass(frozen=True, slots=True)
class Action:
    name: str
    type: str
    access: str = ""  # empty leaves it to the grants

    @property
    def stateful(self) -> bool:
        return self.type not in ("inspect", "query")


def type_of(name: str) -> str:
    """The type that a name implies: by the whole of it, its prefix, or its last segment."""
    prefix, dot, _ = name.partition(".")
    guesses = (name, f"{prefix}{dot}*", name.rpartition(".")[2])
    return next((_TYPE_OF[guess] for guess in guesses if guess in _TYPE_OF), "inspect")


def read_actions(block: Field, default_type: str | None = None) -> dict[str, Action]:
    """The actions in one flat list, or in the lists `common` and `unique`."""
    lists = [block.get("common"), block.get("unique")] if block.is_mapping else [block]
    actions: dict[str, Action] = {}
    for entry in (entry for entries in lists for entry in entries.items()):
        name = (entry if entry.is_scalar else entry.get("name")).text()
        action = Action(name, default_type or type_of(name))
        if entry.is_mapping:
            type = entry.get("type").choice(_NAMES_BY_TYPE, action.type)
            action = Action(name, type, entry.get("access").choice(LEVELS, ""))
        if actions.setdefault(name, action) != action:
            entry.refuse(f"{name} is declared twice, in different ways")
    return actions


def skill_actions(markdown: str) -> Iterator[str]:
    """The names in SKILL.md: backticked headings, and tables that begin with `Action`."""
    previous, in_table = "", False
    for line in _outside_code(markdown):
        in_table = in_table and "|" in line
        if heading := _HEADING.fullmatch(line):
            yield heading[1]
        elif in_table and (name := _CELL_NAME.fullmatch(_first_cell(line))):
            yield name[1] or name[2]
        elif _TABLE_RULE.fullmatch(line):
            in_table = _first_cell(previous).strip(" \t*`").lower() == "action"
        previous = line


def _first_cell(row: str) -> str:
    return row.strip().removeprefix("|").partition("|")[0]


def _outside_code(markdown: str) -> Iterator[str]:
    opened = ""
    for line in markdown.split("\n"):
        fence = _FENCE.match(line)
        if opened:
            opened = "" if fence and fence[1].startswith(opened) else opened
        elif fence:
            opened = fence[1]
        else:
            yield line
