"""Measuring one behavior: its rate under load, then its stages with one message at a time."""

import asyncio
import copy
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from inspect import isawaitable
from itertools import cycle, islice
from pathlib import Path
from time import perf_counter
from typing import Any

import msgspec

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import StagewireError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Role
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.settings import Direction
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.nats.server import Addresses
from stagewire.stages.gossip import GossipStage

_IN_FLIGHT = 512
_SINGLES = 300
_STALL = 10.0


class Measured(msgspec.Struct):
    kind: str
    way: str
    count: int
    per_second: float
    p50_us: float
    p99_us: float
    outcomes: dict[str, int]
    stage_us: dict[str, float]


class Rig:
    def __init__(
        self,
        app: Runtime,
        behavior: Behavior[Any],
        folder: Path,
        broker: Addresses | None,
        *,
        handlers: bool,
    ) -> None:
        self._on_disk = app.settings.folder is not None
        if not handlers:
            behavior = copy.copy(behavior)
            behavior.handlers = {}
            own = app.settings
            app = Runtime(app.name, [behavior], limits=own.limits, synchronous=own.synchronous)
            app.configure(personality=own.personality)
        if not app.receives(behavior):
            app.on(behavior)(_do_nothing)
        self._app, self._behavior, self._folder, self._broker = app, behavior, folder, broker
        self._outcomes: Counter[str] = Counter()
        self._spent: defaultdict[str, list[float]] = defaultdict(list)
        self._room = asyncio.Semaphore(0)

    async def measure(self, payloads: Sequence[Any], count: int) -> Measured:
        stop_watching = self._app.watch(self._note)
        async with self._isolated():
            seconds = await self._flood(islice(cycle(payloads), count), _IN_FLIGHT)
        outcomes = dict(self._outcomes.most_common())
        async with self._isolated().configure(probes=[self._timed]):
            singles = islice(cycle(payloads), min(count, _SINGLES))
            waits = sorted([await self._flood(iter([payload]), 1) * 1e6 for payload in singles])
        stop_watching()
        return Measured(
            self._behavior.kind,
            "through a private nats-server" if self._broker else "in memory",
            count,
            count / seconds,
            waits[len(waits) // 2],
            waits[len(waits) * 99 // 100],
            outcomes,
            {name: sum(times) / len(times) * 1e6 for name, times in self._spent.items()},
        )

    def _isolated(self) -> Runtime:
        """The app, cut off from every real broker, peer and folder."""
        memory, broker = MemoryTransport(), self._broker
        names = {b.transport.connection for b in self._app.behaviors if b.transport}
        names |= {*Addresses._fields, GossipStage.route.transport}
        stand_ins = names - set(broker._fields if broker else ())
        self._app.configure(
            data_dir=tempfile.mkdtemp(dir=self._folder) if self._on_disk else None,
            nats=broker.nats if broker else None,
            mqtt=broker.mqtt if broker else None,
            nats_options={},
            mqtt_options={},
            transports=dict.fromkeys(stand_ins, memory),
            shared=None,
            outbox=None,
            probes=(),
            drain_timeout=1,
        )
        return self._app

    async def _flood(self, payloads: Iterator[Any], in_flight: int) -> float:
        """Seconds until each message has its first outcome."""
        self._room = room = asyncio.Semaphore(0)

        async def one_after_another() -> None:
            for payload in payloads:
                await self._send(payload)
                await room.acquire()

        began = perf_counter()
        senders = asyncio.gather(*(one_after_another() for _ in range(in_flight)))
        while not senders.done():
            ended = self._outcomes.total()
            await asyncio.wait([senders], timeout=_STALL)
            if not senders.done() and ended == self._outcomes.total():
                senders.cancel()
                raise StagewireError(f"{self._behavior.kind}: no message ended in {_STALL:g} s")
        senders.result()
        return perf_counter() - began

    async def _send(self, payload: Any) -> None:
        app, behavior, via = self._app, self._behavior, self._behavior.transport
        to = app.id if via and Ability.ONE_PEER in via.abilities else None
        result = await app.emit(behavior, payload, to, subject=via.example_subject() if via else "")
        comes_back = via or behavior.local or assemble.find(behavior.emit, Role.GOSSIP)
        if isinstance(result, Continue) and not comes_back:
            await app.receive(result.message.raw, behavior)

    def _note(self, outcome: Outcome) -> None:
        sent_on = outcome.direction == "emit" and outcome.status == "ok"
        again = outcome.attempt > 1 or outcome.reason == "duplicate_id"  # by gossip and by broker
        if outcome.kind == self._behavior.kind and not (sent_on or again):
            where = f" at {outcome.stage} ({outcome.reason})" if outcome.stage else ""
            self._outcomes[outcome.status + where] += 1
            self._room.release()

    def _timed(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> list[Step]:
        def timed(step: Step) -> Step:
            async def process(message: Message[Any], context: Context) -> StageResult:
                times, began = self._spent[f"{direction} {step.name}"], perf_counter()
                try:
                    answer = step.process(message, context)
                    return await answer if isawaitable(answer) else answer
                finally:
                    times.append(perf_counter() - began)

            return step._replace(process=process)

        return [timed(step) if behavior.kind == self._behavior.kind else step for step in steps]


async def _do_nothing(message: Message[Any]) -> None:
    pass
