"""How the calls to one extension have gone."""

from collections import deque
from math import ceil
from typing import Any

from stagewire.stages.breaker import Breaker

_SAMPLES = 1000


class Health:
    def __init__(self, breaker: Breaker) -> None:
        self.breaker = breaker
        self._counts = {True: 0, False: 0}
        self._last_ms = {True: 0, False: 0}
        self._latencies: deque[float] = deque(maxlen=_SAMPLES)

    def record(self, succeeded: bool, latency_ms: float, now_ms: int) -> None:
        self._counts[succeeded] += 1
        self._last_ms[succeeded] = now_ms
        self._latencies.append(latency_ms)

    def circuit(self) -> dict[str, Any]:
        return {"state": self.breaker.state, "opened_at_ms": self.breaker.opened_at_ns // 1_000_000}

    def report(self) -> dict[str, Any]:
        calls = sum(self._counts.values())
        rate = self._counts[True] / calls if calls else 1.0
        ranked = sorted(self._latencies) or [0]
        return {
            "status": "healthy" if rate >= 0.95 else "degraded" if rate >= 0.8 else "unhealthy",
            "success_count": self._counts[True],
            "failure_count": self._counts[False],
            "success_rate": rate,
            "avg_latency_ms": round(sum(ranked) / len(ranked), 3),
            **{f"p{p}_latency_ms": ranked[ceil(len(ranked) * p / 100) - 1] for p in (50, 95, 99)},
            "last_latency_ms": self._latencies[-1] if self._latencies else 0,
            "last_success_ms": self._last_ms[True],
            "last_failure_ms": self._last_ms[False],
            **{f"circuit_breaker_{name}": value for name, value in self.circuit().items()},
            "updated_at_ms": max(self._last_ms.values()),
        }
