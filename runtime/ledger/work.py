"""The work table: retries, the outbox, dead letters and parked messages."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from sqlite3 import Connection
from typing import Any, TypeAlias

import msgspec

from stagewire.pipeline.errors import LimitExceeded
from stagewire.runtime.core.records import STORED, Due, Filter, Work, beside, digest, packet_of
from stagewire.runtime.ledger.database import Database, as_list
from stagewire.runtime.ledger.time import LedgerTime
from stagewire.runtime.ledger.writer import Writer
from stagewire.runtime.settings import Direction, Limits

Side: TypeAlias = tuple[Direction, str]  # one direction of one kind
_Save: TypeAlias = tuple[list[Any], bool, int]  # a row, whether it is new, and the time

_NOT_PLAIN = ("number", "saves", "marked", "packet")
_PLAIN = [name for name in Work.__struct_fields__ if name not in _NOT_PLAIN]
_DUE = _PLAIN.index("due_ns")
_CHANGING = [*_PLAIN, "data", "beside", "owner"]
_SELECT = f"SELECT number, data, beside, {', '.join(_PLAIN)} FROM work"
_SAVE = f"""INSERT INTO work ({", ".join(_CHANGING)}, digest, number)
    VALUES ({"?, " * len(_CHANGING)}?, ?)
    ON CONFLICT (number) DO UPDATE SET {", ".join(f"{n} = excluded.{n}" for n in _CHANGING)}
    -- A copy that fails must not give the original a fresh start.
    ON CONFLICT DO UPDATE SET attempts = max(attempts, excluded.attempts),
        dead = max(dead, excluded.dead AND NOT excluded.parked)
    RETURNING number"""
_AMONG = "IN (SELECT value FROM json_each(?))"
_FREE = "NOT dead AND owner IS NULL"
_DEAD = "dead AND " + " AND ".join(
    f"{name} = coalesce(?, {name})" for name in ("kind", "id", "stage", "reason")
)
_AFRESH = "dead = 0, owner = NULL, due_ns = 0, attempts = 0, crashes = 0"
_NEVER = 2**63 - 1


class WorkTable:
    """A `Work`'s `due_ns` is by the wall clock. In the table it is by the ledger's time."""

    def __init__(
        self, database: Database, writer: Writer, time: LedgerTime, owner: int, limits: Limits
    ) -> None:
        self.on_pushed_out: Callable[[str, int], None] = lambda kind, count: None
        self._database = database
        self._writer = writer
        self._time = time
        self._owner = owner
        self._limits = limits
        self._removed = writer.batch(_delete)
        self._released = writer.batch(_release)
        self._saved = writer.batch(self._write)

    async def save(self, work: Work, *, hold: bool = False, counts: bool = True) -> None:
        """Commit new or changed work. If held, or in a line, it stays this process's to do."""
        owner = self._owner if (hold or work.line) and not work.dead else None
        row = _row(work, owner, self._time.skew_ns())
        is_new = counts and not (work.number or work.dead)  # Only then does the limit apply.
        work.number, pushed_out = await self._saved.commit((row, is_new, self._time.now_ns()))
        work.saves += 1
        for kind, count in pushed_out:
            self.on_pushed_out(kind, count)

    def saving(self, works: Sequence[Work]) -> Callable[[Connection], Exception | None]:
        """The write of new work, for another's commit. That is to be undone on an error."""
        saves = [(_row(w, None, self._time.skew_ns()), True, self._time.now_ns()) for w in works]

        def write(connection: Connection) -> Exception | None:
            for work, answer in zip(works, self._insert(connection, saves), strict=True):
                if isinstance(answer, Exception):
                    return answer
                work.number = answer[0]
            return None

        return write

    async def remove(self, works: Sequence[Work]) -> None:
        await asyncio.gather(*(self._removed.commit(work.number) for work in works))

    def remove_later(self, work: Work) -> None:
        self._removed.later(work.number)

    def release(self, work: Work, wait: float) -> None:
        """Give back claimed work as it was, to be due after `wait` seconds."""
        self._released.later((self._time.now_ns() + int(wait * 1e9), work.number))

    async def release_all(self, kind: str | None = None) -> None:
        """Give back all claimed work, or that of one kind."""
        where = "owner = ? AND line = '' AND kind = coalesce(?, kind)"
        await self._change(f"UPDATE work SET owner = NULL WHERE {where}", (self._owner, kind))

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

    def waits(self, sides: Collection[Side]) -> dict[Side, float]:
        """For each side with unclaimed work, the seconds until the first of it is due."""
        now_ns = self._time.now_ns()
        if not self._database.read(f"SELECT 1 FROM work INDEXED BY work_due WHERE {_FREE} LIMIT 1"):
            return {}
        rows = self._database.read(
            f"""SELECT d, k, (SELECT min(due_ns) FROM work
                WHERE {_FREE} AND direction = d AND kind = k)
            FROM (SELECT json_extract(value, '$[0]') AS d, json_extract(value, '$[1]') AS k
                FROM json_each(?))""",
            (as_list(sides),),
        )
        return {(way, kind): (due - now_ns) / 1e9 for way, kind, due in rows if due is not None}

    def next_due_ns(self, side: Side) -> int | None:
        """When the first of a side's waiting work is due, whoever holds it."""
        query = "SELECT min(due_ns) FROM work WHERE NOT dead AND direction = ? AND kind = ?"
        [(due_ns,)] = self._database.read(query, side)
        return None if due_ns is None else due_ns - self._time.skew_ns()

    async def claim(
        self, side: Side, count: int = -1, *, early: bool = False
    ) -> list[tuple[int, int]]:
        """Take what is due, or with `early` all there is. Returns places and numbers, in order."""
        statement = f"""UPDATE work SET owner = ? WHERE number IN (SELECT number FROM work
            WHERE {_FREE} AND direction = ? AND kind = ? AND due_ns <= ? ORDER BY due_ns LIMIT ?)
            RETURNING place, number"""
        values = (self._owner, *side, _NEVER if early else self._time.now_ns(), count)
        taken = await self._writer.run(lambda c: c.execute(statement, values).fetchall())
        return sorted(taken)

    def claimed(self, number: int) -> Work | None:
        """Work that this process has claimed, unless that is done with by now."""
        found = self._select("number = ? AND +owner = ? AND NOT dead", (number, self._owner))
        return found[0] if found else None

    def owners(self) -> set[int]:
        """The other processes that hold unfinished messages."""
        holders = [("messages", "inbox"), ("messages", "outbox"), ("work", "owner")]
        query = " UNION ".join(
            f"SELECT {column} FROM {table} WHERE {column} {side} ?1"
            for table, column in holders
            for side in "<>"  # Unlike !=, these skip our own rows in the index.
        )
        return {owner for (owner,) in self._database.read(query, (self._owner,))}

    def in_hand(self, owner: int) -> list[Work]:
        """The stored messages that a process has yet to handle, without their data."""
        query = "SELECT kind, id, beside FROM messages WHERE inbox = ?"
        return [
            Work(direction="receive", kind=kind, id=message_id, packet=packet_of(b"", rest))
            for kind, message_id, rest in self._database.read(query, (owner,))
        ]

    async def adopt(
        self, dead_owner: int, but: list[Work], lines: Callable[[Work], str], now_ns: int
    ) -> None:
        """Take over all that a dead process left unfinished, `but` some that it had in hand."""

        def job(connection: Connection) -> None:
            execute = connection.execute
            mine = (self._owner, dead_owner)
            execute("UPDATE work SET owner = ? WHERE owner = ? AND line != ''", mine)
            execute(
                "UPDATE work SET owner = NULL, crashes = crashes + (direction = 'receive')"
                " WHERE owner = ?",
                (dead_owner,),
            )
            connection.executemany(
                "UPDATE messages SET inbox = NULL WHERE id = ? AND kind = ? AND inbox = ?",
                [(work.id, work.kind, dead_owner) for work in but],
            )
            for direction, box in (("receive", "inbox"), ("emit", "outbox")):
                left = execute(
                    f"""SELECT kind, id, data, beside, place FROM messages AS m WHERE {box} = ?
                    AND data NOT NULL AND NOT EXISTS (SELECT 1 FROM work WHERE id = m.id
                        AND kind = m.kind AND direction = ? AND NOT parked) ORDER BY seq""",
                    (dead_owner, direction),
                ).fetchall()
                for kind, message_id, data, rest, place in left:
                    packet = packet_of(data, rest)
                    work = Work(direction="receive", kind=kind, id=message_id, packet=packet)
                    work.at_ns, work.place = now_ns, place
                    if direction == "receive":
                        work.crashes = 1
                    else:
                        work.direction, work.resume = "emit", STORED
                        work.line = lines(work)
                    execute(_SAVE, _row(work, self._owner if work.line else None, 0)).fetchall()
                execute(f"UPDATE messages SET {box} = NULL WHERE {box} = ?", (dead_owner,))

        await self._writer.run(job)

    def find(self, message_id: str) -> list[Work]:
        """All that waits, is parked or is dead, under one message ID."""
        return self._select("id = ? ORDER BY number", (message_id,))

    def dead_letters(self, which: Filter = Filter(), limit: int = -1) -> list[Work]:
        """The newest dead letters that match, and then the newest parked messages."""
        parameters = (*msgspec.structs.astuple(which), limit)
        return self._select(f"{_DEAD} ORDER BY parked > 0, number DESC LIMIT ?", parameters)

    def count_parked(self, which: Filter) -> int:
        query = f"SELECT count(*) FROM work WHERE {_DEAD} AND parked"
        return int(self._database.read(query, msgspec.structs.astuple(which))[0][0])

    async def replay(self, which: Filter = Filter()) -> int:
        """Give dead letters a new start, in whichever process runs their behavior."""
        statement = f"UPDATE work SET {_AFRESH} WHERE {_DEAD} AND line = ''"
        return await self._change(statement, msgspec.structs.astuple(which))

    async def unpark(self, column: str, values: Collection[str]) -> int:
        """Give the parked messages of these `kind`s or `sender`s a new start."""
        statement = f"UPDATE work SET {_AFRESH} WHERE dead AND parked AND {column} {_AMONG}"
        return await self._change(statement, (as_list(values),))

    async def remove_kinds(self, prefix: str, *, but: Collection[str]) -> None:
        """Delete the waiting ticks of jobs that are no more."""
        where = (
            f"{_FREE} AND direction = 'receive' AND kind GLOB ? AND id GLOB ? AND kind NOT {_AMONG}"
        )
        values = (f"{prefix}*", f"{prefix}*@*", as_list(but))
        if self._database.read(f"SELECT 1 FROM work WHERE {where} LIMIT 1", values):
            await self._change(f"DELETE FROM work WHERE {where}", values)

    def due(self) -> list[Due]:
        """What waits for its time, soonest first."""
        query = f"""SELECT kind, direction, count(*), min(due_ns) FROM work
            WHERE {_FREE} GROUP BY direction, kind ORDER BY 4"""
        skew_ns = self._time.skew_ns()
        return [
            Due(kind, way, count, max(0, due_ns - skew_ns))
            for kind, way, count, due_ns in self._database.read(query)
        ]

    async def purge(self, which: Filter = Filter(), *, line: str | None = None) -> int:
        """Delete dead letters for good."""
        statement = f"DELETE FROM work WHERE {_DEAD} AND line = coalesce(?, line)"
        return await self._change(statement, (*msgspec.structs.astuple(which), line))

    async def _change(self, statement: str, parameters: Sequence[Any]) -> int:
        return await self._writer.run(lambda c: c.execute(statement, parameters).rowcount)

    def _select(self, where: str, parameters: Sequence[Any]) -> list[Work]:
        skew_ns = self._time.skew_ns()
        rows = self._database.read(f"{_SELECT} WHERE {where}", parameters)
        return [_work(row, skew_ns) for row in rows]

    def _write(self, connection: Connection, saves: list[_Save]) -> list[Any]:
        answers = self._insert(connection, saves)
        if teller := next((answer for answer in answers if isinstance(answer, list)), None):
            teller[1] = self._push_out(connection).items()
        return answers

    def _insert(self, connection: Connection, saves: list[_Save]) -> list[Any]:
        execute = connection.execute
        seen = "UPDATE totals SET seen_ns = max(seen_ns, ?) RETURNING waiting"
        [(waiting,)] = execute(seen, (saves[-1][2],))
        answers: list[Any] = []
        for row, is_new, _ in saves:
            if is_new and waiting >= self._limits.waiting:
                text = f"{waiting} messages wait, which is the waiting limit"
                answers.append(LimitExceeded(text))
            else:
                waiting += is_new
                answers.append([execute(_SAVE, row).fetchall()[0][0], ()])
        return answers

    def _push_out(self, connection: Connection) -> Counter[str]:
        """Keep parking within its limits: strangers' messages go first, and then the oldest."""
        gone: Counter[str] = Counter()
        while True:
            [(count, size)] = connection.execute("SELECT parked, parked_bytes FROM totals")
            if (over := max(count - self._limits.parked, size > self._limits.parked_bytes)) <= 0:
                return gone
            deleted = connection.execute(
                """DELETE FROM work WHERE number IN (SELECT number FROM work
                WHERE dead AND parked ORDER BY parked DESC, number LIMIT ?) RETURNING kind""",
                (over,),
            )
            gone.update(kind for (kind,) in deleted)


def _row(work: Work, owner: int | None, skew_ns: int) -> list[Any]:
    packet, values = work.packet, [getattr(work, name) for name in _PLAIN]
    if work.due_ns:
        values[_DUE] = min(work.due_ns + skew_ns, _NEVER)
    rest = beside(packet)
    # Parked bytes are unproven, so they must not be taken for a copy of what has proved genuine.
    same = digest(packet.data + rest if work.parked else packet.data)
    return [*values, packet.data, rest, owner, same, work.number or None]


def _delete(connection: Connection, numbers: list[int]) -> None:
    connection.execute(f"DELETE FROM work WHERE number {_AMONG}", (as_list(numbers),))


def _release(connection: Connection, changes: list[tuple[int, int]]) -> None:
    connection.executemany("UPDATE work SET owner = NULL, due_ns = ? WHERE number = ?", changes)


def _work(row: Sequence[Any], skew_ns: int) -> Work:
    number, data, rest, *plain = row
    work = Work(
        number=number, packet=packet_of(data, rest), **dict(zip(_PLAIN, plain, strict=True))
    )
    work.dead = bool(work.dead)
    work.due_ns -= skew_ns if work.due_ns else 0
    return work
