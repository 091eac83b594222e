"""Where a made-up message is sent."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.message import Message


class Outgoing(NamedTuple):
    """The arguments of one emit."""

    payload: Any
    subject: str = ""
    headers: Mapping[str, str] | None = None


def addressed(behavior: Behavior[Any], payload: Any, level: str = "any") -> str:
    """The `subject` that an emit needs, if any. Raises `InvalidMessage`.

    A route's parameter comes from the payload's field. Without one it is `level`.
    """
    via = behavior.transport
    if via is None or via.syntax is None or not via.params:
        return via.example_subject() if via else ""
    has = payload.__contains__ if isinstance(payload, Mapping) else lambda n: hasattr(payload, n)
    params = {name: level for name in via.params if not has(name)}
    subject = via.addressed(Message(payload=payload, params=params)).subject
    return via.syntax.check(subject.replace(via.syntax.one, level).replace(via.syntax.rest, level))
