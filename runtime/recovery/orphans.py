"""Taking over what a dead process left in the ledger."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import StagewireError
from stagewire.runtime.core.records import Work
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.outbound.outbox import Outbox
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.registry import Transports


@dataclass
class Orphans:
    ledger: Ledger
    receivers: Mapping[str, Receiver]
    transports: Transports
    outbox: Outbox
    settings: Settings

    async def adopt(self) -> bool:
        """Returns whether there were any."""
        found, table = False, self.ledger.work
        for owner in self.ledger.dead_owners():
            coming_again = await self._coming_again(table.in_hand(owner))
            await table.adopt(owner, coming_again, self._line_of, self.settings.clock.now_ns())
            found = True
        return found

    async def _coming_again(self, in_hand: list[Work]) -> list[Work]:
        """Those that are left to their stream, as another host may have finished them."""
        by_kind, left = defaultdict(list), list[Work]()
        for work in in_hand:
            by_kind[work.kind].append(work)
        for kind, works in by_kind.items():
            receiver = self.receivers.get(kind)
            if receiver and receiver.binding.listens and (via := receiver.behavior.transport):
                route = via.subscription(self.settings.name, kind)
                try:
                    transport = await self.transports.get(route.transport)
                    answers = await transport.answers_for(route, [work.packet for work in works])
                except StagewireError:
                    continue  # Better twice than never.
                left += [work for work, comes in zip(works, answers, strict=True) if comes]
        return left

    def _line_of(self, work: Work) -> str:
        """The outbox line for an emit that was stored and not sent."""
        receiver = self.receivers.get(work.kind)
        via = receiver.behavior.transport if receiver else None
        if via is None or Ability.ONE_PEER in via.abilities:
            return ""
        return self.outbox.line_of(via.route, "")
