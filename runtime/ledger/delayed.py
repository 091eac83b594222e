"""Finding and removing delayed emits that no process has begun to send."""

from collections.abc import Iterable
from sqlite3 import Connection

from stagewire.runtime.ledger.database import Database

_WAITING = """FROM work WHERE kind = ? AND id = ? AND direction = 'emit'
    AND NOT dead AND owner IS NULL AND line = '' AND stage = '' AND key = '' AND due_ns > 0"""


def waits(database: Database, kind: str, message_id: str) -> bool:
    return bool(database.read(f"SELECT 1 {_WAITING} LIMIT 1", (kind, message_id)))


def remove(connection: Connection, emits: Iterable[tuple[str, str]]) -> bool:
    """Takes kinds and message IDs. Returns whether any waited."""
    return connection.executemany(f"DELETE {_WAITING}", emits).rowcount > 0
