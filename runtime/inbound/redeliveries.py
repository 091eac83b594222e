"""Messages that a broker brings again: how far they had come, and how many crashes they saw.

A first delivery costs nothing here. A later one leaves a mark in the shared state while it runs.
A mark that still says "running" next time means that its worker died.
"""

import logging
import time

import msgspec

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.interfaces import State
from stagewire.pipeline.message import ID_HEADER, Packet
from stagewire.runtime.core.records import Work, digest
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.support.logs import Repeats
from stagewire.runtime.transports.base import Delivery

log = logging.getLogger("stagewire")

_MARK_TTL = 24 * 3600.0


class _Mark(msgspec.Struct):
    attempts: int = 0
    crashes: int = 0
    running: bool = False
    resume: str = ""
    snapshot: bytes = b""


class Redeliveries:
    def __init__(self, state: State, table: WorkTable) -> None:
        self._state = state
        self._table = table
        self._repeats = Repeats()

    def is_ours(self, kind: str, packet: Packet) -> bool:
        """Whether a crash left it in the ledger, so that the broker need not retry it too."""
        found = self._table.find(_id(packet)) if _id(packet) else []
        ours = ("receive", kind, packet.data, 0)
        return any(
            (w.direction, w.kind, w.packet.data, w.parked) == ours for w in found if not w.line
        )

    async def recall(self, kind: str, delivery: Delivery) -> Work:
        """What is known of its earlier tries. From now on it is marked as running."""
        packet = delivery.packet
        work = Work(direction="receive", kind=kind, id=_id(packet), packet=packet)
        try:
            entry = await self._state.get(_key(work))
        except StagewireError as error:
            what = "could not read how far a redelivered message had come"
            self._repeats.warn(what, str(error), time.monotonic())
            # Then deliveries are all there is to count by.
            work.attempts, entry = max(0, delivery.attempt - 2), None
        if entry is None and delivery.exclusive and delivery.attempt == 2:
            return work  # Its partition has moved, as they do, with thousands of others.
        if entry is None:
            work.crashes = int(delivery.attempt > 1)  # One may have died unmarked.
        else:
            mark = msgspec.json.decode(entry.value, type=_Mark)
            work.attempts, work.crashes = mark.attempts, mark.crashes + mark.running
            work.resume, work.snapshot = mark.resume, mark.snapshot
        await self.remember(work, running=True)
        return work

    async def remember(self, work: Work, *, running: bool = False) -> None:
        """Note how far it has come, for whichever worker gets it next."""
        work.marked = True
        mark = _Mark(work.attempts, work.crashes, running, work.resume, work.snapshot)
        try:
            await self._state.put(_key(work), msgspec.json.encode(mark), ttl=_MARK_TTL)
        except StagewireError as error:
            log.debug("could not note how far a redelivered message has come: %s", error)

    async def forget(self, work: Work) -> None:
        try:
            await self._state.delete(_key(work))
        except StagewireError as error:
            log.debug("could not clear the mark of a redelivered message: %s", error)


def _id(packet: Packet) -> str:
    return packet.headers.get(ID_HEADER) or packet.sequence


def _key(work: Work) -> str:
    return f"delivery/{work.kind}/{work.packet.sequence or digest(work.packet.data).hex()}"
