"""Records that are too large for one message, kept in parts in a stream of our own.

ROOT.parts.NAME.N        each is small enough to be read back, also across a leaf node
ROOT.parts.NAME.of.SEQ   says which message stands for them, so they can go when it has gone
"""

import secrets
from collections.abc import Awaitable

from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.nats.jetstream.errors import Refused, read_answer
from stagewire.runtime.transports.nats.jetstream.requests import Requests
from stagewire.runtime.transports.nats.jetstream.stored import read_stored

_MARK = b"\2"  # No whole record may begin with it.
_NAME_BYTES = 16


class Parts:
    def __init__(self, api: Requests, stream: str, root: str) -> None:
        self._api = api
        self._stream = stream
        self._root = f"{root}.parts"

    def publish(self, subject: str, record: bytes, headers: dict[str, str]) -> Awaitable[int]:
        """Gives the sequence. A record that fits is sent now, and not once it is awaited."""
        if len(record) <= (size := self._api.nats.max_payload // 2):
            return self._publish(subject, record, headers)
        parts = [record[at : at + size] for at in range(0, len(record), size)]
        return self._publish_split(subject, parts, headers)

    @staticmethod
    def is_split(data: bytes) -> bool:
        return data.startswith(_MARK) and len(data) == len(_MARK) + 1 + _NAME_BYTES

    async def whole(self, data: bytes) -> bytes:
        """The record that a message holds or stands for. It is empty if its parts are gone."""
        if not self.is_split(data):
            return data
        count, name, parts = data[1], data[2:].hex(), []
        for number in range(count):
            request = {"last_by_subj": f"{self._root}.{name}.{number}"}
            if (part := await read_stored(self._api, self._stream, request)) is None:
                return b""
            parts.append(part.data)
        return b"".join(parts)

    async def sweep(self) -> None:
        """Delete the parts whose message has gone."""
        request = {"subjects_filter": f"{self._root}.*.of.*"}
        info = await self._api.find(f"STREAM.INFO.{self._stream}", request)
        for subject in (info and info["state"].get("subjects")) or ():
            *_, name, _, seq = subject.split(".")
            if await read_stored(self._api, self._stream, {"seq": int(seq)}) is None:
                await self._delete(name)

    async def _publish_split(
        self, subject: str, parts: list[bytes], headers: dict[str, str]
    ) -> int:
        name = secrets.token_bytes(_NAME_BYTES)
        try:
            for number, part in enumerate(parts):
                await self._publish(f"{self._root}.{name.hex()}.{number}", part, {})
            seq = await self._publish(subject, _MARK + bytes([len(parts)]) + name, headers)
        except Refused:  # With no answer, the message may be stored and need them.
            await self._delete(name.hex())
            raise
        await self._publish(f"{self._root}.{name.hex()}.of.{seq}", b"", {})
        return seq

    async def _delete(self, name: str) -> None:
        await self._api.ask(f"STREAM.PURGE.{self._stream}", {"filter": f"{self._root}.{name}.>"})

    def _publish(self, subject: str, data: bytes, headers: dict[str, str]) -> Awaitable[int]:
        return self._api.nats.request(subject, data, headers).then(self._sequence)

    def _sequence(self, answer: Packet | Exception) -> int | Exception:
        if isinstance(answer, Exception):
            return answer
        return int(read_answer(answer, f"a message for the stream {self._stream}")["seq"])
