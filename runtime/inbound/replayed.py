"""What is particular to a dead letter that runs again: its edit, and a refusal of it."""

from collections.abc import Sequence
from copy import copy
from typing import Any

from msgspec.structs import replace

from stagewire.behaviors.wires.plain import codec_of
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.pipeline.schema import Schema
from stagewire.pipeline.stage import Role, role_of
from stagewire.pipeline.wire import Wire
from stagewire.runtime.core.binding import Binding
from stagewire.runtime.core.outcomes import COPIES
from stagewire.runtime.core.records import Work

_BEFORE = "; it first failed with "


def decode_edited(work: Work, wire: Wire, schema: Schema) -> Message[Any]:
    """The message with its edited payload. A signature is still checked on the first bytes."""
    schema.check_depth(work.edit)
    if codec := codec_of(wire):
        data = codec.write(schema.decode(work.edit, schema.version), schema)
        return wire.decode(replace(work.packet, data=data), schema)
    mended: Any = copy(schema)  # The first payload may be what cannot be read.
    mended.decode = lambda body, version: schema.decode(work.edit, version)
    message = wire.decode(work.packet, mended)
    return message.replace(payload=schema.decode(work.edit, message.version))


def refusal(drop: Drop, letter: Work, binding: Binding, steps: Sequence[Step]) -> Fail | None:
    """The failure that keeps a replayed letter in place, unless the drop is meant to end it."""
    by_filter = any(s.name == drop.stage and role_of(s.stage) is Role.FILTER for s in steps)
    is_meant = by_filter or drop.stage in binding.all_handlers() or drop.reason in COPIES
    if drop.retry_after is not None or (is_meant and not drop.curable):
        return None
    first = letter.error.rpartition(_BEFORE)[2]
    detail = f"its replay was refused{f' ({drop.detail})' if drop.detail else ''}{_BEFORE}{first}"
    return Fail(InvalidMessage(drop.reason, detail), stage=drop.stage)
