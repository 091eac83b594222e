"""Where a retry starts, so that it redoes only what failed."""

from operator import attrgetter
from typing import Any

import msgspec

from stagewire.behaviors.wires.go_json import encode_payload
from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import contained
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Fail

_addressing = attrgetter("from_id", "to_id", "subject", "version", "in_reply_to")


class _Snapshot(msgspec.Struct):
    headers: dict[str, str]
    payload: msgspec.Raw = msgspec.Raw()  # empty where it is as it came
    body: bytes | None = None  # in its place, where a codec writes it
    content_key: str = ""


def resume_point(fail: Fail, context: Context) -> tuple[str, bytes]:
    """The stage to resume at, and what earlier stages had changed in the message.

    Where their work cannot be written down, the retry starts from the top.
    """
    try:
        snapshot = _changes(fail.message, context)
    except BaseException as error:  # Comparing and encoding payloads runs the user's code.
        contained(error)
        snapshot = None
    return ("", b"") if snapshot is None else (fail.stage, snapshot)


def _changes(reached: Message[Any] | None, context: Context) -> bytes | None:
    run = context._run
    if reached is None or run.received is None or run.message is None or run.notes:
        return None
    sent = run.wire.decode(run.received, context.schema)
    if _addressing(reached) != _addressing(sent):
        return None
    fields: dict[str, Any] = {"headers": reached.headers, "content_key": reached.content_key}
    if reached.payload != sent.payload:
        # A change in place may be the work of the very stage that failed.
        if reached.payload is run.message.payload:
            return None
        if codec := codec_of(run.wire):
            fields["body"] = codec.write(reached.payload, context.schema)
        else:
            fields["payload"] = msgspec.Raw(encode_payload(reached.payload, context.schema.guide))
        if _payload(_Snapshot(**fields), reached, context) != reached.payload:
            return None
    elif reached.headers == sent.headers and not reached.content_key:
        return b""
    return msgspec.json.encode(fields)


def restored(message: Message[Any], snapshot: bytes, context: Context) -> Message[Any]:
    saved = msgspec.json.decode(snapshot, type=_Snapshot)
    message = message.replace(payload=_payload(saved, message, context))
    context._run.content_key = saved.content_key
    return message.replace(headers=saved.headers, content_key=saved.content_key)


def _payload(saved: _Snapshot, message: Message[Any], context: Context) -> Any:
    if saved.body is not None:
        if (codec := codec_of(context._run.wire)) is None:
            raise ValueError("its codec has changed since")
        return codec.read(saved.body, context.schema)
    body = bytes(saved.payload)
    return context.schema.decode(body, message.version) if body else message.payload
