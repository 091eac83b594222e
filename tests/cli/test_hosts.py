"""Ordinary hosts: signals at a bad time, gevent, a shared folder and a long log."""

import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from stagewire import Behavior, ConfigError, Runtime
from stagewire.behaviors import DefaultStore, NoTransport, Plain
from stagewire.runtime.ledger import database
from support.command import COMMAND, wait_for

BLOCKED = """
import ctypes, pathlib, time
from stagewire import Runtime

async def lifespan(app):
    try:
        pathlib.Path("waiting").touch()
        while True:
            try:
                %s
            except Exception:
                pass
        yield
    finally:
        print("cleaned up")

app = Runtime("svc", lifespan=lifespan, drain_timeout=0.1)
"""
IN_C = "lock = ctypes.create_string_buffer(64); [ctypes.CDLL(None).pthread_mutex_lock(lock) for _ in 'ab']"  # noqa: E501


@pytest.mark.parametrize(
    ("wait", "status", "says"),
    [("time.sleep(100)", 0, "cleaned up"), (IN_C, 1, "blocks the event loop")],
    ids=["python", "c"],
)
def test_sigterm_ends_a_start_that_blocks(tmp_path, wait, status, says):
    (tmp_path / "svc.py").write_text(BLOCKED % wait)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([*COMMAND, "run", "svc:app"], cwd=tmp_path, **pipes) as process:
        try:
            wait_for((tmp_path / "waiting").exists)
            process.terminate()
            printed, _ = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, says in printed) == (status, True), printed


UNDER_GEVENT = """
from gevent import monkey, spawn; monkey.patch_all()
import asyncio, sys
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, DefaultStore, JetStream

ask = Behavior("ask", int, emit=[NATS("ask")], reply=int)
told = Behavior("told", int, emit=[DefaultStore(), JetStream("told")])
app = Runtime("svc", [ask, told], nats=sys.argv[1], data_dir="var")
other = Runtime("other", [told], nats=sys.argv[1], seed=bytes(32))
app.on(ask)(lambda message: app.blocking.emit(told, 1) and message.payload + 1)

with app.blocking as client, other.blocking as second:
    assert asyncio._get_running_loop() is None, "Django would refuse this greenlet's queries"
    calls = [spawn(client.call, ask, n) for n in range(20)]
    assert [call.get().payload for call in calls] == list(range(1, 21))
    assert {type(each).__name__ for each in second.emit_many(told, range(200))} == {"Continue"}
"""


def test_blocking_under_gevent(tmp_path, nats_server):
    pytest.importorskip("gevent")
    command = [sys.executable, "-c", UNDER_GEVENT, nats_server.url]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr) == (0, "")


async def test_two_apps_share_no_folder_at_one_time(network, tmp_path):
    names = ("shop", "shop", "shop-1")
    first, worker, other = (Runtime(name, data_dir=tmp_path) for name in names)
    await network.start(first, worker)
    await network.stop(first)
    with pytest.raises(ConfigError, match="the app shop is running on it"):
        await network.start(other)
    await network.stop(worker)
    await network.start(other)


async def test_the_log_stays_short_and_needs_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_LOG_BYTES", 1 << 20)
    monkeypatch.setattr(database, "_LOOK_AT_LOG", 0)
    scan = Behavior("scan", bytes, wire=Plain("bytes"), emit=[DefaultStore(), NoTransport()])
    async with Runtime("app", [scan], data_dir=tmp_path, synchronous="OFF") as app:
        for _ in range(100):
            await app.emit(scan, bytes(100_000))
        assert (tmp_path / "ledger.db-wal").stat().st_size < 2 << 20
        await app.ledger.database.shrink()
        store = await app.ledger.database.transact(lambda c: [*c.execute("PRAGMA temp_store")])
        assert store == [(2,)]
    with closing(sqlite3.connect(tmp_path / "ledger.db")) as saved:
        assert [*saved.execute("SELECT count(*) FROM messages")] == [(100,)]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
def test_a_job_may_name_a_type_that_is_not_imported():
    scope = {}
    exec("def job() -> OnlyWhenTypeChecking: ...", scope)
    assert Runtime("app").every(5)(scope["job"]) is scope["job"]
