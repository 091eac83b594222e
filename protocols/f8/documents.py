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
        # YAML has dates, and keys that are numbers, which JSON spells as text.
        data = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        return msgspec.json.decode(msgspec.json.encode(data))
    except (yaml.YAMLError, TypeError, ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: {' '.join(str(error).split())}") from None
