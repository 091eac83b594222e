"""A behavior's payload types, and the limits on what is read as one."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import msgspec
from typing_extensions import is_typeddict

from stagewire.pipeline import hints, models, reading, round_trip, simple_models
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.reading import is_protobuf as is_protobuf
from stagewire.pipeline.secrecy import note_secret_fields

MESSAGE_SIZE = 1 << 20
JSON_DEPTH = 128

UNREADABLE = (msgspec.MsgspecError, ValueError, RecursionError)
"""For an `except`: all that decoding can raise for bad JSON, bad UTF-8 or deep nesting."""

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_ALL_SQUARE = bytes.maketrans(b"{}", b"[]")
_OPENING = ord("[")
_USUAL_DEPTH = 12
_WORTH_A_CHECK = 2048  # Pydantic reads fewer bytes back sooner than we could check their types.
_MAY_HIDE_A_LOSS = (b"null", b"\xc0", b"*****")  # None in JSON and in msgpack, and a masked secret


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
        self._short = 2 * max_depth  # Each level takes two bytes, so this size is safe.
        self._decoders: dict[int, Callable[[bytes], Any]] = {}

    @cached_property
    def guide(self) -> Any:
        """The newest type, if its values cannot be written well without it. Else None."""
        return self.declared if reading.holds(self.declared, _needs_guide) else None

    @cached_property
    def shapes(self) -> dict[int, Any]:
        """The types as msgspec is given them."""
        return {version: reading.shape_of(declared) for version, declared in self.types.items()}

    @cached_property
    def _holds_models(self) -> bool:
        return reading.holds(self.declared, reading.is_model)

    def check(self) -> None:
        """Raise `ConfigError` unless each type can be read from JSON."""
        for version in self.types:
            self._decoder(version)
            note_secret_fields(self.types[version])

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

    def check_written(self, payload: Any, body: bytes, version: int) -> None:
        """Raise `InvalidMessage` unless the JSON `body` is read back as `payload`."""
        if len(body) > self._short:
            self.check_depth(body)
        if self._holds_models and self._is_sure_to_arrive(payload, body, version):
            return
        arrives = self.decode(body, version)
        if not self._surely_alike(payload, arrives):
            self._check_closely(payload, arrives, body, version)

    def check_arrival(self, payload: Any, arrives: Any, body: bytes, version: int) -> None:
        """Raise `InvalidMessage` if `payload`, written as `body`, is read back as another value."""
        if not self._surely_alike(payload, arrives):
            self._check_closely(payload, arrives, body, version)

    def _check_closely(self, payload: Any, arrives: Any, body: bytes, version: int) -> None:
        into_any = any(mark in body for mark in _MAY_HIDE_A_LOSS)
        declared = self.types[version]
        if change := round_trip.first_change(payload, arrives, declared, into_any=into_any):
            raise InvalidMessage("invalid_payload", change)

    def coerce(self, payload: Any, version: int) -> Any:
        """`payload` as the declared class, if it came as a dict."""
        declared = self.types.get(version, Any)
        if type(payload) is not dict or declared is Any:
            return payload
        try:
            made = self._converters[version](payload)
        except UNREADABLE as error:
            raise InvalidMessage("invalid_payload", str(error)) from None
        if not self._surely_alike(payload, made) and (
            change := round_trip.first_change(payload, made, Any)
        ):
            raise InvalidMessage("invalid_payload", change)
        return made

    def _is_sure_to_arrive(self, payload: Any, body: bytes, version: int) -> bool:
        if len(body) < _WORTH_A_CHECK or type(payload) is not self.types.get(version):
            return False
        check = simple_models.check_for(cls) if models.is_model(cls := type(payload)) else None
        try:
            return check is not None and check([payload])
        except AttributeError:  # `model_construct` left a field out.
            return False

    def _surely_alike(self, sent: Any, got: Any) -> bool:
        try:
            return (
                round_trip.surely_alike([sent], [got]) if self._holds_models else bool(sent == got)
            )
        except Exception:  # An array's `==` has no one answer.
            return False

    @cached_property
    def _converters(self) -> dict[int, Callable[[Any], Any]]:
        return {
            version: reading.with_defaults(
                partial(msgspec.convert, type=shape, dec_hook=reading.PYTHON.hook),
                self.types[version],
            )
            for version, shape in self.shapes.items()
        }

    def check_size(self, data: bytes) -> None:
        """Raise `InvalidMessage` for bytes that are over the `message_size` limit."""
        if len(data) > self.max_size:
            detail = f"{len(data)} bytes, and the message_size limit is {self.max_size}"
            raise InvalidMessage("too_large", detail)

    def check_depth(self, data: bytes, envelope: int = 0) -> None:
        """Refuse JSON that nests too deep, not counting `envelope` levels."""
        if len(data) <= self._short:
            return
        limit = self.max_depth + envelope
        structure = data.translate(_ALL_SQUARE, _NOT_STRUCTURE)
        if structure.count(_OPENING) > limit and _nests_deeper(data, structure, limit):
            detail = f"JSON nests deeper than the json_depth limit of {self.max_depth}"
            raise InvalidMessage("too_deep", detail)


def _nests_deeper(data: bytes, structure: bytes, limit: int) -> bool:
    """`structure` is the brackets and quotes of `data`."""
    if b"\\" in data and b'\\"' in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
        structure = data.translate(_ALL_SQUARE, _NOT_STRUCTURE)
    brackets = structure.translate(None, b'"')
    if structure.count(b'""') * 2 != len(structure) - len(brackets):  # A string holds a bracket.
        brackets = b"".join(structure.replace(b'""', b"").split(b'"')[::2])
    rest = brackets
    for peeled in range(1, _USUAL_DEPTH):  # Each round takes the innermost level away.
        rest = rest.replace(b"[]", b"")
        if peeled + rest.count(_OPENING) <= limit:
            return False
    return max(accumulate(1 if each == _OPENING else -1 for each in brackets), default=0) > limit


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
    if dataclasses.is_dataclass(cls := hints.class_of(part)):
        # msgspec would omit a field that `__init__` leaves to its default.
        left_out = any(not field.init for field in dataclasses.fields(cls))
        return left_out or reading.is_pydantic_dataclass(part)
    return is_typeddict(cls)
