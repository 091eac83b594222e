"""What a node with `database=` has: the relay, handlers with a session, and emits that join one."""

import asyncio
from collections.abc import AsyncIterable, Coroutine, Iterable, Mapping
from typing import Any, TypeVar

from sqlalchemy import Connection, select

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.runtime.core.status import Status
from stagewire.runtime.database import joined, queries, tables
from stagewire.runtime.database.engines import UsersEngine, refuse_autocommit, run_in
from stagewire.runtime.database.handlers import SessionHandlers, Unit, current_unit
from stagewire.runtime.database.queries import Row
from stagewire.runtime.database.relay import Relay
from stagewire.runtime.database.saved import Request, draft, timer_id
from stagewire.runtime.outbound.emitter import ROLLED_BACK, Emitter
from stagewire.runtime.outbound.many import each
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.fibers import FiberGroup
from stagewire.runtime.support.threads import Threads

T = TypeVar("T")

_HEALTH_WAIT = 2.0
_BETWEEN_YIELDS = 256


class Database:
    def __init__(
        self,
        settings: Settings,
        emitters: Mapping[str, Emitter],
        fibers: FiberGroup,
        threads: Threads | None,
        status: Status,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._emitters = emitters
        self._engine = engine = UsersEngine(settings.database)
        self.relay = Relay(
            engine, settings, emitters, fibers, status, lambda: self.handlers.running
        )
        self.handlers: SessionHandlers = SessionHandlers(
            settings.name, engine, settings.clock, settings.random, threads, self.relay.committed
        )

    async def open(self) -> None:
        def prepare(connection: Connection) -> None:
            refuse_autocommit(connection)
            queries.lock(connection, "tables")
            tables.prepare(connection)

        await self._engine.write(prepare)

    async def close(self) -> None:
        await self.relay.close()
        await self._engine.close()

    def abandon(self) -> None:
        """In a forked child: the pool's connections are the parent's."""
        self._engine.plain.dispose(close=False)

    async def healthy(self) -> bool:
        try:
            async with asyncio.timeout(_HEALTH_WAIT), self._engine.link() as link:
                return bool(await link.run(lambda connection: connection.scalar(select(1))))
        except (StagewireError, TimeoutError):
            return False

    def unit(self) -> Unit | None:
        """The handler's run that takes this code's emits. After its commit, they leave as usual."""
        unit = current_unit.get()
        return unit if unit and unit.owner is self.handlers and not unit.has_committed else None

    async def emit(
        self,
        kind: str,
        payloads: Iterable[object] | AsyncIterable[object],
        session: object,
        *options: Any,
    ) -> list[StageResult]:
        """In `session`, or else in the running handler's, or else in a transaction of its own."""
        emitter, request, unit = self._emitters[kind], Request(*options), self._unit_of(session)
        results, rows = list[StageResult](), list[Row]()
        async for payload in each(payloads):
            derived = unit.next_identity() if unit else ""
            result, row = await self._on_our_loop(draft(emitter, payload, request, derived))
            results.append(result)
            rows += [row] if row else []
            if len(results) % _BETWEEN_YIELDS == 0:
                await asyncio.sleep(0)
        failure = next((Fail(each.cause) for each in results if isinstance(each, Fail)), None)

        if unit is not None:
            if not unit.is_open:
                late = Drop(ROLLED_BACK, "its atomic handler has ended already", stage="atomic")
                return [late if isinstance(each, Continue) else each for each in results]
            unit.failure = unit.failure or failure
            for row in rows:
                unit.add(row)
        elif session is not None:
            await run_in(session, lambda c: joined.write(c, rows, failure, self.relay.committing))
        elif rows:
            try:
                await self._on_our_loop(self._write(rows))
            except StagewireError as error:
                return [Fail(error, stage="database")] * len(results)
        return results

    async def waits(self, kind: str, name: str) -> bool:
        async with self._engine.link() as link:
            return await link.run(queries.waits, timer_id(self._emitters[kind], name))

    async def cancel(self, kind: str, name: str, session: object = None) -> bool:
        timer = timer_id(self._emitters[kind], name)
        if (unit := self._unit_of(session)) is not None:
            return unit.is_open and await run_in(unit.session, lambda c: unit.cancel(c, timer))
        if session is not None:
            return await run_in(session, lambda connection: queries.cancel(connection, timer))
        return await self._on_our_loop(self._engine.write(queries.cancel, timer))

    async def _write(self, rows: list[Row]) -> None:
        await self._engine.write(queries.add, rows)
        self.relay.committed((), has_timers=True)

    def _unit_of(self, session: object) -> Unit | None:
        unit = self.unit()
        return unit if unit and (session is None or session is unit.session) else None

    async def _on_our_loop(self, work: Coroutine[Any, Any, T]) -> T:
        """The caller's session may belong to another event loop, so only this part changes loop."""
        if asyncio.get_running_loop() is self._loop:
            return await work
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._loop))
