"""The work table: retries, the outbox, dead letters and parked messages."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import accumulate
from sqlite3 import Connection
from typing import Any, TypeAlias

import msgspec

from stagewire.pipeline.errors import LedgerFull, LimitExceeded
from stagewire.pipeline.later import Later
from stagewire.runtime.core.records import (
    FOR_ITS_AGE,
    PURGED,
    STORED,
    TRUSTED,
    WHEN_ITS_TURN_COMES,
    Due,
    Filter,
    LetterGroup,
    Work,
    beside,
    digest,
    group_name,
    packet_of,
)
from stagewire.runtime.delivery.job import Origin, Progress
from stagewire.runtime.ledger.database import Database, as_list
from stagewire.runtime.ledger.time import LedgerTime
from stagewire.runtime.ledger.writer import Writer
from stagewire.runtime.settings import Direction, Limits

Side: TypeAlias = tuple[Direction, str]  # one direction of one kind
_Save: TypeAlias = tuple[list[Any], bool, int]  # a row, whether it is new, and the time

_NOT_PLAIN = ("number", "packet", "traceback")
_PLAIN = [name for name in Work.__struct_fields__ if name not in _NOT_PLAIN]
_DUE, _DEAD, _PARKED = map(_PLAIN.index, ("due_ns", "dead", "parked"))
_CHANGING = [*_PLAIN, "data", "beside", "owner"]
_COLUMNS = f"number, data, beside, {', '.join(_PLAIN)}"
_UPDATE = f"UPDATE OR REPLACE work SET {', '.join(f'{n} = ?' for n in _CHANGING)} WHERE number = ?"
_INSERT = f"""INSERT INTO work ({", ".join(_CHANGING)}, digest) VALUES ({"?, " * len(_CHANGING)}?)
    -- A copy that fails must not give the original a fresh start.
    ON CONFLICT DO UPDATE SET attempts = max(attempts, excluded.attempts),
        dead = max(dead, excluded.dead AND NOT excluded.parked)
    RETURNING number"""
_AMONG = "IN (SELECT value FROM json_each(?))"
_FREE = "NOT dead AND owner IS NULL"
_CAUSE = "kind, stage, reason, site, parked > 0"
_AFRESH = "dead = 0, owner = NULL, due_ns = 0, attempts = 0, crashes = 0, replayed = NOT parked"
_NEVER = WHEN_ITS_TURN_COMES
_BOXES: tuple[tuple[Direction, str], ...] = (("receive", "inbox"), ("emit", "outbox"))
_AFTER_OLD_WORK = 2**40  # Where formats 1 and 2 gave no place, a row's number stands for it.
PARKING_IS_FULL = "parking is at its parked or parked_bytes limit"
_BYTES_AT_ONCE = 16 << 20  # that one claim, or one read of the outbox, brings into memory


class WorkTable:
    """A `Work`'s `due_ns` is by the wall clock. In the table it is by the ledger's time."""

    def __init__(
        self, database: Database, writer: Writer, time: LedgerTime, owner: int, limits: Limits
    ) -> None:
        self.on_pushed_out: Callable[[str, int], None] = lambda kind, count: None
        self.on_change: Callable[[], None] = lambda: None  # Work may have become due.
        self._next_look_ns = _NEVER
        self._finished: set[int] = set()  # rows with a key whose removal is not yet committed
        self._database = database
        self._writer = writer
        self._time = time
        self._owner = owner
        self._limits = limits
        self._removed = writer.batch(_delete)
        self._removed.on_written = self._when_removed
        self._released = writer.batch(_release)
        self._tracebacks = writer.batch(_write_tracebacks)
        self._saved = writer.batch(self._write)
        self._causes: dict[str, Sequence[Any]] = {}  # by the name of their group

    async def save(self, work: Work, *, counts: bool = True) -> None:
        await self.write(work, counts=counts)

    def write(self, work: Work, *, counts: bool = True) -> Later[None]:
        """Commit new or changed work. In an outbox line, it stays this process's to send."""
        row = _row(work, self._owner if work.line else None, self._time.skew_ns())
        if work.dead and work.traceback:
            self._tracebacks.later((work.group, work.traceback))
        is_new = counts and not (work.number or work.dead)  # Only then does the limit apply.
        return self._saved.commit((row, is_new, self._time.now_ns())).then(self._when_saved, work)

    def _when_saved(self, answer: Any, work: Work) -> Exception | None:
        if isinstance(answer, Exception):
            return answer
        work.number, pushed_out = answer
        for kind, count in pushed_out:
            self.on_pushed_out(kind, count)
        can_wait = self._next_look_ns < work.due_ns + self._time.skew_ns() and not work.key
        if not work.line and not (can_wait and work.direction == "emit"):
            self.on_change()
        return None

    def looks_again_in(self, seconds: float) -> None:
        """Until then, `on_change` need not tell of an emit that is due later still."""
        self._next_look_ns = self._time.now_ns() + int(seconds * 1e9)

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
        for removal in [self._removed.commit(work.number) for work in works]:
            await removal

    def finish(self, work: Work) -> None:
        """Remove it with the next commit. From now on it holds no key."""
        self._removed.later(work.number)
        if work.key:
            self._finished.add(work.number)
            self._writer.wake()

    def _when_removed(self, numbers: list[int]) -> None:
        if self._finished:
            self._finished.difference_update(numbers)
            self.on_change()

    def holder(self, side: Side, key: str, place: int) -> str:
        """Whether an earlier message of the key is "dead" or "waiting". Else empty."""
        found = self._database.read(
            """SELECT number, (SELECT dead FROM work WHERE key != '' AND key = ?3 AND kind = ?2
                AND direction = ?1 ORDER BY place LIMIT 1)
            FROM work WHERE key != '' AND key = ?3 AND kind = ?2 AND direction = ?1 AND place < ?4
            ORDER BY place DESC LIMIT 1""",
            (*side, key, place),
        )
        if not found or found[0][0] in self._finished:
            return ""
        return "dead" if found[0][1] else "waiting"

    async def name_keys(self, side: Side, key_of: Callable[[Work], str]) -> None:
        """Work out the keys of rows that a crash or an earlier format left without one."""
        where = "key IS NULL AND direction = ? AND kind = ?"
        while works := self._select_some(where, "number", side, 1024):
            keys = [(key_of(work), work.number) for work in works]
            await self._writer.run(partial(_set_keys, keys))

    def release(self, work: Work, wait: float) -> None:
        """Give back claimed work as it was, to be due after `wait` seconds."""
        self._released.later((self._time.now_ns() + int(wait * 1e9), work.number))

    async def release_all(self, kind: str | None = None) -> None:
        """Give back all claimed work, or that of one kind."""
        where = "owner = ? AND line = '' AND kind = coalesce(?, kind)"
        await self._change(f"UPDATE work SET owner = NULL WHERE {where}", (self._owner, kind))

    async def first(self, line: str, count: int) -> list[Work]:
        """The head of one of this process's lines."""
        return self._select_some("owner = ? AND line = ?", "place", (self._owner, line), count)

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
        return {
            (way, kind): (due - now_ns) / 1e9
            for way, kind, due in rows
            if due not in (None, _NEVER)
        }

    def next_due_ns(self, side: Side) -> int | None:
        """When the first of a side's waiting work is due, whoever holds it."""
        query = f"""SELECT min(due_ns) FROM work
            WHERE NOT dead AND direction = ? AND kind = ? AND due_ns < {_NEVER}"""
        [(due_ns,)] = self._database.read(query, side)
        return None if due_ns is None else due_ns - self._time.skew_ns()

    async def claim(
        self, side: Side, count: int, *, early: bool = False
    ) -> tuple[list[Work], bool]:
        """Take what is due, or with `early` all there is. Also says whether more was left."""
        until, skew_ns = _NEVER - 1 if early else self._time.now_ns(), self._time.skew_ns()

        def job(connection: Connection) -> tuple[list[Any], bool]:
            numbers, more = _due_numbers(connection, side, until, count)
            statement = f"UPDATE work SET owner = ? WHERE number {_AMONG} RETURNING {_COLUMNS}"
            return connection.execute(statement, (self._owner, as_list(numbers))).fetchall(), more

        rows, more = await self._writer.run(job)
        works = [_work(row, skew_ns) for row in rows]
        # An emit with no key yet is delayed, and takes its place when it is due.
        by_time = side[0] == "emit"
        works.sort(key=lambda w: (w.due_ns if by_time and not w.key else 0, w.place, w.number))
        return works, more

    def owners(self) -> set[int]:
        """The other processes that hold unfinished messages."""
        holders = [("messages", "inbox"), ("messages", "outbox"), ("work", "owner")]
        query = " UNION ".join(
            f"SELECT {column} FROM {table} WHERE {column} {side} ?1"
            for table, column in holders
            for side in "<>"  # Unlike !=, these skip our own rows in the index.
        )
        return {owner for (owner,) in self._database.read(query, (self._owner,))}

    async def adopt(self, dead_owner: int, lines: Callable[[Work], str], now_ns: int) -> None:
        """Take over all that a dead process left unfinished, and that no broker brings again."""

        def job(connection: Connection) -> None:
            execute = connection.execute
            mine = (self._owner, dead_owner)
            execute("UPDATE work SET owner = ? WHERE owner = ? AND line != ''", mine)
            execute(
                "UPDATE work SET owner = NULL, crashes = crashes + (direction = 'receive')"
                " WHERE owner = ?",
                (dead_owner,),
            )
            for direction, box in _BOXES:
                left = execute(
                    f"""SELECT kind, id, data, beside, coalesce(nullif(place, 0), ?3 + seq), origin
                    FROM messages AS m WHERE {box} = ?1 AND data NOT NULL
                    AND (?2 = 'emit' OR origin != ?4) AND NOT EXISTS (SELECT 1 FROM work
                        WHERE id = m.id AND kind = m.kind AND direction = ?2 AND NOT parked)
                    ORDER BY seq""",
                    (dead_owner, direction, _AFTER_OLD_WORK, str(Origin.STREAM)),
                ).fetchall()
                for kind, message_id, data, rest, place, origin in left:
                    packet = packet_of(data, rest)
                    work = Work(direction=direction, kind=kind, id=message_id, packet=packet)
                    work.at_ns, work.place, work.key = now_ns, place, None
                    if direction == "receive":
                        work.crashes, work.origin = 1, origin
                    else:
                        Progress(resume=STORED).write_to(work)
                        work.line = lines(work)
                    execute(
                        _INSERT, _row(work, self._owner if work.line else None, 0)[:-1]
                    ).fetchall()
                execute(f"UPDATE messages SET {box} = NULL WHERE {box} = ?", (dead_owner,))

        await self._writer.run(job)

    def find(self, message_id: str) -> list[Work]:
        """All that waits, is parked or is dead, under one message ID."""
        return self._select("id = ? ORDER BY number", (message_id,))

    def dead_letters(
        self, which: Filter = Filter(), limit: int = -1, before: int = 0
    ) -> list[Work]:
        """The newest dead letters that match, and then the newest parked messages."""
        where, values = self._matching(which)
        found: list[Work] = []
        for sort in ("NOT parked", "parked"):
            found += self._select(
                f"""number IN (SELECT number FROM work WHERE {where} AND {sort} AND number < ?
                    ORDER BY number DESC LIMIT ?) ORDER BY number DESC""",
                (*values, before or _NEVER, limit - len(found)),
            )
        return found

    def dead_numbers(self, which: Filter, limit: int = -1) -> list[int]:
        """The oldest dead letters that match, and then the oldest parked messages."""
        where, values = self._matching(which)
        query = f"SELECT number FROM work WHERE {where} ORDER BY parked > 0, number LIMIT ?"
        return [number for (number,) in self._database.read(query, (*values, limit))]

    def count_dead(self, which: Filter) -> tuple[int, int]:
        """How many dead letters match, and how many parked messages."""
        if which == Filter():
            [(dead, parked)] = self._database.read("SELECT dead, parked FROM totals")
        else:
            where, values = self._matching(which)
            query = f"SELECT total(NOT parked), total(parked > 0) FROM work WHERE {where}"
            [(dead, parked)] = self._database.read(query, values)
        return int(dead), int(parked)

    def groups(self) -> list[LetterGroup]:
        rows = self._database.read(
            f"""SELECT max(number), count(*), min(at_ns), max(at_ns)
            FROM work INDEXED BY work_group WHERE dead GROUP BY {_CAUSE}"""
        )
        groups = [
            LetterGroup.of(newest, *figures)
            for number, *figures in rows
            for newest in self._select("number = ? AND dead", (number,))
        ]
        tracebacks = dict(self._database.read("SELECT name, text FROM tracebacks"))
        for group in groups:
            group.traceback = tracebacks.get(group.group, "")
        return groups

    def held_keys(self, kind: str) -> int:
        """How many of a kind's keys a dead letter holds."""
        query = """SELECT count(DISTINCT key) FROM work INDEXED BY work_group
            WHERE dead AND kind = ? AND key != ''"""
        return int(self._database.read(query, (kind,))[0][0])

    def waiting(self, kind: str) -> int:
        """How many received messages of a kind wait here for a try."""
        query = f"""SELECT (SELECT count(*) FROM work INDEXED BY work_due
                WHERE {_FREE} AND direction = 'receive' AND kind = ?1)
            + (SELECT count(*) FROM work INDEXED BY work_line
                WHERE owner NOT NULL AND line = '' AND direction = 'receive' AND kind = ?1)"""
        return int(self._database.read(query, (kind,))[0][0])

    async def replay(self, which: Filter = Filter()) -> int:
        """Give dead letters a new start, in whichever process runs their behavior."""
        return await self.replay_numbers(self.dead_numbers(which))

    async def replay_numbers(self, numbers: Sequence[int]) -> int:
        statement = f"UPDATE work SET {_AFRESH} WHERE dead AND number {_AMONG}"
        return await self._change(statement, (as_list(numbers),))

    async def edit(self, letter: Work) -> bool:
        """Save its `edit`. False if it is a dead letter no more."""
        statement = "UPDATE work SET edit = ?, edit_proof = ? WHERE dead AND number = ?"
        return bool(await self._change(statement, (letter.edit, letter.edit_proof, letter.number)))

    async def unpark(self, column: str, values: Collection[str]) -> int:
        """Give the parked messages of these `kind`s or `sender`s a new start."""
        where = f"dead AND parked AND {column} {_AMONG} AND reason NOT {_AMONG}"
        statement = f"UPDATE work SET {_AFRESH} WHERE {where}"
        return await self._change(statement, (as_list(values), as_list(FOR_ITS_AGE)))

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
            WHERE {_FREE} AND due_ns < {_NEVER} GROUP BY direction, kind ORDER BY 4"""
        skew_ns = self._time.skew_ns()
        return [
            Due(kind, way, count, max(0, due_ns - skew_ns))
            for kind, way, count, due_ns in self._database.read(query)
        ]

    async def purge(self, which: Filter = Filter()) -> int:
        """Delete dead letters for good. What waited behind one can then go on."""
        where, values = self._matching(which)

        def job(connection: Connection) -> int:
            # Its key may be held at the broker too, where only a running app can let it go.
            emptied = connection.execute(
                f"""UPDATE work SET {_AFRESH}, data = x'', beside = '[]', error = '', edit = x'',
                reason = ? WHERE {where} AND key != '' AND origin = ?""",
                (PURGED, *values, str(Origin.STREAM)),
            ).rowcount
            return emptied + connection.execute(f"DELETE FROM work WHERE {where}", values).rowcount

        count = await self._writer.run(job)
        self.on_change()
        return count

    def _matching(self, which: Filter) -> tuple[str, list[Any]]:
        """The condition for the dead rows that are meant, and its parameters."""
        given = {k: v for k, v in msgspec.structs.asdict(which).items() if v is not None}
        group = given.pop("group", None)
        tests, values = ["dead", *(f"{name} = ?" for name in given)], list(given.values())
        if group is not None and group not in self._causes:
            query = f"SELECT {_CAUSE} FROM work INDEXED BY work_group WHERE dead GROUP BY {_CAUSE}"
            self._causes = {group_name(*cause): cause for cause in self._database.read(query)}
        if group is not None:
            tests.append(f"({_CAUSE}) = (?, ?, ?, ?, ?)")
            values += self._causes.get(group, [None] * 5)
        return " AND ".join(tests), values

    async def _change(self, statement: str, parameters: Sequence[Any]) -> int:
        count = await self._writer.run(lambda c: c.execute(statement, parameters).rowcount)
        self.on_change()
        return count

    def _select(self, where: str, parameters: Sequence[Any]) -> list[Work]:
        skew_ns = self._time.skew_ns()
        rows = self._database.read(f"SELECT {_COLUMNS} FROM work WHERE {where}", parameters)
        return [_work(row, skew_ns) for row in rows]

    def _select_some(
        self, where: str, order: str, parameters: Sequence[Any], count: int
    ) -> list[Work]:
        query = f"SELECT number, length(data) FROM work WHERE {where} ORDER BY {order} LIMIT ?"
        numbers = _within_bytes(self._database.read(query, (*parameters, count)))
        return self._select(f"number {_AMONG} ORDER BY {order}, number", (as_list(numbers),))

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
            elif row[_DEAD] and row[_PARKED] == TRUSTED and not self._has_room(connection, row):
                answers.append(LedgerFull(PARKING_IS_FULL))
            else:
                waiting += is_new
                *values, same, number = row
                if not (number and execute(_UPDATE, (*values, number)).rowcount):
                    [(number,)] = execute(_INSERT, (*values, same))
                answers.append([number, ()])
        return answers

    def _has_room(self, connection: Connection, row: list[Any]) -> bool:
        """Whether a trusted sender's message fits, once all others are pushed out for it."""
        data, rest, *_, number = row[len(_PLAIN) :]
        if number:  # It has no source to stay with any more.
            return True
        limits, needed = self._limits, len(data) + len(rest)
        [(count, size)] = connection.execute("SELECT parked, parked_bytes FROM totals")
        others = connection.execute(
            f"""SELECT length(data) + length(beside) FROM work INDEXED BY work_parked
            WHERE dead AND parked AND parked > {TRUSTED}"""
        )
        while count >= limits.parked or size + needed > limits.parked_bytes:
            if (other := others.fetchone()) is None:
                return False
            count, size = count - 1, size - other[0]
        return True

    def _push_out(self, connection: Connection) -> Counter[str]:
        """Keep parking within its limits: strangers' messages go first, and the oldest of those."""
        gone: Counter[str] = Counter()
        while True:
            [(count, size)] = connection.execute("SELECT parked, parked_bytes FROM totals")
            if (over := max(count - self._limits.parked, size > self._limits.parked_bytes)) <= 0:
                return gone
            deleted = connection.execute(
                f"""DELETE FROM work WHERE number IN (SELECT number FROM work
                WHERE dead AND parked AND parked > {TRUSTED} ORDER BY parked DESC, number LIMIT ?)
                RETURNING kind""",
                (over,),
            ).fetchall()
            if not deleted:
                return gone
            gone.update(kind for (kind,) in deleted)


def _due_numbers(
    connection: Connection, side: Side, until_ns: int, count: int
) -> tuple[list[int], bool]:
    """The rows that are due, each with those behind it, unless it may well fail again."""
    due = connection.execute(
        f"""SELECT number, length(data), key, place, stage FROM work WHERE {_FREE}
        AND direction = ? AND kind = ? AND due_ns <= ? ORDER BY due_ns, place LIMIT ?""",
        (*side, until_ns, count + 1),
    ).fetchall()
    rows = list(due)
    for _, _, key, place, stage in due:
        if key and not stage and len(rows) < count:
            rows += connection.execute(
                f"""SELECT number, length(data) FROM work INDEXED BY work_key
                WHERE key != '' AND key = ? AND direction = ? AND kind = ? AND place > ?
                AND {_FREE} AND due_ns = {_NEVER} ORDER BY place LIMIT ?""",
                (key, *side, place, count - len(rows)),
            )
    numbers = _within_bytes(rows[:count])
    return numbers, len(numbers) < len(due)


def _within_bytes(rows: Sequence[Sequence[Any]]) -> list[int]:
    """Of rows that begin with a number and a size, the first numbers. At least one."""
    before = accumulate((row[1] for row in rows), initial=0)
    return [row[0] for row, size in zip(rows, before, strict=False) if size < _BYTES_AT_ONCE]


def _row(work: Work, owner: int | None, skew_ns: int) -> list[Any]:
    packet, values = work.packet, [getattr(work, name) for name in _PLAIN]
    if 0 < work.due_ns < _NEVER:
        values[_DUE] = min(work.due_ns + skew_ns, _NEVER - 1)
    rest = beside(packet)
    # Parked bytes are unproven, so they must not be taken for a copy of what has proved genuine.
    same = digest(packet.data + rest if work.parked else packet.data)
    return [*values, packet.data, rest, owner, same, work.number or None]


def _delete(connection: Connection, numbers: list[int]) -> None:
    connection.execute(f"DELETE FROM work WHERE number {_AMONG}", (as_list(numbers),))


def _write_tracebacks(connection: Connection, named: list[tuple[str, str]]) -> None:
    connection.executemany("REPLACE INTO tracebacks VALUES (?, ?)", dict(named).items())


def _release(connection: Connection, changes: list[tuple[int, int]]) -> None:
    connection.executemany("UPDATE work SET owner = NULL, due_ns = ? WHERE number = ?", changes)


def _work(row: Sequence[Any], skew_ns: int) -> Work:
    number, data, rest, *plain = row
    work = Work(
        number=number, packet=packet_of(data, rest), **dict(zip(_PLAIN, plain, strict=True))
    )
    work.dead, work.replayed = bool(work.dead), bool(work.replayed)
    work.due_ns -= skew_ns if 0 < work.due_ns < _NEVER else 0
    return work


def _set_keys(keys: list[tuple[str, int]], connection: sqlite3.Connection) -> None:
    connection.executemany("UPDATE work SET key = ? WHERE number = ?", keys)
