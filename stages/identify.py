"""Stages that name a message: by ID, and by the fact it states."""

from collections.abc import Callable
from typing import Any, Generic

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.stage import Role, T


class IDStage:
    """Check and encode the payload, and give the message its ID, unless it has one."""

    role = Role.ID

    def process(self, message: Message[Any], context: Context) -> StageResult:
        run = context._run
        try:
            identified = run.identified = run.wire.identify(message, context)
        except InvalidMessage as error:
            return Fail(error)
        if run.on_id is not None:
            run.on_id(identified.id)
        return Continue(identified)


class ContentKeyStage(Generic[T]):
    """Set the content key to `key(payload)`, unless the message has one."""

    role = Role.CONTENT_KEY
    on_retry = True

    def __init__(self, key: Callable[[T], str]) -> None:
        self.key = key

    def process(self, message: Message[T], context: Context) -> StageResult:
        if message.content_key:
            return Continue(message)
        key: object = self.key(message.payload)
        if not isinstance(key, str):
            detail = f"the content key must be text, not {type(key).__name__}"
            return Fail(InvalidMessage("invalid_content_key", detail))
        key.encode()  # A lone surrogate fails here, and not a whole batch in the ledger.
        return Continue(message.replace(content_key=key))
