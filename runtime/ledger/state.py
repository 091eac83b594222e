"""Shared state in the ledger, for workers on one host."""

from sqlite3 import Connection

from stagewire.pipeline.interfaces import Entry
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.ledger.holds import Holds
from stagewire.runtime.ledger.time import LedgerTime
from stagewire.runtime.ledger.writer import Writer


class LedgerState:
    holds: Holds | None = None  # for `Claims`

    def __init__(self, database: Database, writer: Writer, time: LedgerTime) -> None:
        self._database = database
        self._writer = writer
        self._time = time

    async def get(self, key: str) -> Entry | None:
        rows = self._database.read(
            "SELECT value, revision FROM state WHERE key = ? AND coalesce(expires_ns > ?, 1)",
            (_encoded(key), self._time.now_ns()),
        )
        return Entry(*rows[0]) if rows else None

    async def put(
        self, key: str, value: bytes, *, ttl: float | None = None, revision: int | None = None
    ) -> int | None:
        now, name = self._time.now_ns(), _encoded(key)
        expires = None if ttl is None else min(now + int(ttl * 1e9), 2**63 - 1)

        def job(connection: Connection) -> int | None:
            execute = connection.execute
            execute("DELETE FROM state WHERE expires_ns <= ?", (now,))
            found = execute("SELECT revision FROM state WHERE key = ?", (name,)).fetchone()
            if revision is not None and revision != (found[0] if found else 0):
                return None
            [(new,)] = execute("UPDATE totals SET revision = revision + 1 RETURNING revision")
            execute("REPLACE INTO state VALUES (?, ?, ?, ?)", (name, value, new, expires))
            return int(new)

        return await self._writer.run(job)

    async def delete(self, key: str, *, revision: int | None = None) -> None:
        statement = "DELETE FROM state WHERE key = ? AND revision = coalesce(?, revision)"
        await self._writer.run(lambda c: c.execute(statement, (_encoded(key), revision)).rowcount)


def _encoded(key: str) -> bytes:
    return key.encode(errors="surrogatepass")
