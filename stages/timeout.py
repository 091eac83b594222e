"""A time limit on stages and handlers."""

import asyncio
from collections.abc import Awaitable
from inspect import isawaitable
from typing import Any

from stagewire.pipeline.clock import Duration, Timer, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.stage import Answer, Process


class TimeoutStage:
    """Give each later stage, and the handler, `limit` seconds. Past that it fails.

    Only waiting can be cut short: a plain `def` handler's thread runs on to its end.
    """

    def __init__(self, limit: Duration) -> None:
        self.limit = seconds(limit)
        if self.limit <= 0:
            raise ConfigError(f"a timeout must be above 0 seconds, not {limit}")

    def process(self, message: Message[Any], context: Context) -> StageResult:
        return Continue(message)

    def wrap(self, process: Process) -> Process:
        def limited(message: Message[Any], context: Context) -> Answer:
            answer = process(message, context)
            return self._wait(answer, context) if isawaitable(answer) else answer

        return limited

    async def _wait(self, answer: Awaitable[StageResult], context: Context) -> StageResult:
        run, outer = context._run, context._run.timers
        timer: Timer | None = None

        def set_timer(running: bool) -> None:
            nonlocal timer
            if timer is not None:
                timer.cancel()
            if running and not limit.expired():
                timer = context.clock.call_later(self.limit, lambda: limit.reschedule(0))

        try:
            async with asyncio.timeout(None) as limit:
                run.timers = (*outer, set_timer)
                set_timer(True)
                try:
                    return await answer
                finally:
                    run.timers = outer
                    set_timer(False)
        except TimeoutError as error:
            return Fail(error if error.args else TimeoutError(f"no result in {self.limit:g} s"))
