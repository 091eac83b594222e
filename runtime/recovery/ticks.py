"""Repeating jobs. A tick is a message that waits in the ledger until it is due.

Each ledger has its own tick of a job. The state that an app's copies share says which tick is
next, and so whether this one is still to run.
"""

from collections.abc import Callable
from inspect import iscoroutinefunction
from typing import Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.strategies import ErrorLog
from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.clock import Clock
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.hints import signature_of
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
_ON_TIME_NS = 10**9


class _Next(msgspec.Struct):
    schedule: str
    due_ns: int
    done_ns: int = 0  # the last tick that ran, by whichever schedule


class Ticks(Binding):
    """One job, as a behavior that only its own ticks reach."""

    def __init__(self, name: str, schedule: Schedule, job: Callable[..., Any]) -> None:
        kind = PREFIX + name
        try:
            signature_of(job).bind()
        except (TypeError, ValueError):
            raise ConfigError(f"{kind}: a job is a function that takes no arguments") from None
        stages: dict[str, Any] = {"emit": [NoTransportStage()], "receive": [self.tick]}
        super().__init__(
            Behavior(kind, int, wire=Plain(), reply=False, on_error=ErrorLog(), **stages)
        )
        self.job = job
        self.schedule = schedule
        self._kept_ns = 0  # the tick that this process last put in the ledger

        async def call(_: Message[int]) -> Any:
            return await job()

        self.check_handler(Handler(job), None, None)
        self.set_handler(Handler(call if iscoroutinefunction(job) else lambda _: job()), None, None)

    async def start(self, table: WorkTable, state: State, clock: Clock) -> None:
        self._table, self._state, self._clock = table, state, clock
        await self._set_right()

    async def mend(self) -> None:
        """Bring back a tick that another process removed, or that a step of the clock moved."""
        rows = self._table.find(self._id(self._kept_ns))
        if not rows:
            await self._keep(await self._next_due(self._kept_ns))
        elif self.schedule.is_cron:
            soon_ns = self._clock.now_ns() + 2 * _ON_TIME_NS  # A postponed tick is due by then.
            if abs(max(rows[0].due_ns, soon_ns) - max(self._kept_ns, soon_ns)) > _ON_TIME_NS:
                await self._set_right()

    async def tick(self, message: Message[int], context: Context) -> StageResult:
        tick_ns, context.state = message.payload, self._state
        early_ns = tick_ns - self._clock.now_ns()
        if self.schedule.is_cron and early_ns > _ON_TIME_NS:
            return Drop("postponed", "the clock was set back", retry_after=early_ns / 1e9)
        try:
            claim = await context.memory(self, lambda: Claims("every")).take(
                message.kind, context, shared=True
            )
            if isinstance(claim, Claim):
                claim.keep = False  # It only keeps ticks from overlapping.
            if (due_ns := await self._next_due(tick_ns)) != tick_ns:
                await self._keep(due_ns)
                return Drop("outdated", "another host has run it, or the schedule has changed")
        except StagewireError as error:
            return Drop("postponed", str(error), retry_after=_STATE_WAIT)
        context.on_end(lambda result: None if result is CANCELLED else self._move_on(due_ns))
        return Continue(message)

    # So it also runs for a tick that is given up for its crashes, and the job goes on.
    tick.role = Role.DEDUPE  # type: ignore[attr-defined]
    tick.on_retry = True  # type: ignore[attr-defined]

    async def _set_right(self) -> None:
        """Put this process's schedule in force, and leave only its next tick in the ledger."""
        table = self._table
        # Taken first, so that none of them can be newer than what the shared state says.
        waiting, _ = await table.claim(("receive", self.behavior.kind), _MOST_TICKS, early=True)
        try:
            await self._keep(due_ns := await self._next_due(None))
        except StagewireError:
            for work in waiting:
                await table.save(work)
            raise
        for work in waiting:
            if self.schedule.is_cron:
                work.due_ns = due_ns
            await (table.save(work) if work.id == self._id(due_ns) else table.remove([work]))

    async def _next_due(self, own_ns: int | None) -> int:
        """The tick to run next. `own_ns` is the one in hand, or None to put the schedule in force.

        During a deploy, copies may differ in their schedule. Each then keeps to its own.
        """
        while True:
            entry = await self._state.get(self.behavior.kind)
            known = msgspec.json.decode(entry.value, type=_Next) if entry else _Next("", 0)
            now, schedule = self._clock.now_ns(), self.schedule
            if known.schedule == schedule.text:
                if not (own_ns is None and schedule.is_too_far(known.due_ns, now)):
                    return known.due_ns
            elif own_ns is not None:
                return own_ns if own_ns > known.done_ns else schedule.following(own_ns, now)
            fresh = _Next(schedule.text, schedule.after(now, now), min(known.done_ns, now))
            await self._write(fresh, entry.revision if entry else 0)

    async def _move_on(self, done_ns: int) -> None:
        due_ns = self.schedule.following(done_ns, self._clock.now_ns())
        while True:
            try:
                await self._write(_Next(self.schedule.text, due_ns, done_ns), None)
                return await self._keep(due_ns)
            except StagewireError:  # To give up would end the job for good.
                await self._clock.sleep(_STATE_WAIT)

    async def _write(self, known: _Next, revision: int | None) -> None:
        await self._state.put(self.behavior.kind, msgspec.json.encode(known), revision=revision)

    async def _keep(self, due_ns: int) -> None:
        packet = Packet(b"%d" % due_ns)
        work = Work(
            direction="receive", kind=self.behavior.kind, id=self._id(due_ns), packet=packet
        )
        work.at_ns, work.due_ns = self._clock.now_ns(), due_ns
        await self._table.save(work, counts=False)  # A full ledger must not end the job.
        self._kept_ns = due_ns

    def _id(self, due_ns: int) -> str:
        return f"{self.behavior.kind}@{due_ns}"
