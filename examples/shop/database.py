"""The shop's own SQLite database. It is open for as long as handlers run."""

import asyncio
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from typing import Any

from stagewire import Runtime

# A handler can run twice for one message, so each table has a key that turns a repeat away.
TABLES = """
CREATE TABLE IF NOT EXISTS orders (number INTEGER PRIMARY KEY, item, email, paid DEFAULT 0);
CREATE TABLE IF NOT EXISTS mails (number, subject, email, UNIQUE (number, subject));
CREATE TABLE IF NOT EXISTS views (message_id PRIMARY KEY, item);
"""


class Database:
    """One connection. Queries run on threads, one at a time, so that none holds up the app."""

    @asynccontextmanager
    async def lifespan(self, app: Runtime) -> AsyncIterator[None]:
        path, self._lock = app.settings.folder / "shop.db", threading.Lock()
        with closing(sqlite3.connect(path, timeout=30, check_same_thread=False)) as connection:
            connection.row_factory = sqlite3.Row
            connection.executescript(TABLES)
            self._connection = connection
            yield

    async def read(self, query: str, *values: object) -> list[dict[str, Any]]:
        def run() -> list[dict[str, Any]]:
            with self._lock:
                return [dict(row) for row in self._connection.execute(query, values)]

        return await asyncio.to_thread(run)

    async def write(self, statement: str, rows: Iterable[tuple[object, ...]]) -> int:
        """Write all rows or none. Returns how many changed."""

        def run() -> int:
            with self._lock, self._connection:
                return self._connection.executemany(statement, rows).rowcount

        return await asyncio.to_thread(run)


db = Database()
