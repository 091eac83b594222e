"""Emits in a transaction that the user has begun, and will commit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeAlias
from weakref import WeakKeyDictionary, WeakSet

from sqlalchemy import Connection, NestedTransaction, RootTransaction, event

from stagewire.pipeline.errors import StagewireError, describe
from stagewire.pipeline.results import Fail
from stagewire.runtime.database import queries
from stagewire.runtime.database.engines import refuse_autocommit
from stagewire.runtime.database.queries import Row

# Hears, on any thread, that a transaction with these rows has begun to commit.
Listener: TypeAlias = Callable[[RootTransaction, set[str], bool], None]


@dataclass
class _Pending:
    kinds: dict[Listener, set[str]] = field(default_factory=dict)
    has_timers: bool = False
    keyed: list[int] = field(default_factory=list)  # their numbers in the outbox
    failures: list[tuple[Fail, NestedTransaction | None]] = field(default_factory=list)


_pending: WeakKeyDictionary[RootTransaction, _Pending] = WeakKeyDictionary()
_watched: WeakSet[Connection] = WeakSet()


def write(
    connection: Connection, rows: Sequence[Row], failure: Fail | None, listener: Listener
) -> None:
    """Write the rows now, so that they follow the transaction's savepoints."""
    refuse_autocommit(connection)
    pending = _pending.setdefault(connection.get_transaction() or connection.begin(), _Pending())
    if connection not in _watched:
        _watched.add(connection)
        event.listen(connection, "commit", _before_commit)
        event.listen(connection, "rollback_savepoint", _before_savepoint_is_undone)
        event.listen(connection, "release_savepoint", _before_savepoint_is_kept)
    if failure is not None:
        pending.failures.append((failure, connection.get_nested_transaction()))
    # SQLite's one writer numbers its rows in the order of the commits anyway.
    numbered = queries.is_postgresql(connection) and any(row.key for row in rows)
    pending.keyed += queries.add(connection, rows, numbered=numbered)
    pending.kinds.setdefault(listener, set()).update(row.kind for row in rows if not row.timer)
    pending.has_timers |= any(row.timer for row in rows)


def _before_commit(connection: Connection) -> None:
    transaction = connection.get_transaction()
    if transaction is None or (pending := _pending.pop(transaction, None)) is None:
        return
    try:
        for failure, _ in pending.failures:
            why = describe(failure.cause)
            raise StagewireError(f"the transaction is rolled back, as an emit in it failed: {why}")
        # A key's emits leave in the order of their commits, and no lock is needed for that:
        # a commit that ended before this one began has lower numbers, and is visible.
        queries.move_to_the_end(connection, pending.keyed)
    except BaseException:
        with suppress(Exception):  # SQLAlchemy takes a failed commit to have ended the transaction.
            connection.connection.rollback()
        raise
    for listener, kinds in pending.kinds.items():
        listener(transaction, kinds, pending.has_timers)


def _before_savepoint_is_undone(connection: Connection, *_: object) -> None:
    if pending := _pending_in(connection):
        undone = connection.get_nested_transaction()
        pending.failures = [each for each in pending.failures if each[1] is not undone]


def _before_savepoint_is_kept(connection: Connection, *_: object) -> None:
    if (pending := _pending_in(connection)) and (kept := connection.get_nested_transaction()):
        pending.failures = [
            (failure, kept._previous_nested if savepoint is kept else savepoint)
            for failure, savepoint in pending.failures
        ]


def _pending_in(connection: Connection) -> _Pending | None:
    transaction = connection.get_transaction()
    return None if transaction is None else _pending.get(transaction)
