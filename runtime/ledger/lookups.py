"""Which IDs are handled already: one query for all that ask in one turn of the event loop."""

import asyncio
from typing import Any

from stagewire.pipeline.errors import LedgerError
from stagewire.pipeline.message import Message
from stagewire.runtime.ledger.database import Database

_MOST = 512
_MAX_SENDERS = 10_000


class Lookups:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._newest: dict[str, int] = {}  # by sender
        self._floor = 2**63  # No message of any other sender is later.
        self._asked: list[tuple[str, str, asyncio.Future[bool]]] = []

    def note(self, message: Message[Any]) -> None:
        """Hear of a message that is about to be stored."""
        if message.timestamp_ns > self._newest.get(message.from_id, 0):
            if len(self._newest) >= _MAX_SENDERS:
                self._floor = max(self._floor, *self._newest.values())
                self._newest.clear()
            self._newest[message.from_id] = message.timestamp_ns

    def start(self) -> None:
        """Begin to answer `is_newest`. Only a process that has the ledger to itself may."""
        [(self._floor,)] = self._database.read("SELECT newest_ns FROM totals")

    def is_newest(self, message: Message[Any]) -> bool:
        """Whether it is later than all that its sender has stored, and so needs no query."""
        sent = message.timestamp_ns
        return sent > self._floor and sent > self._newest.get(message.from_id, 0)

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
