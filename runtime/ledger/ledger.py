"""One open ledger, and this process's place among those that share it."""

import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from stagewire.pipeline.errors import LedgerError
from stagewire.runtime.core.records import Event, Stored, Work
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.ledger.holds import Holds
from stagewire.runtime.ledger.journal import Journal
from stagewire.runtime.ledger.messages import Messages
from stagewire.runtime.ledger.state import LedgerState
from stagewire.runtime.ledger.time import LedgerTime
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.ledger.writer import Writer
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import Lock


class Totals(NamedTuple):
    messages: int
    waiting: int  # retries and the outbox
    dead_letters: int


class Story(NamedTuple):
    """All that the ledger knows of one message."""

    stored: list[Stored]
    events: list[Event]
    work: list[Work]


class Ledger:
    """Use as `async with Ledger(settings)`. Several processes may have one file open."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._lock: Lock | None = None
        # Marks unfinished rows as ours. The lock of that name shows that we still live.
        self._owner = secrets.randbits(31) + 1
        limits = settings.limits
        self.database = database = Database(settings)
        self.writer = writer = Writer(database, settings.clock)
        self._time = time = LedgerTime(database, writer, settings.clock)
        self.messages = Messages(database, writer, self._owner, limits)
        self.work = WorkTable(database, writer, time, self._owner, limits)
        self.journal = Journal(database, writer, limits.journal)
        self.state = LedgerState(database, writer, time)
        self.state.holds = Holds(writer, time, self._owner, self._lives)

    async def __aenter__(self) -> Self:
        await self.database.open()
        self._time.start()
        if (path := self._lock_path(self._owner)) is not None:
            self._lock = Lock.take(path)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self, *, flush: bool = True) -> None:
        try:
            if flush and self._lock is not None:
                self._time.skew_ns()  # The next run would take an unnoted step for downtime.
            await self.writer.close(flush=flush)
        finally:
            await self.database.close()
            if self._lock is not None:
                self._lock.release(remove=True)
                self._lock = None

    def totals(self) -> Totals:
        return Totals(*self.database.read("SELECT messages, waiting, dead FROM totals")[0])

    def parked(self) -> int:
        return int(self.database.read("SELECT parked FROM totals")[0][0])

    def last_place(self) -> int:
        """No message in here arrived later."""
        return int(self.database.read("SELECT place FROM totals")[0][0])

    def story(self, message_id: str) -> Story:
        found = self.messages.find(message_id=message_id)
        return Story(found, self.journal.find(message_id), self.work.find(message_id))

    async def healthy(self) -> bool:
        """Whether it can be read, and its last commit worked or one works now."""
        try:
            self.totals()
            if self.writer.failure is not None:
                await self.state.put("health", bytes(16_384), ttl=0)
        except LedgerError:
            return False
        return True

    def dead_owners(self) -> Iterator[int]:
        """Each process that has died with work in hand. No other process gets it meanwhile."""
        for owner in self.work.owners():
            if (path := self._lock_path(owner)) and (lock := Lock.take(path)):
                try:
                    yield owner
                finally:
                    lock.release(remove=True)

    def has_company(self) -> bool:
        """Whether another live process has this ledger open."""
        if (own := self._lock_path(self._owner)) is None:
            return False
        return any(map(Lock.is_held, set(own.parent.glob("owner-*.lock")) - {own}))

    def now_ns(self) -> int:
        """The time by which work is due in the table."""
        return self._time.now_ns()

    def _lives(self, owner: int) -> bool:
        return (path := self._lock_path(owner)) is not None and Lock.is_held(path)

    def _lock_path(self, owner: int) -> Path | None:
        folder = self._settings.folder
        return folder / "run" / f"owner-{owner}.lock" if folder else None
