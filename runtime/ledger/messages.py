"""The messages table: what was stored, and whether it is handled or sent yet."""

from collections.abc import Awaitable, Callable, Sequence
from functools import lru_cache
from sqlite3 import Connection
from typing import Any, NamedTuple, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import LimitExceeded
from stagewire.pipeline.later import NOTHING, Later
from stagewire.pipeline.message import Message, Packet
from stagewire.runtime.core.records import Stored, beside
from stagewire.runtime.ledger.database import Database, as_list
from stagewire.runtime.ledger.handled_ids import HandledIds
from stagewire.runtime.ledger.memory_bound import MemoryBound
from stagewire.runtime.ledger.writer import Writer
from stagewire.runtime.settings import Limits

_Write: TypeAlias = Callable[[Connection], Exception | None]

_POLL = 0.05
_HELD = "held_by_another_worker"
_SIZES = (1, 4, 16, *range(32, 513, 32))  # Few, so that SQLite compiles few statements.
_IDS_KEPT = 10  # Pruned IDs are remembered up to this many times the cap.
_IN_LIST = "WHERE seq IN (SELECT value FROM json_each(?))"
_UNFINISHED = "inbox IS NOT NULL OR outbox IS NOT NULL"
# An emit that failed and is kept nowhere, so that its caller may emit the same fact again.
_GIVEN_UP = """unsent IS 'failed' AND NOT handled
    AND NOT EXISTS (SELECT 1 FROM work WHERE id = m.id AND kind = m.kind)"""
_STORED = """seq, kind, id, from_id, timestamp_ns, priority, content_key, data, emitted,
    CASE WHEN inbox IS NOT NULL THEN 'handling' WHEN outbox IS NOT NULL THEN 'sending'
         WHEN handled THEN 'handled' ELSE coalesce(unsent, 'stored') END"""


class Row(NamedTuple):
    """A message on its way in. All fields but the last two are columns."""

    kind: str
    id: str
    from_id: str
    known: int
    timestamp_ns: int
    priority: int
    content_key: str | None
    data: bytes
    beside: bytes
    emitted: int
    inbox: int | None
    outbox: int | None
    place: int
    origin: str
    handled: int
    unique_content: bool
    deduped: bool


_COLUMNS = Row._fields[:-2]


class Messages:
    def __init__(self, database: Database, writer: Writer, owner: int, limits: Limits) -> None:
        self._database = database
        self._writer = writer
        self._owner = owner
        self._cap = limits.ledger_messages
        self._memory_bound = MemoryBound() if database.path is None else None
        self._has_limits = bool(limits.ledger_messages or limits.ledger_bytes)
        self.ids = HandledIds(database, writer, limits.remembered)
        self.has_id, self.forgotten = self.ids.ask, self.ids.forgotten
        # Marks first, so that a copy stored in the same commit already sees them.
        self._handled = writer.batch(_mark_handled)
        self._released = writer.batch(_marker("inbox = NULL"))
        self._sent = writer.batch(_marker("outbox = NULL"))
        self._unsent = writer.batch(_mark_unsent)
        self._added = writer.batch(self._insert)
        self._together = writer.batch(self._insert_together)
        self.mark_handled = self._handled.later
        self.release = self._released.later
        self.mark_sent = self._sent.later
        self.mark_unsent = self._unsent.later

    def has_content_key(self, kind: str, content_key: str) -> bool:
        query = "SELECT 1 FROM messages WHERE kind = ? AND content_key = ? AND handled LIMIT 1"
        return kind in self.ids.stored_kinds and bool(
            self._database.read(query, (kind, content_key))
        )

    def add(
        self, message: Message[Any], context: Context, priority: int, *, unique_content: bool
    ) -> Awaitable[str | None]:
        """Commit the message, or leave its row with its job for the transaction at the end."""
        run, emitting = context._run, context.emitting
        if (job := run.job).record or job.row:
            return NOTHING
        # A received message waits for that only if nothing could refuse it, or needs its claim.
        late = job.stores_late and (
            emitting
            or not (unique_content or run.shared or self._has_limits or self._writer.failure)
        )
        packet, sender = context.packet(message), message.from_id
        row = tuple.__new__(  # It takes half the time of `Row(...)`.
            Row,
            (
                message.kind,
                message.id,
                sender,
                1 if sender and context.keys and context.keys.key_of(sender) else 0,
                message.timestamp_ns or context.clock.now_ns(),
                priority,
                message.content_key or None,
                packet.data,
                beside(Packet(b"", message.subject, packet.headers) if emitting else packet),
                1 if emitting else 0,
                None if emitting or late else self._owner,
                self._owner if emitting else None,
                job.place,
                "" if emitting else str(job.origin),
                1 if late and not emitting else 0,
                unique_content,
                bool(run.claims),
            ),
        )
        if late:
            job.row = row
            return NOTHING
        return self._added.commit(row).then(self._when_added, row, context)

    def add_unhandled(self, row: Row) -> None:
        """Store the late row of a message that did not get through."""
        self._added.later(row._replace(handled=0))

    def _when_added(self, answer: object, row: Row, context: Context) -> object:
        if answer == _HELD:
            return self._add_again(row, context)
        if isinstance(answer, int):
            context._run.job.record = answer
            return None
        return answer

    async def _add_again(self, row: Row, context: Context) -> object:
        """Another worker has a copy in hand. It has no way to tell us how that ends."""
        answer: object = _HELD
        while answer == _HELD:
            context._run.step_aside(for_another_process=True)
            await context.clock.sleep(_POLL)
            answer = await self._added.commit(row)
        return self._when_added(answer, row, context)

    def commit_together(
        self, handled: int, rows: list[Row], also: _Write | None = None
    ) -> Later[list[int | str]]:
        """Mark one message handled and store what its handler emitted, all or nothing."""
        return self._together.commit((handled, rows, also))

    def find(
        self, *, kind: str | None = None, message_id: str | None = None, limit: int = 100
    ) -> list[Stored]:
        """The newest messages that match. A pruned one is found only by its ID."""
        where, value = ("id = ?", message_id) if message_id else ("data NOT NULL AND ?", 1)
        where += " AND kind = coalesce(?, kind) ORDER BY seq DESC LIMIT ?"
        return self.select(where, (value, kind, limit))

    def select(self, where: str, parameters: Sequence[Any]) -> list[Stored]:
        rows = self._database.read(f"SELECT {_STORED} FROM messages WHERE {where}", parameters)
        return [Stored(*row[:8], bool(row[8]), row[9]) for row in rows]  # type: ignore[call-arg]

    def count_by_kind(self) -> dict[str, int]:
        query = "SELECT kind, count(*) FROM messages WHERE data NOT NULL GROUP BY kind"
        return dict(self._database.read(query))

    async def prune(self, keep: int) -> int:
        """Prune down to `keep` messages, as far as that is allowed. Returns how many went."""
        return await self._writer.run(lambda c: _prune(c, _count(c) - keep, keep))

    def _insert_together(
        self, connection: Connection, groups: list[tuple[int, list[Row], _Write | None]]
    ) -> list[Any]:
        if self._cap is None and not any(also for _, _, also in groups):  # None can fail alone.
            answers = iter(self._insert(connection, [row for _, rows, _ in groups for row in rows]))
            if marks := [handled for handled, _, _ in groups if handled]:
                _mark_handled(connection, marks)
            return [[next(answers) for _ in rows] for _, rows, _ in groups]
        results: list[Any] = []
        for handled, rows, also in groups:
            connection.execute("SAVEPOINT together")
            seqs = self._insert(connection, rows)
            error = next((seq for seq in seqs if isinstance(seq, Exception)), None)
            if error := error or (also(connection) if also else None):
                connection.execute("ROLLBACK TO together")
            else:
                _mark_handled(connection, [handled])
            connection.execute("RELEASE together")
            results.append(error or seqs)
        return results

    def _insert(self, connection: Connection, rows: list[Row]) -> list[Any]:
        """For each row: its seq, the reason it is refused, or an error."""
        if not rows:
            return []
        (last,) = connection.execute("SELECT coalesce(max(seq), 0) FROM messages").fetchone()
        seqs = range(last + 1, last + 1 + len(rows))
        if self._memory_bound is not None:
            self._memory_bound.added(connection, last, len(rows), sum(len(r.data) for r in rows))
        crowded = self._cap is not None and _count(connection) + len(rows) > self._cap
        fresh: set[int] = set()
        if not crowded and not any(row.unique_content for row in rows):
            if _insert_new(connection, seqs, rows) == len(rows):
                return list(seqs)
            query = "SELECT seq FROM messages WHERE seq > ?"
            fresh = {seq for (seq,) in connection.execute(query, (last,))}
        return [
            seq if seq in fresh else self._insert_one(connection, seq, row)
            for seq, row in zip(seqs, rows, strict=True)
        ]

    def _insert_one(self, connection: Connection, seq: int, row: Row) -> int | str | Exception:
        execute = connection.execute
        query = "SELECT seq, handled, inbox, origin FROM messages WHERE id = ? AND kind = ?"
        if found := execute(query, (row.id, row.kind)).fetchone():
            seq, (handled, inbox, origin) = int(found[0]), found[1:]
            if row.emitted:
                change, owner = "emitted = 1, unsent = NULL, outbox = ?", row.outbox
            elif handled:
                return "duplicate_id" if row.deduped else seq
            elif inbox not in (None, self._owner) and row.inbox:
                return _HELD
            else:
                change, owner = f"handled = {row.handled:d}, inbox = ?", row.inbox
            update = (
                f"UPDATE messages SET {change}, place = max(place, ?), origin = ? WHERE seq = ?"
            )
            execute(update, (owner, row.place, row.origin or origin, seq))
            return seq
        query = "SELECT 1 FROM messages AS m WHERE kind = ? AND content_key = ?"
        query += f" AND NOT ({_GIVEN_UP})" if row.emitted else ""
        if row.unique_content and execute(query, (row.kind, row.content_key)).fetchone():
            return "content_exists"
        over = _count(connection) + 1 - self._cap if self._cap else 0
        if self._cap and over > 0 and _prune(connection, over, self._cap) < over:
            return LimitExceeded(
                f"ledger full: it is at its ledger_messages limit of {self._cap}, "
                "and all it holds has priority 0 or is unfinished"
            )
        _insert_new(connection, [seq], [row])
        return seq


def _marker(assignments: str) -> Any:
    def write(connection: Connection, seqs: list[int]) -> None:
        query = f"UPDATE messages SET {assignments} {_IN_LIST}"
        connection.execute(query, (as_list(seqs),))

    return write


_mark_handled = _marker("handled = 1, inbox = NULL")


def _mark_unsent(connection: Connection, marks: list[tuple[str | None, str, str]]) -> None:
    """Each is how an emit ended, its ID and its kind. None takes an earlier mark back."""
    query = "UPDATE messages SET unsent = ?1 WHERE id = ?2 AND kind = ?3 AND unsent IS NOT ?1"
    connection.executemany(query, marks)


def _insert_new(connection: Connection, seqs: Sequence[int], rows: list[Row]) -> int:
    # Few statements, since each gives up the GIL and must win it back from the event loop.
    added = 0
    for at in range(0, len(rows), _SIZES[-1]):
        values: list[Any] = []
        for seq, row in zip(seqs[at : at + _SIZES[-1]], rows[at:], strict=False):
            values.append(seq)
            values += row[:-2]
        count = min(len(rows) - at, _SIZES[-1])
        size = next(size for size in _SIZES if size >= count)
        values += values[-len(_COLUMNS) - 1 :] * (size - count)  # The repeats are ignored.
        added += connection.execute(_insertion(size), values).rowcount
    connection.execute(
        "UPDATE totals SET messages = messages + ?, place = max(place, ?)",
        (added, max(row.place for row in rows)),
    )
    return added


@lru_cache
def _insertion(rows: int) -> str:
    row = f"({', '.join('?' * (len(_COLUMNS) + 1))})"
    columns = ", ".join(_COLUMNS)
    return f"INSERT OR IGNORE INTO messages (seq, {columns}) VALUES {', '.join([row] * rows)}"


def _count(connection: Connection) -> int:
    return int(connection.execute("SELECT messages FROM totals").fetchone()[0])


def _prune(connection: Connection, count: int, cap: int) -> int:
    """Strangers' messages go first, then the highest priority number, then the oldest."""
    execute = connection.execute
    # Made on first use, so that a ledger with no cap never pays for them.
    execute(
        "CREATE INDEX IF NOT EXISTS messages_prunable ON messages"
        " (known, priority DESC, timestamp_ns) WHERE data NOT NULL AND priority > 0"
    )
    execute("CREATE INDEX IF NOT EXISTS messages_pruned ON messages (seq) WHERE data IS NULL")
    pruned = execute(
        f"""UPDATE messages SET data = NULL, beside = NULL WHERE seq IN (
            SELECT seq FROM messages AS m
            WHERE data NOT NULL AND priority > 0 AND NOT ({_UNFINISHED})
                AND NOT EXISTS (SELECT 1 FROM work WHERE id = m.id AND kind = m.kind AND NOT parked)
            ORDER BY known, priority DESC, timestamp_ns LIMIT ?)""",
        (max(0, count),),
    ).rowcount
    execute("UPDATE totals SET messages = messages - ?", (pruned,))
    execute(
        "DELETE FROM messages WHERE data IS NULL AND seq < (SELECT max(seq) FROM messages) - ?",
        (max(cap * _IDS_KEPT, 100_000),),
    )
    return pruned
