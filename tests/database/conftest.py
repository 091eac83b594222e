from contextlib import asynccontextmanager

import pytest
from sqlalchemy import create_engine, text
from sqlalchemy.ext.asyncio import create_async_engine

from stagewire.testing import Network
from support.postgres import BIN, Postgres


class Database:
    """An engine for apps, and a plain one of its own with which a test looks."""

    def __init__(self, url, make=create_async_engine):
        self.url, self.engine = url, make(url)
        self._own = create_engine(url.replace("asyncpg", "psycopg").replace("+aiosqlite", ""))
        self.run("CREATE TABLE rows (n int)")

    def run(self, statement):
        with self._own.begin() as connection:
            result = connection.execute(text(statement))
            return list(result.scalars()) if result.returns_rows else None

    def rows(self):
        return self.run("SELECT n FROM rows ORDER BY n")

    def count(self, table):
        return self.run(f"SELECT count(*) FROM stagewire_{table}")[0]

    async def close(self):
        self._own.dispose()
        if closing := self.engine.dispose():
            await closing


@pytest.fixture(scope="session")
def postgres():
    if BIN is None:
        pytest.skip("PostgreSQL is not installed")
    with Postgres() as server:
        yield server


@asynccontextmanager
async def opened(request, tmp_path, driver, make=create_async_engine):
    if "sqlite" in driver:
        url = f"sqlite+{driver}:///{tmp_path}/own.db"
    else:
        url = request.getfixturevalue("postgres").new_schema(driver)
    yield (database := Database(url, make))
    await database.close()


@pytest.fixture(params=["asyncpg", "psycopg", "aiosqlite"])
async def db(request, tmp_path):
    async with opened(request, tmp_path, request.param) as database:
        yield database


@pytest.fixture(params=["psycopg", "pysqlite"])
async def plain_db(request, tmp_path):
    async with opened(request, tmp_path, request.param, create_engine) as database:
        yield database


@pytest.fixture
async def pg(request, tmp_path):
    async with opened(request, tmp_path, "asyncpg") as database:
        yield database


@pytest.fixture
async def lite(request, tmp_path):
    async with opened(request, tmp_path, "aiosqlite") as database:
        yield database


@pytest.fixture
async def net():
    async with Network(real_io=True, strict=True) as network:
        yield network
