"""Old versions of a payload that a function turns into the newest, as they are received."""

from collections.abc import Callable, Mapping
from inspect import iscoroutinefunction, isfunction, ismethod, signature
from typing import Any, get_type_hints

from stagewire.pipeline.errors import ConfigError, InvalidMessage, contained, describe
from stagewire.pipeline.schema import Schema

Upcast = Callable[[Any], object]


def is_upcast(declared: object) -> bool:
    """Whether an entry of `versions` is a function, and not a payload type."""
    return isfunction(declared) or ismethod(declared)


def type_taken_by(upcast: Upcast, where: str) -> Any:
    """The type of its parameter, which is that of the old payload."""
    try:
        if iscoroutinefunction(upcast):
            raise TypeError("it is async")
        [name] = signature(upcast).bind(None).arguments
        return get_type_hints(upcast, include_extras=True).get(name, Any)
    except (TypeError, NameError) as error:
        raise ConfigError(
            f"{where}: an upcast is a plain function of the old payload: {error}"
        ) from None


class UpcastingSchema(Schema):
    def __init__(
        self, kind: str, types: Mapping[int, Any], upcasts: Mapping[int, Upcast], **limits: int
    ) -> None:
        super().__init__(kind, types, **limits)
        self._upcasts = upcasts

    def decode(self, body: bytes, version: int) -> Any:
        payload = super().decode(body, version)
        if (upcast := self._upcasts.get(version)) is None:
            return payload
        try:
            return self.coerce(upcast(payload), self.version)
        except BaseException as error:
            detail = f"the upcast of version {version} failed: {describe(contained(error))}"
            raise InvalidMessage("invalid_payload", detail) from None
