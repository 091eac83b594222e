"""Taking over what a dead process left in the ledger."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.clock import Clock
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.outbound.emitter import Emitter
from stagewire.runtime.outbound.outbox import Outbox
from stagewire.stages.keys import key_name


@dataclass
class Orphans:
    ledger: Ledger
    emitters: Mapping[str, Emitter]
    outbox: Outbox
    clock: Clock

    async def adopt(self) -> bool:
        """Returns whether there were any."""
        found = False
        for owner in self.ledger.dead_owners():
            await self.ledger.work.adopt(owner, self._line_of, self.clock.now_ns())
            found = True
        return found

    async def name_keys(self) -> None:
        """Have what was in hand at a crash or a stop hold its key."""
        for kind, emitter in list(self.emitters.items()):
            if emitter.behavior.ordering_key is not None:
                await self.ledger.work.name_keys(("receive", kind), partial(_key_of, emitter))
                await self.ledger.work.name_keys(("emit", kind), partial(_key_of, emitter))

    def _line_of(self, work: Work) -> str:
        """The outbox line for an emit that was stored and not sent."""
        emitter = self.emitters.get(work.kind)
        via = emitter.behavior.transport if emitter else None
        if via is None or Ability.ONE_PEER in via.abilities:
            return ""
        return self.outbox.line_of(via.route, "")


def _key_of(emitter: Emitter, work: Work) -> str:
    behavior = emitter.behavior
    assert behavior.ordering_key is not None
    with suppress(Exception):  # Its try will tell.
        message = behavior.wire.decode(work.packet, emitter.template.schema)
        if work.direction == "emit":
            return emitter.key_of(message) or ""
        return key_name(behavior.ordering_key(message.payload)) or ""
    return ""
