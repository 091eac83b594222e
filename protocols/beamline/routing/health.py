"""How the calls to extensions have gone, on this replica and on all of them."""

import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import ceil, inf
from typing import Any

import msgspec

from stagewire import Service, StagewireError
from stagewire.extend import Breaker, Tasks, every

_SAMPLES = 256
_BUCKET = "beamline-router-health"
_SHARE_SECONDS = 0.5
_LIFETIME_SECONDS = 15  # of what a replica has shared, once it is silent
_WORST_FIRST = ("open", "half_open", "closed")


class Snapshot(msgspec.Struct):
    """One extension, as one replica has seen it."""

    successes: int = 0
    failures: int = 0
    last_success_ms: int = 0
    last_failure_ms: int = 0
    latencies: list[float] = []
    state: str = "closed"
    opened_at_ms: int = 0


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

    def snapshot(self) -> Snapshot:
        return Snapshot(
            successes=self._counts[True],
            failures=self._counts[False],
            last_success_ms=self._last_ms[True],
            last_failure_ms=self._last_ms[False],
            latencies=list(self._latencies),
            state=self.breaker.state,
            opened_at_ms=self.breaker.opened_at_ns // 1_000_000,
        )


class HealthBoard(Service):
    """Each replica posts its snapshots in a bucket, so that any can answer for all."""

    def __init__(self, own: Callable[[], dict[str, Snapshot]], replicas: int) -> None:
        self._own = own
        self._replicas = replicas
        self._key = secrets.token_hex(8)
        self._tasks = Tasks()

    async def start(self) -> None:
        config = {"max_age": _LIFETIME_SECONDS * 10**9, "num_replicas": self._replicas}
        self._bucket = await self.app.bucket(_BUCKET, **config)
        self._posted: dict[str, Snapshot] = {}
        self._renew_at = inf
        self._tasks.spawn(every(_SHARE_SECONDS, self._share, self.app.settings.clock))

    async def stop(self) -> None:
        await self._tasks.cancel()
        with suppress(StagewireError):
            await self._bucket.delete(self._key)

    async def snapshots(self, extension_ids: list[str]) -> dict[str, list[Snapshot]]:
        """What each replica has seen of each extension."""
        views = [self._own()]
        if self._tasks:
            views += [
                msgspec.json.decode(entry.value, type=dict[str, Snapshot])
                for key, entry in (await self._bucket.entries()).items()
                if key != self._key
            ]
        return {id: [view.get(id) or Snapshot() for view in views] for id in extension_ids}

    async def _share(self) -> None:
        now = self.app.settings.clock.monotonic()
        if (own := self._own()) != self._posted or now > self._renew_at:
            await self._bucket.put(self._key, msgspec.json.encode(own))
            self._posted, self._renew_at = own, now + _LIFETIME_SECONDS / 3


def circuit(seen: list[Snapshot]) -> dict[str, Any]:
    """Each replica has its own breaker. This is the one that is worst off."""
    worst = min(seen, key=lambda each: _WORST_FIRST.index(each.state))
    return {"state": worst.state, "opened_at_ms": worst.opened_at_ms}


def report(seen: list[Snapshot]) -> dict[str, Any]:
    successes, failures = sum(s.successes for s in seen), sum(s.failures for s in seen)
    rate = successes / (successes + failures) if failures else 1.0
    ranked = sorted(latency for each in seen for latency in each.latencies) or [0]
    newest = max(seen, key=lambda each: max(each.last_success_ms, each.last_failure_ms))
    return {
        "status": "healthy" if rate >= 0.95 else "degraded" if rate >= 0.8 else "unhealthy",
        "success_count": successes,
        "failure_count": failures,
        "success_rate": rate,
        "avg_latency_ms": round(sum(ranked) / len(ranked), 3),
        **{f"p{p}_latency_ms": ranked[ceil(len(ranked) * p / 100) - 1] for p in (50, 95, 99)},
        "last_latency_ms": newest.latencies[-1] if newest.latencies else 0,
        "last_success_ms": max(each.last_success_ms for each in seen),
        "last_failure_ms": max(each.last_failure_ms for each in seen),
        **{f"circuit_breaker_{name}": value for name, value in circuit(seen).items()},
        "updated_at_ms": max(newest.last_success_ms, newest.last_failure_ms),
    }
