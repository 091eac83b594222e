"""A time limit on stages and handlers."""

from collections.abc import Awaitable
from inspect import isawaitable
from typing import Any

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.stage import Answer, Process


class TimeoutStage:
    """Give each later stage, and the handler, `limit` seconds. Past that it fails.

    Only waiting can be cut short: a plain `def` handler's thread runs on to its end.
    """

    on_retry = True

    def __init__(self, limit: Duration) -> None:
        self.limit = seconds(limit)
        if self.limit <= 0:
            raise ConfigError(f"a timeout must be above 0 seconds, not {limit}")

    def process(self, message: Message[Any], context: Context) -> StageResult:
        return Continue(message)

    def wrap(self, process: Process) -> Process:
        def limited(message: Message[Any], context: Context) -> Answer:
            answer = process(message, context)
            # A bare `Later` is the runtime's own wait, such as for a commit or for a batch.
            sort: type = type(answer)
            waits = sort is not Later and isawaitable(answer)
            return self._wait(answer, context) if waits else answer  # type: ignore[arg-type]

        return limited

    async def _wait(self, answer: Awaitable[StageResult], context: Context) -> StageResult:
        try:
            async with context.clock.timeout(self.limit):
                return await answer
        except TimeoutError as error:
            return Fail(error if error.args else TimeoutError(f"no result in {self.limit:g} s"))
