"""The dead letters and parked messages of hosts that have no disk, in one work-queue stream.

    _DEAD.APP.letter.KIND
    _DEAD.APP.parked.RANK.KIND.SENDERS    the sender's ID, hashed to one of 64
    _DEAD.APP.again                       replayed, for any host to take

Each message is a `Work` in MessagePack, after one byte that says whether it is compressed.
"""

import zlib
from base64 import b64decode
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any, Self

import msgspec

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import ID_HEADER, Route
from stagewire.runtime.core.records import Filter, Work
from stagewire.runtime.settings import Limits
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.errors import Refused, read_answer
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions

_PLAIN, _COMPRESSED = b"\0", b"\1"
_COMPRESS_OVER = 16 << 10  # A message at the broker's size limit must fit with its notes.


class DeadStream:
    def __init__(self, transports: Transports, nats: NATSTransport, beside: Route) -> None:
        app = safe_name(nats.settings.name)
        self.name = f"stagewire-dead-{app}"
        self._transports = transports
        self._beside = beside
        self._api = Requests(nats, beside.options.domain)
        self._root = f"_DEAD.{app}"

    @classmethod
    async def of(cls, transports: Transports, beside: Route) -> Self:
        """The app's stream, in the domain of the given route. It may not exist yet."""
        if not isinstance(nats := await transports.get("nats"), NATSTransport):
            raise ConfigError("dead letters need a data_dir, or a real NATS server")
        return cls(transports, nats, beside)

    async def listen(self, deliver: Deliver) -> Unsubscribe:
        """Create the stream, and take what is replayed. Raises `ConfigError` if we may not."""
        config = await patiently(self._create, self._api.nats.settings.connect_timeout)
        # If the stream vanishes, its consumer makes it anew with these.
        defaults, domain = msgspec.json.encode(config), self._beside.options.domain
        options = StreamOptions(self.name, "again", stream_defaults=defaults, domain=domain)
        transport = await self._transports.get(self._beside.transport)
        return await transport.subscribe(
            Route("jetstream", f"{self._root}.again", "", options), deliver
        )

    async def put(self, work: Work) -> None:
        kind = safe_name(work.kind)
        where = (
            f"parked.{work.parked}.{kind}.{_senders(work.sender)}"
            if work.parked
            else f"letter.{kind}"
        )
        await self._publish(where, work, {})

    async def find(self, which: Filter = Filter(), limit: int = -1) -> list[Work]:
        """The newest dead letters that match, and then the newest parked messages."""
        found: list[Work] = []
        for where in self._places(which):
            if len(found) != limit:
                found += reversed([work async for work in self._scan(where, which.matches)])
                found = found if limit < 0 else found[:limit]
        return found

    async def replay(self, which: Filter = Filter()) -> int:
        return sum([await self._move(where, which.matches) for where in self._places(which)])

    async def unpark_kind(self, kind: str) -> int:
        return await self._move(f"parked.*.{safe_name(kind)}.*", lambda work: True)

    async def unpark_sender(self, sender: str) -> int:
        return await self._move(
            f"parked.*.*.{_senders(sender)}", lambda work: work.sender == sender
        )

    async def purge(self, which: Filter = Filter()) -> int:
        places = self._places(which)
        return sum(
            [await self._delete(w) for p in places async for w in self._scan(p, which.matches)]
        )

    async def count(self) -> int:
        info = await self._api.find(f"STREAM.INFO.{self.name}")
        return int(info["state"]["messages"]) if info else 0

    async def parked(self) -> tuple[Counter[tuple[int, str]], float]:
        """How many are parked, by rank and `safe_name` of the kind, and their mean size."""
        request = {"subjects_filter": f"{self._root}.parked.>"}
        state = (await self._api.ask(f"STREAM.INFO.{self.name}", request))["state"]
        counts: Counter[tuple[int, str]] = Counter()
        for subject, count in (state.get("subjects") or {}).items():
            rank, kind, _ = subject.split(".")[-3:]
            counts[int(rank), kind] += count
        return counts, state["bytes"] / max(1, state["messages"])

    async def push_out(self, limits: Limits) -> Counter[str]:
        """Keep parking within its limits, strangers' messages first. Returns what went."""
        counts, size = await self.parked()
        over = counts.total() - min(limits.parked, int(limits.parked_bytes / max(1, size)))
        gone: Counter[str] = Counter()
        for rank, kind in sorted(counts, key=lambda key: (key[0], counts[key]), reverse=True):
            if gone.total() < over:
                keep = max(0, counts[rank, kind] - over + gone.total())
                request = {"filter": f"{self._root}.parked.{rank}.{kind}.*", "keep": keep}
                gone[kind] += (await self._api.ask(f"STREAM.PURGE.{self.name}", request))["purged"]
        return +gone

    @staticmethod
    def read(data: bytes) -> Work | None:
        try:
            body = zlib.decompress(data[1:]) if data[:1] == _COMPRESSED else data[1:]
            return msgspec.msgpack.decode(body, type=Work)
        except (zlib.error, msgspec.MsgspecError) as error:
            log.warning("a message in the stream of dead letters is none of ours: %s", error)
            return None

    async def _create(self) -> dict[str, Any]:
        config: dict[str, Any] = {"name": self.name, "subjects": [f"{self._root}.>"]}
        config |= {"retention": "workqueue", "discard": "new", "storage": "file"}
        with suppress(ConfigError):  # It is to outlive as many servers as its source does.
            holders = await self._api.ask("STREAM.NAMES", {"subject": self._beside.address})
            if source := self._beside.options.stream or next(iter(holders["streams"] or []), None):
                info = await self._api.ask(f"STREAM.INFO.{source}")
                config["num_replicas"] = info["config"]["num_replicas"]
        made = (await self._api.ensure_own_stream(config))["config"]
        return config | {"max_bytes": made.get("max_bytes", -1)}

    def _places(self, which: Filter) -> tuple[str, str]:
        kind = "*" if which.kind is None else safe_name(which.kind)
        return f"letter.{kind}", f"parked.*.{kind}.*"

    async def _scan(self, where: str, wanted: Callable[[Work], bool]) -> AsyncIterator[Work]:
        """What is there now, oldest first. Each `number` is its sequence."""
        info = await self._api.find(f"STREAM.INFO.{self.name}")
        seq, last = 0, info["state"]["last_seq"] if info and info["state"]["messages"] else 0
        while seq < last:
            request = {"seq": seq + 1, "next_by_subj": f"{self._root}.{where}"}
            found = await self._api.find(f"STREAM.MSG.GET.{self.name}", request)
            if found is None or (seq := found["message"]["seq"]) > last:
                return
            if (work := self.read(b64decode(found["message"].get("data", "")))) and wanted(work):
                work.number = seq
                yield work

    async def _move(self, where: str, wanted: Callable[[Work], bool]) -> int:
        moved = 0
        async for work in self._scan(where, wanted):
            # By this ID, two hosts that move it at once leave one copy.
            await self._publish("again", work, {ID_HEADER: f"{work.number}-{work.at_ns}"})
            moved += await self._delete(work)
        return moved

    async def _delete(self, work: Work) -> bool:
        try:
            request = {"seq": work.number, "no_erase": True}
            await self._api.ask(f"STREAM.MSG.DELETE.{self.name}", request)
        except Refused as refusal:
            if "not found" in refusal.description or "no message" in refusal.description:
                return False
            raise
        return True

    async def _publish(self, where: str, work: Work, headers: dict[str, str]) -> None:
        body = msgspec.msgpack.encode(work)
        data = _COMPRESSED + zlib.compress(body, 1) if len(body) > _COMPRESS_OVER else _PLAIN + body
        answer = await self._api.nats.request(f"{self._root}.{where}", data, headers)
        read_answer(answer, f"a message for the stream {self.name}")


def _senders(sender: str) -> int:
    return zlib.crc32(sender.encode(errors="replace")) % 64
