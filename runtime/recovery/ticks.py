"""Repeating jobs. A tick is a message that waits in the ledger until it is due.

Each ledger has its own. The shared state says which tick is next, and so whether this one still is.
"""

from collections.abc import Callable
from inspect import iscoroutinefunction, signature
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Role
from stagewire.runtime.core.binding import Binding, Handler
from stagewire.runtime.core.on_end import CANCELLED
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.recovery.schedules import Schedule
from stagewire.stages.claims import Claim, Claims
from stagewire.stages.skip import NoTransportStage

PREFIX = "every:"
_STATE_WAIT = 1.0
_MOST_TICKS = 1000


class _Next(msgspec.Struct):
    schedule: str
    due_ns: int


class Ticks(Binding):
    """One job, as a behavior that only its own ticks reach."""

    def __init__(self, name: str, schedule: Schedule, job: Callable[..., Any]) -> None:
        kind = PREFIX + name
        try:
            signature(job).bind()
        except (TypeError, ValueError):
            raise ConfigError(f"{kind}: a job is a function that takes no arguments") from None
        stages: dict[str, Any] = {"emit": [NoTransportStage()], "receive": [self.tick]}
        super().__init__(Behavior(kind, int, wire=Plain(), reply=False, **stages))
        self.job = job
        self._schedule = schedule

        async def call(_: Message[int]) -> Any:
            return await job()

        self.check_handler(Handler(job), None, None)
        self.set_handler(Handler(call if iscoroutinefunction(job) else lambda _: job()), None, None)

    async def start(self, table: WorkTable, state: State, clock: Clock) -> None:
        self._table, self._state, self._clock = table, state, clock
        # Taken first, so that none of them can be newer than what the shared state says.
        waiting, _ = await table.claim(("receive", self.behavior.kind), _MOST_TICKS, early=True)
        await self._keep(due_ns := await self._next_due(starting=True))
        for work in waiting:
            current = work.id.endswith(f"@{due_ns}")
            await (table.save(work) if current else table.remove([work]))

    async def tick(self, message: Message[int], context: Context) -> StageResult:
        try:
            claim = await context.memory(self, lambda: Claims("every")).take(
                message.kind, context, shared=True
            )
            if isinstance(claim, Claim):
                claim.keep = False  # It only keeps ticks from overlapping.
            if (due_ns := await self._next_due()) != message.payload:
                await self._keep(due_ns)
                return Drop("outdated", "another host has run it, or the schedule has changed")
        except StagewireError as error:
            return Drop("postponed", str(error), retry_after=_STATE_WAIT)
        context.on_end(lambda result: None if result is CANCELLED else self._move_on(due_ns))
        return Continue(message)

    # So it also runs for a tick that is given up for its crashes, and the job goes on.
    tick.role = Role.DEDUPE  # type: ignore[attr-defined]
    tick.on_retry = True  # type: ignore[attr-defined]

    async def _next_due(self, *, starting: bool = False) -> int:
        while True:
            entry = await self._state.get(self.behavior.kind)
            known = msgspec.json.decode(entry.value, type=_Next) if entry else None
            now, schedule = self._clock.now_ns(), self._schedule
            valid = known is not None and known.schedule == schedule.text
            if known and valid and not (starting and schedule.is_too_far(known.due_ns, now)):
                return known.due_ns
            await self._write(schedule.after(now, now), entry.revision if entry else 0)

    async def _move_on(self, done_ns: int) -> None:
        due_ns = self._schedule.following(done_ns, self._clock.now_ns())
        while True:
            try:
                await self._write(due_ns, None)
                return await self._keep(due_ns)
            except StagewireError:  # To give up would end the job for good.
                await self._clock.sleep(_STATE_WAIT)

    async def _write(self, due_ns: int, revision: int | None) -> None:
        value = msgspec.json.encode(_Next(self._schedule.text, due_ns))
        await self._state.put(self.behavior.kind, value, revision=revision)

    async def _keep(self, due_ns: int) -> None:
        packet, kind = Packet(b"%d" % due_ns), self.behavior.kind
        work = Work(direction="receive", kind=kind, id=f"{kind}@{due_ns}", packet=packet)
        work.at_ns, work.due_ns = self._clock.now_ns(), due_ns
        await self._table.save(work, counts=False)  # A full ledger must not end the job.
