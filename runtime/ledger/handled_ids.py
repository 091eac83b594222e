"""Which IDs are handled already: one query for all that ask in one turn of the event loop."""

import asyncio
from sqlite3 import Connection
from typing import Any

from stagewire.pipeline.errors import LedgerError
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.run import Run
from stagewire.runtime.ledger.database import Database, as_list
from stagewire.runtime.ledger.writer import Writer

_MOST = 512
_STORED = "SELECT kind, id FROM messages WHERE id IN ({}) AND handled"
_SEEN = "SELECT kind, id FROM seen WHERE id IN ({})"


class HandledIds:
    def __init__(self, database: Database, writer: Writer, most_remembered: int) -> None:
        self.stored_kinds: set[str] = set()  # Their rows tell.
        self.remembered_kinds: set[str] = set()  # Their IDs alone are kept.
        self.remember = writer.batch(self._write).later  # takes an ID and its kind
        self._database = database
        self._most = most_remembered
        self._loop = asyncio.get_running_loop()
        self._asked: list[tuple[str, str, str, Later[bool]]] = []

    def note_handled(self, message: Message[Any], run: Run) -> None:
        if not run.stores:
            self.remember((message.id, message.kind))
        if message.signed_id and not run.sealed:
            self.remember((message.signed_id, message.kind))

    def forgotten(self, kind: str, sender: str) -> tuple[int, int] | None:
        return None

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

    def _write(self, connection: Connection, pairs: list[tuple[str, str]]) -> None:
        connection.execute(
            """INSERT OR IGNORE INTO seen (id, kind)
            SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?)""",
            (as_list(pairs),),
        )
        oldest = "DELETE FROM seen WHERE number <= (SELECT max(number) FROM seen) - ?"
        connection.execute(oldest, (self._most,))
