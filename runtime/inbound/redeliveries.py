"""The progress of messages that a stream keeps, noted where any host that gets them finds it.

A first delivery costs nothing here. A later one is noted as running before it runs, so a note
that still says so at the next delivery means that its worker died.
"""

import logging
import time

import msgspec

from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.core.records import digest
from stagewire.runtime.core.shared_notes import SharedNotes
from stagewire.runtime.delivery.job import Origin, Progress
from stagewire.runtime.inbound.received import Received
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.support.logs import Repeats

log = logging.getLogger("stagewire")

_TTL = 24 * 3600.0  # beyond the wait for its next try


class Redeliveries:
    def __init__(self, notes: SharedNotes, table: WorkTable) -> None:
        self._notes = notes
        self._table = table
        self._repeats = Repeats()

    def is_ours(self, job: Received, message_id: str) -> bool:
        """Whether we had kept it just before a crash, so that the broker need not retry it too."""
        ours = ("receive", job.kind, job.delivery.packet.data, 0)
        found = self._table.find(message_id)
        return any((w.direction, w.kind, w.packet.data, w.parked) == ours for w in found)

    async def recall(self, job: Received) -> None:
        """Give the job what is known of its earlier tries."""
        deliveries, progress = job.delivery.attempt, job.progress
        try:
            entry = await self._notes.get(_key(job), on_broker=job.origin is Origin.STREAM)
        except StagewireError as error:
            what = "could not read how far a redelivered message had come"
            self._repeats.warn(what, str(error), time.monotonic())
            # Then deliveries are all there is to count by.
            progress, entry = progress.replace(attempts=max(0, deliveries - 2)), None
        if entry is not None:
            progress = msgspec.json.decode(entry.value, type=Progress)
            job.progress = progress.replace(
                crashes=progress.crashes + progress.running, running=False
            )
        elif job.key and deliveries == 2:
            return  # Its route has a new owner, as it does with thousands of others.
        else:
            job.progress = progress.replace(crashes=1)  # A worker may have died before any note.
        await self.note(job, running=True)

    async def note(self, job: Received, *, running: bool = False) -> None:
        job.is_noted, progress = True, job.progress.replace(running=running)
        value = msgspec.json.encode(progress)
        try:
            await self._notes.put(
                _key(job), value, _TTL + progress.wait, on_broker=job.origin is Origin.STREAM
            )
        except StagewireError as error:
            log.debug("could not note how far a redelivered message has come: %s", error)

    async def forget(self, job: Received) -> None:
        try:
            await self._notes.delete(_key(job), on_broker=job.origin is Origin.STREAM)
        except StagewireError as error:
            log.debug("could not clear the note of a redelivered message: %s", error)


def _key(job: Received) -> str:
    return f"delivery/{job.kind}/{job.sequence or digest(job.delivery.packet.data).hex()}"
