"""Starting the ledger's waiting work when it is due: retries, delayed emits, ticks and replays."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from copy import copy
from dataclasses import dataclass

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.later import Later
from stagewire.runtime.core.records import PURGED, Work
from stagewire.runtime.delivery.decide import Keep
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.ledger.work import Side, WorkTable
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.recovery.dead_letters import DeadLetters
from stagewire.runtime.support.fibers import FiberGroup

log = logging.getLogger("stagewire")

_CLAIM = 512  # rows of one kind and direction
_BYTES_IN_HAND = 16 << 20
_SWEEP = 1.0  # how soon we notice what other processes did: a death, a replay, a new peer
_IDLE = 60.0


class _InHand:
    """What is claimed of one side. More is claimed once that is down to a half."""

    count = size = 0

    @property
    def has_room(self) -> bool:
        return self.count <= _CLAIM // 2 and self.size <= _BYTES_IN_HAND // 2


@dataclass
class Scheduler:
    table: WorkTable
    emitters: Mapping[str, Emitter]
    handled_here: Callable[[], list[Receiver]]
    letters: DeadLetters
    fibers: FiberGroup
    clock: Clock
    shares_ledger: bool
    runs_local: bool = False  # A local emit runs its handler, so it waits for the lifespans.

    def __post_init__(self) -> None:
        self._woken = asyncio.Event()
        self._claiming = asyncio.Lock()
        self._in_hand: dict[Side, _InHand] = {}
        self.wake = self.table.on_change = self._woken.set
        self.letters.on_finished = self._finished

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
                self.table.looks_again_in(wait)
                await self.clock.wait(self._woken, wait + 1e-6)

    def sides(self) -> list[Side]:
        """Those whose work this process takes."""
        sides: list[Side] = [("receive", each.behavior.kind) for each in self.handled_here()]
        emitters = (e for e in self.emitters.values() if self.runs_local or not e.behavior.local)
        return sides + [("emit", emitter.kind) for emitter in emitters]

    async def start_due(self) -> float:
        """Start what is due, and return how long there is nothing to do."""
        async with self._claiming:
            receivers = {receiver.behavior.kind: receiver for receiver in self.handled_here()}
            waits, soonest = self.table.waits(self.sides()), _IDLE
            for kind, receiver in receivers.items():
                if receiver.lane.ledger_has_more and waits.get(("receive", kind), 1) > 0:
                    receiver.lane.caught_up()
            for side, wait in waits.items():
                if not self._in_hand.setdefault(side, _InHand()).has_room:
                    continue
                soonest = min(soonest, wait)
                if wait <= 0:
                    await self._claim(side, receivers[side[1]] if side[0] == "receive" else None)
            return soonest

    def resume_emit(self, work: Work) -> Later[Keep | None]:
        return self.fibers.run(self._emit(work))

    async def _claim(self, side: Side, receiver: Receiver | None) -> None:
        works, more = await self.table.claim(side, _CLAIM)
        in_hand = self._in_hand[side]
        if receiver is not None:
            receiver.lane.ledger_has_more |= more
        for work in works:
            in_hand.count += 1
            in_hand.size += len(work.packet.data)
            if work.reason == PURGED:
                self.fibers.run(self._let_go(work))
            elif receiver is not None:
                receiver.resume(work)
            else:
                self.fibers.run(self._emit_claimed(work, len(work.packet.data)))

    def _finished(self, work: Work, size: int | None = None) -> None:
        if (in_hand := self._in_hand.get((work.direction, work.kind))) is not None:
            had_room = in_hand.has_room
            in_hand.count -= 1
            in_hand.size -= len(work.packet.data) if size is None else size
            if in_hand.has_room and not had_room:
                self.wake()

    async def _let_go(self, work: Work) -> None:
        await self.letters.let_go(work)
        self.table.finish(work)
        self._finished(work)

    async def _emit_claimed(self, work: Work, size: int) -> None:
        try:
            await self._emit(work)
        except StagewireError as error:
            log.warning("a retry is held up: %s", error)
            self.table.release(work, _SWEEP)
        finally:
            self._finished(work, size)

    async def _emit(self, work: Work) -> Keep:
        if (emitter := self.emitters.get(work.kind)) is not None:
            return await emitter.resume(work)
        log.warning("the outbox holds a %s, and no behavior here sends that kind", work.kind)
        letter = copy(work)
        letter.number, letter.line, letter.dead, letter.reason = 0, "", True, "unknown_kind"
        await self.table.save(letter)
        if not work.line:
            self.table.finish(work)
        return Keep.NOWHERE
