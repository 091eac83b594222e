"""The dead letters and parked messages of hosts that have no disk, in one work-queue stream.

    _DEAD.APP.letters.KIND.GROUP.IDS               IDS is the message's ID, hashed to one of 64
    _DEAD.APP.parking.KIND.GROUP.IDS.RANK.SENDERS  SENDERS likewise, to one of 16
    _DEAD.APP.traceback.GROUP
    _DEAD.APP.behind.KIND.KEY                      what waits behind a dead letter, on any host
    _DEAD.APP.again                                replayed, for any host to take
    _DEAD.APP.parts.>                              the bytes of those that are large

So the server can count them, and find those that are asked for, without our reading the others.

Each message is a `Work` in MessagePack, after one byte that says whether it is compressed. A key is
held while its `behind` subject has any message, so each dead letter puts an empty one there.
"""

import asyncio
import zlib
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.errors import ConfigError, StagewireError
from stagewire.pipeline.message import ID_HEADER, Packet, Route
from stagewire.runtime.core.records import FOR_ITS_AGE, PURGED, TRUSTED, Filter, LetterGroup, Work
from stagewire.runtime.delivery.job import Progress
from stagewire.runtime.settings import Limits
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.pace import AT_ONCE, Pace
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.errors import WRONG_REVISION, Refused
from stagewire.runtime.transports.nats.jetstream.parts import Parts
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.nats.jetstream.scanning import Found, Scanner
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name
from stagewire.stages.jetstream import StreamOptions

_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_PLAIN, _COMPRESSED = b"\0", b"\1"
_COMPRESS_OVER = 16 << 10
_BATCH_BYTES = 8 << 20
_IDS, _SENDERS = 64, 16
_ROOM_LASTS = 0.25  # Then the room in parking is counted again, as other hosts use it too.

_Take = Callable[[Sequence[Work]], Awaitable[object]]


class _OfFormat2(msgspec.Struct):
    resume: str = ""


_decode_work = msgspec.msgpack.Decoder(Work).decode
_decode_format_2 = msgspec.msgpack.Decoder(_OfFormat2).decode


class DeadStream:
    def __init__(self, transports: Transports, nats: NATSTransport, beside: Route) -> None:
        app = safe_name(nats.settings.name)
        self.name = f"stagewire-dead-{app}"
        self._transports = transports
        self._beside = beside
        self._api = Requests(nats, beside.options.domain)
        self._scanner = Scanner(self._api, self.name)
        self._root = f"_DEAD.{app}"
        self.parts = Parts(self._api, self.name, self._root)
        self._last_behind: dict[str, int] = {}  # by subject, the sequence that we last wrote
        self.held_under: dict[str, str] = {}  # For kinds that share a consumer, one of them.
        self._tracebacks: dict[str, str] = {}  # by group, as we last wrote them
        self._counting = asyncio.Lock()
        self._trusted, self._trusted_bytes, self._counted_until = 0, 0.0, 0.0  # in parking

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
        where, noting = f"traceback.{work.group}", None
        if work.traceback and self._tracebacks.get(work.group) != work.traceback:
            self._tracebacks[work.group] = work.traceback
            noting = self._publish(where, work.traceback.encode(), {})
        await self._publish(_place_of(work), _packed(work), {})
        if noting is not None:  # Only now, or later letters would overtake this one.
            with suppress(StagewireError):
                await self._purge(where, {"seq": await noting})

    async def take_room(self, work: Work, limits: Limits) -> bool:
        """Whether a trusted sender's message fits in parking, once all others are pushed out."""
        async with self._counting:
            if self._api.nats.now() >= self._counted_until:
                counts, size = await self._parked()
                self._trusted = sum(n for (rank, _), n in counts.items() if rank == TRUSTED)
                self._trusted_bytes = self._trusted * size
                self._counted_until = self._api.nats.now() + _ROOM_LASTS
        size = self._trusted_bytes + len(work.packet.data)
        if fits := self._trusted < limits.parked and size <= limits.parked_bytes:
            self._trusted, self._trusted_bytes = self._trusted + 1, size
        return fits

    async def push_out(self, limits: Limits) -> Counter[str]:
        """Keep parking within its limits, strangers' messages first. Returns what went."""
        counts, size = await self._parked()
        over = counts.total() - min(limits.parked, int(limits.parked_bytes / max(1, size)))
        gone: Counter[str] = Counter()
        for rank, kind in sorted(counts, key=lambda key: (key[0], counts[key]), reverse=True):
            if gone.total() < over and rank > TRUSTED:
                keep = max(0, counts[rank, kind] - over + gone.total())
                gone[kind] += await self._purge(f"parking.{kind}.*.*.{rank}.*", {"keep": keep})
        await self.parts.sweep()
        return +gone

    def _behind(self, work: Work) -> str:
        return f"behind.{safe_name(self.held_under.get(work.kind, work.kind))}.{work.key}"

    async def hold(self, letter: Work) -> None:
        await self._publish(self._behind(letter), b"", {})

    async def put_behind(self, work: Work) -> bool:
        """Add it to what waits behind its key's dead letter. False if nothing does any more."""
        where = self._behind(work)
        while True:
            if not (last := self._last_behind.pop(where, 0)):
                if not (found := await self._scanner.last(f"{self._root}.{where}")):
                    return False
                last = found.seq
            try:  # Only if that one is still there, or nobody might come for this one.
                headers = {_EXPECTED: str(last)}
                self._last_behind[where] = await self._publish(where, _packed(work), headers)
                return True
            except Refused as refusal:
                if refusal.err_code not in WRONG_REVISION:
                    raise

    async def first_behind(self, letter: Work) -> tuple[int, Work | None] | None:
        """The sequence of the oldest that is behind it, and that message unless it is empty."""
        found = await self._scanner.first(f"{self._root}.{self._behind(letter)}")
        return (found.seq, await self._work(found)) if found else None

    async def let_go(self, letter: Work) -> None:
        """Ask any host to run what is behind the letter, which has ended or is purged."""
        order = Work(direction="receive", kind=letter.kind, id=letter.id, packet=Packet(b""))
        order.key, order.reason = letter.key, PURGED
        once = f"{letter.key}-{letter.at_ns}-{_hashed(letter.id, 2**32)}"
        await self._publish("again", _packed(order), {ID_HEADER: once})

    async def held_keys(self, kind: str) -> set[str]:
        counts = await self._subjects(f"behind.{safe_name(kind)}.*")
        return {subject.rpartition(".")[2] for subject in counts}

    async def count_behind(self, kind: str) -> int:
        """How many messages wait behind its dead letters."""
        counts = await self._subjects(f"behind.{safe_name(kind)}.*")
        return sum(counts.values()) - len(counts)

    async def size_of(self, stream: str) -> int:
        """The bytes in this stream, or in another of its domain."""
        return int((await Scanner(self._api, stream).state()).get("bytes", 0))

    async def is_empty(self) -> bool:
        await self.parts.sweep()
        return not (await self._scanner.state()).get("messages")

    async def find(self, which: Filter = Filter(), limit: int = -1, before: int = 0) -> list[Work]:
        end, found = before or await self._last() + 1, list[Work]()
        for places in await self._places(which):
            wanted = limit - len(found) if limit >= 0 else None
            some = [w for at in places for w in await self._newest(at, which, end, wanted)]
            found += sorted(some, key=lambda work: -work.number)[:wanted]
        return found

    async def search(self, wanted: Callable[[Work], bool], *, dead: bool) -> list[Work]:
        """Read all that is dead or parked, or else all that waits behind those or is replayed."""
        last, found = await self._last(), list[Work]()
        for where in ("letters.>", "parking.>") if dead else ("behind.>", "again"):
            async for works in self._scan(where, last):
                found += [replace(work, dead=dead) for work in works if wanted(work)]
        return found

    async def count(self, which: Filter = Filter()) -> tuple[int, int]:
        if which.id is not None:
            parked = [bool(work.parked) for work in await self.find(which)]
            return parked.count(False), parked.count(True)
        await self._last()
        dead, waiting = [
            sum([sum((await self._subjects(where)).values()) for where in places])
            for places in await self._places(which)
        ]
        return dead, waiting

    async def groups(self) -> list[LetterGroup]:
        await self._last()
        counts: Counter[tuple[str, ...]] = Counter()
        for where in ("letters.>", "parking.>"):
            for subject, count in (await self._subjects(where)).items():
                counts[tuple(subject.split(".")[2:5])] += count
        groups = [await self._group(*tokens, count=count) for tokens, count in counts.items()]
        return [group for group in groups if group is not None]

    async def replay(self, which: Filter = Filter(), limit: int = -1, pace: Pace = AT_ONCE) -> int:
        last, moved = await self._last(), 0
        wanted = which.matches if which.id is not None else None
        for where in [where for places in await self._places(which) for where in places]:
            moved += await self._move(where, last, self._run_again, wanted, limit - moved, pace)
        return moved

    async def unpark(self, column: str, values: Sequence[str]) -> int:
        """Give the parked messages of these `kind`s or `sender`s a new start."""

        def is_wanted(work: Work) -> bool:
            return getattr(work, column) in values and work.reason not in FOR_ITS_AGE

        last, present = await self._last(), await self._subjects("parking.>")
        if column == "kind":
            kinds = {subject.split(".")[3] for subject in present}
            places = [f"parking.{kind}.>" for kind in map(safe_name, values) if kind in kinds]
        else:
            hashes = {_hashed(sender, _SENDERS) for sender in values if present}
            places = [f"parking.*.*.*.*.{each}" for each in sorted(hashes)]
        return sum([await self._move(at, last, self._run_again, is_wanted) for at in places])

    async def edit(self, letter: Work) -> bool:
        seq = await self._publish(_place_of(letter), _packed(letter), {})
        if not (was_there := await self.delete(letter.number)):
            await self.delete(seq)
        return was_there

    async def purge(self, which: Filter = Filter()) -> int:
        async def let_keys_go(works: Sequence[Work]) -> None:
            await asyncio.gather(*(self.let_go(work) for work in works if work.key))

        last, wanted = await self._last(), which.matches if which.id is not None else None
        places = [where for places in await self._places(which) for where in places]
        return sum([await self._move(where, last, let_keys_go, wanted) for where in places])

    async def hand_over(self, save: _Take) -> int:
        """Give all dead letters and parked messages to another store."""
        tracebacks = {group.group: group.traceback for group in await self.groups()}

        async def take(works: Sequence[Work]) -> None:
            await save([replace(work, traceback=tracebacks.get(work.group, "")) for work in works])

        last = await self._last()
        count = sum([await self._move(where, last, take) for where in ("letters.>", "parking.>")])
        await self._purge("traceback.*", {"seq": last + 1})
        return count

    @staticmethod
    def read(data: bytes) -> Work | None:
        try:
            body = zlib.decompress(data[1:]) if data[:1] == _COMPRESSED else data[1:]
            work = _decode_work(body)
            if not work.progress and (resume := _decode_format_2(body).resume):
                Progress(work.attempts, resume=resume).write_to(work)
        except (zlib.error, msgspec.MsgspecError) as error:
            log.warning("a message in the stream of dead letters is none of ours: %s", error)
            return None
        return work

    async def delete(self, seq: int) -> bool:
        try:
            request = {"seq": seq, "no_erase": True}
            await self._api.ask(f"STREAM.MSG.DELETE.{self.name}", request)
        except Refused as refusal:
            if "not found" in refusal.description or "no message" in refusal.description:
                return False
            raise
        return True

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

    async def _last(self) -> int:
        """The stream's last sequence, once all that format 2 kept is on today's subjects."""

        async def refile(works: Sequence[Work]) -> None:
            await self._republish(works, _place_of, "refiled")

        state = await self._scanner.state()
        if not state.get("messages"):
            return 0
        # A host of that format may still be running, so this is not done just once.
        last: int = state["last_seq"]
        moved = sum([await self._move(old, last, refile) for old in ("letter.*", "parked.>")])
        return (await self._scanner.state())["last_seq"] if moved else last

    async def _subjects(self, where: str) -> dict[str, int]:
        return await self._scanner.subjects(f"{self._root}.{where}")

    async def _parked(self) -> tuple[Counter[tuple[int, str]], float]:
        """How many are parked, by rank and `safe_name` of the kind, and their mean size."""
        counts: Counter[tuple[int, str]] = Counter()
        for subject, count in (await self._subjects("parking.>")).items():
            kind, _, _, rank, _ = subject.split(".")[-5:]
            counts[int(rank), kind] += count
        state = await self._scanner.state()
        whole = state.get("messages", 0) - len(await self._subjects("parts.>"))
        return counts, state.get("bytes", 0) / max(1, whole)

    async def _places(self, which: Filter) -> tuple[list[str], list[str]]:
        """Where the dead letters are that can match, and where the parked messages."""
        kind = "*" if which.kind is None else safe_name(which.kind)
        ids = "*" if which.id is None else _hashed(which.id, _IDS)
        groups = ["*" if which.group is None else safe_name(which.group)]
        if which.stage is not None or which.reason is not None:
            groups = [group.group for group in await self.groups() if which.matches(group)]
        tails = [f"{kind}.{group}.{ids}" for group in groups]
        return [f"letters.{tail}" for tail in tails], [f"parking.{tail}.*.*" for tail in tails]

    async def _group(self, shelf: str, kind: str, name: str, *, count: int) -> LetterGroup | None:
        pattern, scanner = f"{self._root}.{shelf}.{kind}.{name}.>", self._scanner
        asked = [scanner.first(pattern), scanner.last(pattern)]
        traceback = await scanner.last(f"{self._root}.traceback.{name}")
        oldest, newest = [await self._work(await each) for each in asked]
        if oldest is None or newest is None:
            return None
        group = LetterGroup.of(newest, count, *sorted((oldest.at_ns, newest.at_ns)))
        group.traceback = traceback.data.decode(errors="replace") if traceback else ""
        return group

    async def _work(self, found: Found | None) -> Work | None:
        if found and (data := await self.parts.whole(found.data)) and (work := self.read(data)):
            work.number = found.seq
            return work
        return None

    async def _scan(self, where: str, last: int) -> AsyncIterator[list[Work]]:
        async for batch in self._scanner.oldest_first(f"{self._root}.{where}", last):
            works, size = list[Work](), 0
            for found in batch:
                if size > _BATCH_BYTES:
                    yield works
                    works, size = [], 0
                if (work := await self._work(found)) is not None:
                    works.append(work)
                    size += len(work.packet.data)
            yield works

    async def _newest(self, where: str, which: Filter, end: int, most: int | None) -> list[Work]:
        if most is None or which.id is not None:
            return [
                w async for some in self._scan(where, end - 1) for w in some if which.matches(w)
            ]
        works: list[Work] = []
        newest = self._scanner.newest_first(f"{self._root}.{where}", end)
        while len(works) < most and (found := await anext(newest, None)):
            works += filter(None, [await self._work(found)])
        return works

    async def _move(
        self,
        where: str,
        last: int,
        take: _Take,
        wanted: Callable[[Work], bool] | None = None,
        limit: int = -1,
        pace: Pace = AT_ONCE,
    ) -> int:
        """Give `take` what is there, oldest first, and delete each batch once it has that."""
        moved, is_unbroken = 0, True  # All up to here has gone, so one purge deletes a batch.
        async for works in self._scan(where, last if limit else 0):
            chosen = list(filter(wanted, works))
            is_unbroken = is_unbroken and len(chosen) == len(works)
            async for some in pace.batches(chosen[: limit - moved] if limit > 0 else chosen):
                await take(some)
                if is_unbroken:
                    moved += await self._purge(where, {"seq": some[-1].number + 1})
                else:
                    moved += sum(await asyncio.gather(*(self.delete(w.number) for w in some)))
            if 0 < limit <= moved:
                break
        if moved:
            await self.parts.sweep()
        return moved

    async def _run_again(self, works: Sequence[Work]) -> None:
        await self._republish(works, lambda work: "again", "")

    async def _republish(
        self, works: Sequence[Work], place: Callable[[Work], str], why: str
    ) -> None:
        # By this ID, two hosts that move one at once leave one copy.
        for publishing in [
            self._publish(place(w), _packed(w), {ID_HEADER: f"{w.number}-{w.at_ns}{why}"})
            for w in works
        ]:
            await publishing

    async def _purge(self, where: str, bound: dict[str, int]) -> int:
        request = {"filter": f"{self._root}.{where}", **bound}
        return int((await self._api.ask(f"STREAM.PURGE.{self.name}", request))["purged"])

    def _publish(self, where: str, data: bytes, headers: dict[str, str]) -> Awaitable[int]:
        return self.parts.publish(f"{self._root}.{where}", data, headers)


def _packed(work: Work) -> bytes:
    body = msgspec.msgpack.encode(replace(work, traceback="") if work.traceback else work)
    return _COMPRESSED + zlib.compress(body, 1) if len(body) > _COMPRESS_OVER else _PLAIN + body


def _place_of(work: Work) -> str:
    tail = f"{safe_name(work.kind)}.{work.group}.{_hashed(work.id, _IDS)}"
    if work.parked:
        return f"parking.{tail}.{work.parked}.{_hashed(work.sender, _SENDERS)}"
    return f"letters.{tail}"


def _hashed(text: str, count: int) -> str:
    return str(zlib.crc32(text.encode(errors="replace")) % count)
