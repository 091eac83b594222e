"""How `Plain` writes and reads a payload that is not JSON."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, Protocol

import msgspec
from msgspec import inspect

from stagewire.behaviors.wires.fields import prepared
from stagewire.behaviors.wires.go_json import UNWRITABLE, encode_as_is, unwritable
from stagewire.pipeline import models
from stagewire.pipeline.errors import ConfigError, InvalidMessage, contained, describe
from stagewire.pipeline.reading import MSGPACK, is_protobuf, with_defaults
from stagewire.pipeline.schema import Schema, to_builtins

_NUMBER = re.compile(r"(?:\+|(-))?(?=\.?\d)0*+(\d*+)(?:\.(\d*+))?([eE][+-]?\d+)?", re.ASCII)
_TRUTHS = dict.fromkeys(("true", "on", "yes", "1"), b"true")
_TRUTHS |= dict.fromkeys(("false", "off", "no", "0"), b"false")
_BINARY = (inspect.BytesType, inspect.ByteArrayType, inspect.MemoryViewType)
_NOT_TEXT = (*_BINARY, inspect.CollectionType, inspect.TupleType, inspect.DictType)


class UsersCodec(Protocol):
    def encode(self, payload: Any, /) -> bytes: ...
    def decode(self, data: bytes, type: Any, /) -> Any: ...


class Codec:
    """`write` and `read` raise `InvalidMessage`, whatever went wrong."""

    name = ""
    content_type = "application/octet-stream"
    is_exact = True  # A payload that it would change is refused.

    def check(self, schema: Schema) -> None:
        """Raise `ConfigError` for a payload type that it cannot carry."""

    def write(self, payload: Any, schema: Schema) -> bytes:
        try:
            return self._write(payload, schema)
        except BaseException as error:
            raise _invalid("invalid_payload", error) from error

    def read(self, data: bytes, schema: Schema) -> Any:
        try:
            return self._read(data, schema)
        except BaseException as error:
            unfit = isinstance(error, msgspec.ValidationError)
            raise _invalid("invalid_payload" if unfit else "malformed", error) from error

    def show(self, data: bytes, schema: Schema) -> str:
        """The bytes for a person to read, whether or not they fit the type."""
        with suppress(Exception):
            return self._show(data, schema)
        return data.decode("latin-1").encode("unicode_escape").decode()

    def _show(self, data: bytes, schema: Schema) -> str:
        if not "".join((text := data.decode()).split()).isprintable():
            raise ValueError("it is no text")
        return text

    def _write(self, payload: Any, schema: Schema) -> bytes:
        raise NotImplementedError

    def _read(self, data: bytes, schema: Schema) -> Any:
        raise NotImplementedError

    def _refuse(self, schema: Schema, wanted: str) -> ConfigError:
        return ConfigError(
            f"{schema.kind}: the {self.name} codec carries {wanted}, not {schema.declared!r}"
        )


class Text(Codec):
    """One value as UTF-8. It is checked as the JSON that says the same."""

    name = "text"
    content_type = "text/plain; charset=utf-8"

    def check(self, schema: Schema) -> None:
        schema.check()
        if not all(map(_is_one_value, _members(schema))):
            raise self._refuse(schema, "a str, a number, a bool, an enum or a literal")

    def _write(self, payload: Any, schema: Schema) -> bytes:
        data = encode_as_is(payload)
        if data.startswith((b"[", b"{")) or isinstance(payload, bytes | bytearray | memoryview):
            raise TypeError(f"{type(payload).__name__} cannot be written as text")
        schema.check_written(payload, data, schema.version)
        if data.startswith(b'"'):
            return msgspec.json.decode(data, type=str).encode()
        return b"" if data == b"null" else data

    def _read(self, data: bytes, schema: Schema) -> Any:
        text = data.decode()
        if schema.declared is str or schema.declared is Any:
            return text
        faults = []
        for reading in _readings(text):
            try:
                return schema.decode(reading, schema.version)
            except InvalidMessage as error:
                faults.append(error.detail)
        # A broken limit says more than that the text is not of some other type.
        telling = next((fault for fault in faults if ", got `" not in fault), faults[0])
        telling = telling.replace("`null`", "no text") if not text.strip() else telling
        raise InvalidMessage("invalid_payload", f"{text[:40]!r}: {telling}")


class Bytes(Codec):
    name = "bytes"

    def check(self, schema: Schema) -> None:
        schema.check()
        if not all(isinstance(each, (*_BINARY, inspect.AnyType)) for each in _members(schema)):
            raise self._refuse(schema, "bytes")

    def _write(self, payload: Any, schema: Schema) -> bytes:
        return _as_bytes(payload, "the payload is")

    def _read(self, data: bytes, schema: Schema) -> Any:
        return data if schema.declared is bytes else msgspec.convert(data, schema.declared)


class Msgpack(Codec):
    name = "msgpack"
    content_type = "application/msgpack"

    def check(self, schema: Schema) -> None:
        try:
            _msgpack_reader(schema)
        except (TypeError, NameError) as error:
            raise ConfigError(f"{schema.kind}: the payload type cannot be used: {error}") from None

    def _write(self, payload: Any, schema: Schema) -> bytes:
        try:
            return _pack(payload, schema.guide)
        except UNWRITABLE as error:
            raise unwritable(error, payload, _pack) from None

    def _read(self, data: bytes, schema: Schema) -> Any:
        return _msgpack_reader(schema)(data)

    def _show(self, data: bytes, schema: Schema) -> str:
        return json.dumps(msgspec.msgpack.decode(data), ensure_ascii=False, default=str)


class Protobuf(Codec):
    name = "protobuf"
    content_type = "application/x-protobuf"

    def check(self, schema: Schema) -> None:
        if not is_protobuf(schema.declared):
            raise self._refuse(schema, "a generated message class")

    def _write(self, payload: Any, schema: Schema) -> bytes:
        # Its bytes do not name their type, so another class would be misread in silence.
        if not is_protobuf(type(payload)) or schema.declared not in (Any, type(payload)):
            wanted = schema.declared.__name__ if schema.declared is not Any else "protobuf message"
            raise TypeError(f"the payload is a {type(payload).__name__}, not a {wanted}")
        return bytes(payload.SerializeToString(deterministic=True))

    def _read(self, data: bytes, schema: Schema) -> Any:
        if schema.declared is Any:  # A reply of no declared type.
            return data
        message = schema.declared.FromString(data)
        if not message.IsInitialized():
            missing = ", ".join(message.FindInitializationErrors())
            raise InvalidMessage("invalid_payload", f"required fields are missing: {missing}")
        return message

    def _show(self, data: bytes, schema: Schema) -> str:
        return json.dumps(to_builtins(self._read(data, schema)), ensure_ascii=False)


class Users(Codec):
    is_exact = False  # It may round or compress on purpose.

    def __init__(self, codec: UsersCodec) -> None:
        self.name = type(codec).__name__
        self.content_type = getattr(codec, "content_type", self.content_type)
        self._codec = codec

    def _write(self, payload: Any, schema: Schema) -> bytes:
        return _as_bytes(self._codec.encode(payload), f"{self.name}.encode returned")

    def _read(self, data: bytes, schema: Schema) -> Any:
        return self._codec.decode(data, schema.declared)


class OrNothing(Codec):
    """For replies, where a handler may return nothing: `None` is an empty body."""

    def __init__(self, codec: Codec) -> None:
        self.name, self.content_type, self._codec = codec.name, codec.content_type, codec
        self.is_exact = codec.is_exact

    def _write(self, payload: Any, schema: Schema) -> bytes:
        return b"" if payload is None else self._codec._write(payload, schema)

    def _read(self, data: bytes, schema: Schema) -> Any:
        return self._codec._read(data, schema) if data else None


_BUILT_IN = {codec.name: codec for codec in (Text(), Bytes(), Msgpack(), Protobuf())}


def codec_for(given: object) -> Codec | None:
    """What `Plain(codec=given)` uses. JSON needs none."""
    if isinstance(given, str):
        if given == "json" or given in _BUILT_IN:
            return _BUILT_IN.get(given)
    elif all(callable(getattr(given, method, None)) for method in ("encode", "decode")):
        own: Any = given
        return Users(own() if isinstance(own, type) else own)
    raise ConfigError(
        f"codec= takes json, {', '.join(_BUILT_IN)}, or an object with encode(payload) and "
        f"decode(data, type), not {given!r}"
    )


def _invalid(reason: str, error: BaseException) -> InvalidMessage:
    if isinstance(error, InvalidMessage):
        return InvalidMessage(error.reason, error.detail)
    return InvalidMessage(reason, describe(contained(error)))


def _as_bytes(value: object, it_is: str) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        raise TypeError(f"{it_is} {type(value).__name__}, not bytes")
    return bytes(value)


@lru_cache(maxsize=1024)
def _msgpack_reader(schema: Schema) -> Callable[[bytes], Any]:
    decoder = msgspec.msgpack.Decoder(schema.shapes[schema.version], dec_hook=MSGPACK.hook)
    return with_defaults(decoder.decode, schema.declared)


def _pack(payload: Any, guide: Any = None) -> bytes:
    if guide is not None:
        payload = prepared(payload, guide, models.to_binary)
    return msgspec.msgpack.encode(payload, enc_hook=_for_msgpack)


def _for_msgpack(value: Any) -> Any:
    return models.to_binary(value) if models.is_model(type(value)) else to_builtins(value)


def _members(schema: Schema) -> list[inspect.Type]:
    info = inspect.type_info(schema.shapes[schema.version])
    members = info.types if isinstance(info, inspect.UnionType) else [info]
    return [each.type if isinstance(each, inspect.Metadata) else each for each in members]


def _is_one_value(info: inspect.Type) -> bool:
    if isinstance(info, inspect.CustomType):
        return getattr(info.cls, "__pydantic_root_model__", False)
    return not isinstance(info, _NOT_TEXT) and not hasattr(info, "fields")


def _readings(text: str) -> Iterator[bytes]:
    """Each JSON value that a device may mean by this text, the likeliest first."""
    word = text.strip(" \t\r\n\0\ufeff")
    if not word:
        yield b"null"
    elif number := _NUMBER.fullmatch(word):
        sign, whole, fraction, exponent = number.groups("")
        yield f"{sign}{whole or 0}{'.' * bool(fraction)}{fraction}{exponent}".encode()
        if fraction and not fraction.strip("0") and not exponent:
            yield f"{sign}{whole or 0}".encode()
    if word in ("true", "false"):
        yield word.encode()
    yield msgspec.json.encode(text)
    yield msgspec.json.encode(word)
    if truth := _TRUTHS.get(word.lower()):
        yield truth
