"""Which extensions there are, and how each is reached."""

import re
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from stagewire import ConfigError
from stagewire.protocols.beamline.policies.documents import check_subject, convert_and_warn
from stagewire.protocols.beamline.wire.messages import Object, Text
from stagewire.protocols.beamline.wire.subjects import INVOKE

ExtensionType = Literal["pre", "validator", "post", "provider"]
MAX_EXTENSIONS = 10  # in one policy


class Extension(Struct):
    """An entry of the registry. `retry` is how often a call that timed out is made again."""

    id: Text
    type: ExtensionType
    subject: str
    timeout_ms: Annotated[int, Meta(ge=10, le=10**9)] = 5000
    retry: Annotated[int, Meta(ge=0, le=3)] = 0
    enabled: bool = True
    config: Object = {}
    metadata: Object = {}

    def __post_init__(self) -> None:
        check_subject(self.subject, "subject")
        if self.subject != INVOKE and not re.search(r"\.v[0-9]+$", self.subject):
            raise ValueError(f"subject: {self.subject!r} must end in a version, such as .v1")


def parse_extensions(document: Any, source: object) -> list[Extension]:
    """One entry, or an object that holds several under their IDs."""
    keyed = isinstance(document, dict) and all(type(v) is dict for v in document.values())
    if not keyed:
        return [convert_and_warn(document, Extension, source)]
    for key, entry in document.items():
        if entry.get("id", key) != key:
            raise ConfigError(f"{source}: {key}: id: it must be the same as its key")
    return [
        convert_and_warn({"id": k} | v, Extension, f"{source}: {k}") for k, v in document.items()
    ]
