"""Which IDs are handled already: one query for all that ask in one turn of the event loop."""

import asyncio
from sqlite3 import Connection
from typing import Any, TypeAlias

from stagewire.pipeline.errors import LedgerError
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.run import Run
from stagewire.runtime.ledger.database import Database, as_list
from stagewire.runtime.ledger.writer import Writer
from stagewire.stages.arrival import noted_ns

_MOST = 512
_STORED = "SELECT kind, id FROM messages WHERE id IN ({}) AND handled"
_SEEN = "SELECT kind, id FROM seen WHERE id IN ({})"
_FORGOTTEN = "SELECT kind, sender, timestamp_ns, taken_ns FROM forgotten"
_SLACK = 16  # IDs are forgotten in chunks, of this share of the limit.

_Seen: TypeAlias = tuple[str, str, str, int, int]


class HandledIds:
    def __init__(self, database: Database, writer: Writer, most_remembered: int) -> None:
        self.stored_kinds: set[str] = set()  # Their rows tell.
        self.remembered_kinds: set[str] = set()  # Their IDs alone are kept.
        self._remember = writer.batch(self._write).later
        self._forgotten: dict[tuple[str, str], tuple[int, int]] | None = None  # read when needed
        self._first = 0  # the oldest row, as of our last write
        self._database = database
        self._most = most_remembered
        self._loop = asyncio.get_running_loop()
        self._asked: list[tuple[str, str, str, Later[bool]]] = []

    def note_handled(self, message: Message[Any], run: Run) -> None:
        facts = (message.kind, message.from_id, message.timestamp_ns, noted_ns(run))
        if not run.stores:
            self._remember((message.id, *facts))
        if message.signed_id and not run.sealed:  # Its header, and so its `id`, can be changed.
            self._remember((message.signed_id, *facts))

    def forgotten(self, kind: str, sender: str) -> tuple[int, int] | None:
        if self._forgotten is None:
            self._forgotten = _by_sender(self._database.read(_FORGOTTEN))
        return self._forgotten.get((kind, sender))

    def ask(self, kind: str, message_id: str, other_id: str = "") -> bool | Later[bool]:
        if kind not in self.stored_kinds and kind not in self.remembered_kinds:
            return False
        if not self._asked:
            self._loop.call_soon(self._answer)
        answer: Later[bool] = Later()
        self._asked.append((kind, message_id, other_id, answer))
        return answer

    def _answer(self) -> None:
        asked, self._asked = self._asked, []
        for at in range(0, len(asked), _MOST):
            batch = asked[at : at + _MOST]
            stored = [one for kind, one, _, _ in batch if kind in self.stored_kinds]
            seen = [one for kind, one, _, _ in batch if kind in self.remembered_kinds]
            others = [other for _, _, other, _ in batch if other]
            try:
                found = self._find(_STORED, stored + others) | self._find(_SEEN, seen + others)
            except LedgerError as error:
                for *_, answer in batch:
                    answer.resolve(error)
            else:
                for kind, one, other, answer in batch:
                    answer.resolve(bool(found) and ((kind, one) in found or (kind, other) in found))

    def _find(self, query: str, ids: list[str]) -> set[tuple[str, str]]:
        if not ids:
            return set()
        size = 1 << (len(ids) - 1).bit_length()  # Few sizes, so few statements to compile.
        ids += [""] * (size - len(ids))
        return set(self._database.read(query.format("?," * (size - 1) + "?"), ids))

    def _write(self, connection: Connection, rows: list[_Seen]) -> None:
        execute, columns = connection.execute, (f"json_extract(value, '$[{n}]')" for n in range(5))
        execute(
            f"""INSERT OR IGNORE INTO seen (id, kind, sender, timestamp_ns, taken_ns)
            SELECT {", ".join(columns)} FROM json_each(?)""",
            (as_list(rows),),
        )
        ends = "SELECT (SELECT min(number) FROM seen), (SELECT max(number) FROM seen)"
        first, last = execute(ends).fetchone()
        if last - first >= self._most + self._most // _SLACK:
            first = last - self._most + 1
            execute(
                """INSERT INTO forgotten SELECT kind, sender, max(timestamp_ns), max(taken_ns)
                FROM seen WHERE number < ? GROUP BY kind, sender
                ON CONFLICT (kind, sender) DO UPDATE SET
                    timestamp_ns = max(timestamp_ns, excluded.timestamp_ns),
                    taken_ns = max(taken_ns, excluded.taken_ns)""",
                (first,),
            )
            execute("DELETE FROM seen WHERE number < ?", (first,))
        if first != self._first:  # It may be another worker that has forgotten some.
            self._first, self._forgotten = first, _by_sender(execute(_FORGOTTEN).fetchall())


def _by_sender(rows: list[Any]) -> dict[tuple[str, str], tuple[int, int]]:
    return {(kind, sender): (stamped, taken) for kind, sender, stamped, taken in rows}
