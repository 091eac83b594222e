"""The work table: retries, the outbox and dead letters."""

import asyncio
from collections.abc import Callable, Collection, Sequence
from sqlite3 import Connection
from typing import Any

import msgspec

from stagewire.pipeline.errors import LimitExceeded
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.ledger.records import Filter, Work, beside, digest, packet_of
from stagewire.runtime.ledger.writer import Writer
from stagewire.runtime.settings import Direction

STORED = "<stored>"  # A `resume` that means: at its Store stage, whatever that is called.

_PLAIN = [name for name in Work.__struct_fields__ if name not in ("number", "saves", "packet")]
_WRITTEN = [*_PLAIN, "data", "beside", "digest", "owner"]
_SELECT = f"SELECT number, data, beside, {', '.join(_PLAIN)} FROM work"
_SAVE = f"""INSERT INTO work (number, {", ".join(_WRITTEN)})
    VALUES (?, {", ".join("?" * len(_WRITTEN))})
    ON CONFLICT (number) DO UPDATE SET {", ".join(f"{n} = excluded.{n}" for n in _WRITTEN)}
    -- A copy that fails must not give the original a fresh start.
    ON CONFLICT DO UPDATE SET
        attempts = max(attempts, excluded.attempts), dead = max(dead, excluded.dead)
    RETURNING number"""
_AMONG = "IN (SELECT value FROM json_each(?))"
_FREE = f"NOT dead AND owner IS NULL AND direction || ' ' || kind {_AMONG}"
_DEAD = "dead AND " + " AND ".join(
    f"{name} = coalesce(?, {name})" for name in ("kind", "id", "stage", "reason")
)


class WorkTable:
    def __init__(self, database: Database, writer: Writer, owner: int, limit: int) -> None:
        self._database = database
        self._writer = writer
        self._owner = owner
        self._limit = limit
        self._removed = writer.batch(_delete)
        self._released = writer.batch(_release)

    async def save(self, work: Work) -> None:
        """Commit new or changed work. What stands in a line stays this process's to send."""
        owner = self._owner if work.line and not work.dead else None

        def job(connection: Connection) -> Any:
            if not (work.number or work.dead):
                (waiting,) = connection.execute("SELECT waiting FROM totals").fetchone()
                if waiting >= self._limit:
                    return LimitExceeded(f"{waiting} messages wait, which is the waiting limit")
            return _save(connection, work, owner)

        work.number = await self._writer.run(job)
        work.saves += 1

    async def remove(self, works: Sequence[Work]) -> None:
        await asyncio.gather(*(self._removed.commit(work.number) for work in works))

    def remove_later(self, work: Work) -> None:
        self._removed.later(work.number)

    def release(self, work: Work, due_ns: int) -> None:
        """Give back claimed work as it was."""
        self._released.later((due_ns, work.number))

    async def first(self, line: str, count: int) -> list[Work]:
        """The head of one of this process's lines."""
        where = "owner = ? AND line = ? ORDER BY number LIMIT ?"
        return self._select(where, (self._owner, line, count))

    async def lines(self) -> list[str]:
        query = "SELECT DISTINCT line FROM work WHERE owner = ? AND line != ''"
        return [line for (line,) in self._database.read(query, (self._owner,))]

    def in_lines(self) -> int:
        """How many emits wait in the outbox lines of all processes."""
        query = "SELECT count(*) FROM work WHERE owner NOT NULL AND line != ''"
        return int(self._database.read(query)[0][0])

    def next_due_ns(self, wanted: Collection[tuple[Direction, str]]) -> int | None:
        query = f"SELECT due_ns FROM work WHERE {_FREE} ORDER BY due_ns LIMIT 1"
        rows = self._database.read(query, (_names(wanted),))
        return rows[0][0] if rows else None

    async def claim(
        self, wanted: Collection[tuple[Direction, str]], now_ns: int, count: int
    ) -> list[Work]:
        """Take work that is due. What a crash may be blamed on is taken alone."""

        def job(connection: Connection) -> list[Work]:
            query = f"{_SELECT} WHERE {_FREE} AND due_ns <= ? ORDER BY due_ns, number LIMIT ?"
            due = [_work(row) for row in connection.execute(query, (_names(wanted), now_ns, count))]
            suspect = next((i for i, work in enumerate(due) if work.is_suspect), len(due))
            due = due[: suspect or 1]
            numbers = _json([work.number for work in due])
            connection.execute(
                f"UPDATE work SET owner = ? WHERE number {_AMONG}", (self._owner, numbers)
            )
            return due

        return await self._writer.run(job)

    def owners(self) -> set[int]:
        """The other processes that hold unfinished messages."""
        rows = self._database.read(
            "SELECT inbox FROM messages WHERE inbox NOT NULL"
            " UNION SELECT outbox FROM messages WHERE outbox NOT NULL"
            " UNION SELECT owner FROM work WHERE owner NOT NULL"
        )
        return {owner for (owner,) in rows} - {self._owner}

    async def adopt(self, dead_owner: int, lines: Callable[[Work], str], now_ns: int) -> None:
        """Take over all that a dead process left unfinished."""

        def job(connection: Connection) -> None:
            execute = connection.execute
            mine = (self._owner, dead_owner)
            execute("UPDATE work SET owner = ? WHERE owner = ? AND line != ''", mine)
            execute(
                "UPDATE work SET owner = NULL, crashes = crashes + (direction = 'receive')"
                " WHERE owner = ?",
                (dead_owner,),
            )
            for direction, box in (("receive", "inbox"), ("emit", "outbox")):
                left = execute(
                    f"""SELECT kind, id, data, beside FROM messages AS m WHERE {box} = ?
                    AND data NOT NULL AND NOT EXISTS (SELECT 1 FROM work
                        WHERE id = m.id AND kind = m.kind AND direction = ?) ORDER BY seq""",
                    (dead_owner, direction),
                ).fetchall()
                for kind, message_id, data, rest in left:
                    packet = packet_of(data, rest)
                    work = Work(direction="receive", kind=kind, id=message_id, packet=packet)
                    work.at_ns = now_ns
                    if direction == "receive":
                        work.crashes = 1
                    else:
                        work.direction, work.resume = "emit", STORED
                        work.line = lines(work)
                    _save(connection, work, self._owner if work.line else None)
                execute(f"UPDATE messages SET {box} = NULL WHERE {box} = ?", (dead_owner,))

        await self._writer.run(job)

    def find(self, message_id: str) -> list[Work]:
        """All that waits, or is dead, under one message ID."""
        return self._select("id = ? ORDER BY number", (message_id,))

    def dead_letters(self, which: Filter = Filter(), limit: int = -1) -> list[Work]:
        """The newest dead letters that match."""
        parameters = (*msgspec.structs.astuple(which), limit)
        return self._select(f"{_DEAD} ORDER BY number DESC LIMIT ?", parameters)

    async def replay(self, which: Filter = Filter()) -> int:
        """Give dead letters a new start, in whichever process runs their behavior."""
        fresh = "dead = 0, owner = NULL, due_ns = 0, attempts = 0, crashes = 0"
        return await self._change(f"UPDATE work SET {fresh} WHERE {_DEAD}", which)

    async def purge(self, which: Filter = Filter()) -> int:
        """Delete dead letters for good."""
        return await self._change(f"DELETE FROM work WHERE {_DEAD}", which)

    async def _change(self, statement: str, which: Filter) -> int:
        parameters = msgspec.structs.astuple(which)
        return await self._writer.run(lambda c: c.execute(statement, parameters).rowcount)

    def _select(self, where: str, parameters: Sequence[Any]) -> list[Work]:
        return [_work(row) for row in self._database.read(f"{_SELECT} WHERE {where}", parameters)]


def _save(connection: Connection, work: Work, owner: int | None) -> int:
    packet = work.packet
    values = [getattr(work, name) for name in _PLAIN]
    values += [packet.data, beside(packet), digest(packet.data), owner]
    return int(connection.execute(_SAVE, (work.number or None, *values)).fetchall()[0][0])


def _delete(connection: Connection, numbers: list[int]) -> None:
    connection.execute(f"DELETE FROM work WHERE number {_AMONG}", (_json(numbers),))


def _release(connection: Connection, changes: list[tuple[int, int]]) -> None:
    connection.executemany("UPDATE work SET owner = NULL, due_ns = ? WHERE number = ?", changes)


def _work(row: Sequence[Any]) -> Work:
    number, data, rest, *plain = row
    work = Work(
        number=number, packet=packet_of(data, rest), **dict(zip(_PLAIN, plain, strict=True))
    )
    work.dead = bool(work.dead)
    return work


def _names(wanted: Collection[tuple[Direction, str]]) -> str:
    return _json([f"{direction} {kind}" for direction, kind in wanted])


def _json(values: list[Any]) -> str:
    return msgspec.json.encode(values).decode()
