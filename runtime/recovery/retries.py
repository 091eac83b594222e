"""Starting the ledger's waiting work when it is due: retries, delayed emits and replays."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.ledger.work import Side, WorkTable
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.support.tasks import Tasks

log = logging.getLogger("stagewire")

_EMITS_IN_FLIGHT = 256
_SWEEP = 1.0  # how soon we notice what other processes did: a death, a replay, a new peer
_IDLE = 60.0


@dataclass
class Retries:
    table: WorkTable
    emitters: Mapping[str, Emitter]
    handled_here: Callable[[], list[Receiver]]
    clock: Clock
    shares_ledger: bool
    runs_local: bool = False  # A local emit runs its handler, so it waits for the lifespans.
    tasks: Tasks = field(default_factory=Tasks)  # the emits

    def __post_init__(self) -> None:
        self._woken = asyncio.Event()
        self._claiming = asyncio.Lock()
        self._in_flight = 0
        self.wake = self._woken.set

    async def run(self, sweep: Callable[[], Awaitable[None]]) -> None:
        swept = self.clock.monotonic()
        while True:
            period = _SWEEP if self.shares_ledger else _IDLE
            try:
                if self.clock.monotonic() >= swept + period:
                    swept = self.clock.monotonic()
                    await sweep()
                wait = min(period, await self.start_due())
            except StagewireError as error:
                log.warning("retries are held up: %s", error)
                wait = _SWEEP
            if wait > 0:
                await self.clock.wait(self._woken, wait + 1e-6)

    async def start_due(self) -> float:
        """Start what is due, and return how long there is nothing to do."""
        async with self._claiming:
            receivers = {receiver.behavior.kind: receiver for receiver in self.handled_here()}
            sides: list[Side] = [("receive", kind) for kind in receivers]
            if self._in_flight <= _EMITS_IN_FLIGHT // 2:
                sides += [
                    ("emit", kind)
                    for kind, emitter in self.emitters.items()
                    if self.runs_local or not emitter.behavior.local
                ]
            soonest = _IDLE
            for side, wait in self.table.waits(sides).items():
                receiver = receivers[side[1]] if side[0] == "receive" else None
                # A message with a key waits in its key's line, where it holds back the others.
                early = receiver is not None and receiver.behavior.ordering_key is not None
                soonest = min(soonest, 0 if early else wait)
                if receiver is not None and (early or wait <= 0):
                    receiver.backlog.resume(await self.table.claim(side, early=early))
                elif wait <= 0:
                    for _, number in await self.table.claim(side, _EMITS_IN_FLIGHT // 2):
                        self._in_flight += 1
                        self.tasks.spawn(self._emit(number))
            return soonest

    async def _emit(self, number: int) -> None:
        work, finished = None, False
        try:
            if (work := self.table.claimed(number)) and work.kind in self.emitters:
                await self.emitters[work.kind].resume(work)
                finished = True
        except StagewireError as error:
            log.warning("a retry is held up: %s", error)
        finally:
            if work and not work.saves:  # Else it has been given a new time, or is a dead letter.
                if finished:
                    self.table.remove_later(work)
                else:
                    self.table.release(work, _SWEEP)
            self._in_flight -= 1
            self.wake()
