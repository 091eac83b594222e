"""Messages that a broker brings again: how far they had come, and whether they kill workers.

A first delivery costs nothing here. A later one leaves a mark in the shared state while it
runs. A mark that is still there next time means that its worker died, and from then on the
message runs alone, so that only the culprit collects further marks.
"""

import asyncio
import logging
from contextlib import nullcontext
from typing import TYPE_CHECKING

import msgspec

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import ID_HEADER, Packet
from stagewire.pipeline.results import Drop
from stagewire.runtime.ledger.records import Work, digest
from stagewire.runtime.transports.base import Delivery, Verdict

if TYPE_CHECKING:
    from stagewire.runtime.node import Node
    from stagewire.runtime.receiver import Receiver

log = logging.getLogger("stagewire")

_MARK_TTL = 24 * 3600.0


class _Mark(msgspec.Struct):
    attempts: int = 0
    crashes: int = 0
    running: bool = False
    resume: str = ""
    snapshot: bytes = b""


class Redeliveries:
    def __init__(self, node: "Node") -> None:
        self.alone = asyncio.Lock()
        self._node = node

    async def run(self, receiver: "Receiver", delivery: Delivery) -> None:
        kind, packet = receiver.behavior.kind, delivery.packet
        key = self._key(kind, delivery)
        message_id = packet.headers.get(ID_HEADER) or packet.sequence
        if message_id and self._is_ours(kind, message_id, packet):
            drop = Drop("duplicate_id", "it is in our own retries or dead letters", stage="ledger")
            self._node.outcomes.record(receiver.ok, "dropped", drop, None)
            delivery.settle(Verdict.ACK)
            return
        # With no mark, deliveries are all there is to count by. One may have died unmarked.
        mark = await self._read(key) or _Mark(attempts=max(0, delivery.attempt - 2))
        mark.crashes += mark.running
        work = Work(
            direction="receive",
            kind=kind,
            id=message_id,
            packet=packet,
            attempts=mark.attempts,
            crashes=mark.crashes,
            resume=mark.resume,
            snapshot=mark.snapshot,
        )
        if mark.crashes:
            mark.running = False
            await self._write(key, mark)
        async with self.alone if mark.crashes else nullcontext():
            mark.running = True
            await self._write(key, mark)
            try:
                await receiver.run(delivery, work)
            except asyncio.CancelledError:
                mark.running = False  # We are stopping, and that is not this message's doing.
                self._node.tasks.spawn(self._write(key, mark))
                raise
            if work.number or not work.saves:
                await self._write(key, None)

    async def remember(self, delivery: Delivery, work: Work) -> None:
        """Note a failed try, for whichever worker gets the next."""
        work.saves += 1
        mark = _Mark(work.attempts, 0, False, work.resume, work.snapshot)
        await self._write(self._key(work.kind, delivery), mark)

    def _is_ours(self, kind: str, message_id: str, packet: Packet) -> bool:
        """Whether a crash left it in the ledger, so that the broker need not retry it too."""
        found = self._node.ledger.work.find(message_id)
        return any(
            (w.direction, w.kind, w.packet.data) == ("receive", kind, packet.data) for w in found
        )

    def _key(self, kind: str, delivery: Delivery) -> str:
        packet = delivery.packet
        return f"delivery/{kind}/{packet.sequence or digest(packet.data).hex()}"

    async def _read(self, key: str) -> _Mark | None:
        try:
            entry = await self._node.lasting_state.get(key)
        except StagewireError as error:
            log.warning("could not read how far a redelivered message had come: %s", error)
            return None
        return msgspec.json.decode(entry.value, type=_Mark) if entry else None

    async def _write(self, key: str, mark: _Mark | None) -> None:
        state = self._node.lasting_state
        try:
            if mark is None:
                await state.delete(key)
            else:
                await state.put(key, msgspec.json.encode(mark), ttl=_MARK_TTL)
        except StagewireError as error:
            log.debug("could not note how far a redelivered message has come: %s", error)
