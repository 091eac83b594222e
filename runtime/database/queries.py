"""All that we ask of our tables. Each function runs inside its caller's transaction."""

from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from sqlalchemy import (
    Connection,
    Executable,
    Table,
    bindparam,
    exists,
    func,
    or_,
    select,
    text,
    union_all,
)
from sqlalchemy.dialects import postgresql, sqlite

from stagewire.runtime.database.tables import handled, outbox, timers
from stagewire.runtime.delivery.outflow import identity

BATCH = 500  # rows in one statement
_BYTES_AT_ONCE = 16 << 20
_FROZEN_HOST = "30s"  # for so long, a host that has stopped answering can keep a lock


class Row(NamedTuple):
    """An emit to be written: to the timers if it has a `timer`, and else to the outbox."""

    app: str
    kind: str
    key: str
    emit: bytes
    timer: str = ""
    due_ns: int = 0


class Waiting(NamedTuple):
    """A row of the outbox."""

    number: int
    kind: str
    key: str
    emit: bytes


class Retry(NamedTuple):
    number: int
    emit: bytes
    retry_ns: int
    error: str


_ADD = outbox.insert().inline()
_ADD_AND_NUMBER = outbox.insert().returning(outbox.c.number)
_TAKE_OUT = outbox.delete().where(outbox.c.number.in_(bindparam("numbers", expanding=True)))
_POSTPONE = outbox.update().where(outbox.c.number == bindparam("which"))
_COUNTED = {"preserve_rowcount": True}
_LOCK = text(
    "SELECT pg_advisory_xact_lock(:name),"
    f" set_config('idle_in_transaction_session_timeout', '{_FROZEN_HOST}', true),"
    " set_config('synchronous_commit', :synchronous, true)"
)


def is_postgresql(connection: Connection) -> bool:
    return connection.dialect.name == "postgresql"


def lock(connection: Connection, name: str, *, durable: bool = True) -> None:
    """Have other hosts wait here until this transaction ends. SQLite has no such lock."""
    if is_postgresql(connection):
        number = int(identity("stagewire", name)[:15], 16)
        connection.execute(_LOCK, {"name": number, "synchronous": "on" if durable else "off"})


def add(connection: Connection, rows: Sequence[Row], *, numbered: bool = False) -> list[int]:
    """Write emits. With `numbered`, returns the numbers of those that are in the outbox."""
    if delayed := [_values(r) | {"id": r.timer, "due_ns": r.due_ns} for r in rows if r.timer]:
        connection.execute(_add_if_new(connection.dialect.name, timers), delayed)
    if not (at_once := [_values(row) for row in rows if not row.timer]):
        return []
    result = connection.execute(_ADD_AND_NUMBER if numbered else _ADD, at_once)
    return list(result.scalars()) if numbered else []


def move_to_the_end(connection: Connection, numbers: Sequence[int]) -> None:
    """Give rows of the outbox new numbers, in their present order."""
    for some in _chunks(sorted(numbers)):
        taken = connection.execute(_TAKE_OUT.returning(outbox), {"numbers": some}).all()
        add(connection, [_row(each) for each in sorted(taken, key=lambda each: each.number)])


def waits(connection: Connection, timer: str) -> bool:
    return bool(connection.scalar(select(exists().where(timers.c.id == timer))))


def cancel(connection: Connection, timer: str) -> bool:
    return connection.execute(timers.delete().where(timers.c.id == timer)).rowcount > 0


def fire_timers(connection: Connection, app: str, now_ns: int) -> None:
    """Move some timers that are due to the outbox. One that is being cancelled is left."""
    due = (
        select(timers.c.id, func.length(timers.c.emit))
        .where(timers.c.app == app, timers.c.due_ns <= now_ns)
        .order_by(timers.c.due_ns)
        .limit(BATCH)
        .with_for_update(skip_locked=True)
    )
    if ids := _within_bytes(connection.execute(due).all()):
        # On SQLite, one may have been set anew since it was read.
        removal = timers.delete().where(timers.c.id.in_(ids), timers.c.due_ns <= now_ns)
        taken = connection.execute(removal.returning(timers)).all()
        add(connection, [_row(each) for each in sorted(taken, key=lambda each: each.due_ns)])


def look(connection: Connection, app: str, kinds: tuple[str, ...]) -> tuple[list[str], int | None]:
    """Which of the kinds have rows in the outbox, and when the app's next timer is due."""
    due_ns, *present = connection.execute(_look(app, kinds)).one()
    return [kind for kind, has_rows in zip(kinds, present, strict=True) if has_rows], due_ns


def other_kinds(connection: Connection, app: str, kinds: Collection[str]) -> list[str]:
    query = select(outbox.c.kind).where(outbox.c.app == app, outbox.c.kind.not_in(kinds))
    return list(connection.scalars(query.distinct()))


def first(
    connection: Connection, app: str, kinds: tuple[str, ...], now_ns: int
) -> tuple[list[Waiting], bool]:
    """The oldest rows that may leave now, and whether there may be more."""
    rows = [Waiting(*row) for row in connection.execute(_first(app, kinds), {"now": now_ns})]
    return rows, len(rows) == BATCH or sum(len(row.emit) for row in rows) >= _BYTES_AT_ONCE


def finish(connection: Connection, numbers: Sequence[int], retries: Sequence[Retry]) -> None:
    if numbers:
        connection.execute(_TAKE_OUT, {"numbers": numbers})
    if retries:
        changes = [
            {"which": number, "emit": emit, "retry_ns": retry_ns, "error": error}
            for number, emit, retry_ns, error in retries
        ]
        connection.execute(_POSTPONE, changes)


def note_handled(connection: Connection, app: str, ids: Collection[str], now_ns: int) -> set[str]:
    """Returns the IDs that are new. It waits while another transaction has noted one."""
    # In one order on all hosts, so that two batches cannot deadlock.
    notes = [{"id": each, "app": app, "at_ns": now_ns} for each in sorted(ids)]
    if len(notes) == 1:  # A count costs less than a result.
        added = connection.execute(
            _add_if_new(connection.dialect.name, handled), notes, execution_options=_COUNTED
        )
        return set(ids) if added.rowcount else set()
    return set(connection.scalars(_add_if_new(connection.dialect.name, handled, named=True), notes))


def forget_handled(connection: Connection, app: str, before_ns: int) -> bool:
    """Remove some old notes. Returns whether there may be more."""
    old = select(handled.c.id).where(handled.c.app == app, handled.c.at_ns < before_ns)
    removal = handled.delete().where(handled.c.id.in_(old.limit(10 * BATCH)))
    return connection.execute(removal).rowcount > 0


@cache
def _add_if_new(dialect: str, table: Table, *, named: bool = False) -> Executable:
    insert = postgresql.insert(table) if dialect == "postgresql" else sqlite.insert(table)
    insert = insert.on_conflict_do_nothing()
    return insert.returning(table.c.id) if named else insert


@lru_cache(64)
def _look(app: str, kinds: tuple[str, ...]) -> Executable:
    next_due = select(func.min(timers.c.due_ns)).where(timers.c.app == app).scalar_subquery()
    return select(
        next_due, *(exists().where(outbox.c.app == app, outbox.c.kind == kind) for kind in kinds)
    )


@lru_cache(1024)
def _first(app: str, kinds: tuple[str, ...]) -> Executable:
    now, failed = bindparam("now", type_=outbox.c.retry_ns.type), outbox.alias("failed")
    key_is_held = exists().where(
        failed.c.key == outbox.c.key,
        failed.c.retry_ns > now,
        failed.c.app == app,
        failed.c.kind.in_(kinds),
    )
    may_leave = (
        select(outbox.c.number, outbox.c.kind, outbox.c.key, outbox.c.emit)
        .where(outbox.c.app == app, func.coalesce(outbox.c.retry_ns, 0) <= now)
        .where(or_(outbox.c.key == "", ~key_is_held))
        .order_by(outbox.c.number)
        .limit(BATCH)
    )
    # Each kind apart, so that the index gives the order and a backlog is never sorted.
    heads = union_all(
        *(select(may_leave.where(outbox.c.kind == kind).subquery()) for kind in kinds)
    ).subquery()
    size = func.length(heads.c.emit)
    before = (func.sum(size).over(order_by=heads.c.number) - size).label("bytes_before")
    sized = select(heads, before).subquery()
    return (
        select(sized.c.number, sized.c.kind, sized.c.key, sized.c.emit)
        .where(sized.c.bytes_before < _BYTES_AT_ONCE)
        .order_by(sized.c.number)
        .limit(BATCH)
    )


def _values(row: Row) -> dict[str, Any]:
    return {"app": row.app, "kind": row.kind, "key": row.key, "emit": row.emit}


def _row(found: Any) -> Row:
    return Row(found.app, found.kind, found.key, found.emit)


def _chunks(numbers: list[int]) -> list[list[int]]:
    return [numbers[at : at + BATCH] for at in range(0, len(numbers), BATCH)]


def _within_bytes(sizes: Sequence[Any]) -> list[str]:
    before = accumulate((size for _, size in sizes), initial=0)
    return [row[0] for row, size in zip(sizes, before, strict=False) if size < _BYTES_AT_ONCE]
