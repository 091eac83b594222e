"""Giving parked messages another run: at the start, and when their sender is trusted."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from stagewire.runtime.core.records import Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.delivery.lane import Pause
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.recovery.replays import Replays
from stagewire.runtime.recovery.scheduler import Scheduler
from stagewire.runtime.support.tasks import Tasks

_PATIENCE = 5.0  # A full disk must not hold up the senders that we know.
_ARRIVAL_WAIT = 0.5  # Past it, the rest has gone to another host.


@dataclass
class Unparking:
    ledger: Ledger
    peers: Peers
    receivers: Mapping[str, Receiver]
    scheduler: Scheduler
    replays: Replays
    status: Status
    tasks: Tasks

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.peers.on_trust = self._trusted
        await self.for_kinds([receiver.behavior.kind for receiver in self.scheduler.handled_here()])

    def stop(self) -> None:
        self.peers.on_trust = lambda peer_ids: None

    async def for_kinds(self, kinds: list[str]) -> None:
        await self.replays.letters.start(self.scheduler.handled_here(), self.replays.take)
        if self.ledger.parked():
            await self.ledger.work.unpark("kind", kinds)
        if len(self.replays.letters.shelves) > 1:
            self._while_paused([self.receivers[kind] for kind in kinds], "kind", kinds)

    def parked(self, work: Work) -> None:
        if work.reason == "unknown_sender" and self.peers.get(work.sender) is not None:
            self._trusted([work.sender])  # It was trusted while we wrote.

    def _trusted(self, peer_ids: list[str]) -> None:
        if asyncio._get_running_loop() is not self._loop:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._trusted, peer_ids)
        elif not self.status.stopping:
            signed = [r for r in self.receivers.values() if r.behavior.wire.signed]
            self._while_paused(signed, "sender", peer_ids)

    def _while_paused(self, receivers: list[Receiver], column: str, values: list[str]) -> None:
        receivers = [r for r in receivers if r.binding.handles or not r.binding.answers_calls]
        for receiver in receivers:
            receiver.lane.pause(Pause.UNPARKING)
        self.tasks.finish(self._bring_back(receivers, column, values))

    async def _bring_back(self, paused: list[Receiver], column: str, values: list[str]) -> None:
        try:
            # What is still on its way to being parked would be overtaken.
            await self._within(_PATIENCE, lambda: not any(r.settling.parking for r in paused))
            if column == "sender" and await self.ledger.work.unpark(column, values):
                await self.scheduler.start_due()
            if len(self.replays.letters.shelves) > 1:
                await self._from_the_stream(column, values)
        finally:
            for receiver in paused:
                receiver.lane.go_on(Pause.UNPARKING)

    async def _from_the_stream(self, column: str, values: list[str]) -> None:
        replays, stream = self.replays, self.replays.letters.stream
        assert stream is not None
        expected = replays.arrived + await stream.unpark(column, values)
        while (seen := replays.arrived) < expected:
            if not await self._within(_ARRIVAL_WAIT, lambda: replays.arrived != seen):
                return

    async def _within(self, seconds: float, condition: Callable[[], object]) -> bool:
        with suppress(TimeoutError):
            async with self.scheduler.clock.timeout(seconds):
                await self.status.until(condition)
        return bool(condition())
