"""The figures that all workers share, as they are read from the ledger and the broker."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.app import Runtime
from stagewire.runtime.operating.reports import AppStatus
from stagewire.runtime.telemetry.metrics import Family, Sample, gauge

T = TypeVar("T")

BROKER_WAIT = 2.0
_CHEAP = 0.02  # seconds of CPU
_REST = 20  # times as long as it took
_DEPTHS = {
    "retries": ("stagewire_retry_depth", "Retries, delayed emits and ticks that wait."),
    "outbox": ("stagewire_outbox_depth", "Emits that wait for a broker or a peer."),
    "dead_letters": ("stagewire_dead_letters", "Dead letters."),
    "parked": ("stagewire_parked_messages", "Dropped messages that are kept for a cure."),
    "stored": ("stagewire_stored_messages", "Messages in the ledger."),
    "ledger_bytes": ("stagewire_ledger_bytes", "The disk that the ledger takes."),
    "stream_bytes": ("stagewire_stream_bytes", "The disk that the app's own streams take."),
}
_BY_KIND = {
    "lag": ("stagewire_lag_messages", "Messages in a stream that are not acked."),
    "oldest_seconds": ("stagewire_oldest_message_seconds", "How long the oldest has waited."),
    "paused": ("stagewire_paused", "1 while an operator has paused the kind."),
    "held_keys": ("stagewire_held_keys", "Ordering keys that a dead letter holds."),
}


class Rested(Generic[T]):
    """Keeps a costly answer for a while, so that looking takes little of the app's time."""

    def __init__(self, ask: Callable[[], Awaitable[T]]) -> None:
        self._ask = ask
        self._until = 0.0

    async def get(self) -> T:
        if time.monotonic() >= self._until:
            began = time.thread_time()
            self._answer = await self._ask()
            cost = time.thread_time() - began
            self._until = time.monotonic() + min(_REST * cost, 10) * (cost > _CHEAP)
        return self._answer

    def forget(self) -> None:
        self._until = 0.0


async def read(app: Runtime) -> tuple[dict[str, int], AppStatus]:
    """The depths and the status. What cannot be read just now is left out, and is not 0."""
    try:
        totals, on_call = app.ledger.totals(), app.on_call
        status = await on_call.status(timeout=BROKER_WAIT)
    except StagewireError:
        return {}, AppStatus(kinds=[])
    depths = {
        "retries": max(0, totals.waiting - status.outbox),
        "outbox": status.outbox,
        "stored": totals.messages,
        "ledger_bytes": status.ledger_bytes,
    }
    if not status.trouble:
        depths["stream_bytes"] = status.stream_bytes
    with suppress(StagewireError, TimeoutError):
        async with asyncio.timeout(0 if status.trouble else BROKER_WAIT):
            depths["dead_letters"], depths["parked"] = await on_call.count()
    return depths, status


def families(depths: dict[str, int], status: AppStatus) -> list[Family]:
    found = [gauge(*_DEPTHS[name], value) for name, value in depths.items()]
    for field, (name, text) in _BY_KIND.items():
        values = {row.kind: getattr(row, field) for row in status.kinds}
        samples = [Sample(name, {"behavior": k}, v) for k, v in values.items() if v is not None]
        found.append(Family(name, "gauge", text, samples))
    return found
