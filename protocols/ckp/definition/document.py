"""A YAML file whose values know their lines, so that a refusal can point at one."""

from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

import msgspec

from stagewire import ConfigError, InvalidMessage
from stagewire.extend import SUBJECT, read_text

try:
    import yaml
except ImportError:
    raise ConfigError(
        "CKP needs PyYAML: run `pip install '.[ckp]'` in Stagewire's source folder"
    ) from None

_NULL = "tag:yaml.org,2002:null"
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Field:
    """A value that may be absent, which makes it false. Scalars are read as they were typed."""

    def __init__(self, path: Path, name: str, node: yaml.Node | None, line: int) -> None:
        self._path = path
        self._name = name
        self._node = None if node is None or node.tag == _NULL else node
        self._line = line if node is None else node.start_mark.line + 1

    @classmethod
    def load(cls, path: Path) -> "Field":
        text = read_text(path)
        try:
            nodes = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.tag != _NULL]
            root = cls(path, "", nodes[0] if nodes else None, 1)
            if len(nodes) > 1:
                cls(path, "", nodes[1], 1).refuse("a second document begins; keep one")
            if not root.is_mapping:
                root.refuse("expected keys and values")
            root._refuse_repeated_keys(set())
            root.plain()  # This also resolves `<<` merges, in place.
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            cause = ", ".join(filter(None, [error.context, error.problem]))
            if "\xa0" in text:
                cause += " (the file has no-break spaces, which YAML does not take for spaces)"
            raise ConfigError(f"{path}, line {mark.line + 1 if mark else 1}: {cause}") from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise ConfigError(f"{path}, line {line}: {error.reason}") from None
        except (OverflowError, ValueError) as error:
            if isinstance(error, ConfigError):
                raise
            raise ConfigError(f"{path}: an escape such as \\U names no character") from None
        except RecursionError:
            raise ConfigError(f"{path}, line 1: it nests too deep, or holds itself") from None
        return root

    def __bool__(self) -> bool:
        return self._node is not None

    @property
    def is_mapping(self) -> bool:
        return isinstance(self._node, yaml.MappingNode)

    @property
    def is_scalar(self) -> bool:
        return isinstance(self._node, yaml.ScalarNode)

    def get(self, *paths: str) -> "Field":
        """The first of these dotted paths that has a value."""
        for path in paths:
            found = self
            for key in path.split("."):
                found = found._child(key)
            if found:
                return found
        return Field(self._path, self._below(paths[0]), None, self._line)

    def items(self) -> list["Field"]:
        if self._node is None:
            return []
        if not isinstance(self._node, yaml.SequenceNode):
            self.refuse("expected a list")
        return [Field(self._path, self._name, node, self._line) for node in self._node.value]

    def names(self) -> list[str]:
        """Its keys, if it has any."""
        pairs = self._node.value if self._node and self.is_mapping else []
        return [str(key.value) for key, _ in pairs]

    def text(self, default: str | None = None) -> str:
        if self._node is not None and not self.is_scalar:
            self.refuse("expected one value, not a list or keys")
        if self._node is not None and (text := str(self._node.value).strip()):
            return text
        return self.refuse("a value is required") if default is None else default

    def choice(self, choices: Collection[str], default: str | None = None) -> str:
        text = self.text(default)
        for choice in choices:
            if choice.lower() == text.lower():
                return choice
        if text != default:
            self.refuse(f"{text!r} is none of {', '.join(choices)}")
        return text

    def flag(self) -> bool:
        return _FLAGS[self.choice(_FLAGS, "false")]

    def subject(self, default: str | None = None) -> str:
        """Text that is fit for a NATS subject, or for a part of one."""
        try:
            return SUBJECT.check(self.text(default))
        except InvalidMessage as error:
            self.refuse(error.detail)

    def plain(self) -> Any:
        """The value as JSON would hold it."""
        if self._node is None:
            return None
        value = _Values("").construct_document(self._node)
        try:
            return msgspec.json.decode(msgspec.json.encode(_with_text_keys(value)))
        except (TypeError, ValueError) as error:
            self.refuse(f"JSON cannot hold it: {error}")

    def refuse(self, cause: str) -> NoReturn:
        raise ConfigError(self.remark(cause))

    def remark(self, text: str) -> str:
        return ": ".join(filter(None, [f"{self._path}, line {self._line}", self._name, text]))

    def _child(self, key: str) -> "Field":
        if self._node is not None and not self.is_mapping:
            self.refuse("expected keys and values")
        pairs = self._node.value if self._node else []
        node = next((value for name, value in reversed(pairs) if name.value == key), None)
        return Field(self._path, self._below(key), node, self._line)

    def _below(self, key: str) -> str:
        return f"{self._name}.{key}" if self._name else key

    def _refuse_repeated_keys(self, visited: set[int]) -> None:
        """YAML would keep the last in silence, and so lose grants or actions."""
        if self._node is None or self.is_scalar or id(self._node) in visited:
            return
        visited.add(id(self._node))
        if not self.is_mapping:
            for item in self.items():
                item._refuse_repeated_keys(visited)
            return
        keys = set()
        for key, value in self._node.value:
            name = self._below(str(key.value))
            if name in keys and key.value != "<<":
                Field(self._path, name, key, self._line).refuse("this key is given twice")
            keys.add(name)
            Field(self._path, name, value, self._line)._refuse_repeated_keys(visited)


class _Values(yaml.SafeLoader):
    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError):  # It only resembles a date or number.
            return node.value


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return [_with_text_keys(item) for item in value] if isinstance(value, list) else value
