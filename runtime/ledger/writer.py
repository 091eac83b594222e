"""Group commit: all that arrives while one transaction runs goes into the next."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from functools import partial
from sqlite3 import Connection
from typing import Any, Generic, TypeVar

from stagewire.pipeline.clock import Clock, Timer
from stagewire.pipeline.errors import LedgerError
from stagewire.pipeline.later import Later
from stagewire.runtime.ledger.database import Database

log = logging.getLogger("stagewire")

Item = TypeVar("Item")
T = TypeVar("T")

_LINGER = 0.02
_AFTER_FAILURE = 0.5


class Batch(Generic[Item]):
    """Writes of one sort. `write` gets them all, and returns a result or an error for each."""

    def __init__(
        self, writer: "Writer", write: Callable[[Connection, list[Item]], Sequence[Any] | None]
    ) -> None:
        self.write = write
        self.items: list[Item] = []
        self.waiters: list[Later[Any] | None] = []
        self.on_written: Callable[[list[Item]], None] | None = None
        self._writer = writer

    def commit(self, item: Item) -> Later[Any]:
        """Write now. The answer comes once it is committed."""
        self.items.append(item)
        waiter: Later[Any] = Later()
        self.waiters.append(waiter)
        self._writer.wake()
        return waiter

    def later(self, item: Item) -> None:
        """Write with the next commit, or soon. For what a crash may safely lose."""
        self.items.append(item)
        self.waiters.append(None)
        self._writer.wake_in(_LINGER)


class Writer:
    """Batches are written in the order they were made, and single jobs last."""

    def __init__(self, database: Database, clock: Clock) -> None:
        self.loop = asyncio.get_running_loop()
        self.failure: LedgerError | None = None  # of the last commit
        self._database = database
        self._clock = clock
        self._batches: list[Batch[Any]] = [Batch(self, _run_jobs)]
        self._task: asyncio.Task[None] | None = None
        self._timer: Timer | None = None
        self._wanted = False
        self._closed = False

    def batch(self, write: Callable[[Connection, list[Item]], Sequence[Any] | None]) -> Batch[Item]:
        batch = Batch(self, write)
        self._batches.insert(-1, batch)
        return batch

    def run(self, job: Callable[[Connection], T]) -> Later[T]:
        """Run `job` in the next transaction. To fail alone it returns its error, unraised."""
        return self._batches[-1].commit(job)

    def wake(self) -> None:
        self._wanted = True
        if self._task is None:
            self._task = self.loop.create_task(self._commit_while_wanted())

    def wake_in(self, delay: float) -> None:
        if self._timer is None and not self._closed:
            self._timer = self._clock.call_later(delay, self._on_timer)

    async def close(self, *, flush: bool = True) -> None:
        if flush:
            self.wake()
        else:
            self._closed = True
        if self._task is not None:
            await asyncio.shield(self._task)
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()

    def _on_timer(self) -> None:
        self._timer = None
        self.wake()

    async def _commit_while_wanted(self) -> None:
        try:
            while self._wanted:
                self._wanted = False
                if taken := [_Taken(batch) for batch in self._batches if batch.items]:
                    await self._commit(taken)
        finally:
            self._task = None

    async def _commit(self, taken: list["_Taken"]) -> None:
        try:
            if self._closed:
                raise LedgerError("the ledger is closed")
            results = await self._database.transact(partial(_write_all, taken))
        except Exception as error:
            if len(taken) == 1:
                self._fail(taken[0], error)
            else:
                # On a full disk, the writes that free space must not fail with the others.
                for part in taken:
                    await self._commit([part])
        else:
            self.failure = None
            for part, answers in zip(taken, results, strict=True):
                part.announce(answers or [None] * len(part.items))
                if part.batch.on_written is not None:
                    part.batch.on_written(part.items)

    def _fail(self, part: "_Taken", error: Exception) -> None:
        if self.failure is None and not self._closed:
            log.error("%s", error, exc_info=not isinstance(error, LedgerError))
        self.failure = error if isinstance(error, LedgerError) else LedgerError(repr(error))
        part.announce([type(self.failure)(str(self.failure)) for _ in part.items])
        if again := [
            i for i, waiter in zip(part.items, part.waiters, strict=True) if waiter is None
        ]:
            part.batch.items[:0] = again
            part.batch.waiters[:0] = [None] * len(again)
            self.wake_in(_AFTER_FAILURE)


class _Taken:
    def __init__(self, batch: Batch[Any]) -> None:
        self.batch = batch
        self.items, batch.items = batch.items, []
        self.waiters, batch.waiters = batch.waiters, []

    def announce(self, answers: Sequence[Any]) -> None:
        for waiter, answer in zip(self.waiters, answers, strict=True):
            if waiter is not None:
                waiter.resolve(answer)


def _write_all(taken: list[_Taken], connection: Connection) -> list[Sequence[Any] | None]:
    return [part.batch.write(connection, part.items) for part in taken]


def _run_jobs(connection: Connection, jobs: list[Callable[[Connection], Any]]) -> list[Any]:
    return [job(connection) for job in jobs]
