"""Whose a message is that is to be parked, which decides how soon it can be pushed out."""

import sys
from contextlib import suppress
from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import ID_HEADER, Message
from stagewire.pipeline.results import Drop
from stagewire.pipeline.schema import Schema
from stagewire.runtime.core.records import STRANGER, TRUSTED, UNSIGNED, Work, digest
from stagewire.runtime.keys.keyring import is_signed


class _EnvelopeOnly(Schema):
    def decode(self, body: bytes, version: int) -> None:
        return None


def park(work: Work, drop: Drop, context: Context, message: Message[Any] | None) -> None:
    """Make `work` a parked message, which will run its whole pipeline again."""
    wire, packet = context._run.wire, work.packet
    if message is None and wire.signed:
        with suppress(InvalidMessage):
            message = wire.decode(packet, _EnvelopeOnly(work.kind, {1: Any}, max_depth=sys.maxsize))
    known_as = message.id if message else packet.headers.get(ID_HEADER) or packet.sequence
    work.id = known_as or digest(packet.data).hex()
    work.dead, work.key = True, ""  # Its key cannot be read or trusted, so it holds none.
    work.parked, work.sender = STRANGER if wire.signed else UNSIGNED, ""
    if message is None or context.keys is None or not wire.signed:
        return
    if drop.stage != "decode":
        work.sender = message.from_id
    elif key := context.keys.key_of(message.from_id):
        work.parked = (
            TRUSTED if is_signed(key, wire.signable(message), message.signature) else STRANGER
        )
