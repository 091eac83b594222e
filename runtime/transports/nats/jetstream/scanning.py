"""Reading a stream by its subjects, with no consumer, and without waiting for each answer."""

from collections.abc import AsyncIterator, Awaitable
from typing import Any

import msgspec

from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.nats.jetstream.errors import Refused, read_answer
from stagewire.runtime.transports.nats.jetstream.requests import Requests

_NOT_FOUND = 404
_MOST_AT_ONCE = 256
_BYTES_AT_ONCE = 8 << 20
_STRETCH = 4  # messages that one cursor is expected to find, before it overshoots by one


class Found(msgspec.Struct, gc=False):
    seq: int
    data: bytes = b""


class _Answer(msgspec.Struct):
    message: Found | None = None


_decode = msgspec.json.Decoder(_Answer).decode


class Scanner:
    def __init__(self, api: Requests, stream: str) -> None:
        self._api = api
        self._stream = stream

    async def state(self) -> dict[str, Any]:
        """What the server tells of the stream. It is empty if there is no such stream."""
        info = await self._api.find(f"STREAM.INFO.{self._stream}")
        return info["state"] if info else {}

    async def subjects(self, pattern: str) -> dict[str, int]:
        """How many messages each matching subject has."""
        counts: dict[str, int] = {}
        while True:
            request = {"subjects_filter": pattern, "offset": len(counts)}
            if not (info := await self._api.find(f"STREAM.INFO.{self._stream}", request)):
                return counts
            counts |= (page := info["state"].get("subjects") or {})
            if not page or len(counts) >= info.get("total", 0):
                return counts

    def first(self, pattern: str, seq: int = 1) -> Awaitable[Found | None]:
        """The first that matches from `seq` on. It is asked for now, and not once it is awaited."""
        return self._get({"seq": seq, "next_by_subj": pattern})

    def last(self, pattern: str) -> Awaitable[Found | None]:
        return self._get({"last_by_subj": pattern})

    async def oldest_first(self, pattern: str, last: int) -> AsyncIterator[list[Found]]:
        """All that match up to the sequence `last`, in batches. Many cursors move side by side."""
        start, gap, cursors = 1, 1, 1
        while start <= last and (head := await self.first(pattern, start)) and head.seq <= last:
            stretch = 1 if gap == 1 else gap * _STRETCH
            end = min(head.seq + 1 + cursors * stretch, last + 1)
            spans = [(at, min(at + stretch, end)) for at in range(head.seq + 1, end, stretch)]
            batch = [head]
            while spans and sum(len(each.data) for each in batch) < _BYTES_AT_ONCE:
                asked = [(self.first(pattern, at), to) for at, to in spans]
                answers = [(await answer, to) for answer, to in asked]
                hits = [(found, to) for found, to in answers if found and found.seq < to]
                batch += [found for found, _ in hits]
                spans = [(found.seq + 1, to) for found, to in hits if found.seq + 1 < to]
            start = spans[0][0] if spans else end
            batch = sorted((each for each in batch if each.seq < start), key=lambda each: each.seq)
            gap = max(1, round((start - head.seq) / len(batch)))
            largest = max(len(each.data) for each in batch) + 1
            cursors = max(1, min(2 * cursors, _MOST_AT_ONCE, _BYTES_AT_ONCE // largest))
            yield batch

    async def newest_first(self, pattern: str, end: int, start: int = 1) -> AsyncIterator[Found]:
        """Those before the sequence `end`. The server only looks forward, so this halves ranges."""
        if start < end and (first := await self.first(pattern, start)) and first.seq < end:
            middle = (first.seq + 1 + end) // 2
            for low, high in ((middle, end), (first.seq + 1, middle)):
                async for found in self.newest_first(pattern, high, low):
                    yield found
            yield first

    def _get(self, request: dict[str, Any]) -> Awaitable[Found | None]:
        subject = f"{self._api.prefix}.STREAM.MSG.GET.{self._stream}"
        asking = self._api.nats.request(subject, msgspec.json.encode(request), {}, quiet=True)
        return asking.then(self._read)

    def _read(self, answer: Packet | Exception) -> Found | Exception | None:
        if isinstance(answer, Exception):
            return answer
        if answer.data.startswith(b"{") and (found := _decode(answer.data).message):
            return found
        try:
            read_answer(answer, f"a read of the stream {self._stream}")
        except Refused as refusal:
            if refusal.code != _NOT_FOUND:
                raise
        return None
