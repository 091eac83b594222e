"""A circuit breaker that all workers see and feed, kept in the shared state."""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.stages.breaker import Breaker, BreakerPolicy

T = TypeVar("T")

_MAX_RECENT = 200  # Each change writes them all again.
_Saved = tuple[int, float | None, int, int, int, list[tuple[float, bool]]]


class _WallClock(Clock):
    """Hosts share no monotonic time."""

    def __init__(self, clock: Clock) -> None:
        self._now_ns = clock.now_ns()

    def now_ns(self) -> int:
        return self._now_ns

    def monotonic(self) -> float:
        return self._now_ns // 1_000_000 / 1000


class _SavedBreaker(Breaker):
    def load(self, data: bytes) -> None:
        saved = msgspec.json.decode(data, type=_Saved)
        self.opened_at_ns, self._open_until = saved[:2]
        self._failures, self._successes, self._probing = saved[2:5]
        self._recent.extend(saved[5])

    def dump(self) -> bytes:
        counts = (self._failures, self._successes, self._probing)
        recent = list(self._recent)[-_MAX_RECENT:]
        return msgspec.json.encode((self.opened_at_ns, self._open_until, *counts, recent))


async def with_breaker(
    key: str, policy: BreakerPolicy, context: Context, action: Callable[[Breaker], T]
) -> T:
    """Apply `action` to the breaker called `key`, anew if another worker changed it meanwhile.

    A breaker that is left alone is forgotten, so probes that never report cannot jam it.
    """
    if (state := context.state) is None:
        raise ConfigError("a shared breaker needs a context with state")
    key, ttl = f"breaker/{key}", 2 * policy.reset_after + policy.rate_window
    while True:
        entry = await state.get(key)
        breaker = _SavedBreaker(policy, _WallClock(context.clock))
        if entry is not None:
            breaker.load(entry.value)
        before, answer, after = breaker.dump(), action(breaker), breaker.dump()
        revision = entry.revision if entry else 0
        if after == before or await state.put(key, after, ttl=ttl, revision=revision):
            return answer
