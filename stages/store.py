"""Stages that commit a message to the ledger."""

from typing import Any, ClassVar

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Role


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

    async def process(self, message: Message[Any], context: Context) -> StageResult:
        if context.ledger is None:
            return Continue(message)
        try:
            refusal = await context.ledger.add(
                message, context, self.priority, unique_content=self.unique_content
            )
        except StagewireError as error:
            return Fail(error)
        return Drop(refusal) if refusal else Continue(message)


class ContentKeyStoreStage(DefaultStoreStage):
    """Like `DefaultStore`, with its `priority`, but store each content key once.

    Drops `content_exists`.
    """

    follows: ClassVar = {Role.CONTENT_KEY: "the fact is stored twice"}
    unique_content = True
