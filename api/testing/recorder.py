"""Watching a real pipeline: what each stage said, and what it kept or let out."""

import asyncio
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, field
from inspect import isawaitable
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.interfaces import Ledger
from stagewire.pipeline.message import Message, Packet, Route
from stagewire.pipeline.results import Continue, StageResult
from stagewire.pipeline.stage import Answer
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.settings import Direction
from stagewire.runtime.transports.registry import BUILT_IN_ABILITIES
from stagewire.testing.traffic import Arrival

ARRIVAL_HEADER = "Stagewire-Arrival"  # It goes into the ledger, so a retry can be traced by it.

Deed: TypeAlias = Literal["stored", "spread", "sent"]


class Effect(NamedTuple):
    """Something that a stage did with a message. `late` is after its run had ended."""

    deed: Deed
    stage: str
    packet: Packet
    late: bool


@dataclass(eq=False)
class Run:
    """One pass through a pipeline. A retry is another run."""

    line: int
    arrival: Arrival | None = None  # None for an emit
    stages: list[str] = field(default_factory=list)  # those that it entered
    stopped_by: str = ""  # the first that said Drop or Fail
    changed_by: str = ""  # the last that changed an emit's payload
    effects: list[Effect] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    handled: Message[Any] | None = None  # as the handler got it, if that succeeded
    context: Context | None = field(default=None, repr=False)

    @property
    def outcome(self) -> Outcome | None:
        """How it ended."""
        return self.outcomes[0] if self.outcomes else None

    def did(self, *deeds: Deed) -> list[Effect]:
        """Its effects of these sorts."""
        return [effect for effect in self.effects if effect.deed in deeds]


class Recorder:
    """Give `probe` and `watch` to the runtimes of one side of a trial."""

    def __init__(self, kind: str, direction: Direction, arrivals: Sequence[Arrival] = ()) -> None:
        self.runs: list[Run] = []
        self._side = (kind, direction)
        self._arrivals = arrivals
        self._by_context: dict[int, Run] = {}
        self._by_task: dict[object, Run] = {}

    def begin(self, line: int, arrival: Arrival | None = None) -> Run:
        """The next run of the present task is this one."""
        run = self._by_task[asyncio.current_task()] = Run(line, arrival)
        self.runs.append(run)
        return run

    @property
    def current(self) -> Run:
        return self._by_task[asyncio.current_task()]

    def probe(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        if (behavior.kind, direction) != self._side:
            return steps
        return [self._watched(step) for step in steps]

    def watch(self, outcome: Outcome) -> None:
        run = self._by_task.get(asyncio.current_task())
        if run is not None and (outcome.kind, outcome.direction) == self._side:
            run.outcomes.append(outcome)

    def _watched(self, step: Step) -> Step:
        def process(message: Message[Any], context: Context) -> Answer:
            run = self._by_context.get(id(context)) or self._enter(context)
            run.stages.append(step.name)
            before = repr(message.payload) if context.emitting else None

            def note(result: StageResult) -> StageResult:
                if not isinstance(result, Continue):
                    run.stopped_by = run.stopped_by or step.name
                elif before not in (None, repr(getattr(result.message, "payload", None))):
                    run.changed_by = step.name
                return result

            async def note_later(pending: Awaitable[StageResult]) -> StageResult:
                return note(await pending)

            answer = step.process(message, context)
            return note_later(answer) if isawaitable(answer) else note(answer)

        return step._replace(process=process)

    def _enter(self, context: Context) -> Run:
        run = self._by_task.get(asyncio.current_task())
        if run is None or run.context is not None:  # a retry
            tag = context._run.received and context._run.received.headers.get(ARRIVAL_HEADER)
            arrival = self._arrivals[int(tag)] if tag else None
            run = self.begin(arrival.line if arrival else -1, arrival)
        run.context = context
        self._by_context[id(context)] = run
        context.gossip = context.transport = _Outlet(run)
        context.ledger = context.ledger and _WatchedLedger(run, context.ledger)
        if run.arrival is not None:  # So that one message's luck does not hang on the others.
            context.random = Random(repr(run.arrival.message))
        return run


class _Outlet:
    """Takes the place of gossip and of the transports."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def add(self, message: Message[Any], raw: bytes) -> None:
        _note(self._run, "spread", Packet(raw))

    async def send(self, route: Route, packet: Packet, context: Context) -> None:
        abilities = BUILT_IN_ABILITIES.get(route.transport, Ability.HEADERS)
        headers = packet.headers if Ability.HEADERS in abilities else {}
        _note(self._run, "sent", Packet(packet.data, packet.address, headers))


class _WatchedLedger:
    def __init__(self, run: Run, ledger: Ledger) -> None:
        self.has_id = ledger.has_id
        self.has_content_key = ledger.has_content_key
        self._run = run
        self._ledger = ledger

    async def add(
        self, message: Message[Any], context: Context, priority: int, *, unique_content: bool
    ) -> str | None:
        refusal = await self._ledger.add(message, context, priority, unique_content=unique_content)
        if refusal is None:
            _note(self._run, "stored", context.packet(message))
        return refusal


def _note(run: Run, deed: Deed, packet: Packet) -> None:
    run.effects.append(Effect(deed, run.stages[-1], packet, late=bool(run.outcomes)))
