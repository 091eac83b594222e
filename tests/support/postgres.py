"""A PostgreSQL server of a test's own, from Debian's package."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from itertools import count
from pathlib import Path

from support import free_port

_FOUND = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
BIN = _FOUND[-1].parent if _FOUND else None
_USER = "postgres" if os.geteuid() == 0 else None  # It refuses to run as root.


class Postgres:
    """`durable` syncs each commit to the disk, which only a benchmark needs."""

    def __init__(self, durable=False):
        self.port, self._names = free_port(), count()
        self._settings = [] if durable else ["-c", "fsync=off"]

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="stagewire-postgres-"))
        if _USER:
            shutil.chown(self.folder, _USER)
        initdb = [BIN / "initdb", "-D", self.folder, "-U", "app", "-A", "trust", "--no-sync"]
        subprocess.run([*initdb, "-E", "UTF8"], user=_USER, check=True, capture_output=True)
        return self.start()

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        address = ["-h", "127.0.0.1", "-p", str(self.port)]
        self.process = subprocess.Popen(
            [BIN / "postgres", "-D", self.folder, "-k", self.folder, *address, *self._settings],
            user=_USER,
            stderr=subprocess.DEVNULL,
        )
        while subprocess.run([BIN / "pg_isready", "-q", *address]).returncode:
            assert self.process.poll() is None, "PostgreSQL did not start"
            time.sleep(0.02)
        return self

    def kill(self):
        """It and its children end at once, and the next start recovers from the log."""
        if self.process.poll() is None:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait(30)

    def run(self, statement, database="postgres"):
        import psycopg

        login = f"postgresql://app@127.0.0.1:{self.port}/{database}"
        with psycopg.connect(login, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self, driver="asyncpg"):
        """The SQLAlchemy URL of an empty database."""
        self.run(f"CREATE DATABASE {(name := f'db{next(self._names)}')}")
        return f"postgresql+{driver}://app@127.0.0.1:{self.port}/{name}"

    def new_schema(self, driver):
        """The URL of a login that has an empty schema. That is far quicker to make and remove."""
        name = f"login{next(self._names)}"
        self.run(f"CREATE ROLE {name} SUPERUSER LOGIN; CREATE SCHEMA AUTHORIZATION {name}")
        return f"postgresql+{driver}://{name}@127.0.0.1:{self.port}/postgres"
