"""Check that docs/reference/ says what the source says. With --write, make it so.

It also fails on a public name, setting or flag that nothing explains. A field is explained by a
docstring below it, by a comment at the end of its line, or by its class's docstring.
"""

import re
import sys
from collections.abc import Iterator
from inspect import cleandoc
from typing import Any

import click
import griffe
from surface import MODULES, ROOT, load, resolve

FOLDER = ROOT / "docs" / "reference"
NOTE = "<!-- Made from the source by `make reference`. Edit the docstrings, not this file. -->"
SETTINGS = "stagewire.runtime.settings"
# Classes that users are handed, and never import.
HANDED = {
    "stagewire": [
        "stagewire.runtime.blocking.Blocking",
        "stagewire.runtime.keys.identity.Identity",
        "stagewire.runtime.keys.peers.Peer",
        "stagewire.runtime.core.outcomes.Tally",
        "stagewire.runtime.router.HandlerOptions",
        *(
            f"stagewire.pipeline.interfaces.{n}"
            for n in ("GossipQueue", "Keys", "Ledger", "Sender")
        ),
    ]
}
ON_THE_SETTINGS_PAGE = {"Limits": "limits", "Options": "runtime"}
VARIABLES = [
    "stagewire.runtime.keys.environment.SEED",
    "stagewire.runtime.keys.environment.TRUST",
    "stagewire.cli.main.TRACEBACK",
]
# Elsewhere, fields and arguments mirror a protocol or a tool that has a guide of its own.
EXPLAINED_IN_FULL = ("stagewire", "stagewire.behaviors")

unexplained: list[str] = []


def explained(text: str | None, what: str) -> str:
    """The text, which must say more than the name does."""
    name = re.split(r"[. ]", what)[-1]
    words = set(re.findall(r"\w+", (text or "").lower())) - {"the", "a", "an", "its"}
    if words <= set(re.findall(r"[^\W_]+", name.lower())) | {name.lower()}:
        unexplained.append(what)
    return text or ""


def outside_code(text: str, old: str, new: str) -> str:
    parts = re.split(r"(`[^`]*`)", text)
    return "".join(part if part[:1] == "`" else part.replace(old, new) for part in parts)


def sentence(text: str) -> str:
    text = outside_code(" ".join(text.split()), "<", "&lt;")
    return text and text[0].upper() + text[1:] + "." * (text[-1] not in ".?:")


def table(heads: list[str], rows: list[list[str]]) -> str:
    used = [at for at in range(len(heads)) if any(row[at] for row in rows)]
    lines = [[heads[at] for at in used], ["---"] * len(used)]
    lines += [[row[at].replace("|", r"\|") for at in used] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def code(text: object) -> str:
    return f"`{text}`" if text else ""


def prose(text: str) -> Iterator[str]:
    """A docstring as Markdown. It may hold indented code, and columns of names and meanings."""
    for paragraph in filter(None, text.split("\n\n")):
        if paragraph.startswith(("    ", "@")):
            yield f"```text\n{cleandoc(chr(10) + paragraph)}\n```"
        elif re.search(r"^\w+  +\S", paragraph, re.M):
            rows = [row.split(None, 1) for row in re.split(r"\n(?=\S)", paragraph)]
            yield table(["Argument", "Meaning"], [[code(n), sentence(m)] for n, m in rows])
        else:
            yield outside_code(paragraph, "<", "&lt;")


def doc(it: griffe.Object) -> str:
    """Its docstring or, for a field, the comment that ends its line."""
    if it.docstring:
        return it.docstring.value
    comment = it.is_attribute and re.search(r"  # (?!noqa|type:)(.*)", it.lines[-1])
    return comment[1] if comment else ""


def is_record(cls: griffe.Class) -> bool:
    bases = ("Struct", "NamedTuple", "TypedDict", "Enum", "Flag")
    return "dataclass" in cls.labels or any(str(base).endswith(bases) for base in cls.bases)


def is_field(it: griffe.Object) -> bool:
    return it.is_attribute and "property" not in it.labels


class Reference:
    def __init__(self) -> None:
        self.objects = load(ROOT).modules_collection
        self.names = {path: self._names(path) for path in MODULES}
        self.public = {it.path for names in self.names.values() for it in names}

    def _names(self, path: str) -> dict[griffe.Object, list[str]]:
        """Each public object of a module, with its names, shortest first."""
        module, found = self.objects[path], {}
        for name in sorted(map(str, module.exports), key=len):
            if not (it := resolve(module.members[name])).is_module:
                found.setdefault(it, []).append(name)
        found |= {self.objects[each]: [each.split(".")[-1]] for each in HANDED.get(path, ())}
        return dict(sorted(found.items(), key=lambda item: item[1][0].lower()))

    def spelled(self, expression: Any) -> str:
        """An annotation or a default, with our private aliases and constants written out."""
        if not isinstance(expression, griffe.Expr):
            return expression or ""
        parts = list(expression.iterate(flat=True))
        for at, part in enumerate(parts):
            if at and parts[at - 1] == ".":
                continue
            if isinstance(part, griffe.ExprName) and part.canonical_path.startswith("stagewire."):
                try:
                    it = resolve(self.objects[part.canonical_path])
                except KeyError:
                    continue
                generic = parts[at + 1 : at + 2] == ["["] or "TypeVar" in str(
                    getattr(it, "value", "")
                )
                if it.is_attribute and it.value and it.path not in self.public and not generic:
                    text = self.spelled(it.value)
                    parts[at] = text if len(text) < 56 or text.startswith("Literal") else part
        return "".join(map(str, parts))

    def default(self, it: griffe.Attribute) -> str:
        value = it.value
        if isinstance(value, griffe.ExprCall) and str(value.function).endswith("field"):
            given = {each.name: self.spelled(each.value) for each in value.arguments}
            factory = given.get("default_factory")
            return f"{factory}()" if factory else given.get("default", "")
        if number := re.fullmatch(r"(\d+)(?: << (\d+))?", text := self.spelled(value)):
            return f"{int(number[1]) << int(number[2] or 0):_}"
        return "" if text == "auto()" else text

    def signature(self, name: str, function: griffe.Function, *, result: bool = True) -> str:
        forms = function.overloads or [function]
        lines = (self.one_form(name, form, result=result) for form in forms)
        return "\n".join(["```text", *lines, "```"])

    def one_form(self, name: str, function: griffe.Function, *, result: bool) -> str:
        kinds, words = griffe.ParameterKind, []
        for each in function.parameters:
            stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(each.kind, "")
            if each.kind is kinds.keyword_only and not any(word[0] == "*" for word in words):
                words.append("*")
            if each.name not in ("self", "cls"):
                hint, default = self.spelled(each.annotation), self.spelled(each.default)
                default = f" = {default}" if default and not stars else ""
                words.append(f"{stars}{each.name}{hint and f': {hint}'}{default}")
        start = f"{'async ' * ('async' in function.labels)}{name}("
        end = f") -> {self.spelled(function.returns)}" if result else ")"
        if len(line := start + ", ".join(words) + end) > 80:
            line = "\n".join([start, *(f"    {word}," for word in words), end])
        return line

    def fields(self, name: str, cls: griffe.Class, *, all_explained: bool) -> Iterator[str]:
        rows, record = [], is_record(cls)
        for key, it in self.members(cls).items():
            if not it.is_attribute or (is_field(it) and not (record or doc(it))):
                continue
            named_above = is_field(it) and not doc(it) and f"`{key}`" in doc(cls)
            if not is_field(it) or (all_explained and not named_above):
                explained(doc(it), f"{name}.{key}")
            default = self.default(it) if it.labels >= {"class-attribute"} or record else ""
            hint = self.spelled(it.annotation)
            rows.append([code(key), code(hint), code(default), sentence(doc(it))])
        yield table(["Attribute", "Type", "Default", "Meaning"], rows)

    def members(self, cls: griffe.Class) -> dict[str, griffe.Object]:
        """What it adds to its public bases. What only the runtime uses of a stage is left out."""
        if "process" in cls.all_members and cls.name != "Stage":
            sends = "route" in cls.all_members
            methods = {} if sends else cls.functions
            return {key: it for key, it in methods.items() if key[0] != "_" and it.docstring}
        bases = [base for base in cls.mro() if base.path in self.public]
        members = {key: resolve(it) for key, it in cls.all_members.items() if key[0] != "_"}
        return {
            key: it
            for key, it in members.items()
            if it and not any(key in base.all_members for base in bases)
        }

    def entry(self, module: str, it: griffe.Object, names: list[str], level: str) -> Iterator[str]:
        name, in_full = names[0], module in EXPLAINED_IN_FULL
        path = f"{module}.{name}"
        yield f"{level} {name}"
        if module in ("stagewire", "stagewire.extend") and name in ON_THE_SETTINGS_PAGE:
            yield f"See [Settings](settings.md#{ON_THE_SETTINGS_PAGE[name]})."
            return
        maker = it if it.is_function else None
        if it.is_class and not is_record(it) and it.path not in HANDED.get(module, ()):
            maker = resolve(it.all_members.get("__init__"))
        if maker:
            yield self.signature(name, maker, result=it.is_function)
        yield from prose(explained(doc(it) if it.docstring else sentence(doc(it)), path))
        for each in maker.parameters if maker and it.is_class and in_full else ():
            if each.name != "self" and not re.search(
                rf"`{each.name}\b|^{each.name} ", doc(it), re.M
            ):
                unexplained.append(f"{path}({each.name})")
        if maker and "Unpack[Options]" in (str(each.annotation) for each in maker.parameters):
            yield "[Settings](settings.md#runtime) lists the options."
        if it.is_class:
            ours = [base.name for base in it.mro() if base.path in self.public][:1]
            errors = [str(base) for base in it.bases if str(base).endswith(("Error", "Exception"))]
            bases = " and ".join(map(code, dict.fromkeys(ours + errors)))
            if bases and "process" not in it.all_members:
                yield f"A subclass of {bases}."
        if it.path in HANDED.get(module, ()):
            yield "The runtime hands you these, so there is nothing to import."
        yield " ".join(f"Also called `{other}`." for other in names[1:])
        if it.is_class:
            yield from self.fields(path, it, all_explained=in_full)
            for key, member in self.members(it).items():
                if member.is_function:
                    yield f"{level}# {name}.{key}"
                    yield self.signature(key, member)
                    yield from prose(explained(doc(member), f"{path}.{key}"))

    def module_page(self, path: str) -> Iterator[str]:
        yield f"# `{path}`"
        yield from prose(explained(doc(self.objects[path]), path))
        names = self.names[path]
        yield ", ".join(f"[{each[0]}](#{each[0].lower()})" for each in names.values())
        for it, its_names in names.items():
            yield from self.entry(path, it, its_names, "##")

    def settings_page(self) -> Iterator[str]:
        def rows(cls: griffe.Class, names: Any) -> Iterator[list[str]]:
            for it in (cls[name] for name in names if is_field(cls[name])):
                meaning = explained(doc(it), f"the setting {it.name}")
                yield [code(it.name), code(self.default(it)), sentence(meaning)]

        module = self.objects[SETTINGS]
        yield "# Settings\n\n## Runtime"
        yield from prose(doc(module["Options"]))
        found = rows(module["Settings"], module["Options"].members)
        yield table(["Keyword", "Default", "Meaning"], list(found))
        yield "## Limits"
        yield from prose(doc(module["Limits"]))
        found = rows(module["Limits"], module["Limits"].attributes)
        yield table(["Limit", "Default", "Meaning"], list(found))
        yield "## Environment variables"
        yield "Many [flags](commands.md) have a variable too, which is named beside them."
        variables = [self.objects[path] for path in VARIABLES]
        found = [[code(it.value[1:-1]), sentence(explained(doc(it), it.path))] for it in variables]
        yield table(["Variable", "Meaning"], found)

    def pages(self) -> dict[str, str]:
        found = {"settings": self.settings_page(), "commands": commands_page()}
        index = [
            ["[Settings](settings.md)", "The keywords of `Runtime`, limits and variables."],
            ["[Commands](commands.md)", "Every command and flag."],
        ]
        for path in MODULES:
            page = path.split(".")[-1]
            found[page] = self.module_page(path)
            index.append(
                [f"[`{path}`]({page}.md)", sentence(doc(self.objects[path]).split("\n\n")[0])]
            )
        found["README"] = ["# Reference", table(["Page", "Holds"], index)]
        return {
            f"{name}.md": "\n\n".join(filter(None, [*parts, NOTE])) + "\n"
            for name, parts in found.items()
        }


def commands_page() -> Iterator[str]:
    from stagewire.cli.main import stagewire

    yield "# Commands"
    yield from prose(stagewire.help)
    yield "Each takes `--help`, and `stagewire --version` prints the version."
    yield from commands(click.Context(stagewire, info_name="stagewire"), "##")


def commands(parent: click.Context, level: str) -> Iterator[str]:
    for name in parent.command.list_commands(parent):
        command = parent.command.get_command(parent, name)
        context = click.Context(command, parent, info_name=name)
        path = context.command_path
        yield f"{level} {path.removeprefix('stagewire ')}"
        yield f"```text\n{' '.join([path, *command.collect_usage_pieces(context)])}\n```"
        yield from prose(explained(cleandoc(command.help or "").replace("\b\n", ""), path))
        rows = []
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                explained(option.help, f"{path} {option.opts[0]}")
                option.show_default = option.show_default or not option.is_flag
                extra = option.get_help_extra(context)
                meaning = f"{sentence(option.help or '')} {'Required.' * option.required}".strip()
                flag = re.sub(r"(INTEGER|FLOAT)( RANGE)?", "N", option.get_help_record(context)[0])
                default = extra.get("default", "").strip('"')
                rows.append([code(flag), code(default), code(option.envvar), meaning])
        yield table(["Flag", "Default", "Variable", "Meaning"], rows)
        if isinstance(command, click.Group):
            yield from commands(context, level + "#")


if __name__ == "__main__":
    pages = Reference().pages()
    there = {file.name: file.read_text() for file in FOLDER.glob("*.md")}
    stale = sorted(name for name in pages | there if pages.get(name) != there.get(name))
    faults = [f"Nothing explains {what}" for what in dict.fromkeys(unexplained)]
    if sys.argv[1:] == ["--write"]:
        FOLDER.mkdir(parents=True, exist_ok=True)
        for name in stale:
            (FOLDER / name).write_text(pages[name]) if name in pages else (FOLDER / name).unlink()
    elif stale:
        faults.append(f"Out of date in docs/reference/: {', '.join(stale)}. Run `make reference`.")
    sys.exit("\n".join(faults)) if faults else print("The reference is current.")
