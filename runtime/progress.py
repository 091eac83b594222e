"""Where a retry starts, so that it redoes only what failed."""

from contextlib import suppress
from operator import attrgetter
from typing import Any

import msgspec

from stagewire.behaviors.wires.go_json import encode_payload
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail

_addressing = attrgetter("from_id", "to_id", "subject", "version", "in_reply_to")


class _Snapshot(msgspec.Struct):
    payload: msgspec.Raw
    headers: dict[str, str]


def progress_of(fail: Fail, arrived: Message[Any], context: Context) -> tuple[str, bytes]:
    """The stage to resume at, and what earlier stages had changed in the message.

    Where their work cannot be written down, the retry starts from the top.
    """
    reached = fail.message
    if reached is None or context.received is None or context.has_notes:
        return "", b""
    sent = context.wire.decode(context.received, context.schema)
    if _addressing(reached) != _addressing(sent):
        return "", b""
    if reached.payload == sent.payload and reached.headers == sent.headers:
        return fail.stage, b""
    if reached.payload is arrived.payload and reached.payload != sent.payload:
        return "", b""  # It was changed in place, perhaps by the stage that failed.
    with suppress(InvalidMessage, TypeError, ValueError):
        body = encode_payload(reached.payload)
        if context.schema.decode(body, reached.version) == reached.payload:
            return fail.stage, msgspec.json.encode(_Snapshot(msgspec.Raw(body), reached.headers))
    return "", b""


def restored(message: Message[Any], snapshot: bytes, context: Context) -> Message[Any]:
    saved = msgspec.json.decode(snapshot, type=_Snapshot)
    payload = context.schema.decode(bytes(saved.payload), message.version)
    return message.replace(payload=payload, headers=saved.headers)
