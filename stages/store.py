"""Stages that commit a message to the ledger."""

from typing import Any, ClassVar

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.later import NOTHING, after
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role


class DefaultStoreStage:
    """Commit the message to the ledger, so that it outlives a crash.

    `priority` is 0 to 4. A full ledger prunes 4 first, and never 0.
    """

    role = Role.STORE
    on_retry = True  # The row is this worker's claim on the message, and a retry needs it back.
    unique_content = False

    def __init__(self, priority: int = 2) -> None:
        if priority not in range(5):
            raise ConfigError(f"a store priority is 0 (keep) to 4 (expendable), not {priority!r}")
        self.priority = priority

    def process(self, message: Message[Any], context: Context) -> Answer:
        if context.ledger is None:
            return Continue(message)
        adding = context.ledger.add(
            message, context, self.priority, unique_content=self.unique_content
        )
        return Continue(message) if adding is NOTHING else after(adding, _if_stored, message)


def _if_stored(refusal: str | Exception | None, message: Message[Any]) -> StageResult:
    if isinstance(refusal, Exception):
        return Fail(refusal)
    return Drop(refusal) if refusal else Continue(message)


class ContentKeyStoreStage(DefaultStoreStage):
    """Like `DefaultStore`, with its `priority`, but store each content key once.

    Drops `content_exists`.
    """

    follows: ClassVar = {Role.CONTENT_KEY: "the fact is stored twice"}
    unique_content = True
