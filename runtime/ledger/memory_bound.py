"""A ledger in memory lets go of its oldest finished messages, so that it cannot fill the host."""

from collections import deque
from sqlite3 import Connection

_MOST_BYTES = 64 << 20
_STEP = 8 << 20
_ROW_BYTES = 300  # about what SQLite needs for a row and its index, beside the data
_IDS_KEPT = 100_000  # of messages that are let go, so that their duplicates are still known
_FINISHED = """inbox IS NULL AND outbox IS NULL
    AND NOT EXISTS (SELECT 1 FROM work WHERE id = messages.id AND kind = messages.kind)"""


class MemoryBound:
    def __init__(self) -> None:
        self._steps: deque[int] = deque()  # the last `seq` of each `_STEP` of bytes
        self._since_step = 0

    def added(self, connection: Connection, last_seq: int, rows: int, size: int) -> None:
        self._since_step += size + rows * _ROW_BYTES
        while self._since_step >= _STEP:
            self._since_step -= _STEP
            self._steps.append(last_seq)
        while len(self._steps) > _MOST_BYTES // _STEP:
            oldest = self._steps.popleft()
            emptied = connection.execute(
                f"""UPDATE messages SET data = NULL, beside = NULL
                WHERE seq <= ? AND data NOT NULL AND {_FINISHED}""",
                (oldest,),
            ).rowcount
            connection.execute("UPDATE totals SET messages = messages - ?", (emptied,))
            forgotten = "DELETE FROM messages WHERE seq <= ? AND data IS NULL"
            connection.execute(forgotten, (oldest - _IDS_KEPT,))
