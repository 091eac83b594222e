"""Dead letters and parking for a host with no disk: they go to a stream, and come back from it."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import STREAM
from stagewire.pipeline.errors import ConfigError, StagewireError, Unavailable
from stagewire.pipeline.message import Route
from stagewire.runtime.core.outcomes import Outcomes
from stagewire.runtime.core.records import IN_A_STREAM, Filter, Work
from stagewire.runtime.inbound.arrival import Arrival
from stagewire.runtime.inbound.receiver import Receiver
from stagewire.runtime.ledger.work import WorkTable
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.logs import log
from stagewire.runtime.support.tasks import Tasks
from stagewire.runtime.transports.base import Delivery, Unsubscribe, Verdict
from stagewire.runtime.transports.registry import Transports
from stagewire.stages.addresses import safe_name

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream

_FOR_ANOTHER_HOST = 5.0
_TRIM_EVERY = 0.25
_ARRIVAL_WAIT = 0.5
_POLL = 0.005


def stream_route(behavior: Behavior[Any]) -> Route | None:
    via = behavior.transport
    return via.route if via is not None and STREAM in via.abilities else None


async def dead_stream(transports: Transports, beside: Route) -> "DeadStream":
    from stagewire.runtime.transports.nats.jetstream.dead_stream import DeadStream

    return await DeadStream.of(transports, beside)


async def _warn_of_stranded(stream: "DeadStream") -> None:
    with suppress(StagewireError):  # The login need not have the right to look.
        if count := await stream.count():
            log.warning(
                "the stream %s holds dead letters or parked messages (%d), which a host with a "
                "data_dir does not read: run one host without it, and replay or purge them there",
                stream.name,
                count,
            )


class _Replayed(Delivery):
    durable = can_retry = counts_attempts = waited = True

    def __init__(self, work: Work, carrier: Delivery) -> None:
        self.packet, self.attempt, self._carrier = work.packet, carrier.attempt, carrier

    def settle(self, verdict: Verdict, delay: float = 0) -> None:
        self._carrier.settle(verdict, delay)

    def set_aside(self) -> None:
        self._carrier.set_aside()


@dataclass
class Diskless:
    settings: Settings
    transports: Transports
    receivers: Mapping[str, Receiver]
    table: WorkTable
    outcomes: Outcomes
    tasks: Tasks
    stream: "DeadStream | None" = None  # once it is open
    arrived: int = 0  # how many have come back from it

    def __post_init__(self) -> None:
        self._stop: Unsubscribe | None = None
        self._refusal = ""
        self._trimming = False
        self._awaited = 0

    def covers(self, behavior: Behavior[Any]) -> bool:
        return self._real_route(behavior) is not None and not self.settings.has_disk

    async def start(self, handled: list[Receiver]) -> None:
        route = next(filter(None, (self._real_route(r.behavior) for r in handled)), None)
        if self.stream or self._refusal or route is None:
            return
        stream = await dead_stream(self.transports, route)
        if self.settings.has_disk:
            self._refusal = "this host has a data_dir"
            self.tasks.spawn(_warn_of_stranded(stream))
            return
        try:
            self.stream = stream
            self._stop = await stream.listen(self._on_replay)
        except ConfigError as error:
            self.stream, self._refusal = None, f"the stream {stream.name} cannot be had: {error}"
            log.warning(
                "with no data_dir, dead letters and parked messages are left unacked in their "
                "own stream and tried again, as %s",
                self._refusal,
            )

    async def stop(self) -> None:
        stop, self._stop = self._stop, None
        if stop is not None:
            await stop()

    async def keep(self, work: Work) -> None:
        """Raises if it is not safe. A dead letter is also shown in this process's ledger."""
        if self.stream is None:
            raise ConfigError(self._refusal) if self._refusal else Unavailable("not yet started")
        await self.stream.put(work)
        if not work.parked:
            await self.table.save(msgspec.structs.replace(work, number=0, line=IN_A_STREAM))
        elif not self._trimming:
            self._trimming = True
            self.tasks.finish(self._trim(self.stream))

    async def replay(self, which: Filter) -> int:
        await self.table.purge(which, line=IN_A_STREAM)
        return await self.stream.replay(which) if self.stream else 0

    async def unpark(self, column: str, values: list[str]) -> None:
        """Returns once they have come back, or have gone to another host."""
        if self.stream is None or not (await self.stream.parked())[0]:
            return
        move = self.stream.unpark_kind if column == "kind" else self.stream.unpark_sender
        self._awaited += 1
        try:
            expected = self.arrived + sum([await move(value) for value in values])
            loop = asyncio.get_running_loop()
            seen, deadline = self.arrived, loop.time() + _ARRIVAL_WAIT
            while self.arrived < expected and loop.time() < deadline:
                await asyncio.sleep(_POLL)
                if seen != self.arrived:
                    seen, deadline = self.arrived, loop.time() + _ARRIVAL_WAIT
        finally:
            self._awaited -= 1

    def _real_route(self, behavior: Behavior[Any]) -> Route | None:
        route, own = stream_route(behavior), self.settings.transports
        return route if route and self.transports.has_state and route.transport not in own else None

    def _on_replay(self, carrier: Delivery) -> None:
        if self.stream is None or (work := self.stream.read(carrier.packet.data)) is None:
            return carrier.settle(Verdict.REJECT)
        if (receiver := self.receivers.get(work.kind)) is None or not receiver.binding.listens:
            return carrier.settle(Verdict.RETRY, _FOR_ANOTHER_HOST)
        self.arrived += 1
        if self._awaited:  # Its backlog is paused, and the rest must get in line before that ends.
            carrier.set_aside()
        if not work.parked:
            self.tasks.finish(
                self.table.purge(Filter(kind=work.kind, id=work.id), line=IN_A_STREAM)
            )
        afresh = {
            "dead": False,
            "marked": False,
            "number": 0,
            "saves": 0,
            "attempts": 0,
            "due_ns": 0,
        }
        known = msgspec.structs.replace(work, **afresh) if carrier.attempt == 1 else None
        return receiver.backlog.put_in_place(
            Arrival(_Replayed(work, carrier), 0, work.place, known)
        )

    async def _trim(self, stream: "DeadStream") -> None:
        await asyncio.sleep(_TRIM_EVERY)
        self._trimming = False
        kinds = {safe_name(kind): kind for kind in self.receivers}
        try:
            for kind, count in (await stream.push_out(self.settings.limits)).items():
                self.outcomes.pushed_out(kinds.get(kind, kind), count)
        except StagewireError as error:
            log.warning("parking cannot be kept within its limits: %s", error)
