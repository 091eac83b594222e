"""The way in for gossiped and synced events: each through its receive pipeline."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.wires.nara import Nara
from stagewire.pipeline.errors import Panic
from stagewire.pipeline.message import Packet
from stagewire.pipeline.results import Drop, Fail, StageResult
from stagewire.pipeline.stage import Role
from stagewire.runtime.gossip.envelopes import label_of
from stagewire.runtime.gossip.log import Log
from stagewire.runtime.gossip.member import Member
from stagewire.runtime.inbound.received import HandedIn
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.inbound.subscriptions import receiver_of
from stagewire.runtime.support.tasks import Tasks

BATCH = 256  # in flight at once, so that their signature checks and commits are shared
_WIRE = Nara()


class Incoming:
    def __init__(self, member: Member, log: Log) -> None:
        self.tasks = Tasks()
        self._member = member
        self._log = log

    def receivers(self) -> dict[str, Receiver]:
        """The behaviors that gossip. No other kind gets in by a zine."""
        return {
            kind: receiver
            for kind, receiver in self._member.receivers.items()
            if assemble.find((*receiver.behavior.emit, *receiver.behavior.receive), Role.GOSSIP)
        }

    async def merge(self, events: Sequence[msgspec.Raw] | None) -> list[StageResult] | None:
        """Receive those that the ledger lacks. None if the node stopped before all were in."""
        results: list[StageResult] = []
        for start in range(0, len(events or ()), BATCH):
            if self._member.status.stopping:
                return None
            batch = await self.receive(self._new((events or ())[start : start + BATCH]))
            if batch is None:
                return None
            results += batch
        return results

    async def receive(self, events: Sequence[bytes]) -> list[StageResult] | None:
        # In tasks of our own, as a peer that hangs up must not cut a handler short.
        receivers = self.receivers()
        runs = [self.tasks.spawn(self._receive(event, receivers)) for event in events]
        if runs:
            await asyncio.wait(runs)
        return None if any(run.cancelled() for run in runs) else [run.result() for run in runs]

    def _new(self, events: Sequence[msgspec.Raw]) -> list[bytes]:
        labels = [label_of(event) for event in events]
        ids = defaultdict(list)
        for label in labels:
            ids[label.kind].append(label.id)
        known = {kind: self._log.known(kind, ids[kind]) for kind in ids}
        pairs = zip(events, labels, strict=True)
        return [bytes(event) for event, label in pairs if label.id not in known[label.kind]]

    async def _receive(self, event: bytes, receivers: dict[str, Receiver]) -> StageResult:
        member, packet = self._member, Packet(event)
        found = receiver_of(packet, _WIRE, receivers)
        if isinstance(found, Drop):
            return member.outcomes.stray(found)
        if found.behavior.kind not in member.receivers:
            return member.outcomes.stray(
                Drop("unknown_kind", "it was just removed", stage="decode")
            )
        try:
            return await found.hand_in(HandedIn(packet))
        except Panic as panic:
            member.status.panic(panic)
            return Fail(panic)
