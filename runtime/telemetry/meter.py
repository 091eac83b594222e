"""The probe that learns each pipeline's stages and times a sample of its runs.

A run that is not sampled pays for one call and one countdown.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.runtime.core.outcomes import trace_id
from stagewire.runtime.core.records import Event
from stagewire.runtime.settings import Direction

# Upper bounds in seconds, from 25 µs to 50 s.
BOUNDS = tuple(float(f"{step}e{power}") for power in range(-5, 2) for step in (1, 2.5, 5))[1:]

_IN_FULL = 50  # So many runs are all timed after each refill,
_STRIDE = 127  # and then one in so many: a prime, to keep out of step with the traffic.
_SUCCESSES = 1_000
_MAX_ID = 500


class Meter:
    def __init__(self) -> None:
        self.watches: dict[tuple[str, Direction], Stopwatch] = {}
        # The journal has every drop and failure, but a success leaves no mark unless stored.
        self.successes: deque[Event] = deque(maxlen=_SUCCESSES)

    def __call__(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        key = (behavior.kind, direction)
        watch = self.watches.setdefault(key, Stopwatch(*key, self.successes))
        watch.stages = [step.name for step in steps if not step.name.startswith("<")]
        return [Step("<stopwatch>", watch.process, watch), *steps]

    def refill(self) -> None:
        for watch in self.watches.values():
            watch.refill()


class Stopwatch:
    """One pipeline's histogram. A timed run also stands for those skipped just before it."""

    on_retry = True

    def __init__(self, kind: str, direction: Direction, successes: deque[Event]) -> None:
        self.stages: list[str] = []
        self.buckets = [0] * (len(BOUNDS) + 1)
        self.seconds = 0.0
        self._kind = kind
        self._direction: Direction = direction
        self._successes = successes
        self._allowance = _IN_FULL
        self._countdown = self._weight = 1

    def refill(self) -> None:
        self._allowance = _IN_FULL
        self._weight -= self._countdown - 1
        self._countdown = 1

    def process(self, message: Message[Any], context: Context) -> StageResult:
        self._countdown -= 1
        if not self._countdown:
            context.on_end(partial(self._stop, context, self._weight, perf_counter()))
            self._allowance -= 1
            self._countdown = self._weight = 1 if self._allowance > 0 else _STRIDE
        return Continue(message)

    def _stop(self, context: Context, weight: int, started: float, result: StageResult) -> None:
        took = perf_counter() - started
        self.buckets[bisect_left(BOUNDS, took)] += weight
        self.seconds += took * weight
        if isinstance(result, Continue):
            now, message = context.clock.now_ns(), result.message
            which = (self._direction, self._kind, describe(message.id[:_MAX_ID]))
            self._successes.append(Event(now, *which, "ok", "", "", "", 0, trace_id(message)))
