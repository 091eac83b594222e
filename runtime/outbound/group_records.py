"""The emits of an atomic handler, written where its next run will find them, on any host."""

import asyncio
import secrets
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from stagewire.pipeline.clock import Clock
from stagewire.pipeline.errors import Unavailable
from stagewire.runtime.core.records import Work
from stagewire.runtime.core.shared_notes import SharedNotes
from stagewire.runtime.delivery.outflow import identity
from stagewire.runtime.outbound.own_records import OwnRecords

_TTL = 7 * 24 * 3600.0  # for one whose input is never finished, such as a dead letter's
_PIECE = 48 << 10  # A broker's limit on a message holds for its buckets too.


class _Head(msgspec.Struct, array_like=True):
    first: bytes
    run: str = ""  # names the further pieces, so that two runs cannot mix theirs
    pieces: int = 0


class Recorded(NamedTuple):
    works: list[Work]
    is_ours: bool  # so that they may be signed anew


class GroupRecords:
    def __init__(self, notes: SharedNotes, own: OwnRecords, clock: Clock) -> None:
        self._notes, self._own, self._clock = notes, own, clock

    async def find(self, cause: str, *, on_broker: bool) -> Recorded | None:
        if (head := await self._head(cause, on_broker)) is None:
            return None
        reads = (self._notes.get(key, on_broker=on_broker) for key in _keys(cause, head))
        pieces = [entry.value for entry in await asyncio.gather(*reads) if entry]
        if len(pieces) < head.pieces:
            raise Unavailable("another host has just sent this handler's emits")
        record = b"".join([head.first, *pieces])
        works = msgspec.msgpack.decode(self._own.body(record), type=list[Work])
        return Recorded(works, self._own.is_ours(record, self._clock.now_ns()))

    async def record(
        self, cause: str, works: list[Work], *, on_broker: bool, signed: bool
    ) -> Recorded | None:
        """None if these are the emits that count. Else those of the run that came first."""
        data, put = self._own.write(msgspec.msgpack.encode(works), signed=signed), self._notes.put
        pieces = [data[at : at + _PIECE] for at in range(_PIECE, len(data), _PIECE)]
        head = _Head(data[:_PIECE], secrets.token_hex(8) if pieces else "", len(pieces))
        if pieces:
            pairs = zip(_keys(cause, head), pieces, strict=True)
            await asyncio.gather(*(put(*pair, _TTL, on_broker=on_broker) for pair in pairs))
        value = msgspec.msgpack.encode(head)
        while not await put(_key(cause), value, _TTL, on_broker=on_broker, only_if_new=True):
            if (earlier := await self.find(cause, on_broker=on_broker)) is not None:
                return earlier
        return None

    async def forget(self, cause: str, *, on_broker: bool) -> None:
        if (head := await self._head(cause, on_broker)) is not None:
            for key in (_key(cause), *_keys(cause, head)):
                await self._notes.delete(key, on_broker=on_broker)

    async def _head(self, cause: str, on_broker: bool) -> _Head | None:
        entry = await self._notes.get(_key(cause), on_broker=on_broker)
        return entry and msgspec.msgpack.decode(entry.value, type=_Head)


def _key(cause: str) -> str:
    return f"group/{identity(cause)}"


def _keys(cause: str, head: _Head) -> Iterator[str]:
    return (f"{_key(cause)}/{head.run}/{number}" for number in range(head.pieces))
