"""docs/troubleshooting.md has every reason and error."""

import ast
import re
import tomllib
from importlib import import_module

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"].values()
SOURCE = {file: file.read_text() for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")}
PAGE = (ROOT / "docs/troubleshooting.md").read_text()
REASON = re.compile(r"[a-z]+(_[a-z]+)*|[A-Z]+(_[A-Z]+)+")
# These say why they refuse by returning the reason.
REFUSERS = ("keys/peers.py", "keys/keyring.py", "ledger/messages.py")


def listed(heading):
    """The names in the first column of a section's tables."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|.+\|.+\|$", section, re.M)
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


def reasons_in(source, constants=None, *, returned=False):
    """Texts that are given to `Drop` or `InvalidMessage`, or to anything called a reason."""

    def texts(node):
        match node:
            case ast.Constant(str(text)):
                yield text
            case ast.Name(name) if name in (constants or {}):
                yield constants[name]
            case ast.IfExp() | ast.BoolOp():
                parts = node.values if isinstance(node, ast.BoolOp) else (node.body, node.orelse)
                for part in parts:
                    yield from texts(part)

    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(ast.Name("Drop" | "InvalidMessage" | "_invalid"), [first, *_]):
                yield from texts(first)
            case ast.Call(ast.Name("Tally"), [_, _, _, _, reason]):
                yield from texts(reason)
            case ast.keyword("reason", value):
                yield from texts(value)
            case ast.Assign([ast.Name("reason") | ast.Attribute(_, "reason" | "ignored")], value):
                yield from texts(value)
            case ast.Return(value) if returned:
                yield from texts(value)


def test_the_search_finds_each_way_to_name_a_reason():
    source = """
Drop("a" if late else B, "detail"), InvalidMessage("c", "detail"), Drop(reason="d")
reason = known or "e"
"""
    assert set(reasons_in(source, {"B": "b"})) == set("abcde")


def test_every_reason_is_explained():
    everything = "\n".join(SOURCE.values())
    constants = dict(re.findall(r'^([A-Z_]+) = "(\w+)"$', everything, re.M))
    found = {}
    for file, source in SOURCE.items():
        name = str(file.relative_to(ROOT))
        if not name.startswith("api/") and re.search("Drop|InvalidMessage|reason|ignored", source):
            for reason in reasons_in(source, constants, returned=name.endswith(REFUSERS)):
                found[reason] = name
    assert {"unknown_sender", "too_old", "key_changed", "rolled_back", "pushed_out"} < set(found)
    found.pop("held_by_another_worker", None)  # The ledger waits that out, and drops nothing.
    explained = listed("Drop reasons")
    assert {
        r: file for r, file in found.items() if REASON.fullmatch(r) and r not in explained
    } == {}

    # The rest are put together from parts, such as the words of an MQTT broker.
    words = everything.lower().replace(" ", "_")
    parts = {re.sub("^reply_|^invalid_(?=subject|topic)", "", r) for r in explained - set(found)}
    assert {part for part in parts if f'"{part.lower()}"' not in words} == set()


def test_every_error_is_explained():
    protocols = [f"protocols.{it.parent.name}" for it in ROOT.glob("protocols/*/__init__.py")]
    modules = ["behaviors", "extend", "telemetry", "testing", "pipeline.errors", *protocols]
    errors = set()
    for module in map(import_module, ["stagewire", *(f"stagewire.{name}" for name in modules)]):
        for name in getattr(module, "__all__", dir(module)):
            if isinstance(it := getattr(module, name), type) and issubclass(it, BaseException):
                errors.add(name)
    assert {"ConfigError", "WorkerDied", "F8Error"} < errors
    assert errors - listed("Errors") == {"StagewireError"}
