"""Check that each released public name and argument is still there, or named in the changelog.

    python lint/surface.py                    check this source tree
    python lint/surface.py --remake FOLDER    after a release, whose source is in FOLDER

`released.txt` holds the release as stubs, so the check needs neither git nor the network.
"""

import argparse
import re
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[1]
SNAPSHOT = Path(__file__).with_name("released.txt")
HEADING = "# module "
MODULES = [
    "stagewire",
    "stagewire.behaviors",
    "stagewire.extend",
    "stagewire.protocols.beamline",
    "stagewire.protocols.ckp",
    "stagewire.protocols.f8",
    "stagewire.sql",
    "stagewire.telemetry",
    "stagewire.testing",
    "stagewire.testing.conformance",
    "stagewire.testing.laws",
    "stagewire.testing.strategies",
]

Keep = Callable[[griffe.Object], bool]


def load(source: Path) -> griffe.Module:
    """Read a source tree, laid out as it would be installed. None of it is run."""
    folders = tomllib.loads((source / "pyproject.toml").read_text())["tool"]["setuptools"]
    with tempfile.TemporaryDirectory() as site:
        for package, folder in sorted(folders["package-dir"].items()):
            shutil.copytree(source / folder, Path(site, *package.split(".")))
        return griffe.load("stagewire", search_paths=[site], allow_inspection=False)


def stubs(package: griffe.Module, keep: Keep = lambda member: True) -> dict[str, str]:
    """Each public module as a stub, with the members of its classes that pass `keep`."""
    found = {}
    for path in MODULES:
        try:
            module = package.modules_collection[path]
        except KeyError:
            continue
        names = sorted(map(str, module.exports or ()))
        exported = {name: resolve(module.members.get(name)) for name in names}
        lines = (line for name, it in exported.items() if it for line in stub(name, it, keep))
        found[path] = "\n".join(lines) + "\n"
    return found


def resolve(it: griffe.Object | griffe.Alias | None) -> griffe.Object | None:
    """Follow imports, and second names such as `NATS = NATSStage`."""
    try:
        if isinstance(it, griffe.Alias):
            it = it.final_target
    except griffe.AliasResolutionError:
        return None
    if it and it.is_attribute and it.parent.is_module and isinstance(it.value, griffe.ExprName):
        return resolve(it.parent.members.get(it.value.name)) or it
    return it


def stub(name: str, it: griffe.Object, keep: Keep) -> Iterator[str]:
    if it.is_function:
        yield f"{'async ' * ('async' in it.labels)}def {name}({parameters(it)}): ..."
    elif it.is_class:
        yield f"class {name}:"
        lines = list(struct_init(it))
        for key, member in sorted(it.all_members.items()):
            special = key.startswith("__") and key not in ("__slots__", "__post_init__", "__repr__")
            if (member := resolve(member)) and (special or (key[0] != "_" and keep(member))):
                lines += stub(key, member, keep)
        yield from (f"    {line}" for line in lines or ["..."])
    else:
        yield f"{name}: ..."


def parameters(function: griffe.Function) -> str:
    kinds, words = griffe.ParameterKind, []
    for each in function.parameters:
        if each.kind is kinds.var_keyword and str(each.annotation).startswith("Unpack["):
            options = resolve(function.modules_collection[each.annotation.slice.canonical_path])
            named = [f"{name}=..." for name in options.all_members if name[0] != "_"]
        elif each.kind in (kinds.var_positional, kinds.var_keyword):
            words.append(("*" if each.kind is kinds.var_positional else "**") + each.name)
            continue
        else:
            named = [each.name + "=..." * (each.default is not None)]
        by_name = each.kind in (kinds.keyword_only, kinds.var_keyword)
        words += ["*"] * (by_name and not any(word[0] == "*" for word in words)) + named
    if by_place := sum(each.kind is kinds.positional_only for each in function.parameters):
        words.insert(by_place, "/")
    return ", ".join(words)


def struct_init(cls: griffe.Class) -> Iterator[str]:
    """griffe knows the constructor of a dataclass, but not that of a msgspec Struct."""
    if any(str(base).endswith("Struct") for base in cls.bases):
        fields = [it for it in cls.attributes.values() if "instance-attribute" in it.labels]
        words = [it.name + "=..." * (it.value is not None) for it in fields]
        star = ["*"] if words and "kw_only" in cls.keywords else []
        yield f"def __init__({', '.join(['self', *star, *words])}): ..."


def breaks(source: Path) -> list[str]:
    """What a program written against the release would miss in `source`."""
    now, found = stubs(load(source)), []
    # The last parts of such names as `Work.resume`, which may be a member or an argument.
    named = re.findall(r"`[\w.]+\.(\w+)`", (source / "CHANGELOG.md").read_text())
    for section in SNAPSHOT.read_text().split(HEADING)[1:]:
        path, released = section.split("\n", 1)
        old, new = (griffe.visit(path, Path(path), code) for code in (released, now.get(path, "")))
        for module in (old, new):
            griffe.ModulesCollection().set_member("stubs", module)
        for each in griffe.find_breaking_changes(old, new):
            argument = each.old_value or each.new_value
            which = f"({argument.name})" if isinstance(argument, griffe.Parameter) else ""
            name = argument.name if which else each.obj.name
            if name not in named:
                found.append(f"{each.obj.path}{which}: {each.kind.value}")
    return found


def remake(source: Path) -> None:
    """A class member is public if it is a field, has a docstring, or is named in the manual."""
    pages = [source / "README.md", *source.glob("docs/*.md")]
    code = re.findall(r"```.*?```|`.*?`", "".join(page.read_text() for page in pages), re.S)
    words = set(re.findall(r"\w+", " ".join(code)))

    def is_public(member: griffe.Object) -> bool:
        owner = member.parent
        record = "dataclass" in owner.labels or any(
            str(base).endswith(("Struct", "NamedTuple", "Enum", "Flag")) for base in owner.bases
        )
        return member.name in words or member.has_docstring or (record and member.is_attribute)

    found = stubs(load(source), is_public)
    SNAPSHOT.write_text("\n".join(f"{HEADING}{path}\n{text}" for path, text in found.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("source", nargs="?", type=Path, default=ROOT)
    parser.add_argument("--remake", action="store_true")
    arguments = parser.parse_args()
    if arguments.remake:
        remake(arguments.source)
    elif broken := breaks(arguments.source):
        sys.exit("\n".join(["These changes break released programs:", *broken]))
    else:
        print("The released surface is whole.")
