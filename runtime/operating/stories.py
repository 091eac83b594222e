"""Finding all that is on record of a message, or of the messages in a trace."""

from collections.abc import Callable
from contextlib import suppress

from stagewire.pipeline.errors import Unavailable
from stagewire.runtime.core.records import PURGED, Filter, Work
from stagewire.runtime.ledger.search import containing
from stagewire.runtime.operating.reading import trace_of
from stagewire.runtime.operating.reports import Story
from stagewire.runtime.operating.stores import Stores

MOST = 50


async def find(stores: Stores, query: str) -> list[Story]:
    """Of the message with this ID, or else of those in this trace."""
    if (own := await story(stores, query)).stored or own.events or own.work:
        return [own]
    return [await story(stores, each, query) for each in await _in_trace(stores, query)]


async def _in_trace(stores: Stores, query: str) -> list[str]:
    """The IDs of its messages. No index has them, so this reads all that are kept."""
    ids: dict[str, None] = {}
    if (ledger := stores.ledger) is not None:
        ids = {event.id: None for event in ledger.journal.find(query)}
        async for kind, message_id, packet in containing(ledger.database, query.encode()):
            if len(ids) >= MOST:
                break
            if trace_of(stores.behavior(kind), packet) == query:
                ids[message_id] = None

    def is_in_the_trace(work: Work) -> bool:
        packet = work.packet
        may_be = query.encode() in packet.data or query in " ".join(packet.headers.values())
        return may_be and trace_of(stores.behavior(work.kind), packet) == query

    found = await _waiting_in_the_stream(stores, is_in_the_trace)
    if not stores.settings.has_disk and (stream := await stores.stream()):
        found += await stream.search(is_in_the_trace, dead=True)
    return list(ids | {work.id: None for work in found})[:MOST]


async def story(stores: Stores, message_id: str, trace: str = "") -> Story:
    """With an empty ID, of the emits in `trace` that ended before they had one."""
    found = Story(message_id, [], [], [])
    if (ledger := stores.ledger) is not None and (message_id or trace):
        events = ledger.journal.find(message_id or trace)
        found.events = [event for event in events if event.id == message_id][-MOST:]
    if not message_id:
        return found
    if ledger is not None:
        found.stored = ledger.messages.find(message_id=message_id)
        found.work = [work for work in ledger.work.find(message_id) if work.reason != PURGED]
    if not stores.settings.has_disk and (stream := await stores.stream()):
        found.work += await stream.find(Filter(id=message_id))
    if not (found.work or any(stored.state == "handled" for stored in found.stored)):
        found.work = await _waiting_in_the_stream(stores, lambda work: work.id == message_id)
    return found


async def _waiting_in_the_stream(stores: Stores, wanted: Callable[[Work], bool]) -> list[Work]:
    """What is behind a dead letter, or is replayed and has not run yet."""
    is_keyed = any(behavior.ordering_key for behavior in stores.received())
    with suppress(Unavailable):  # A host with a disk can tell the rest without its broker.
        if (is_keyed or not stores.settings.has_disk) and (stream := await stores.stream()):
            return [w for w in await stream.search(wanted, dead=False) if w.reason != PURGED]
    return []
