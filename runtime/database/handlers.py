"""A handler with a session: its writes, its emits and the note that it has run commit as one.

1. The transaction begins with the note. A copy on another host waits at its own note, and finds
   out whether this one commits.
2. The handler runs. Its emits are only collected.
3. They are written in one statement, and the transaction commits.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from inspect import isawaitable, iscoroutinefunction
from random import Random
from typing import Any, NamedTuple

from sqlalchemy import Connection, Engine, RootTransaction, event
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession
from sqlalchemy.orm import Session, SessionTransaction

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import name_of
from stagewire.runtime.core.binding import Handler
from stagewire.runtime.database import queries
from stagewire.runtime.database.engines import UsersEngine, away, passing, refuse_autocommit
from stagewire.runtime.database.queries import Row
from stagewire.runtime.delivery.outflow import identity
from stagewire.runtime.inbound.received import Received
from stagewire.runtime.support.threads import Threads

_HAD_AN_ERROR = "stagewire_had_an_error"  # in a connection's `info`
_ROLLED_BACK = (
    "the handler has rolled back its session, and with it the note that the message is handled: "
    "raise or return a Drop to undo all, and use session.begin_nested() to undo a part"
)

_Messages = Sequence[Message[Any]]


class _Note(NamedTuple):
    """That a handler has had a message."""

    cause: str  # the handler and the message, from which its emits get their identity
    rewind: str  # Each rewind runs it once more.

    @property
    def id(self) -> str:
        return identity(self.cause, self.rewind) if self.rewind else self.cause


class _HandlersSession(Session):
    """Its `commit` only flushes. After a `rollback` it cannot begin a transaction of its own."""

    ours: RootTransaction

    def get_bind(self, *args: Any, **kwargs: Any) -> Engine | Connection:
        if not self.ours.is_active:
            raise ConfigError(_ROLLED_BACK)
        return super().get_bind(*args, **kwargs)


class Unit:
    """One run of a handler, in one transaction."""

    def __init__(self, owner: "SessionHandlers", notes: list[_Note]) -> None:
        self.owner = owner
        self.notes = notes  # one for each message
        self.session: Any = None  # what the handler gets
        self.is_open = False  # its handler runs
        self.has_committed = False
        self.failure: Fail | None = None  # of the first emit that failed
        self._rows: list[tuple[Row, SessionTransaction | None]] = []  # each with its savepoint
        self._count = 0

    def next_identity(self) -> str:
        self._count += 1
        return identity(self._cause, str(self._count))

    def add(self, row: Row) -> None:
        savepoint = self._plain.get_nested_transaction()
        if savepoint and not event.contains(self._plain, "after_soft_rollback", self._undo):
            event.listen(self._plain, "after_soft_rollback", self._undo)
        self._rows.append((row, savepoint))

    def cancel(self, connection: Connection, timer: str) -> bool:
        own = any(row.timer == timer for row in self.rows)
        if own:
            self.add(Row(self.owner.app, "", "", b"", timer))  # A savepoint can undo this too.
        return queries.cancel(connection, timer) or own

    @property
    def rows(self) -> list[Row]:
        """What is to be written. A row with no kind cancels the timers before it."""
        rows: list[Row] = []
        for row, _ in self._rows:
            if row.kind:
                rows.append(row)
            else:
                rows = [each for each in rows if each.timer != row.timer]
        return rows

    def begin(self, connection: Connection) -> list[int]:
        """Returns the positions of the messages that have not been handled before."""
        refuse_autocommit(connection)
        self._transaction, owner = connection.begin(), self.owner
        connection.info.pop(_HAD_AN_ERROR, None)
        places = {note.id: at for at, note in enumerate(self.notes)}
        noted = queries.note_handled(connection, owner.app, places, owner.clock.now_ns())
        new = sorted(places[each] for each in noted)
        self._cause = identity(*sorted(self.notes[at].cause for at in new))
        return new

    @contextmanager
    def opened(self, session: AsyncSession | Session) -> Iterator[None]:
        self.session, self.is_open = session, True
        plain = session.sync_session if isinstance(session, AsyncSession) else session
        assert isinstance(plain, _HandlersSession)
        self._plain, plain.ours = plain, self._transaction
        outer = current_unit.set(self)
        try:
            yield
        finally:
            self.is_open = False
            current_unit.reset(outer)

    def end(self, connection: Connection, answer: object) -> object:
        """Commit, unless the answer or an emit says that the handler has not succeeded."""
        answers = answer if isinstance(answer, list | tuple) else [answer]
        if any(isinstance(each, Drop | Fail) for each in answers):
            return answer
        if self.failure is not None:
            return self.failure
        if not self._transaction.is_active:
            raise ConfigError(_ROLLED_BACK)
        self._plain.commit()
        if connection.info.pop(_HAD_AN_ERROR, None):
            # If the handler has swallowed it, PostgreSQL would take COMMIT for ROLLBACK.
            connection.exec_driver_sql("SELECT 1")
        queries.add(connection, self.rows)
        self._transaction.commit()
        self.has_committed = True
        return answer

    def _undo(self, _: Session, undone: SessionTransaction) -> None:
        def survives(savepoint: SessionTransaction | None) -> bool:
            return savepoint is None or (savepoint is not undone and survives(savepoint.parent))

        self._rows = [each for each in self._rows if survives(each[1])]


current_unit: ContextVar[Unit | None] = ContextVar("unit", default=None)

_SESSION: dict[str, Any] = {"join_transaction_mode": "rollback_only", "expire_on_commit": False}


@dataclass
class SessionHandlers:
    app: str
    engine: UsersEngine
    clock: Clock
    random: Random
    threads: Threads | None
    on_commit: Callable[[set[str], bool], None]  # with the kinds, and whether there are timers
    running: int = 0

    def __post_init__(self) -> None:
        if not event.contains(self.engine.plain, "handle_error", _note_error):
            event.listen(self.engine.plain, "handle_error", _note_error)

    def adapt(self, kind: str, name: str, handler: Handler) -> Handler:
        """The same handler, as an async function of the message or the batch alone."""
        function, engine = handler.function, self.engine.engine
        if (is_async := isinstance(engine, AsyncEngine)) != iscoroutinefunction(function):
            wanted = (
                "an async engine, so make it `async def`"
                if is_async
                else ("a plain engine, so make it a plain `def`")
            )
            raise ConfigError(f"{kind}: {name_of(function)} takes a session of {wanted}")

        def note(message: Message[Any], rewind: str) -> _Note:
            return _Note(identity(self.app, kind, name, message.from_id, message.id), rewind)

        async def one(message: Message[Any]) -> object:
            def call(_: list[int], session: object) -> object:
                return function(message, session)

            return (await self._run(Unit(self, [note(message, _job().rewind)]), call))[1]

        async def batch(messages: _Messages) -> object:
            return await self._run_batch(
                function, messages, list(map(note, messages, _job().batch_rewinds))
            )

        return Handler(batch if handler.batch else one, batch=handler.batch)

    async def _run_batch(
        self, function: Callable[..., Any], messages: _Messages, notes: list[_Note]
    ) -> object:
        """What the handler wrote for a message that it refuses must go, so the rest run again."""
        answers: list[object] = [None] * len(messages)
        left = list(range(len(messages)))

        def call(new: list[int], session: object) -> object:
            return function([messages[left[at]] for at in new], session)

        while left:
            unit = Unit(self, [notes[at] for at in left])
            new, answer = await self._run(unit, call)
            if not (isinstance(answer, list | tuple) and len(answer) == len(new)):
                if isinstance(answer, Fail):
                    return answer
                if isinstance(answer, list | tuple) and not unit.has_committed:
                    return Fail(_miscounted(len(answer), len(new)))
                answer = [answer if isinstance(answer, Drop) else None] * len(new)
            for at, own in zip(new, answer, strict=True):
                answers[left[at]] = own
            if unit.has_committed:
                break
            left = [left[at] for at in new if not isinstance(answers[left[at]], Drop | Fail)]
        return answers

    async def _run(self, unit: Unit, call: Callable[..., Any]) -> tuple[list[int], object]:
        """Returns which messages were new, and the handler's answer for those."""
        engine = self.engine.engine
        running: Awaitable[tuple[list[int], object]]
        self.running += 1
        try:
            async with self.engine.writing:
                if isinstance(engine, AsyncEngine):
                    running = _run_async(engine, unit, call)
                elif self.threads is not None:
                    running = self.threads.run(partial(_run_plain, engine, unit, call))
                else:
                    running = asyncio.to_thread(_run_plain, engine, unit, call)
                ending = await running
        except Exception as error:
            return [], Fail(passing(error, self.random.random()) or error)
        finally:
            self.running -= 1
        if unit.has_committed and (rows := unit.rows):
            kinds = {row.kind for row in rows if not row.timer}
            self.on_commit(kinds, any(row.timer for row in rows))
        return ending


def _job() -> Received:
    run = current_run.get()
    assert run is not None
    job: Received = run.job
    return job


async def _run_async(
    engine: AsyncEngine, unit: Unit, call: Callable[..., Any]
) -> tuple[list[int], object]:
    with _outage_if_it_fails():
        connection = await engine.connect()
    try:
        with _outage_if_lost(connection.sync_connection):
            if not (new := await connection.run_sync(unit.begin)):
                return new, None
            session = AsyncSession(connection, sync_session_class=_HandlersSession, **_SESSION)
            with unit.opened(session):
                answer = call(new, session)
                while isawaitable(answer):
                    answer = await answer
            return new, await connection.run_sync(unit.end, answer)
    finally:
        with _outage_if_it_fails():
            await connection.close()


def _run_plain(engine: Engine, unit: Unit, call: Callable[..., Any]) -> tuple[list[int], object]:
    with _outage_if_it_fails():
        connection = engine.connect()
    try:
        with _outage_if_lost(connection):
            if not (new := unit.begin(connection)):
                return new, None
            with unit.opened(session := _HandlersSession(connection, **_SESSION)):
                answer = call(new, session)
            return new, unit.end(connection, answer)
    finally:
        with _outage_if_it_fails():
            connection.close()


@contextmanager
def _outage_if_it_fails() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise away(error) from None


@contextmanager
def _outage_if_lost(connection: Connection | None) -> Iterator[None]:
    """A driver may raise a bare `OSError`, which could also be the handler's own."""
    try:
        yield
    except OSError as error:
        if (
            connection is not None
            and connection.invalidated
            and not isinstance(error, TimeoutError)
        ):
            raise away(error) from None
        raise


def _note_error(context: ExceptionContext) -> None:
    if (connection := context.connection) and not (connection.invalidated or connection.closed):
        connection.info[_HAD_AN_ERROR] = True


def _miscounted(answers: int, messages: int) -> InvalidMessage:
    detail = f"the handler returned {answers} results for {messages} messages"
    return InvalidMessage("invalid_result", detail)
