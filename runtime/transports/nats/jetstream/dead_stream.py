"""The dead letters and parked messages of hosts that have no disk, in one work-queue stream.

    _DEAD.APP.letter.KIND
    _DEAD.APP.parked.RANK.KIND.SENDERS    the sender's ID, hashed to one of 64
    _DEAD.APP.behind.KIND.KEY             what waits behind a dead letter, on any host
    _DEAD.APP.again                       replayed, for any host to take

Each message is a `Work` in MessagePack, after one byte that says whether it is compressed. A key is
held while its `behind` subject has any message, so each dead letter puts an empty one there.
"""

import zlib
from base64 import b64decode
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any, Self

import msgspec

from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import ID_HEADER, Packet, Route
from stagewire.runtime.core.records import PURGED, Filter, Work
from stagewire.runtime.delivery.job import Progress
from stagewire.runtime.settings import Limits
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.errors import WRONG_REVISION, Refused, read_answer
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions

_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_PLAIN, _COMPRESSED = b"\0", b"\1"
_COMPRESS_OVER = 16 << 10  # A message at the broker's size limit must fit with its notes.


class _OfFormat2(msgspec.Struct):
    resume: str = ""


class DeadStream:
    def __init__(self, transports: Transports, nats: NATSTransport, beside: Route) -> None:
        app = safe_name(nats.settings.name)
        self.name = f"stagewire-dead-{app}"
        self._transports = transports
        self._beside = beside
        self._api = Requests(nats, beside.options.domain)
        self._root = f"_DEAD.{app}"
        self._last_behind: dict[str, int] = {}  # by subject, the sequence that we last wrote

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

    async def hold(self, letter: Work) -> None:
        await self._publish(_behind(letter), None, {})

    async def put_behind(self, work: Work) -> bool:
        """Add it to what waits behind its key's dead letter. False if nothing does any more."""
        where = _behind(work)
        while True:
            if not (last := self._last_behind.pop(where, 0)):
                request = {"last_by_subj": f"{self._root}.{where}"}
                if not (found := await self._api.find(f"STREAM.MSG.GET.{self.name}", request)):
                    return False
                last = found["message"]["seq"]
            try:  # Only if that one is still there, or nobody might come for this one.
                self._last_behind[where] = await self._publish(where, work, {_EXPECTED: str(last)})
                return True
            except Refused as refusal:
                if refusal.err_code not in WRONG_REVISION:
                    raise

    async def first_behind(self, letter: Work) -> tuple[int, Work | None] | None:
        """The sequence of the oldest that is behind it, and that message unless it is empty."""
        request = {"seq": 1, "next_by_subj": f"{self._root}.{_behind(letter)}"}
        if not (found := await self._api.find(f"STREAM.MSG.GET.{self.name}", request)):
            return None
        data = b64decode(found["message"].get("data", ""))
        return found["message"]["seq"], self.read(data) if data else None

    async def let_go(self, letter: Work) -> None:
        """Ask any host to run what is behind the letter, which has ended or is purged."""
        order = Work(direction="receive", kind=letter.kind, id=letter.id, packet=Packet(b""))
        order.key, order.reason = letter.key, PURGED
        await self._publish("again", order, {ID_HEADER: f"{letter.key}-{letter.at_ns}"})

    async def held_keys(self, kind: str) -> set[str]:
        counts, _ = await self._subjects(f"behind.{safe_name(kind)}.*")
        return {subject.rpartition(".")[2] for subject in counts}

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
        purged = 0
        for where in self._places(which):
            async for work in self._scan(where, which.matches):
                if work.key:
                    await self.let_go(work)
                purged += await self.delete(work.number)
        return purged

    async def count(self, which: Filter = Filter()) -> tuple[int, int]:
        async def count_in(where: str) -> int:
            if which == Filter(kind=which.kind):
                return sum((await self._subjects(where))[0].values())
            return sum([1 async for _ in self._scan(where, which.matches)])

        letters, parked = self._places(which)
        return await count_in(letters), await count_in(parked)

    async def parked(self) -> tuple[Counter[tuple[int, str]], float]:
        """How many are parked, by rank and `safe_name` of the kind, and their mean size."""
        subjects, size = await self._subjects("parked.>")
        counts: Counter[tuple[int, str]] = Counter()
        for subject, count in subjects.items():
            rank, kind, _ = subject.split(".")[-3:]
            counts[int(rank), kind] += count
        return counts, size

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
            work = msgspec.msgpack.decode(body, type=Work)
            if resume := msgspec.msgpack.decode(body, type=_OfFormat2).resume:
                Progress(work.attempts, resume=resume).write_to(work)
            return work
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

    async def _subjects(self, where: str) -> tuple[dict[str, int], float]:
        """How many messages each subject has there, and the mean size of all in the stream."""
        counts: dict[str, int] = {}
        while True:
            request = {"subjects_filter": f"{self._root}.{where}", "offset": len(counts)}
            if not (info := await self._api.find(f"STREAM.INFO.{self.name}", request)):
                return counts, 0
            counts |= (page := info["state"].get("subjects") or {})
            if not page or len(counts) >= info.get("total", 0):
                return counts, info["state"]["bytes"] / max(1, info["state"]["messages"])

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
            moved += await self.delete(work.number)
        return moved

    async def delete(self, seq: int) -> bool:
        try:
            request = {"seq": seq, "no_erase": True}
            await self._api.ask(f"STREAM.MSG.DELETE.{self.name}", request)
        except Refused as refusal:
            if "not found" in refusal.description or "no message" in refusal.description:
                return False
            raise
        return True

    async def _publish(self, where: str, work: Work | None, headers: dict[str, str]) -> int:
        data = b""
        if work is not None:
            body = msgspec.msgpack.encode(work)
            large = len(body) > _COMPRESS_OVER
            data = _COMPRESSED + zlib.compress(body, 1) if large else _PLAIN + body
        answer = await self._api.nats.request(f"{self._root}.{where}", data, headers)
        return int(read_answer(answer, f"a message for the stream {self.name}")["seq"])


def _behind(work: Work) -> str:
    return f"behind.{safe_name(work.kind)}.{work.key}"


def _senders(sender: str) -> int:
    return zlib.crc32(sender.encode(errors="replace")) % 64
