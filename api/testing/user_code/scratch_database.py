"""A stand-in for the file behind `database=`, so that a trial never writes to the real one."""

import sqlite3
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from inspect import isawaitable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.testing.user_code.state_reading import quoted, tables_of

_MOST_ROWS = 1000  # of each table


@asynccontextmanager
async def scratch_databases(
    apps: Iterable[Runtime],
) -> AsyncIterator[Callable[[], list[tuple[str, object]]]]:
    """Meanwhile the apps' engines connect to copies. Gives a function that reads their tables."""
    engines = {id(e): e for app in apps if (e := app.settings.database)}
    copies: dict[str, Path] = {}

    def read() -> list[tuple[str, object]]:
        found: list[tuple[str, object]] = []
        for file in copies.values():
            with closing(sqlite3.connect(file)) as connection:
                found += [(f"table {name}", rows) for name, rows in tables_of(connection).items()]
        return found

    async with AsyncExitStack() as stack:
        for engine in engines.values():
            from sqlalchemy import event

            if engine.dialect.name != "sqlite":
                raise ConfigError(
                    f"its handlers would write to the real {engine.dialect.name} database: "
                    "for this run, give database= an engine on a SQLite file"
                )
            if (real := engine.url.database) not in copies:
                folder = stack.enter_context(TemporaryDirectory(prefix="stagewire-"))
                copies[real] = Path(folder, "copy.db")
                _copy(Path(real.removeprefix("file:")), copies[real])
            hook = (
                getattr(engine, "sync_engine", engine),
                "do_connect",
                partial(_to, copies[real]),
            )
            await _close_connections(engine)
            event.listen(*hook)
            stack.callback(event.remove, *hook)
            stack.push_async_callback(_close_connections, engine)
        yield read


def _to(file: Path, dialect: object, record: object, arguments: list[Any], options: Any) -> Any:
    return dialect.connect(str(file), **options)  # type: ignore[attr-defined]


async def _close_connections(engine: Any) -> None:
    if isawaitable(closing_them := engine.dispose()):
        await closing_them


def _copy(real: Path, file: Path) -> None:
    """The user's tables with their first rows. Ours are left out, as they hold real messages."""
    if not real.is_file():
        return
    with closing(sqlite3.connect(file.as_uri(), uri=True)) as copy:
        copy.execute("PRAGMA synchronous = OFF")
        copy.execute("ATTACH ? AS real", [f"{real.resolve().as_uri()}?mode=ro"])
        parts = copy.execute(
            """SELECT type, name, sql FROM real.sqlite_master WHERE sql IS NOT NULL
            AND name NOT GLOB 'sqlite_*' AND tbl_name NOT GLOB 'stagewire_*'
            ORDER BY type != 'table'"""
        )
        for sort, name, statement in parts.fetchall():
            copy.execute(statement)
            if sort == "table":
                table = quoted(name)
                copy.execute(
                    f"INSERT INTO main.{table} SELECT * FROM real.{table} LIMIT {_MOST_ROWS}"
                )
        copy.commit()
