"""Giving parked messages another run: at the start, and when their sender is trusted."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from stagewire.runtime.core.records import Work
from stagewire.runtime.core.status import Status
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.recovery.diskless import Diskless
from stagewire.runtime.recovery.retries import Retries
from stagewire.runtime.support.tasks import Tasks

_POLL = 0.002
_PATIENCE = 5.0  # A full disk must not hold up the senders that we know.


@dataclass
class Unparking:
    ledger: Ledger
    peers: Peers
    receivers: Mapping[str, Receiver]
    retries: Retries
    diskless: Diskless
    status: Status
    tasks: Tasks

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.peers.on_trust = self._trusted
        await self.for_kinds([receiver.behavior.kind for receiver in self.retries.handled_here()])

    def stop(self) -> None:
        self.peers.on_trust = lambda peer_ids: None

    async def for_kinds(self, kinds: list[str]) -> None:
        if self.ledger.parked():
            await self.ledger.work.unpark("kind", kinds)
        await self.diskless.start(self.retries.handled_here())
        if self.diskless.stream is not None:
            self._while_paused([self.receivers[kind] for kind in kinds], "kind", kinds)

    def parked(self, work: Work) -> None:
        if work.reason != "unknown_sender":
            return
        if (receiver := self.receivers.get(work.kind)) is not None:
            # Trust that another process gives must be seen before a new message passes by it.
            receiver.backlog.before_each = self.peers.refresh
        if self.peers.get(work.sender) is not None:  # It was trusted while we wrote.
            self._trusted([work.sender])

    def _trusted(self, peer_ids: list[str]) -> None:
        if asyncio._get_running_loop() is not self._loop:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._trusted, peer_ids)
        elif not self.status.stopping:
            signed = [r for r in self.receivers.values() if r.behavior.wire.signed]
            self._while_paused(signed, "sender", peer_ids)

    def _while_paused(self, receivers: list[Receiver], column: str, values: list[str]) -> None:
        for receiver in receivers:
            receiver.backlog.pause()
        self.tasks.finish(self._bring_back(receivers, column, values))

    async def _bring_back(self, paused: list[Receiver], column: str, values: list[str]) -> None:
        try:
            await self._all_parked(paused)
            if column == "sender" and await self.ledger.work.unpark(column, values):
                await self.retries.start_due()
            if self.diskless.stream is not None:
                moving = self.tasks.finish(self.diskless.unpark(column, values))
                arrived = -1
                while not moving.done() and arrived != self.diskless.arrived:
                    arrived = self.diskless.arrived
                    await asyncio.wait([moving], timeout=_PATIENCE)
        finally:
            for receiver in paused:
                receiver.backlog.go_on()

    async def _all_parked(self, receivers: list[Receiver]) -> None:
        """What is still on its way to the ledger would be overtaken."""
        clock = self.retries.clock
        deadline = clock.monotonic() + _PATIENCE
        while any(r.settling.strangers for r in receivers) and clock.monotonic() < deadline:
            await clock.sleep(_POLL)
