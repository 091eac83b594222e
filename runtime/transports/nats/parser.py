"""Reading what a NATS server sends: messages here, and all else by nats-py's own parser."""

from collections.abc import Callable
from typing import Any, TypeAlias

from nats.errors import ProtocolError
from nats.protocol.parser import Parser

from stagewire.runtime.transports.base import STATUS_HEADER

# Gets the subject, the reply subject, the data and the headers.
OnMessage: TypeAlias = Callable[[str, str, bytes, dict[str, str]], None]

DESCRIPTION_HEADER = "Description"
_STATUS_AT = len("NATS/1.0 ")
_MSG, _HMSG = b"MH"


class DirectParser(Parser):
    """The original copies its buffer and awaits a coroutine for each message."""

    def __init__(self, client: Any, listeners: dict[str, OnMessage]) -> None:
        super().__init__(client)
        self._listeners = listeners  # by subscription ID

    def reset(self) -> None:
        super().reset()
        self._begun: list[bytes] = []  # the parts of a message that is not yet whole
        self._missing = 0

    async def parse(self, data: bytes = b"") -> None:
        if self._begun:
            self._begun.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return
            data, self._begun = b"".join(self._begun), []
        at, size, listeners = 0, len(data), self._listeners
        while at < size:
            if (body := data.find(b"\r\n", at) + 2) == 1:
                return self._keep(data[at:], 1)
            if (kind := data[at]) != _MSG and kind != _HMSG:
                await super().parse(data[at:body])
                at = body
                continue
            # MSG subject sid [reply] size, or HMSG subject sid [reply] size-of-headers size
            words = data[at : body - 2].decode("utf-8", "backslashreplace").split(" ")
            try:
                end = body + int(words.pop())
                payload = body + int(words.pop()) if kind == _HMSG else body
                on_message = listeners.get(words[2])
            except (ValueError, IndexError):
                raise ProtocolError("nats: malformed MSG") from None
            if end + 2 > size:
                return self._keep(data[at:], end + 2 - size)
            if on_message is not None:
                headers = parse_headers(data[body:payload]) if payload > body else {}
                on_message(words[1], words[3] if len(words) > 3 else "", data[payload:end], headers)
            at = max(end, body) + 2

    def _keep(self, part: bytes, missing: int) -> None:
        self._begun, self._missing = [part], missing


def parse_headers(block: bytes) -> dict[str, str]:
    # Two IDs that differ only in bytes that are not UTF-8 must not become one.
    status, *lines = block.decode(errors="backslashreplace").split("\r\n")
    headers = {}
    for line in lines:
        name, colon, value = line.partition(":")
        if colon:
            headers[name] = value.strip()
    if code := status[_STATUS_AT : _STATUS_AT + 3]:
        headers[STATUS_HEADER], headers[DESCRIPTION_HEADER] = code, status[_STATUS_AT + 4 :]
    return headers
