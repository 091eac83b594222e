"""The tables, and the way from each older version to this one."""

import sqlite3

from stagewire.pipeline.errors import LedgerError

APPLICATION_ID = 0x53574C47  # "SWLG"

# Entry n takes a ledger from version n to n + 1. Append only: released entries never change.
MIGRATIONS = [
    """
    CREATE TABLE messages (
        seq INTEGER PRIMARY KEY,
        kind TEXT NOT NULL,
        id TEXT NOT NULL,
        from_id TEXT NOT NULL,
        known INTEGER NOT NULL,      -- its sender was trusted
        timestamp_ns INTEGER NOT NULL,
        priority INTEGER NOT NULL,
        content_key TEXT,
        data BLOB,                   -- NULL once pruned, when only its ID is remembered
        beside BLOB,                 -- the rest of its packet
        emitted INTEGER NOT NULL,
        inbox INTEGER,               -- the process that has yet to handle it
        outbox INTEGER,              -- the process that has yet to send it
        handled INTEGER NOT NULL DEFAULT 0
    );
    CREATE UNIQUE INDEX messages_id ON messages (id, kind);
    CREATE INDEX messages_content ON messages (kind, content_key) WHERE content_key IS NOT NULL;
    CREATE INDEX messages_inbox ON messages (inbox) WHERE inbox IS NOT NULL;
    CREATE INDEX messages_outbox ON messages (outbox) WHERE outbox IS NOT NULL;

    CREATE TABLE work (              -- retries, the outbox and dead letters
        number INTEGER PRIMARY KEY AUTOINCREMENT,
        direction TEXT NOT NULL,
        kind TEXT NOT NULL,
        id TEXT NOT NULL,
        digest BLOB NOT NULL,        -- of the data, so that a forged ID displaces nothing
        data BLOB NOT NULL,
        beside BLOB,
        dead INTEGER NOT NULL DEFAULT 0,
        line TEXT NOT NULL DEFAULT '',
        owner INTEGER,
        at_ns INTEGER NOT NULL,
        due_ns INTEGER NOT NULL DEFAULT 0,
        attempts INTEGER NOT NULL DEFAULT 0,
        crashes INTEGER NOT NULL DEFAULT 0,
        stage TEXT NOT NULL DEFAULT '',
        reason TEXT NOT NULL DEFAULT '',
        error TEXT NOT NULL DEFAULT '',
        resume TEXT NOT NULL DEFAULT '',
        snapshot BLOB NOT NULL DEFAULT x''
    );
    CREATE UNIQUE INDEX work_id ON work (id, kind, direction, digest, line);
    CREATE INDEX work_due ON work (due_ns) WHERE NOT dead AND owner IS NULL;
    CREATE INDEX work_line ON work (owner, line) WHERE owner IS NOT NULL;

    CREATE TABLE journal (           -- two rings, so that a flood of drops spares the failures
        ring INTEGER NOT NULL,
        number INTEGER NOT NULL,
        at_ns INTEGER NOT NULL,
        direction TEXT NOT NULL,
        kind TEXT NOT NULL,
        id TEXT NOT NULL,
        outcome TEXT NOT NULL,
        stage TEXT NOT NULL,
        reason TEXT NOT NULL,
        detail TEXT NOT NULL,
        attempt INTEGER NOT NULL,
        trace_id TEXT NOT NULL,
        PRIMARY KEY (ring, number)
    ) WITHOUT ROWID;

    CREATE TABLE state (
        key BLOB PRIMARY KEY,
        value BLOB NOT NULL,
        revision INTEGER NOT NULL,
        expires_ns INTEGER
    ) WITHOUT ROWID;
    CREATE INDEX state_expiry ON state (expires_ns) WHERE expires_ns IS NOT NULL;

    CREATE TABLE totals (
        messages INTEGER NOT NULL,
        waiting INTEGER NOT NULL,
        dead INTEGER NOT NULL,
        revision INTEGER NOT NULL,
        newest_ns INTEGER NOT NULL   -- no stored message has a later timestamp
    );
    INSERT INTO totals VALUES (0, 0, 0, 0, 0);
    CREATE TRIGGER work_added AFTER INSERT ON work BEGIN
        UPDATE totals SET waiting = waiting + 1 - new.dead, dead = dead + new.dead;
    END;
    CREATE TRIGGER work_removed AFTER DELETE ON work BEGIN
        UPDATE totals SET waiting = waiting - 1 + old.dead, dead = dead - old.dead;
    END;
    CREATE TRIGGER work_moved AFTER UPDATE OF dead ON work WHEN new.dead != old.dead BEGIN
        UPDATE totals
        SET waiting = waiting + old.dead - new.dead, dead = dead + new.dead - old.dead;
    END;
    """,
    """
    -- A parked message is a dead row with a rank: the higher, the sooner it is pushed out.
    ALTER TABLE work ADD COLUMN parked INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE work ADD COLUMN sender TEXT NOT NULL DEFAULT '';    -- whose trust it waits for
    ALTER TABLE work ADD COLUMN place INTEGER NOT NULL DEFAULT 0;   -- in arrival order
    ALTER TABLE messages ADD COLUMN place INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE messages ADD COLUMN unsent TEXT;    -- 'failed' or 'dropped', if an emit ended so
    DROP INDEX work_due;
    CREATE INDEX work_due ON work (direction, kind, due_ns) WHERE NOT dead AND owner IS NULL;
    CREATE INDEX work_parked ON work (parked DESC) WHERE dead AND parked;

    ALTER TABLE totals ADD COLUMN parked INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE totals ADD COLUMN parked_bytes INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE totals ADD COLUMN place INTEGER NOT NULL DEFAULT 0;    -- the highest given
    ALTER TABLE totals ADD COLUMN skew_ns INTEGER NOT NULL DEFAULT 0;  -- see LedgerTime
    ALTER TABLE totals ADD COLUMN seen_ns INTEGER NOT NULL DEFAULT 0;
    DROP TRIGGER work_added;
    DROP TRIGGER work_removed;
    DROP TRIGGER work_moved;
    CREATE TRIGGER work_added AFTER INSERT ON work BEGIN
        UPDATE totals SET place = max(place, new.place),
            waiting = waiting + (NOT new.dead),
            dead = dead + (new.dead AND NOT new.parked),
            parked = parked + (new.dead AND new.parked),
            parked_bytes = parked_bytes
                + (new.dead AND new.parked) * (length(new.data) + length(new.beside));
    END;
    CREATE TRIGGER work_removed AFTER DELETE ON work BEGIN
        UPDATE totals SET
            waiting = waiting - (NOT old.dead),
            dead = dead - (old.dead AND NOT old.parked),
            parked = parked - (old.dead AND old.parked),
            parked_bytes = parked_bytes
                - (old.dead AND old.parked) * (length(old.data) + length(old.beside));
    END;
    CREATE TRIGGER work_moved AFTER UPDATE OF dead, parked ON work WHEN new.dead OR old.dead BEGIN
        UPDATE totals SET
            waiting = waiting + old.dead - new.dead,
            dead = dead + (new.dead AND NOT new.parked) - (old.dead AND NOT old.parked),
            parked = parked + (new.dead AND new.parked) - (old.dead AND old.parked),
            parked_bytes = parked_bytes
                + (new.dead AND new.parked) * (length(new.data) + length(new.beside))
                - (old.dead AND old.parked) * (length(old.data) + length(old.beside));
    END;
    """,
    """
    ALTER TABLE work ADD COLUMN key TEXT;    -- NULL until its behavior has worked it out
    ALTER TABLE work ADD COLUMN origin TEXT NOT NULL DEFAULT '';
    ALTER TABLE work ADD COLUMN progress BLOB NOT NULL DEFAULT x'';
    ALTER TABLE work ADD COLUMN site TEXT NOT NULL DEFAULT '';
    ALTER TABLE work ADD COLUMN replayed INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE work ADD COLUMN edit BLOB NOT NULL DEFAULT x'';
    ALTER TABLE work ADD COLUMN edit_proof BLOB NOT NULL DEFAULT x'';
    ALTER TABLE messages ADD COLUMN origin TEXT NOT NULL DEFAULT '';
    -- A snapshot held what a stage had made of the payload. Such a retry now starts from the top.
    UPDATE work SET progress = CAST(json_object('resume', resume) AS BLOB) WHERE resume != '';
    UPDATE work SET resume = '', snapshot = x'';
    UPDATE work SET origin = CASE
        WHEN json_extract(CAST(beside AS TEXT), '$[3]') != '' THEN 'stream'
        WHEN stage != '' THEN 'session' ELSE 'nobody' END WHERE direction = 'receive';
    UPDATE messages SET origin = 'stream'
        WHERE inbox NOT NULL AND json_extract(CAST(beside AS TEXT), '$[3]') != '';
    UPDATE work SET place = number WHERE place = 0;
    -- Dead letters held no key, and neither does a delayed emit.
    UPDATE work SET key = '' WHERE dead OR (direction = 'emit' AND stage = '' AND due_ns > 0);
    UPDATE OR REPLACE work SET line = '', owner = NULL WHERE line GLOB 'key/*';
    DROP INDEX work_due;
    DROP INDEX work_line;
    CREATE INDEX work_due ON work (direction, kind, due_ns, place)
        WHERE NOT dead AND owner IS NULL;
    CREATE INDEX work_line ON work (owner, line, place) WHERE owner IS NOT NULL;
    CREATE INDEX work_key ON work (key, kind, direction, place) WHERE key != '';
    -- It holds all that counting by group needs, so that no message is read for that.
    CREATE INDEX work_group ON work
        (kind, stage, reason, site, parked > 0, number, at_ns, key, parked, dead) WHERE dead;
    CREATE TABLE tracebacks (name TEXT PRIMARY KEY, text TEXT NOT NULL);    -- one for each group

    -- A message behind an earlier one of its key has no due time. It gets one when it is first.
    CREATE TRIGGER key_joined AFTER INSERT ON work WHEN new.key != '' BEGIN
        UPDATE work SET due_ns = 0 WHERE due_ns = 9223372036854775807 AND NOT dead AND number = (
            SELECT number FROM work WHERE key != '' AND key = new.key AND kind = new.kind
            AND direction = new.direction ORDER BY place LIMIT 1);
    END;
    CREATE TRIGGER key_moved AFTER UPDATE OF key ON work WHEN new.key != '' OR old.key != '' BEGIN
        UPDATE work SET due_ns = 0 WHERE due_ns = 9223372036854775807 AND NOT dead AND number = (
            SELECT number FROM work WHERE key != '' AND key = new.key AND kind = new.kind
            AND direction = new.direction ORDER BY place LIMIT 1);
        UPDATE work SET due_ns = 0 WHERE due_ns = 9223372036854775807 AND NOT dead AND number = (
            SELECT number FROM work WHERE key != '' AND key = old.key AND kind = old.kind
            AND direction = old.direction ORDER BY place LIMIT 1);
    END;
    CREATE TRIGGER key_left AFTER DELETE ON work WHEN old.key != '' BEGIN
        UPDATE work SET due_ns = 0 WHERE due_ns = 9223372036854775807 AND NOT dead AND number = (
            SELECT number FROM work WHERE key != '' AND key = old.key AND kind = old.kind
            AND direction = old.direction ORDER BY place LIMIT 1);
    END;

    CREATE TABLE seen (              -- the IDs of handled messages that are signed and not stored
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL,
        kind TEXT NOT NULL,
        sender TEXT NOT NULL DEFAULT '',
        timestamp_ns INTEGER NOT NULL DEFAULT 0,
        taken_ns INTEGER NOT NULL DEFAULT 0,
        UNIQUE (id, kind)
    );
    CREATE TABLE forgotten (         -- the latest times of the rows that have left `seen`
        kind TEXT NOT NULL,
        sender TEXT NOT NULL,
        timestamp_ns INTEGER NOT NULL,
        taken_ns INTEGER NOT NULL,
        PRIMARY KEY (kind, sender)
    );
    """,
]


def check(connection: sqlite3.Connection, where: str) -> None:
    """Refuse, before anything is written, a file that this release must not touch."""
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != APPLICATION_ID:
        raise LedgerError(f"{where} is a database, but no Stagewire ledger")
    if version > len(MIGRATIONS):
        raise LedgerError(
            f"{where} has schema version {version}, and this release reads up to "
            f"{len(MIGRATIONS)}: upgrade Stagewire"
        )


def migrate(connection: sqlite3.Connection) -> None:
    """Bring the schema up to date, inside the caller's transaction."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version >= len(MIGRATIONS):
        return
    statement = ""
    # `executescript` would commit, and a migration must be whole or nothing.
    for line in "\n".join(MIGRATIONS[version:]).splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            connection.execute(statement)
            statement = ""
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
