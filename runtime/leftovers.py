"""Messages that are still in hand when a stop runs out of time."""

import logging
from typing import TYPE_CHECKING, NamedTuple

from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.results import Drop
from stagewire.runtime.ledger.records import Work
from stagewire.runtime.outcomes import Tally
from stagewire.runtime.transports.base import Delivery, Verdict

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")


class Leftover(NamedTuple):
    delivery: Delivery
    arrived_ns: int
    id: str = ""  # known only if it had been started
    record: int = 0


async def put_back(node: "Node", ok: Tally, left: Leftover) -> None:
    """Return it to its source, or else keep it for the next start."""
    delivery = left.delivery
    if delivery.can_retry:
        delivery.settle(Verdict.RETRY)
    elif await _kept(node, ok.kind, left):
        delivery.settle(Verdict.ACK)
    elif left.record and node.settings.folder is not None:
        return  # Its row stays ours, so the next start finds it there.
    elif not delivery.durable:
        drop = Drop("stopped", "the runtime stopped before it was handled", stage="backlog")
        node.outcomes.record(ok, "dropped", drop, None)
    if left.record:
        node.ledger.messages.release(left.record)


async def _kept(node: "Node", kind: str, left: Leftover) -> bool:
    settings, packet = node.settings, left.delivery.packet
    # A request is not kept: its caller will have given up by the next start.
    if settings.folder is None or packet.reply_to:
        return False
    message_id = left.id or f"{settings.random.getrandbits(96):024x}"
    work = Work(direction="receive", kind=kind, id=message_id, packet=packet, at_ns=left.arrived_ns)
    try:
        await node.ledger.work.save(work)
    except StagewireError as error:
        log.warning("%s: a message in hand cannot be kept: %s", kind, error)
        return False
    return True
