"""Dead letters, parked messages and those behind them, in the ledger or in a stream of our own.

With no disk, the stream takes what came from JetStream. What waits behind a dead letter from
JetStream goes there in any case, since any host may be the next to own its key.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from msgspec.structs import replace

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.errors import ConfigError, LedgerFull, StagewireError, Unavailable
from stagewire.pipeline.message import Route
from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.core.proofs import Proofs
from stagewire.runtime.core.records import FOR_ITS_AGE, TRUSTED, UNSIGNED, Filter, LetterGroup, Work
from stagewire.runtime.delivery.decide import NO_ROOM_WAIT, Keep
from stagewire.runtime.delivery.job import Origin
from stagewire.runtime.delivery.lane import Pause
from stagewire.runtime.inbound.received import Received
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.ledger.work import PARKING_IS_FULL, WorkTable
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.logs import Repeats, log
from stagewire.runtime.support.pace import AT_ONCE, Pace
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Deliver, Unsubscribe
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream

_TRIM_EVERY = 0.25


class Shelf(Protocol):
    """One of the two places, as an operator sees it."""

    async def find(self, which: Filter = ..., limit: int = -1, before: int = 0) -> list[Work]:
        """The newest dead letters that match, and then the newest parked messages.

        With `before`, only those of a lower `number`.
        """

    async def count(self, which: Filter = ...) -> tuple[int, int]:
        """How many dead letters match, and how many parked messages."""

    async def groups(self) -> list[LetterGroup]: ...

    async def replay(self, which: Filter = ..., limit: int = -1, pace: Pace = ...) -> int:
        """The oldest first, and none that was kept after the call began."""

    async def edit(self, letter: Work) -> bool:
        """Save its `edit`. False if it has gone meanwhile."""

    async def purge(self, which: Filter = ...) -> int: ...


@dataclass
class InLedger:
    table: WorkTable

    async def find(self, which: Filter = Filter(), limit: int = -1, before: int = 0) -> list[Work]:
        return self.table.dead_letters(which, limit, before)

    async def count(self, which: Filter = Filter()) -> tuple[int, int]:
        return self.table.count_dead(which)

    async def groups(self) -> list[LetterGroup]:
        return self.table.groups()

    async def replay(self, which: Filter = Filter(), limit: int = -1, pace: Pace = AT_ONCE) -> int:
        numbers = self.table.dead_numbers(which, limit)
        return sum([await self.table.replay_numbers(some) async for some in pace.batches(numbers)])

    async def edit(self, letter: Work) -> bool:
        return await self.table.edit(letter)

    async def purge(self, which: Filter = Filter()) -> int:
        return await self.table.purge(which)


def stream_route(behavior: Behavior[Any]) -> Route | None:
    via = behavior.transport
    return via.route if via is not None and STREAM in via.abilities else None


async def dead_stream(transports: Transports, beside: Route) -> "DeadStream":
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream

    return await DeadStream.of(transports, beside)


@dataclass
class DeadLetters:
    """A running node's shelves, and the `Store` of its receivers."""

    settings: Settings
    transports: Transports
    table: WorkTable
    outcomes: Outcomes
    tasks: Tasks
    proofs: Proofs
    stream: "DeadStream | None" = None  # once it is open
    on_finished: Callable[[Work], None] = lambda work: None  # with a row that was claimed
    _held: dict[str, set[str]] = field(default_factory=dict)  # in the stream: keys, by kind

    def __post_init__(self) -> None:
        self._stop: Unsubscribe | None = None
        self._has_tried = self._is_trimming = False
        self._kinds: dict[str, str] = {}  # by `safe_name`
        self._held_under: dict[str, str] = {}  # For kinds that share a consumer, one of them.
        self._warnings = Repeats()

    @property
    def shelves(self) -> list[Shelf]:
        in_stream = [self.stream] if self.stream and not self.settings.has_disk else []
        return [InLedger(self.table), *in_stream]

    async def start(self, handled: list[Receiver], on_replay: Deliver) -> None:
        """Open the stream, if a kind that is handled here needs it."""
        behaviors = [r.behavior for r in handled if self._real_route(r.behavior)]
        self._kinds |= {safe_name(each.kind): each.kind for each in behaviors}
        self._held_under |= {r.behavior.kind: min(r.sharers) for r in handled if r.sharers}
        has_disk = self.settings.has_disk
        if self._has_tried or not (route := behaviors and self._real_route(behaviors[0])):
            return
        stream = await dead_stream(self.transports, route)
        stream.held_under = self._held_under
        has_replays = has_disk and await self._adopt(stream)
        if has_disk and not (has_replays or any(each.ordering_key for each in behaviors)):
            return
        try:
            self._has_tried, self.stream = True, stream
            self._stop = await stream.listen(on_replay)
        except ConfigError as error:
            self.stream = None
            given_up = (
                "a dead letter holds its key only on this host"
                if has_disk
                else "with no data_dir, dead letters and parked messages are left unacked in "
                "their own stream and tried again"
            )
            log.warning("%s, as the stream %s cannot be had: %s", given_up, stream.name, error)

    async def stop(self) -> None:
        stop, self._stop = self._stop, None
        if stop is not None:
            await stop()

    def lasts(self, job: Received, keep: Keep) -> bool:
        return self.settings.has_disk or (keep is not Keep.LEDGER and self._suits_stream(job))

    def holder(self, job: Received) -> str:
        assert job.key
        if job.key in self._held_keys(job.kind) and self._queues_in_stream(job):
            return "dead"
        return self.table.holder(("receive", job.kind), job.key, job.place)

    async def keep(self, job: Received, work: Work, keep: Keep) -> bool:
        stream = self.stream if self._suits_stream(job) else None
        held = self._held_keys(work.kind)
        if keep is Keep.BEHIND and self.holder(job) == "dead":
            what = f"{work.kind}: keeps a message behind a dead letter of its key"
            self._warnings.warn(what, "replay or purge that", self.settings.clock.monotonic())
        # What was parked may run before we have read which keys are held.
        may_be_held = keep is Keep.BEHIND and (job.work is not None or work.key in held)
        if may_be_held and self.stream and self._queues_in_stream(job):
            if await self.stream.put_behind(work):
                if job.work is not None:
                    self.table.finish(job.work)
                return True
            held.discard(job.key or "")
            if job.work is None:
                return False

        if keep is Keep.PARKING:
            await self._park(job, work, stream)
        else:
            await self._put(job, work, stream)
        if work.dead and work.key and self.stream and job.origin is Origin.STREAM:
            await self.stream.hold(work)
            held.add(work.key)
        return True

    def finish(self, job: Received, keep: Keep, work: Work | None) -> Awaitable[None] | None:
        assert job.work is not None
        held_its_key = job.work.key and job.work.stage and job.origin is Origin.STREAM
        if held_its_key and self.stream and not (work and work.key == job.work.key):
            return self._let_go_and_finish(job, keep)
        self._finish(job, keep)
        return None

    async def let_go(self, letter: Work) -> None:
        """Have what waits behind it in the stream run, on whichever host."""
        while self.stream is not None:
            try:
                return await self.stream.let_go(letter)
            except StagewireError as error:
                what = f"{letter.kind}: cannot yet let go what waits behind a dead letter"
                self._warnings.warn(what, str(error), self.settings.clock.monotonic())
                await self.settings.clock.sleep(NO_ROOM_WAIT)

    def read_holds(self, receiver: Receiver) -> None:
        """We have become an owner of its route, and another host may have made dead letters."""
        if receiver.behavior.ordering_key is not None:
            receiver.lane.pause(Pause.READING_HOLDS)
            self.tasks.spawn(self._read_holds(receiver))

    async def _put(self, job: Received, work: Work, stream: "DeadStream | None") -> None:
        if stream is None or not work.dead or self.settings.has_disk:
            work.number = work.number if job.keeper is Origin.LEDGER else 0
            return await self.table.write(work).parked()
        is_new_and_trusted = work.parked == TRUSTED and job.work is None
        if is_new_and_trusted and not await stream.take_room(work, self.settings.limits):
            raise LedgerFull(PARKING_IS_FULL)
        await stream.put(work)
        if work.parked and not self._is_trimming:
            self._is_trimming = True
            self.tasks.finish(self._trim(stream))
        return None

    async def _park(self, job: Received, work: Work, stream: "DeadStream | None") -> None:
        """What must not be pushed out stays with its source while there is no room."""
        work.site = work.traceback = ""
        # A message's age is judged after its signature. A stream can keep what has none.
        is_from_a_stream = work.parked == UNSIGNED and job.origin is Origin.STREAM
        if is_from_a_stream or (work.sender and work.reason in FOR_ITS_AGE):
            work.parked = TRUSTED
        try:
            await self._put(job, work, stream)
        except LedgerFull as error:
            if str(error) != PARKING_IS_FULL:
                raise
            if job.keeper is not Origin.NOBODY:
                what = f"{work.kind}: leaves a message that it would park with its source"
                self._warnings.warn(what, str(error), self.settings.clock.monotonic())
                raise
            work.parked = UNSIGNED  # No source has it, so it is counted as pushed out.
            await self._put(job, work, stream)

    async def _adopt(self, stream: "DeadStream") -> bool:
        """Move to the ledger what a run with no disk kept. Returns whether replays are left."""

        async def save(works: Sequence[Work]) -> None:
            checked = [self.proofs.check_edit(replace(work, number=0)) for work in works]
            for saving in [self.table.write(work) for work in checked]:
                await saving

        try:
            if await stream.is_empty():
                return False
        except StagewireError as error:  # The login need not have the right to look.
            log.debug("cannot look into the stream %s: %s", stream.name, error)
            return False
        try:
            if count := await stream.hand_over(save):
                log.info("took %d dead letters and parked messages from %s", count, stream.name)
        except StagewireError as error:
            log.warning("some dead letters stay in %s until the next start: %s", stream.name, error)
        with suppress(StagewireError):
            return not await stream.is_empty()
        return True

    async def _read_holds(self, receiver: Receiver) -> None:
        kind = min(receiver.sharers, default=receiver.behavior.kind)
        route = self._real_route(receiver.behavior)
        try:
            while route is not None:
                try:
                    keys = await (await dead_stream(self.transports, route)).held_keys(kind)
                    self._held_keys(kind).update(keys)
                    return
                except Unavailable:
                    await self.settings.clock.sleep(NO_ROOM_WAIT / 4)
        except StagewireError as error:
            log.debug("cannot read which keys of %s are held: %s", kind, error)
        finally:
            receiver.lane.go_on(Pause.READING_HOLDS)

    async def _let_go_and_finish(self, job: Received, keep: Keep) -> None:
        assert job.work is not None
        await self.let_go(job.work)
        self._finish(job, keep)

    def _finish(self, job: Received, keep: Keep) -> None:
        if job.work is not None and job.keeper is Origin.LEDGER:
            if keep is Keep.NOWHERE:
                self.table.finish(job.work)
            self.on_finished(job.work)

    def _held_keys(self, kind: str) -> set[str]:
        return self._held.setdefault(self._held_under.get(kind, kind), set())

    def _queues_in_stream(self, job: Received) -> bool:
        """Parking holds no key, so what comes back from there queues like a new message."""
        if job.work is None:
            return self._suits_stream(job)
        was_parked_here = bool(job.work.parked) and job.keeper is Origin.LEDGER
        return was_parked_here and job.origin is Origin.STREAM and self.stream is not None

    def _suits_stream(self, job: Received) -> bool:
        from_jetstream = job.delivery.durable and bool(job.sequence)
        return self.stream is not None and from_jetstream and safe_name(job.kind) in self._kinds

    def _real_route(self, behavior: Behavior[Any]) -> Route | None:
        route = stream_route(behavior)
        return route if route and self.transports.is_built_in(route.transport) else None

    async def _trim(self, stream: "DeadStream") -> None:
        await asyncio.sleep(_TRIM_EVERY)
        self._is_trimming = False
        try:
            for kind, count in (await stream.push_out(self.settings.limits)).items():
                self.outcomes.pushed_out(self._kinds.get(kind, kind), count)
        except StagewireError as error:
            log.warning("parking cannot be kept within its limits: %s", error)
