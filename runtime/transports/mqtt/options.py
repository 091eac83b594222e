"""`mqtt` and `mqtt_options`, checked before anything connects."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec

from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.stages.addresses import TOPIC

PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_MAX_WILL = 0xFFFF


class Will(msgspec.Struct, forbid_unknown_fields=True):
    topic: str
    payload: Any = b""
    qos: Literal[0, 1, 2] = 1
    retain: bool = False

    def __post_init__(self) -> None:
        try:
            TOPIC.check(self.topic)
        except InvalidMessage as error:
            raise ValueError(error.detail) from None
        if isinstance(self.payload, str):
            self.payload = self.payload.encode()
        if not isinstance(self.payload, bytes) or len(self.payload) > _MAX_WILL:
            raise ValueError(f"its payload is text or bytes, of at most {_MAX_WILL} bytes")


class Options(msgspec.Struct):
    user: str | None = None
    password: Any = None
    tls: Any = None
    keepalive: Annotated[float, msgspec.Meta(ge=0, le=0xFFFF)] | None = None
    client_id: str | None = None
    version: Literal[3, 4, 5, "3.1.1"] = 4  # 4 is 3.1.1 on the wire, and in paho
    will: Will | None = None

    def __post_init__(self) -> None:
        if not (self.tls is None or hasattr(self.tls, "wrap_socket")):
            raise ValueError("tls is an ssl.SSLContext; for the default one, use mqtts:// alone")
        if not isinstance(self.password, str | bytes | bytearray | None):
            raise ValueError("password is text or bytes")


def read_options(given: Mapping[str, Any]) -> Options:
    known = sorted(Options.__struct_fields__)
    if unknown := sorted(set(given) - set(known)):
        raise ConfigError(f"mqtt_options has no {unknown[0]!r}, only {known}")
    try:
        return msgspec.convert(dict(given), Options)
    except msgspec.ValidationError as error:
        raise ConfigError(f"mqtt_options: {error}") from None
