"""Taking the messages out of what a NATS server sends. All else is left to nats-py's parser."""

from collections.abc import Callable
from typing import TypeAlias

from nats.errors import ProtocolError

from stagewire.pipeline.message import ID_HEADER
from stagewire.runtime.transports.base import STATUS_HEADER

# Gets the subject, the reply subject, the data and the headers.
OnMessage: TypeAlias = Callable[[str, str, bytes, dict[str, str]], None]

DESCRIPTION_HEADER = "Description"
_STATUS_AT = len("NATS/1.0 ")
_MSG, _HMSG = b"MH"
ID_FIRST = f"NATS/1.0\r\n{ID_HEADER}: "  # Most blocks of headers hold this one alone.
_ID_AT = len(ID_FIRST)


class MessageParser:
    """nats-py's own copies its buffer and awaits a coroutine for each message."""

    def __init__(self, listeners: dict[str, OnMessage]) -> None:
        self._listeners = listeners  # by subscription ID
        self._begun: list[bytes] = []  # the parts of a message that is not yet whole
        self._missing = 0

    def deliver(self, data: bytes) -> bytes:
        """Give each message to its listener. Returns the other lines, such as PING."""
        others = b""
        if self._begun:
            self._begun.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return others
            data, self._begun = b"".join(self._begun), []
        at, size, listeners = 0, len(data), self._listeners
        while at < size:
            if (body := data.find(b"\r\n", at) + 2) == 1:
                self._begun, self._missing = [data[at:]], 1
                break
            if (kind := data[at]) != _MSG and kind != _HMSG:
                others += data[at:body]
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
            if not body <= payload <= end:
                raise ProtocolError("nats: a MSG with an impossible size")
            if end + 2 > size:
                self._begun, self._missing = [data[at:]], end + 2 - size
                break
            if on_message is not None:
                headers = parse_headers(data[body:payload]) if payload > body else {}
                on_message(words[1], words[3] if len(words) > 3 else "", data[payload:end], headers)
            at = end + 2 if end > body else body + 2
        return others


def parse_headers(block: bytes) -> dict[str, str]:
    # Two IDs that differ only in bytes that are not UTF-8 must not become one.
    text = block.decode("utf-8", "backslashreplace")
    if text.startswith(ID_FIRST) and text.find("\r\n", _ID_AT) == len(text) - 4:
        return {ID_HEADER: text[_ID_AT:].strip()}
    status, *lines = text.split("\r\n")
    headers = {}
    for line in lines:
        name, colon, value = line.partition(":")
        if colon:
            headers[name] = value.strip()
    if code := status[_STATUS_AT : _STATUS_AT + 3]:
        headers[STATUS_HEADER], headers[DESCRIPTION_HEADER] = code, status[_STATUS_AT + 4 :]
    return headers
