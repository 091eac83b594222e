"""Which IDs are handled already: one query for all that ask in one turn of the event loop."""

import asyncio

from stagewire.pipeline.errors import LedgerError
from stagewire.runtime.ledger.database import Database

_MOST = 512


class Lookups:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._asked: list[tuple[str, str, asyncio.Future[bool]]] = []

    def ask(self, kind: str, message_id: str) -> "asyncio.Future[bool]":
        answer: asyncio.Future[bool] = self._loop.create_future()
        if not self._asked:
            self._loop.call_soon(self._answer)
        self._asked.append((kind, message_id, answer))
        return answer

    def _answer(self) -> None:
        asked, self._asked = self._asked, []
        for at in range(0, len(asked), _MOST):
            batch = asked[at : at + _MOST]
            size = 1 << (len(batch) - 1).bit_length()  # Few sizes, so few statements to compile.
            ids = [message_id for _, message_id, _ in batch] + [""] * (size - len(batch))
            query = f"SELECT kind, id FROM messages WHERE id IN ({'?,' * (size - 1)}?) AND handled"
            try:
                found, failure = set(self._database.read(query, ids)), None
            except LedgerError as error:
                found, failure = set(), error
            for kind, message_id, answer in batch:
                if answer.done():
                    continue
                if failure is None:
                    answer.set_result((kind, message_id) in found)
                else:
                    answer.set_exception(failure)
