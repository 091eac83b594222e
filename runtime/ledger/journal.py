"""Recent drops and failures, in space that no flood can grow."""

from collections import deque
from sqlite3 import Connection

import msgspec

from stagewire.runtime.core.records import Event
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.ledger.writer import Writer

_COLUMNS = ", ".join(Event.__struct_fields__)
_ITEMS = ", ".join(f"json_extract(value, '$[{i}]')" for i in range(len(Event.__struct_fields__)))


class Journal:
    def __init__(self, database: Database, writer: Writer, size: int) -> None:
        self._database = database
        self._size = size
        self._unwritten: tuple[deque[Event], ...] = (deque(maxlen=size), deque(maxlen=size))
        self._batch = writer.batch(self._write)

    def add(self, event: Event) -> None:
        self._unwritten[event.outcome != "dropped"].append(event)
        if not self._batch.items:
            self._batch.later(None)

    def find(self, message_or_trace_id: str) -> list[Event]:
        """A message's events, oldest first."""
        query = f"SELECT {_COLUMNS} FROM journal WHERE ?1 IN (id, trace_id) ORDER BY at_ns, number"
        return [Event(*row) for row in self._database.read(query, (message_or_trace_id,))]

    def recent(self, limit: int = 100) -> list[Event]:
        """The newest events."""
        query = f"SELECT {_COLUMNS} FROM journal ORDER BY at_ns DESC, number DESC LIMIT ?"
        return [Event(*row) for row in self._database.read(query, (limit,))]

    def _write(self, connection: Connection, _: list[None]) -> None:
        execute = connection.execute
        for ring, unwritten in enumerate(self._unwritten):
            events = [msgspec.structs.astuple(unwritten.popleft()) for _ in range(len(unwritten))]
            if not events:
                continue
            query = "SELECT coalesce(max(number), 0) FROM journal WHERE ring = ?"
            (last,) = execute(query, (ring,)).fetchone()
            stale = last + len(events) - self._size
            execute("DELETE FROM journal WHERE ring = ? AND number <= ?", (ring, stale))
            execute(
                f"INSERT INTO journal SELECT ?, ? + 1 + key, {_ITEMS} FROM json_each(?)",
                (ring, last, msgspec.json.encode(events).decode()),
            )
