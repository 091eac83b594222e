"""Where a node stands between its start and its stop."""

import asyncio
import logging
from collections.abc import Callable

from stagewire.pipeline.errors import Panic

log = logging.getLogger("stagewire")


class Status:
    def __init__(self, on_panic: Callable[[], object]) -> None:
        self.ready = False
        self.stopping = False
        self.cancelling = False  # The stop has run out of time.
        self.panicked: Panic | None = None
        self.ended = asyncio.Event()  # It has panicked, or has stopped.
        self.emits_in_flight = 0
        self._on_panic = on_panic
        self._conditions: dict[asyncio.Future[None], Callable[[], object]] = {}

    def panic(self, panic: Panic) -> None:
        if self.panicked is None:
            log.critical("%s", panic)
            self.panicked, self.stopping = panic, True
            self._on_panic()
            self.ended.set()

    def changed(self) -> None:
        """Called when a try has ended, or has begun to wait."""
        for met, condition in self._conditions.items():
            if not met.done() and condition():
                met.set_result(None)

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait for a condition on the tries that are under way."""
        while not condition():
            self._conditions[met := asyncio.get_running_loop().create_future()] = condition
            try:
                await met
            finally:
                del self._conditions[met]
