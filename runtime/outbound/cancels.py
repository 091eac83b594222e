"""Taking back a delayed emit, wherever it waits: in the ledger, on the broker or in the database.

In an atomic handler, a cancel joins the handler's delayed emits as a `Work` of its own. So it is
recorded with them, and carried out with them.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from sqlite3 import Connection
from typing import Any, Protocol

from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.message import Packet
from stagewire.pipeline.schema import Schema
from stagewire.runtime.core.records import Work
from stagewire.runtime.ledger import delayed
from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.outbound.broker_delays import BrokerDelays
from stagewire.runtime.outbound.emitter import Emitter

CANCELS = "<cancels>"  # the `reason` of such a `Work`, whose `error` is the user's ID


class Timers(Protocol):
    """Those in the user's database."""

    async def waits(self, kind: str, name: str) -> bool: ...

    async def cancel(self, kind: str, name: str) -> bool: ...


@dataclass
class Cancels:
    ledger: Ledger
    on_broker: BrokerDelays
    in_database: Timers | None

    async def cancel(self, emitter: Emitter, name: str) -> bool:
        kind, message_id = emitter.behavior.kind, _message_id(emitter, name)
        in_ledger = await self.ledger.writer.run(lambda c: delayed.remove(c, [(kind, message_id)]))
        return await self._cancel_elsewhere(kind, message_id, name) or in_ledger

    async def cancel_later(self, emitter: Emitter, name: str, works: list[Work]) -> bool:
        """Add it to an atomic handler's delayed `works`. Returns whether an emit waits now."""
        kind, message_id = emitter.behavior.kind, _message_id(emitter, name)
        own = [work for work in works if (work.kind, work.id) == (kind, message_id)]
        works[:] = [work for work in works if (work.kind, work.id) != (kind, message_id)]
        order = Work(direction="emit", kind=kind, id=message_id, packet=Packet(b""), due_ns=1)
        order.reason, order.error = CANCELS, name
        works.append(order)
        if own:
            return own[-1].reason != CANCELS
        return (
            delayed.waits(self.ledger.database, kind, message_id)
            or await self.on_broker.waits(kind, message_id)
            or (self.in_database is not None and await self.in_database.waits(kind, name))
        )

    async def carry_out(self, works: list[Work]) -> Callable[[Connection], object]:
        """Do the cancels among `works`. Returns the ledger's part, for the handler's commit."""
        orders = [work for work in works if work.reason == CANCELS]
        for order in orders:
            await self._cancel_elsewhere(order.kind, order.id, order.error)
        return lambda connection: delayed.remove(connection, [(o.kind, o.id) for o in orders])

    async def _cancel_elsewhere(self, kind: str, message_id: str, name: str) -> bool:
        in_database = self.in_database is not None and await self.in_database.cancel(kind, name)
        return await self.on_broker.cancel(kind, message_id) or in_database


def _message_id(emitter: Emitter, name: str) -> str:
    """The `message.id` of an emit with `id=name`, which does not depend on its payload."""
    message, wire = emitter.message(None, name=name), emitter.behavior.wire
    if message.id and isinstance(wire, Plain):
        return message.id
    context = copy(emitter.template)
    context.schema = Schema(message.kind, {message.version: Any})
    return wire.identify(message, context).id
