"""Sending messages to a running app, and following each to its end."""

import asyncio
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.cli.commands.bench.stage_clock import StageClock
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import describe
from stagewire.pipeline.results import Continue, Drop, Fail
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Role
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.binding import UNNAMED
from stagewire.runtime.core.outcomes import Outcome
from stagewire.testing.payloads.addressing import Outgoing

T = TypeVar("T")

STALL = 10.0
_TICK = 0.001  # The event loop's timers are no finer.


class End(NamedTuple):
    status: str
    stage: str = ""
    reason: str = ""
    handled: bool = False

    def __str__(self) -> str:
        return self.status + (f" at {self.stage} ({self.reason})" if self.stage else "")


_OK = End("ok", handled=True)


@dataclass
class Ends:
    """How the messages of one load fared."""

    counts: Counter[End] = field(default_factory=Counter)
    details: dict[End, str] = field(default_factory=dict)  # of the first of each
    latencies: list[float] = field(default_factory=list)  # of the handled ones
    largest: int = 0  # in bytes
    stalled: bool = False
    held_by: str = ""  # the stage at which they stalled, if known

    @property
    def handled(self) -> int:
        return len(self.latencies)

    @property
    def usual_loss(self) -> End | None:
        return next((end for end, _ in self.counts.most_common() if not end.handled), None)


class Load:
    """A message is known by its bytes, as some wire formats carry no ID."""

    def __init__(self, app: Runtime, behavior: Behavior[Any], clock: StageClock | None) -> None:
        self._clock = clock
        self.app, self._behavior, via = app, behavior, behavior.transport
        self._to = app.id if via and Ability.ONE_PEER in via.abilities else None
        self._gossiped = assemble.find(behavior.emit, Role.GOSSIP) is not None
        self._comes_back = bool(via or behavior.local or self._gossiped)
        self._handlers = {UNNAMED, *app._binding(behavior).handlers}
        self._ends = Ends()
        self._awaited: dict[bytes, deque[asyncio.Future[tuple[End, float]]]] = defaultdict(deque)
        self._early: dict[bytes, deque[tuple[End, float]]] = defaultdict(deque)

    async def offer(
        self, messages: Sequence[Outgoing], in_flight: int, rate: float | None = None
    ) -> Ends:
        """Send them as fast as they end, or else at `rate`. Returns when all have ended."""
        ends = self._ends = Ends()
        numbered, began = enumerate(messages), perf_counter()
        stop_watching = self.app.watch(self._note)
        senders = [
            asyncio.create_task(self._send_each(numbered, began, rate))
            for _ in range(min(in_flight, len(messages)))
        ]
        everyone = asyncio.gather(*senders)
        try:
            while not (everyone.done() or ends.stalled):
                ended = ends.counts.total()
                await asyncio.wait([everyone], timeout=STALL + (1 / rate if rate else 0))
                ends.stalled = not everyone.done() and ended == ends.counts.total()
            if not ends.stalled:
                everyone.result()
            elif self._clock is not None:
                ends.held_by = self._clock.holder()
        finally:
            stop_watching()
            for sender in senders:
                sender.cancel()
            await asyncio.gather(everyone, *senders, return_exceptions=True)
        return ends

    async def _send_each(
        self, numbered: Iterator[tuple[int, Outgoing]], began: float, rate: float | None
    ) -> None:
        ends = self._ends
        for number, message in numbered:
            start = perf_counter()
            if rate:
                # A message that goes late, because we are behind, counts from when it was due.
                due = began + (number + 1) / rate
                if due - start > _TICK:
                    await asyncio.sleep(due - start - _TICK)
                start = min(due, perf_counter())
            end, at = await self._send(message)
            ends.counts[end] += 1
            if end.handled:
                ends.latencies.append(at - start)

    async def _send(self, message: Outgoing) -> tuple[End, float]:
        app, behavior, (payload, subject, headers) = self.app, self._behavior, message
        result = await app.emit(behavior, payload, self._to, subject=subject, headers=headers)
        if isinstance(result, Continue) and not self._comes_back:
            result = await app.receive(result.message.raw, behavior, headers=headers)
        elif isinstance(result, Continue) and not behavior.local:
            raw = result.message.raw
            self._ends.largest = max(self._ends.largest, len(raw))
            if raw in self._early:
                return _take(self._early, raw)
            ended: asyncio.Future[tuple[End, float]] = asyncio.get_running_loop().create_future()
            self._awaited[raw].append(ended)
            return await ended
        if isinstance(result, Continue):
            return _OK, perf_counter()
        status = "dropped" if isinstance(result, Drop) else "retrying" if result.kept else "failed"
        return self._stopped(status, result), perf_counter()

    def _note(self, outcome: Outcome) -> None:
        behavior, result = self._behavior, outcome.result
        if outcome.direction == "emit" or outcome.kind != behavior.kind or outcome.attempt > 1:
            return
        if behavior.local or not self._comes_back:
            return  # The sender has the result.
        if self._gossiped and outcome.reason == "duplicate_id":
            return  # It came by gossip and by broker.
        if (run := current_run.get()) is None or run.received is None:
            return
        end = _OK if isinstance(result, Continue) else self._stopped(outcome.status, result)
        if (raw := run.received.data) not in self._awaited:
            self._early[raw].append((end, perf_counter()))
        elif not (ended := _take(self._awaited, raw)).done():
            ended.set_result((end, perf_counter()))

    def _stopped(self, status: str, result: Drop | Fail) -> End:
        # A handler that says Drop has done its job.
        handled = isinstance(result, Drop) and result.stage in self._handlers
        end = End(status, result.stage, result.reason, handled)
        if end not in self._ends.details:
            detail = result.detail if isinstance(result, Drop) else describe(result.cause)
            self._ends.details[end] = detail[:200]
        return end


def _take(lines: dict[bytes, deque[T]], raw: bytes) -> T:
    first = (line := lines[raw]).popleft()
    if not line:
        del lines[raw]
    return first
