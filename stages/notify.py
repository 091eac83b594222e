"""Telling observers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import tell
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Role, name_of

Observer: TypeAlias = Callable[[Message[Any]], object]


class NotifyStage:
    """Call each of the `observers`. One that raises is logged, and changes nothing."""

    role = Role.NOTIFY
    in_turn = True

    def __init__(self, observers: Sequence[Observer] = ()) -> None:
        self.observers = observers
        self.noop = not observers

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        for observer in tuple(self.observers):
            await tell(observer, message, f"the observer {name_of(observer)} of {message.kind}")
        return Continue(message)
