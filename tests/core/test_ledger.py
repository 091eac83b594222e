import asyncio
import sqlite3
from contextlib import closing

import pytest

from stagewire import Behavior, Continue, Drop, LedgerError, Limits, Runtime
from stagewire.behaviors import ContentKeyStore, DefaultStore, ErrorLog
from stagewire.runtime.ledger import schema
from support import inbox, until


def stored(kind="n", priority=2, **options):
    return Behavior(kind, int, receive=[DefaultStore(priority)], **options)


async def feed(app, behavior, payload):
    raw = (await app.emit(behavior, payload)).message.raw
    return raw, await app.receive(raw)


async def fill(folder):
    behavior = stored()
    async with Runtime("a", [behavior], data_dir=folder) as app:
        await asyncio.gather(*(feed(app, behavior, n) for n in range(300)))
    return folder / "ledger.db"


async def test_a_stored_message_is_committed_as_received_and_known_after_a_restart(tmp_path):
    behavior = stored()
    async with Runtime("a", [behavior], data_dir=tmp_path) as app:
        raw, _ = await feed(app, behavior, 1)
        with closing(sqlite3.connect(tmp_path / "ledger.db")) as outside:
            assert outside.execute("SELECT data FROM messages").fetchall() == [(raw,)]
            assert outside.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    async with Runtime("a", [behavior], data_dir=tmp_path) as app:
        assert await app.receive(raw) == Drop("duplicate_id")


async def test_messages_in_flight_share_commits(tmp_path):
    behavior, commits = stored(), []
    async with Runtime("a", [behavior], data_dir=tmp_path) as app:
        transact = app.ledger.database.transact
        app.ledger.database.transact = lambda job: commits.append(job) or transact(job)
        await asyncio.gather(*(feed(app, behavior, n) for n in range(500)))
        assert app.ledger.totals().messages == 500
    assert len(commits) < 50


async def test_a_node_handles_its_own_stored_message_once():
    behavior = stored(emit=[DefaultStore()])
    async with Runtime("a", [behavior]) as app:
        raw, first = await feed(app, behavior, 1)
        assert isinstance(first, Continue)
        assert await app.receive(raw) == Drop("duplicate_id")
        assert app.ledger.totals().messages == 1


async def test_content_key_store_keeps_a_fact_once():
    behavior = Behavior("n", int, content_key=str, emit=[ContentKeyStore(2)])
    async with Runtime("a", [behavior]) as app:
        results = await asyncio.gather(*(app.emit(behavior, n) for n in (1, 1, 2)))
    assert [getattr(result, "reason", "ok") for result in results] == ["ok", "content_exists", "ok"]


async def test_a_cap_prunes_by_priority_and_never_priority_zero():
    keep, some, least = (stored(f"p{n}", n, on_error=ErrorLog()) for n in (0, 2, 4))
    async with Runtime("a", [keep, some, least], limits=Limits(ledger_messages=3)) as app:
        await feed(app, some, 1)
        pruned, _ = await feed(app, least, 2)
        await feed(app, keep, 3)
        await feed(app, keep, 4)
        assert app.ledger.messages.count_by_kind() == {"p0": 2, "p2": 1}
        assert await app.receive(pruned) == Drop("duplicate_id")
        await feed(app, keep, 5)
        _, refused = await feed(app, keep, 6)
        assert "ledger_messages" in str(refused.error)
        assert app.ledger.messages.count_by_kind() == {"p0": 3}


async def test_unfinished_work_is_never_pruned():
    behavior = stored(priority=4, concurrency=2, on_error=ErrorLog())
    app, release = Runtime("a", [behavior], limits=Limits(ledger_messages=1)), asyncio.Event()
    app.on(behavior)(lambda message: release.wait())
    async with app:
        first = asyncio.create_task(feed(app, behavior, 1))
        await until(lambda: app.ledger.totals().messages)
        assert (await feed(app, behavior, 2))[1].reason == "LimitExceeded"
        release.set()
        await first


async def test_a_newer_schema_is_refused(tmp_path):
    with closing(sqlite3.connect(await fill(tmp_path))) as outside:
        outside.execute("PRAGMA user_version = 99")
    with pytest.raises(LedgerError, match="schema version 99"):
        await fill(tmp_path)


async def test_a_migration_is_whole_or_nothing(tmp_path, monkeypatch):
    path, released = await fill(tmp_path), schema.MIGRATIONS
    step = "ALTER TABLE messages ADD COLUMN mood TEXT;\n"
    monkeypatch.setattr(schema, "MIGRATIONS", [*released, step + "NONSENSE;\n"])
    with pytest.raises(LedgerError):
        await fill(tmp_path)
    monkeypatch.setattr(schema, "MIGRATIONS", [*released, step])
    await fill(tmp_path)
    with closing(sqlite3.connect(path)) as outside:
        assert outside.execute("SELECT count(*), max(mood) FROM messages").fetchone() == (600, None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:8192] + b"\xff" * 8192 + data[16384:],
    ],
)
async def test_a_damaged_ledger_is_reported_and_left_alone(tmp_path, damage):
    path = await fill(tmp_path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(LedgerError, match="is damaged"):
        await fill(tmp_path)
    assert path.read_bytes() == damaged


async def test_another_programs_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as outside:
        outside.execute("CREATE TABLE accounts (name)")
    with pytest.raises(LedgerError, match="no Stagewire ledger"):
        await fill(tmp_path)


async def test_two_workers_on_one_ledger_handle_a_message_once(tmp_path):
    behavior = stored()
    apps = [Runtime("a", [behavior], data_dir=tmp_path, shared="ledger") for _ in range(2)]
    inboxes = [inbox(app, behavior) for app in apps]
    async with apps[0], apps[1]:
        raws = [(await apps[0].emit(behavior, n)).message.raw for n in range(50)]
        await asyncio.gather(*(app.receive(raw) for raw in raws for app in apps))
    assert sorted(m.payload for m in inboxes[0] + inboxes[1]) == list(range(50))


async def test_a_copy_stops_at_dedupe_whatever_order_the_originals_came_in(tmp_path):
    behavior = Behavior("n", int, receive=[DefaultStore()])
    app = Runtime("a", [behavior], data_dir=tmp_path)
    async with app:
        raws = [(await app.emit(behavior, n)).message.raw for n in range(3)]
        assert all([isinstance(await app.receive(raws[n]), Continue) for n in (2, 0)])
    async with app:
        assert isinstance(await app.receive(raws[1]), Continue)
        assert [(await app.receive(raw)).stage for raw in raws] == ["IDDedupe"] * 3
