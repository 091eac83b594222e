"""Finding a ring of calls that runs through several nodes, of which none sees it whole.

A node whose handlers wait tells the callers that are queued behind them what they wait for.
Each caller adds that to its own waits, until one finds that it waits for its own caller.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from stagewire.pipeline.clock import Clock, Timer
from stagewire.pipeline.message import NESTED_HEADER
from stagewire.pipeline.results import Drop
from stagewire.runtime.calls.replies import Replies
from stagewire.runtime.core.deadlocks import HEARS_NOTICES
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.support.tasks import Tasks

NOTICE = "waits_for"  # A refusal whose reason starts so is none. The marks of kinds follow.
_EVERY = 0.25
_MOST_MARKS = 64
_MOST_TOLD = 16  # callers, per kind and round


@dataclass
class Rings:
    receivers: Mapping[str, Receiver]
    replies: Replies
    clock: Clock
    tasks: Tasks
    _calls: int = 0
    _timer: Timer | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """For as long as a handler waits for a call."""
        self._calls += 1
        self._timer = self._timer or self.clock.call_later(_EVERY, self._look)
        try:
            yield
        finally:
            self._calls -= 1

    def _look(self) -> None:
        self._timer = self.clock.call_later(_EVERY, self._look) if self._calls else None
        for receiver in self.receivers.values() if self._calls else ():
            if (waits := receiver.waits).kinds and waits.queued:
                notice = Drop(" ".join([NOTICE, *sorted(waits.reach())[:_MOST_MARKS]]))
                told: set[str] = set()
                for message in waits.unblock():
                    chain = message.headers[NESTED_HEADER]
                    if (
                        chain.endswith(HEARS_NOTICES)
                        and chain not in told
                        and len(told) < _MOST_TOLD
                    ):
                        told.add(chain)
                        self.tasks.finish(self.replies.refuse(receiver.behavior, message, notice))
