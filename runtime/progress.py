"""Where a retry starts, so that it redoes only what failed."""

from contextlib import suppress
from typing import Any

import msgspec

from stagewire.behaviors.wires.go_json import encode_payload
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail


class _Snapshot(msgspec.Struct):
    payload: msgspec.Raw
    headers: dict[str, str]


def progress_of(fail: Fail, arrived: Message[Any], context: Context) -> tuple[str, bytes]:
    """The stage to resume at, and what earlier stages had changed in the message.

    Where their work cannot be written down, the retry starts from the top.
    """
    reached = fail.message
    if reached is None or context.has_notes:
        return "", b""
    if reached.payload is arrived.payload and reached.headers == arrived.headers:
        return fail.stage, b""
    with suppress(InvalidMessage, TypeError, ValueError):
        body = encode_payload(reached.payload)
        if context.schema.decode(body, reached.version) == reached.payload:
            return fail.stage, msgspec.json.encode(_Snapshot(msgspec.Raw(body), reached.headers))
    return "", b""


def restored(message: Message[Any], snapshot: bytes, context: Context) -> Message[Any]:
    saved = msgspec.json.decode(snapshot, type=_Snapshot)
    payload = context.schema.decode(bytes(saved.payload), message.version)
    return message.replace(payload=payload, headers=saved.headers)
