"""Our tables in the user's database, and making them at the first start."""

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    Dialect,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Select,
    Table,
    Text,
    exists,
    func,
    inspect,
    literal,
    select,
    text,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.schema import CreateIndex, CreateTable

from stagewire.pipeline.errors import ConfigError

VERSION = 1

metadata = MetaData()
"""Stagewire's tables. Add it to Alembic's `target_metadata` to make them in a migration."""

# Committed emits that have yet to leave, in the order of `number`.
outbox = Table(
    "stagewire_outbox",
    metadata,
    Column("number", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("app", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("key", Text, nullable=False),  # names its ordering key, if it has one
    Column("emit", LargeBinary, nullable=False),  # a `SavedEmit`
    Column("retry_ns", BigInteger),  # after a failure, when it is tried again
    Column("error", Text),
    Index("stagewire_outbox_order", "app", "kind", "number"),
    Index(
        "stagewire_outbox_retries",
        "key",
        "retry_ns",
        postgresql_where=text("retry_ns IS NOT NULL"),
        sqlite_where=text("retry_ns IS NOT NULL"),
    ),
    sqlite_autoincrement=True,  # A relay deletes by number, so none may be used twice.
)

# Delayed emits. When one is due it moves to the outbox, and can no longer be cancelled.
timers = Table(
    "stagewire_timers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("app", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("key", Text, nullable=False),
    Column("emit", LargeBinary, nullable=False),
    Column("due_ns", BigInteger, nullable=False),
    Index("stagewire_timers_due", "app", "due_ns"),
)

# One row for each message that a handler with a session has finished.
handled = Table(
    "stagewire_handled",
    metadata,
    Column("id", Text, primary_key=True),
    Column("app", Text, nullable=False),
    Column("at_ns", BigInteger, nullable=False),
    Index("stagewire_handled_age", "app", "at_ns"),
)

version = Table(
    "stagewire_version",
    metadata,
    Column("version", Integer, primary_key=True, autoincrement=False),
)


def prepare(connection: Connection) -> None:
    """Make the tables that are missing, and refuse those of a later release."""
    inspector = inspect(connection)
    missing = [
        table
        for table in metadata.sorted_tables
        if not inspector.has_table(table.name, connection.schema_for_object(table))
    ]
    statements = [each for table in missing for each in _creation_of(table)]
    try:
        for statement in statements:
            connection.execute(statement)
        found = connection.scalar(select(func.max(version.c.version)))
        if found is None:
            connection.execute(version.insert().from_select(["version"], _version_if_absent()))
    except DBAPIError as error:
        if error.connection_invalidated:
            raise
        raise ConfigError(_what_to_run(statements, connection.dialect, error)) from None
    if found is not None and found > VERSION:
        raise ConfigError(
            f"the stagewire_ tables are of version {found}, and this release knows only "
            f"{VERSION}: upgrade Stagewire"
        )


def _version_if_absent() -> "Select[int]":
    return select(literal(VERSION)).where(~exists(select(version)))


def _creation_of(table: Table) -> list[CreateTable | CreateIndex]:
    indexes = sorted(table.indexes, key=lambda index: str(index.name))
    return [
        CreateTable(table, if_not_exists=True),
        *(CreateIndex(index, if_not_exists=True) for index in indexes),
    ]


def _what_to_run(
    statements: list[CreateTable | CreateIndex], dialect: Dialect, error: DBAPIError
) -> str:
    script = [" ".join(str(each.compile(dialect=dialect)).split()) for each in statements]
    if dialect.name == "postgresql":
        script += [
            f"GRANT SELECT, INSERT, UPDATE, DELETE ON {', '.join(metadata.tables)} TO your_login",
            f"GRANT USAGE ON SEQUENCE {outbox.name}_number_seq TO your_login",
        ]
    cause = str(error.orig).partition("\n")[0]
    return (
        f"Stagewire cannot set up its tables in the database ({cause}). Make them with Alembic "
        "from stagewire.sql.metadata, or have the database's owner run:\n"
        + "".join(f"{line};\n" for line in script)
    )
