"""The SQLite file: whole transactions on one thread, and quick reads beside them."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

import aiosqlite
import msgspec

from stagewire.pipeline.errors import LedgerError, LedgerFull
from stagewire.runtime.ledger import schema
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import make_folder
from stagewire.runtime.support.forks import not_across_a_fork

T = TypeVar("T")

FILE_NAME = "ledger.db"
_OLDEST_SQLITE = (3, 35)  # for RETURNING
_BUSY_SECONDS = 10
_CHECKED_BYTES = 256 << 20  # A larger file would delay the start by seconds.
_CACHE_KIB = 32_000
_LOG_BYTES = 32 << 20  # Past this, the write-ahead log is copied into the file.
_LOOK_AT_LOG = 0.02  # seconds between two looks at its size


def as_list(values: Iterable[object]) -> str:
    """A list as one SQL parameter, for `json_each`."""
    return msgspec.json.encode(list(values)).decode()


def _check_sqlite() -> None:
    with closing(sqlite3.connect(":memory:")) as probe:
        try:
            probe.execute("SELECT * FROM json_each('[]')")
            lacks = ""
        except sqlite3.OperationalError:  # They were optional before 3.38.
            lacks = " without them"
    if lacks or sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        needed, found = (
            ".".join(map(str, version)) for version in (_OLDEST_SQLITE, sqlite3.sqlite_version_info)
        )
        raise LedgerError(
            f"the ledger needs SQLite {needed} or later with its JSON functions, "
            f"and this Python has {found}{lacks}: use a Python that is built with a newer one"
        )


class Database:
    def __init__(self, settings: Settings) -> None:
        self.path: Path | None = settings.folder / FILE_NAME if settings.folder else None
        self._real_path = os.path.realpath(self.path) if self.path else ""
        self._settings = settings
        self._thread: aiosqlite.Connection | None = None
        self._connections: list[sqlite3.Connection] = []
        self._in_transaction, self._in_read = not_across_a_fork(), not_across_a_fork()
        self._next_look = 0.0

    async def open(self) -> None:
        _check_sqlite()
        try:
            self._writing = self._reading = self._connect()
            if self.path is not None and self._settings.threads:
                self._reading = self._connect()
                self._thread = await aiosqlite.Connection(lambda: self._writing, 64)
            await self._on_thread(self._prepare)
            await self.transact(schema.migrate)
        except BaseException as error:
            await self.close()
            if isinstance(error, sqlite3.Error | OSError):
                raise self._explained(error) from None
            raise

    async def transact(self, job: Callable[[sqlite3.Connection], T]) -> T:
        """Run `job` in a transaction of its own, which cancelling the caller cannot split."""

        def whole() -> T:
            with self._in_transaction:
                if self._real_path and time.monotonic() >= self._next_look:
                    self._checkpoint(self._real_path)
                self._writing.execute("BEGIN IMMEDIATE")
                with self._writing:
                    return job(self._writing)

        try:
            return await self._on_thread(whole)
        except (sqlite3.Error, OverflowError, UnicodeError) as error:
            raise self._explained(error) from None

    def read(self, query: str, parameters: Sequence[Any] = ()) -> list[Any]:
        """Read on the event loop. An indexed row takes less time than a hop to a thread."""
        try:
            with self._in_read:
                return self._reading.execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from None

    async def shrink(self) -> None:
        """Give free space back to the file system. Other writers wait meanwhile."""

        def vacuum() -> None:
            # The copy may not fit in memory, and ours may be the only folder that can be written.
            folder = str(self.path.parent if self.path else "").replace("'", "''")
            run = self._writing.executescript
            try:
                run(f"PRAGMA temp_store = FILE; PRAGMA temp_store_directory = '{folder}'")
                run("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
            finally:
                run("PRAGMA temp_store_directory = ''; PRAGMA temp_store = MEMORY")

        try:
            await self._on_thread(vacuum)
        except sqlite3.Error as error:
            raise self._explained(error) from None

    async def close(self) -> None:
        if self._thread is not None:
            thread, self._thread = self._thread, None
            await thread.close()
        while self._connections:
            self._connections.pop().close()

    def abandon(self) -> None:
        """In a forked child. While these are open, SQLite takes the parent's locks for its own."""
        self._thread = None
        while self._connections:
            self._connections.pop().close()

    async def _on_thread(self, job: Callable[[], T]) -> T:
        if self._thread is None:
            return job()
        # The public methods cost one hop a statement. This is one hop a transaction.
        result: T = await self._thread._execute(job)  # type: ignore[no-untyped-call]
        return result

    def _checkpoint(self, path: str) -> None:
        """Copy a long log into the file, while no process can write or do the same.

        SQLite's own checkpoints take no write lock, and before 3.51.3 can lose another's commit.
        """
        self._next_look = time.monotonic() + _LOOK_AT_LOG
        with suppress(OSError, sqlite3.Error):  # As on a full disk. The log still has it all.
            if os.stat(f"{path}-wal").st_size > _LOG_BYTES:
                self._writing.execute("BEGIN IMMEDIATE")
                with self._writing, closing(sqlite3.connect(path)) as other:
                    other.execute(f"PRAGMA synchronous = {self._settings.synchronous}")
                    other.execute("PRAGMA checkpoint_fullfsync = ON")
                    other.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _connect(self) -> sqlite3.Connection:
        if self.path is not None and not self.path.exists():
            make_folder(self.path.parent)
            os.close(os.open(self.path, os.O_CREAT, 0o600))
        connection = sqlite3.connect(
            self.path or ":memory:",
            timeout=_BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        self._connections.append(connection)
        connection.execute("PRAGMA temp_store = MEMORY")  # The root may be read-only.
        return connection

    def _prepare(self) -> None:
        execute = self._writing.execute
        schema.check(self._writing, str(self.path))
        if self.path is not None and self.path.stat().st_size < _CHECKED_BYTES:
            (finding,) = execute("PRAGMA quick_check(1)").fetchone()
            if finding != "ok":
                raise self._damaged(" ".join(finding.split()))
        self._use_wal()
        execute(f"PRAGMA synchronous = {self._settings.synchronous}")
        # On macOS a plain fsync leaves the data in the drive's cache. Elsewhere these do nothing.
        execute(f"PRAGMA fullfsync = {self._settings.synchronous == 'FULL'}")
        execute("PRAGMA checkpoint_fullfsync = ON")
        execute("PRAGMA recursive_triggers = ON")  # Else a row that is replaced is not counted out.
        execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        execute("PRAGMA wal_autocheckpoint = 0")
        execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")  # So its size says when it is long.
        if limit := self._settings.limits.ledger_bytes:
            (page_size,) = execute("PRAGMA page_size").fetchone()
            execute(f"PRAGMA max_page_count = {max(1, limit // page_size)}")

    def _use_wal(self) -> None:
        # Workers that start together race for this, and SQLite does not wait by itself here.
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                self._writing.execute("PRAGMA journal_mode = WAL")
                return
            except sqlite3.OperationalError as error:
                if "locked" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def _explained(self, error: Exception) -> LedgerError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return self._damaged(str(error))
        if code == sqlite3.SQLITE_FULL:
            return LedgerFull("the ledger is full: free some disk, or raise its ledger_bytes limit")
        return LedgerError(f"the ledger {self.path or 'in memory'} cannot be used: {error}")

    def _damaged(self, finding: str) -> LedgerError:
        return LedgerError(
            f"the ledger {self.path} is damaged ({finding}), and is left as it is: "
            "restore it from a backup, or move it away to start with an empty one"
        )
