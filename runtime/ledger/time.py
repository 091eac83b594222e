"""The ledger's time: the wall clock without its steps, so that a step moves no wait."""

from sqlite3 import Connection

from stagewire.pipeline.clock import Clock
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.ledger.writer import Writer

_STEP_NS = 250_000_000  # Less is the time between two readings.


class LedgerTime:
    def __init__(self, database: Database, writer: Writer, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self._skews = writer.batch(_write_skew)
        self._skew_ns = self._base_ns = 0

    def start(self) -> None:
        [(skew_ns, seen_ns)] = self._database.read("SELECT skew_ns, seen_ns FROM totals")
        wall_ns = self._clock.now_ns()
        # The clock may also have been set back while no process ran.
        self._skew_ns = skew_ns if seen_ns - wall_ns < skew_ns + _STEP_NS else seen_ns - wall_ns
        self._base_ns = wall_ns + self._skew_ns - int(self._clock.monotonic() * 1e9)
        if self._skew_ns != skew_ns:
            self._skews.later(self._skew_ns)

    def skew_ns(self) -> int:
        """How far it is ahead of the wall clock. Other processes and later runs read it too."""
        skew_ns = self._base_ns + int(self._clock.monotonic() * 1e9) - self._clock.now_ns()
        if abs(skew_ns - self._skew_ns) > _STEP_NS:
            self._skew_ns = skew_ns
            self._skews.later(skew_ns)
        return self._skew_ns

    def now_ns(self) -> int:
        return self._clock.now_ns() + self.skew_ns()

    def peek_ns(self) -> int:
        """The same for any thread, as it writes no step down."""
        return self._base_ns + int(self._clock.monotonic() * 1e9)


def _write_skew(connection: Connection, skews: list[int]) -> None:
    connection.execute("UPDATE totals SET skew_ns = ?", (skews[-1],))
