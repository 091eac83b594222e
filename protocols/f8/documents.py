"""Reading the JSON and YAML files that users write."""

from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
import yaml

from stagewire import ConfigError
from stagewire.extend import parse_json, read_text

File: TypeAlias = str | PathLike[str]


def read_document(file: File) -> Any:
    """The data in a file: YAML if its name says so, and else JSON."""
    path = Path(file)
    text = read_text(path)
    if path.suffix.lower() not in (".yaml", ".yml"):
        return parse_json(text, path)
    try:
        root = yaml.compose(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        _read_as_meant(root, path, set())
        data = root and yaml.SafeLoader("").construct_document(root)
        # YAML has dates, and keys that are numbers, which JSON spells as text.
        return msgspec.json.decode(msgspec.json.encode(data))
    except ConfigError:
        raise
    except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: {' '.join(str(error).split())}") from None


def _read_as_meant(node: yaml.Node | None, path: Path, visited: set[int]) -> None:
    """PyYAML keeps the last of two keys, and reads the `on` of `enum: [on, off]` as true."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    is_mapping, keys = isinstance(node, yaml.MappingNode), set()
    for word, value in node.value if is_mapping else zip(node.value, node.value, strict=True):
        if word.tag.endswith(":bool") and word.value.lower() not in ("true", "false"):
            word.tag = "tag:yaml.org,2002:str"
        if is_mapping and (key := str(word.value)) != "<<":
            if key in keys:
                raise ConfigError(f"{path}, line {word.start_mark.line + 1}: {key} is given twice")
            keys.add(key)
        _read_as_meant(value, path, visited)
