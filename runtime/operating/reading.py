"""What can be told of a kept message without running it: its trace, its card, and its cure."""

import sys
from contextlib import suppress
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.schema import Schema
from stagewire.runtime.core.outcomes import trace_id
from stagewire.runtime.core.records import FOR_ITS_AGE, LetterGroup, Work
from stagewire.runtime.keys.keyring import is_signed
from stagewire.runtime.keys.peers import Peer

_UNFIT = "Deploy a payload type that fits it, or mend it with `stagewire dlq edit` and replay it."
_CURES = {
    "unknown_sender": "Trust its sender with `stagewire trust APP CARD`. It then runs by itself.",
    "unknown_version": "Deploy a release that has its version. It runs at that start.",
    "too_large": "Raise the message_size limit. It runs at the next start.",
    "too_deep": "Raise the json_depth limit. It runs at the next start.",
    "too_many_peers": "Raise the peers limit, or trust its sender.",
    "seal_missing": "If its sender has hosts of an older release, trust it with --allow-unsealed.",
    "wrong_subject": "It was sealed for another subject. See who published it here.",
    "invalid_payload": _UNFIT,
    "malformed": _UNFIT,
    **dict.fromkeys(FOR_ITS_AGE, "Check both clocks. It runs only if you replay it."),
}


class _EnvelopeOnly(Schema):
    def decode(self, body: bytes, version: int) -> None:
        return None


def cure(parked: Work | LetterGroup) -> str:
    return _CURES.get(parked.reason, "Mend the cause. It runs at the next start, or on a replay.")


def trace_of(behavior: Behavior[Any] | None, packet: Packet) -> str:
    return trace_id(_envelope(behavior, packet) or Message(payload=None, headers=packet.headers))


def card_of(behavior: Behavior[Any] | None, packet: Packet) -> str:
    """The card that a message under a throwaway key carries, if that key has signed it."""
    message = _envelope(behavior, packet)
    if not (behavior and message and message.seal and (key := message.seal.key)):
        return ""
    if not is_signed(key, behavior.wire.signable(message), message.signature):
        return ""
    return msgspec.json.encode(Peer(message.from_id, key, None, message.from_name)).decode()


def _envelope(behavior: Behavior[Any] | None, packet: Packet) -> Message[Any] | None:
    with suppress(Exception):  # Bytes that cannot be read are kept too, and a wire may be a user's.
        if behavior is not None:
            schema = _EnvelopeOnly(behavior.kind, behavior.types, max_depth=sys.maxsize)
            return behavior.wire.decode(packet, schema)
    return None
