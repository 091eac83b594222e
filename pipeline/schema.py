"""A behavior's payload types, and the limits on what is read as one."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any

import msgspec
from typing_extensions import is_typeddict

from stagewire.pipeline import hints, models, reading
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.reading import is_protobuf as is_protobuf

MESSAGE_SIZE = 1 << 20
JSON_DEPTH = 128

UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
"""For an `except`: all that decoding can raise for bad JSON, bad UTF-8 or deep nesting."""

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class Schema:
    """Decodes the payloads of one kind, version by version."""

    def __init__(
        self,
        kind: str,
        types: Mapping[int, Any],
        *,
        max_size: int = MESSAGE_SIZE,
        max_depth: int = JSON_DEPTH,
    ) -> None:
        self.kind = kind
        self.types = dict(types)
        self.version = max(types)
        self.max_size = max_size
        self.max_depth = max_depth
        self.declared = self.types[self.version]
        self._decoders: dict[int, Callable[[bytes], Any]] = {}

    @cached_property
    def guide(self) -> Any:
        """The newest type, if its values cannot be written well without it. Else None."""
        return self.declared if reading.holds(self.declared, _needs_guide) else None

    @cached_property
    def shapes(self) -> dict[int, Any]:
        """The types as msgspec is given them."""
        return {version: reading.shape_of(declared) for version, declared in self.types.items()}

    def check(self) -> None:
        """Raise `ConfigError` unless each type can be read from JSON."""
        for version in self.types:
            self._decoder(version)

    def _decoder(self, version: int) -> Callable[[bytes], Any]:
        if version not in self.types:
            known = ", ".join(map(str, sorted(self.types)))
            detail = f"{self.kind} has no version {version}, only {known}"
            raise InvalidMessage("unknown_version", detail) from None
        try:
            decode = reading.json_decoder(self.types[version])
        except (TypeError, NameError) as error:
            raise ConfigError(f"{self.kind}: the payload type cannot be used: {error}") from None
        self._decoders[version] = decode
        return decode

    def decode(self, body: bytes, version: int) -> Any:
        """The typed payload in JSON `body`, or `InvalidMessage`."""
        try:
            decode = self._decoders[version]
        except KeyError:
            decode = self._decoder(version)
        try:
            return decode(body)
        except msgspec.ValidationError as error:
            raise InvalidMessage("invalid_payload", str(error)) from None
        except UNREADABLE as error:
            raise InvalidMessage("malformed", str(error)) from None

    def coerce(self, payload: Any, version: int) -> Any:
        """`payload` as the declared class, if it came as a dict."""
        declared = self.types.get(version, Any)
        if type(payload) is not dict or declared is Any:
            return payload
        try:
            return msgspec.convert(payload, self.shapes[version], dec_hook=reading.PYTHON.hook)
        except UNREADABLE as error:
            raise InvalidMessage("invalid_payload", str(error)) from None

    def check_size(self, data: bytes) -> None:
        """Raise `InvalidMessage` for bytes that are over the `message_size` limit."""
        if len(data) > self.max_size:
            detail = f"{len(data)} bytes, and the message_size limit is {self.max_size}"
            raise InvalidMessage("too_large", detail)

    def check_depth(self, data: bytes, envelope: int = 0) -> None:
        """Refuse JSON that nests too deep, not counting `envelope` levels."""
        limit = self.max_depth + envelope
        if len(data) <= 2 * limit:  # Each level takes two bytes.
            return
        # This counts the opening brackets, several times faster than `count` does.
        if len(data) - len(data.replace(b"[", b"").replace(b"{", b"")) <= limit:
            return
        brackets = _STRING.sub(b"", data).translate(None, _NOT_BRACKETS)
        if any(depth > limit for depth in accumulate(1 if b in b"[{" else -1 for b in brackets)):
            detail = f"JSON nests deeper than the json_depth limit of {self.max_depth}"
            raise InvalidMessage("too_deep", detail)


def to_builtins(value: Any) -> Any:
    """The msgspec hook that encodes Pydantic models and protobuf messages as their JSON."""
    if models.is_model(cls := type(value)):
        return models.to_plain(value)
    if hasattr(value, "model_dump"):
        return value.model_dump(by_alias=True)
    if is_protobuf(cls):
        from google.protobuf.json_format import MessageToDict

        return MessageToDict(value, preserving_proto_field_name=True)
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")


def _needs_guide(part: Any) -> bool:
    if hints.class_of(part) in (set, frozenset):  # msgspec would try to sort the models.
        return reading.holds(part, reading.is_model)
    return is_typeddict(hints.class_of(part)) or reading.is_pydantic_dataclass(part)
