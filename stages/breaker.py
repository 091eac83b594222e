"""A circuit breaker: stop calling what keeps failing, and probe until it is back."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Literal

from stagewire.pipeline.clock import Clock, Duration, seconds
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, HeldBack, Unavailable
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult

_MAX_KEYS = 10_000
_MAX_RECENT = 1_000


class CircuitOpen(Unavailable):
    """The breaker is open, so the work was not tried."""


@dataclass(frozen=True)
class BreakerPolicy:
    """When a breaker opens, and what closes it. Times are in seconds."""

    failures: int = 5  # this many failures in a row open it
    reset_after: float = 30  # after this long it is half open
    probes: int = 1  # half open, it admits this many calls at a time
    successes: int = 1  # this many good probes close it
    error_rate: float | None = None  # this share of failures opens it too
    rate_window: float = 60  # the time over which that share is measured
    rate_calls: int = 10  # the fewest calls for that share to count

    def __post_init__(self) -> None:
        if min(self.failures, self.probes, self.successes) < 1 or self.reset_after <= 0:
            raise ConfigError("a breaker needs counts of 1 or more and a reset_after above 0")


class Breaker:
    """A circuit breaker. Follow each `admit` that returns true with one `record`."""

    def __init__(self, policy: BreakerPolicy, clock: Clock) -> None:
        self.policy = policy
        self.opened_at_ns = 0
        self._clock = clock
        self._open_until: float | None = None
        self._failures = self._successes = self._probing = 0
        self._recent: deque[tuple[float, bool]] = deque(maxlen=_MAX_RECENT)

    @property
    def state(self) -> Literal["closed", "open", "half_open"]:
        """ "closed" admits all calls, "open" none, and "half_open" a few, as probes."""
        if self._open_until is None:
            return "closed"
        return "open" if self.retry_after else "half_open"

    @property
    def retry_after(self) -> float:
        """Seconds until it is half open."""
        return max(0.0, self._open_until - self._clock.monotonic()) if self._open_until else 0.0

    def admit(self) -> bool:
        """Whether a call may be made now."""
        state = self.state
        if state == "half_open" and self._probing < self.policy.probes:
            self._probing += 1
            return True
        return state == "closed"

    def record(self, succeeded: bool | None) -> None:
        """Note how a call went. None is a call that says nothing either way."""
        state = self.state
        self._probing = max(0, self._probing - 1)
        if succeeded is None or state == "open":
            return
        if state == "closed":
            self._failures = 0 if succeeded else self._failures + 1
            if self._rate_exceeded(succeeded) or self._failures >= self.policy.failures:
                self._reset(opened=True)
        elif succeeded:
            self._successes += 1
            if self._successes >= self.policy.successes:
                self._reset(opened=False)
        else:
            self._reset(opened=True)

    def _rate_exceeded(self, succeeded: bool) -> bool:
        if self.policy.error_rate is None:
            return False
        now, recent = self._clock.monotonic(), self._recent
        recent.append((now, succeeded))
        while recent[0][0] < now - self.policy.rate_window:
            recent.popleft()
        if succeeded or len(recent) < self.policy.rate_calls:
            return False
        return sum(not ok for _, ok in recent) >= self.policy.error_rate * len(recent)

    def _reset(self, *, opened: bool) -> None:
        self._open_until = self._clock.monotonic() + self.policy.reset_after if opened else None
        self.opened_at_ns = self._clock.now_ns() if opened else 0
        self._failures = self._successes = self._probing = 0
        self._recent.clear()


class CircuitBreakerStage:
    """Guard all later stages and the handler: after `failures` in a row, fail at once.

    After `reset_after` seconds a message is let through to probe. There is one circuit for
    each `key(message)`. A message that meets an open circuit uses up no retry attempt.
    """

    in_turn = True  # Else a burst would be past it before its first failure is known.
    on_retry = True

    def __init__(
        self,
        failures: int = 5,
        reset_after: Duration = 30,
        *,
        key: Callable[[Message[Any]], Hashable] = lambda message: None,
    ) -> None:
        self.policy = BreakerPolicy(failures, seconds(reset_after))
        self.key = key

    def process(self, message: Message[Any], context: Context) -> StageResult:
        breakers: dict[Hashable, Breaker] = context.memory(self, dict)
        key = self.key(message)
        if key not in breakers:
            if len(breakers) >= _MAX_KEYS:
                del breakers[next(iter(breakers))]
            breakers[key] = Breaker(self.policy, context.clock)
        breaker, admitted = breakers[key], getattr(context._run.job, "admitted", None)
        if not breaker.admit():
            if admitted and breaker in admitted:  # The probe leaves only together with this one.
                return Continue(message)
            return Fail(CircuitOpen("the circuit is open", max(breaker.retry_after, 0.25)))
        if admitted is not None:
            admitted.add(breaker)
        context.on_end(lambda end: breaker.record(_went_well(end)))
        return Continue(message)


def _went_well(end: StageResult) -> bool | None:
    untried = isinstance(end, Drop) or (isinstance(end, Fail) and isinstance(end.cause, HeldBack))
    return None if untried else isinstance(end, Continue)
