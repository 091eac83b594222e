"""Gathering what a consumer had left unacked, so that nothing new overtakes it."""

import time
from typing import Generic, TypeVar

T = TypeVar("T")

_BATCH = 256
_PROBE_EVERY = 0.4


class CatchUp(Generic[T]):
    """The server brings the unacked again when their ack wait ends, and new ones meanwhile."""

    def __init__(self) -> None:
        self._gathered: dict[int, T] = {}
        self._missing = self._last_seq = 0
        self._deadline = self._probe_at = 0.0

    def expect(self, missing: int, last_seq: int, ack_wait_ns: int) -> None:
        self._missing, self._last_seq = missing, last_seq
        self._deadline = time.monotonic() + ack_wait_ns / 1e9 + 4 * _PROBE_EVERY

    def add(self, seq: int, delivery: T) -> None:
        self._gathered[seq] = delivery
        if seq <= self._last_seq:
            self._missing -= 1
            self._deadline = max(self._deadline, time.monotonic() + 4 * _PROBE_EVERY)
        else:  # So none of the unacked is due yet.
            self._probe_at = time.monotonic() + _PROBE_EVERY

    def wanted(self) -> int:
        """How many to ask for now."""
        return min(self._missing, _BATCH) if time.monotonic() >= self._probe_at else 0

    def is_over(self) -> bool:
        """What has not come by the deadline was deleted, or is another process's."""
        return self._missing <= 0 or time.monotonic() > self._deadline

    def in_order(self) -> list[T]:
        return [self._gathered[seq] for seq in sorted(self._gathered)]
