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

    def panic(self, panic: Panic) -> None:
        if self.panicked is None:
            log.critical("%s", panic)
            self.panicked, self.stopping = panic, True
            self._on_panic()
            self.ended.set()
