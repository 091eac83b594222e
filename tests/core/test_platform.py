"""Old libraries, containers, embedded interpreters and standard variables."""

import os
import sqlite3
import sys
from importlib.util import find_spec

import pytest
from opentelemetry.trace import ProxyTracerProvider

from stagewire import ConfigError, LedgerError, Runtime
from stagewire.runtime.keys.signers import find_python, usable_cores
from stagewire.runtime.ledger.database import Database
from stagewire.runtime.settings import Settings
from stagewire.telemetry import trace


async def test_an_old_sqlite_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(LedgerError, match=r"SQLite 3\.35 .* 3\.34\.1"):
        await Runtime("a", data_dir=tmp_path).__aenter__()
    assert not (tmp_path / "ledger.db").exists()


@pytest.mark.parametrize(("synchronous", "full"), [("FULL", 1), ("NORMAL", 0)])
async def test_full_means_fullfsync(tmp_path, monkeypatch, synchronous, full):
    connect = sqlite3.connect  # As of Python 3.15, it takes only the path by position.
    monkeypatch.setattr(sqlite3, "connect", lambda path, **named: connect(path, **named))
    database = Database(Settings(name="a", data_dir=tmp_path, synchronous=synchronous))
    await database.open()
    try:
        assert await database.transact(lambda c: c.execute("PRAGMA fullfsync").fetchone()) == (
            full,
        )
    finally:
        await database.close()


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        (None, {}, 8),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/pod/app", {"pod/cpu.max": "250000 100000", "pod/app/cpu.max": "max 100000"}, 2),
        ("3:cpu:/docker/a", {"cpu/cpu.cfs_quota_us": "300", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 8),
        ("nonsense", {}, 8),
    ],
)
def test_cores_are_those_that_a_container_may_use(tmp_path, monkeypatch, group, files, cores):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": group} if group else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


@pytest.mark.parametrize("host", ["/usr/bin/uwsgi", "", None])
def test_a_host_program_is_not_taken_for_python(tmp_path, monkeypatch, host):
    real = sys.executable
    monkeypatch.setattr(sys, "executable", host)
    monkeypatch.setattr(sys, "exec_prefix", str(tmp_path))
    assert find_python() == ""
    (tmp_path / "bin").mkdir()
    (beside := tmp_path / "bin" / "python{}.{}".format(*sys.version_info)).symlink_to(real)
    assert find_python() == str(beside)
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    assert find_python() == ""


@pytest.mark.parametrize(
    ("variables", "named"),
    [
        ({"PROTOCOL": "grpc"}, "needs opentelemetry-exporter-otlp-proto-grpc"),
        ({"PROTOCOL": "grpc", "TRACES_PROTOCOL": "http/json"}, "TRACES_PROTOCOL is http/protobuf"),
    ],
)
def test_an_otlp_protocol_that_cannot_be_spoken_is_named(variables, named, monkeypatch):
    if "needs" in named and find_spec("opentelemetry.exporter.otlp.proto.grpc"):
        pytest.skip("the gRPC exporter is installed")
    monkeypatch.setattr("opentelemetry.trace.get_tracer_provider", ProxyTracerProvider)
    monkeypatch.delenv("OTEL_TRACES_EXPORTER", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(f"OTEL_EXPORTER_OTLP_{name}", value)
    with pytest.raises(ConfigError, match=named):
        trace(Runtime("a"))
