"""Waiting work whose kind a deploy has taken away. It is a dead letter until the kind is back."""

from collections.abc import Collection
from sqlite3 import Connection

from stagewire.runtime.core.outcomes import Outcomes, Tally
from stagewire.runtime.core.records import PURGED, Filter
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.ledger.work import Side
from stagewire.runtime.recovery.ticks import PREFIX
from stagewire.runtime.support.logs import log

STAGE, REASON = "deploy", "unknown_kind"

_FREE = "NOT dead AND owner IS NULL"
_BURY = f"""UPDATE work SET dead = 1, stage = '{STAGE}', reason = '{REASON}', at_ns = ?,
    error = 'the app no longer has this kind, or no handler for it'
    WHERE {_FREE} AND direction = ? AND kind = ? AND due_ns <= ? AND reason != '{PURGED}'"""


async def bury(ledger: Ledger, taken: Collection[Side], outcomes: Outcomes, now_ns: int) -> None:
    """Make dead letters of what is due and that nobody here takes."""
    sides = ledger.database.read(f"SELECT DISTINCT direction, kind FROM work WHERE {_FREE}")
    gone = [side for side in sides if side not in taken and not side[1].startswith(PREFIX)]
    due = [side for side, wait in ledger.work.waits(gone).items() if wait <= 0] if gone else []
    if not due or ledger.has_company():  # Another process may have the kind.
        return
    for direction, kind in due:
        values = (now_ns, direction, kind, ledger.now_ns())

        def write(connection: Connection, values: tuple[object, ...] = values) -> int:
            return connection.execute(_BURY, values).rowcount

        if count := await ledger.writer.run(write):
            outcomes.counts[Tally(kind, direction, "dead_lettered", STAGE, REASON)] += count
            log.warning("%s: the app no longer takes this kind; dead letters: %d", kind, count)


async def revive(ledger: Ledger, kinds: Collection[str]) -> None:
    if ledger.totals().dead_letters:
        for kind in kinds:
            if any(ledger.work.count_dead(which := Filter(kind=kind, stage=STAGE, reason=REASON))):
                await ledger.work.replay(which)
