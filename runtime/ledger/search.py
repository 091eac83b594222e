"""Finding messages by a piece of their bytes. No index slows each store down for that."""

import asyncio
from collections.abc import AsyncIterator

from stagewire.pipeline.message import Packet
from stagewire.runtime.core.records import packet_of
from stagewire.runtime.ledger.database import Database

_ROWS_AT_ONCE = 2_000  # Then the event loop gets its turn.


async def containing(database: Database, text: bytes) -> AsyncIterator[tuple[str, str, Packet]]:
    """The kind, ID and packet of each that is waiting, dead or stored, the newest first."""
    for table in ("work", "messages"):
        [(first, end)] = database.read(
            f"SELECT (SELECT min(rowid) FROM {table}), (SELECT max(rowid) FROM {table})"
        )
        while first is not None and end >= first:
            for kind, message_id, data, rest in database.read(
                f"""SELECT kind, id, data, beside FROM {table} WHERE rowid > ?1 AND rowid <= ?2
                AND (instr(beside, ?3) OR instr(data, ?3)) ORDER BY rowid DESC""",
                (end - _ROWS_AT_ONCE, end, text),
            ):
                yield kind, message_id, packet_of(data, rest)
            end -= _ROWS_AT_ONCE
            await asyncio.sleep(0)
