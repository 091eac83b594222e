"""Running the ledger's waiting work when it is due, and the work that dead workers left."""

import asyncio
import logging
from typing import TYPE_CHECKING

from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.lane import current_lane
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.settings import Direction
from stagewire.runtime.tasks import Tasks
from stagewire.runtime.transports.base import Delivery, Verdict

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")

_IN_FLIGHT = 256
_SWEEP = 1.0  # how soon we notice what other processes did: a death, a replay, a new peer
_IDLE = 3600.0


class Resumed(Delivery):
    """A packet from our own work table."""

    durable = can_retry = waited = True
    verdict = Verdict.RETRY

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self.verdict = verdict


class Retries:
    def __init__(self, node: "Node") -> None:
        self.tasks = Tasks()
        self._node = node
        self._clock = node.settings.clock
        self._woken = asyncio.Event()
        self._in_flight = 0
        self._next_sweep = 0.0

    def wake(self) -> None:
        self._woken.set()

    async def sweep(self) -> None:
        node = self._node
        self._next_sweep = self._clock.monotonic() + _SWEEP
        node.peers.refresh()
        if await node.ledger.adopt_orphans(node.line_of):
            await node.outbox.resume()

    async def run(self) -> None:
        while True:
            try:
                wait = await self._start_due()
            except StagewireError as error:
                log.warning("retries are held up: %s", error)
                wait = _SWEEP
            await self._clock.wait(self._woken, wait)

    async def _start_due(self) -> float:
        """Start all that is due, and return how long there is nothing to do."""
        node, table = self._node, self._node.ledger.work
        shares_ledger = node.settings.folder is not None
        while True:
            if shares_ledger and self._clock.monotonic() >= self._next_sweep:
                await self.sweep()
            wanted = self._wanted()
            due, now = table.next_due_ns(wanted), self._clock.now_ns()
            longest = _SWEEP if shares_ledger else _IDLE
            if due is None or self._in_flight >= _IN_FLIGHT:
                return longest
            if due > now:
                return min(longest, (due - now) / 1e9 + 1e-6)
            # A claim is what a crash gets blamed on, so none is made while a suspect runs.
            async with node.redeliveries.alone:
                for work in await table.claim(wanted, now, _IN_FLIGHT - self._in_flight):
                    self._in_flight += 1
                    task = self.tasks.spawn(self._try(work))
                    if work.is_suspect:
                        await asyncio.wait([task])

    def _wanted(self) -> list[tuple[Direction, str]]:
        node = self._node
        wanted: list[tuple[Direction, str]] = [("emit", kind) for kind in node.emitters]
        return wanted + [("receive", kind) for kind in node.intake.kinds_handled()]

    async def _try(self, work: Work) -> None:
        table, finished = self._node.ledger.work, False
        try:
            if work.direction == "emit":
                await self._node.emitters[work.kind].resume(work)
                finished = True
            else:
                finished = await self._receive(work)
        finally:
            if not work.saves:  # Else it has been given a new time, or is a dead letter.
                if finished:
                    table.remove_later(work)
                else:
                    later = self._clock.now_ns() + int(_SWEEP * 1e9)
                    table.release(work, work.due_ns if self._node.stopping else later)
            self._in_flight -= 1
            self.wake()

    async def _receive(self, work: Work) -> bool:
        receiver = self._node.receivers[work.kind]
        delivery = Resumed(work.packet)
        current_lane.set(receiver.lane)
        await receiver.run(delivery, work)
        return delivery.verdict is not Verdict.RETRY
