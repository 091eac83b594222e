"""Async and plain engines behind one face, and what their errors mean.

Our SQL is written once, as plain functions of a `Connection`. For an async engine SQLAlchemy runs
them on the event loop, and for a plain one they run on a thread.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

from sqlalchemy import Connection, Engine, exc
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, AsyncSession
from sqlalchemy.orm import Session
from sqlalchemy.pool import SingletonThreadPool, StaticPool

from stagewire.pipeline.errors import ConfigError, StagewireError, Unavailable
from stagewire.runtime.core.database_errors import DatabaseUnavailable

T = TypeVar("T")
P = ParamSpec("P")

AnySession: TypeAlias = AsyncSession | AsyncConnection | Session | Connection

_AWAY_WAIT = 0.5
_CLOSING_WAIT = 2.0
_CONFLICT_WAIT = 0.05
# PostgreSQL's SQLSTATEs and SQLite's error names, by how they begin.
_CONFLICTS = ("40001", "40P01", "55P03", "SQLITE_BUSY", "SQLITE_LOCKED")
_OUTAGES = ("08", "53", "57P", "25006", "SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")


class Link:
    """One connection of ours. What is not committed when it ends is rolled back."""

    def __init__(self, run: Callable[[Callable[[Connection], Any]], Any]) -> None:
        self._run = run

    async def run(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        result: T = await self._run(lambda connection: work(connection, *args, **kwargs))
        return result


class UsersEngine:
    def __init__(self, engine: object) -> None:
        if not isinstance(engine, AsyncEngine | Engine):
            raise ConfigError(
                f"database= takes a SQLAlchemy engine, not a {type(engine).__name__}: "
                "make one with create_async_engine(url) or create_engine(url)"
            )
        if engine.dialect.name not in ("postgresql", "sqlite"):
            raise ConfigError(f"database= takes PostgreSQL or SQLite, not {engine.dialect.name}")
        if isinstance(engine.pool, StaticPool | SingletonThreadPool):
            raise ConfigError(
                "database= needs a connection for each transaction, which SQLite in memory "
                "cannot give: use a file"
            )
        self.engine = engine
        self.plain = engine.sync_engine if isinstance(engine, AsyncEngine) else engine
        self.is_sqlite = engine.dialect.name == "sqlite"
        # SQLite has one writer, and those who wait for it are not served in order.
        self.writing: AbstractAsyncContextManager[Any] = (
            asyncio.Lock() if self.is_sqlite else nullcontext()
        )
        self._ours = engine
        if not self.is_sqlite:  # The relay must see what was committed while it waited for a lock.
            self._ours = engine.execution_options(isolation_level="READ COMMITTED")

    @asynccontextmanager
    async def link(self) -> AsyncIterator[Link]:
        """For our own work. Any error of the database is raised as `Unavailable`."""
        try:
            if isinstance(self._ours, AsyncEngine):
                async with self._ours.connect() as connection:
                    yield Link(connection.run_sync)
            else:
                async with _on_a_thread(self._ours) as link:
                    yield link
        except StagewireError:
            raise
        except Exception as error:  # A driver raises its own classes while it connects.
            raise away(error) from None

    async def write(
        self, work: Callable[Concatenate[Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `work` in a transaction of its own."""
        async with self.writing, self.link() as link:
            result = await link.run(work, *args, **kwargs)
            await link.run(Connection.commit)
            return result

    async def close(self) -> None:
        """Close the pool's idle connections, which could not serve another event loop."""
        if isinstance(self.engine, AsyncEngine):
            with suppress(TimeoutError):
                await asyncio.wait_for(self.engine.dispose(), _CLOSING_WAIT)


async def run_in(session: object, work: Callable[[Connection], T]) -> T:
    """Run `work` inside the transaction of a session or connection of the user's."""
    match session:
        case AsyncSession():
            return await session.run_sync(lambda plain: work(plain.connection()))
        case AsyncConnection():
            return await session.run_sync(work)
        case Session():
            return await _aside(lambda: work(session.connection()))
        case Connection():
            return await _aside(partial(work, session))
    raise ConfigError(
        f"session= takes a SQLAlchemy session or connection, not a {type(session).__name__}; "
        "of a scoped session, pass what a call of it returns"
    )


def refuse_autocommit(connection: Connection) -> None:
    if connection._is_autocommit_isolation():
        raise ConfigError("this connection is in AUTOCOMMIT mode, so it has no transaction to join")


def away(error: BaseException) -> Unavailable:
    """The text leaves out SQLAlchemy's own, which quotes the values of a statement."""
    cause = getattr(error, "orig", None) or error
    first_line = str(cause).partition("\n")[0]
    return DatabaseUnavailable(
        f"the database fails: {type(cause).__name__}: {first_line}", _AWAY_WAIT
    )


def passing(error: BaseException, chance: float) -> Unavailable | None:
    """The wait for an error that is no fault of the message. None for any other."""
    for cause in _causes(error):
        if isinstance(cause, exc.TimeoutError):  # The pool has no connection to spare.
            return away(cause)
        if isinstance(cause, exc.DBAPIError):
            driver = cause.orig
            code = getattr(driver, "sqlstate", None) or getattr(driver, "sqlite_errorname", "")
            if code.startswith(_CONFLICTS):
                text = f"its transaction was in conflict with another ({code})"
                return DatabaseUnavailable(text, _CONFLICT_WAIT * chance + 0.001)
            if cause.connection_invalidated or code.startswith(_OUTAGES):
                return away(cause)
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is not None:
            yield error
            error = error.__cause__ or error.__context__


async def _aside(work: Callable[[], T]) -> T:
    """On a new thread, since those of a pool may all be waiting for this in `app.blocking`."""
    thread = ThreadPoolExecutor(1, "stagewire-database")
    try:
        return await asyncio.get_running_loop().run_in_executor(thread, work)
    finally:
        thread.shutdown(wait=False)


@asynccontextmanager
async def _on_a_thread(engine: Engine) -> AsyncIterator[Link]:
    """One thread does each step in turn, so the closing also follows a step that was cancelled."""
    thread, loop = ThreadPoolExecutor(1, "stagewire-database"), asyncio.get_running_loop()
    opened: list[Connection] = []

    def close() -> None:
        with suppress(exc.SQLAlchemyError):
            for connection in opened:
                connection.close()

    try:
        await loop.run_in_executor(thread, lambda: opened.append(engine.connect()))
        yield Link(lambda work: loop.run_in_executor(thread, work, opened[0]))
    finally:
        thread.submit(close)
        thread.shutdown(wait=False)
