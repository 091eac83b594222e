"""The bound on dead letters that nobody asked for: those of kinds with no `on_error`."""

from math import inf

from stagewire.pipeline.clock import Clock
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.settings import Limits

_RECOUNT_AFTER = 1.0  # A replay or a purge makes room, also one by another process.
_TAKEN = "SELECT count(*), total(length(data)) FROM work WHERE dead AND NOT parked"


class Allowance:
    def __init__(self, database: Database, limits: Limits, clock: Clock) -> None:
        self._database, self._limits, self._clock = database, limits, clock
        self._count = self._bytes = 0  # what is left
        self._counted_at = -inf

    def take(self, size: int) -> bool:
        """Whether there is room for one more."""
        is_full, now = self._count < 1 or self._bytes < size, self._clock.monotonic()
        if is_full and now >= self._counted_at + _RECOUNT_AFTER:
            [(count, taken)], self._counted_at = self._database.read(_TAKEN), now
            self._count = self._limits.dead_letters - count
            self._bytes = self._limits.dead_letter_bytes - int(taken)
        if self._count < 1 or self._bytes < size:
            return False
        self._count, self._bytes = self._count - 1, self._bytes - size
        return True
