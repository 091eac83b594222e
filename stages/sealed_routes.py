"""The route that a seal names, and whether a message may have come by another."""

import re
from typing import Any

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.seal import Seal
from stagewire.stages.partitions import PREFIX, plain_subject
from stagewire.stages.transport import ViaStage

_SEPARATOR = re.compile(r"[./]")  # nats-server turns MQTT's topics into subjects, and back.


def blank_seal(message: Message[Any], context: Context) -> Seal:
    """The emit's seal, with no proof yet."""
    via: ViaStage | None = context._run.via
    key = context.keys.throwaway if context.keys else b""
    if via is None or via.syntax is None:
        return Seal("" if message.in_reply_to else message.subject, {}, key)
    if not via._open_ended:
        return Seal(via.route.address, {}, key)
    try:
        subject = via.address(message, context)
    except InvalidMessage:  # The transport stage will say so.
        return Seal(key=key)
    if subject.startswith(f"{PREFIX}.") and hasattr(via.route.options, "partitions"):
        subject = plain_subject(subject)
    return Seal(subject, via.params_of(subject), key)


def as_sealed(message: Message[Any], seal: Seal) -> Message[Any]:
    """The refusal of an unreadable request names no call, so its caller has filled that in.

    It is sealed to the call's inbox instead. On MQTT, a `#` ends the inbox's topic.
    """
    is_refusal = message.kind.endswith(":refused") and seal.subject != ""
    if is_refusal and seal.subject.partition("#")[0] == message.subject:
        return message.replace(in_reply_to="")
    return message


def on_its_route(message: Message[Any], seal: Seal, via: ViaStage) -> Message[Any] | None:
    """The message, unless a wildcard of our route holds a value that its sender did not choose."""
    if via.syntax is None or not via._open_ended or message.subject == seal.subject:
        return message
    matches, pattern = via.syntax.matches, via.route.address
    if not matches(pattern, message.subject):  # It came by gossip, or through `app.receive`.
        params = via.params_of(seal.subject) if matches(pattern, seal.subject) else seal.params
        return message.replace(subject=seal.subject, params=params)
    if matches(pattern, seal.subject):
        return None
    return message if _was_renamed(message, seal, via) else None


def _was_renamed(message: Message[Any], seal: Seal, via: ViaStage) -> bool:
    """A stream's subject transform may move the sender's levels about, and add some of its own."""
    sent = _SEPARATOR.split(seal.subject)
    for name, value in message.params.items():
        if value != seal.params.get(name, value if value in sent else None):
            return False
    fixed, levels = _SEPARATOR.split(via.route.address), _SEPARATOR.split(message.subject)
    strange = [level for level in levels if level not in sent and level not in fixed]
    return len(strange) <= max(0, len(levels) - len(sent))
