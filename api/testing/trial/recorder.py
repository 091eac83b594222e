"""Watching a real pipeline: what each stage said, and what it kept or let out."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass, field
from functools import partial
from inspect import isawaitable
from math import inf
from random import Random
from typing import Any, Literal, NamedTuple, TypeAlias

from msgspec.structs import force_setattr

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Step
from stagewire.pipeline.errors import HeldBack
from stagewire.pipeline.interfaces import Ledger
from stagewire.pipeline.message import Message, Packet, Route
from stagewire.pipeline.results import Continue, Fail, StageResult
from stagewire.pipeline.run import current_run
from stagewire.pipeline.stage import Answer, Role, role_of
from stagewire.runtime.core.outcomes import Outcome
from stagewire.runtime.settings import Direction
from stagewire.runtime.transports.registry import BUILT_IN_ABILITIES
from stagewire.testing.payloads.generator import as_json
from stagewire.testing.trial.behavior_under_test import PlannedFailure, Subject
from stagewire.testing.trial.slow_stages import RunClock, slowed
from stagewire.testing.trial.traffic import Arrival, Key, Traffic

ARRIVAL_HEADER = "Stagewire-Arrival"  # It goes into the ledger, so a retry can be traced by it.
_VERIFYING = 0.0001
_MOST_WAITS, _LONGEST_POLL = 1000, 10.0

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
    key: Key = (-1, 0)
    began: float = 0
    ended: float = inf
    payloads: dict[str, Any] = field(default_factory=dict)  # as JSON, after each stage of yours
    timed: set[str] = field(default_factory=set)  # your stages from the first to read the clock
    notes: dict[str, dict[str, str]] = field(default_factory=dict)  # after each stage of yours
    was_held: bool = False  # It stepped back behind an earlier message of its key.
    inside: str = ""  # the stage of yours that it is in

    @property
    def outcome(self) -> Outcome | None:
        """How it ended."""
        return self.outcomes[0] if self.outcomes else None

    def did(self, *deeds: Deed) -> list[Effect]:
        """Its effects of these sorts."""
        return [effect for effect in self.effects if effect.deed in deeds]


class Recorder:
    """Give `probe` and `watch` to the runtimes of one simulation.

    With `on_time`, each run reads the clock as if it had begun when its message was due.
    """

    def __init__(
        self,
        subject: Subject,
        side: Direction,
        traffic: Traffic,
        arrivals: Sequence[Arrival],
        *,
        on_time: bool,
    ) -> None:
        self.runs: list[Run] = []
        self.successes: list[Run] = []
        self.other_emits: list[Message[Any]] = []  # of other kinds, by a whole app's stages
        self._side = (subject.behavior.kind, side)
        self._own = {step.name for step in subject.own(side)}

        self._notes_payloads = subject.is_plain
        self._is_keyed = side == "receive" and subject.behavior.ordering_key is not None
        self._sends = traffic.sends
        self._arrivals = arrivals
        self._on_time = on_time
        self._waits: Counter[Run] = Counter()  # since any run last ended
        self._last_end, self._has_stuck = 0.0, False
        self._failed: set[Key] = set()
        self._by_context: dict[int, Run] = {}
        self._by_task: dict[object, Run] = {}  # emits
        self._expected: dict[str, Run] = {}  # first tries that have not begun, by their tag
        self._by_try: dict[int, tuple[object, Run]] = {}  # The first is kept so its `id` stays.

    def begin(self, arrival: Arrival, tag: str = "") -> Run:
        """The next run with that `tag` is this one, or with none that of the present task."""
        run = Run(arrival.line, arrival if tag else None, key=arrival.message, began=_now())
        if tag:
            self._expected[tag] = run
        else:
            self._by_task[asyncio.current_task()] = run
        self.runs.append(run)
        return run

    @property
    def current(self) -> Run | None:
        if self._side[1] == "emit":
            return self._by_task.get(asyncio.current_task())
        if (now := current_run.get()) is None or now.received is None:
            return None
        if id(now) not in self._by_try and (tag := now.received.headers.get(ARRIVAL_HEADER)):
            if tag not in self._expected:  # a retry
                self.begin(self._arrivals[int(tag)], tag)
            self._by_try[id(now)] = now, self._expected.pop(tag)
        return self._by_try.get(id(now), (None, None))[1]

    def forget_held_runs(self) -> bool:
        """They were no tries. Returns whether a message was still held at the end."""
        held = [run for run in self.runs if run.was_held and not run.outcomes]
        self.runs[:] = [run for run in self.runs if run not in held]
        for run in held:
            if (later := next((r for r in self.runs if r.arrival is run.arrival), None)) is None:
                return True
            later.began, later.effects[:0] = min(later.began, run.began), run.effects
        return False

    def is_to_fail(self, run: Run, stage: str) -> bool:
        """Whether the traffic has this run fail here."""
        if run.arrival is None or not run.arrival.fails:
            return False
        send = self._sends[run.key[0]]
        if send.fails_in != stage or (run.key in self._failed and not send.for_good):
            return False
        self._failed.add(run.key)
        return True

    def probe(
        self, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
    ) -> Sequence[Step]:
        if (behavior.kind, direction) != self._side:
            return steps
        # What stands ahead of Verify is open to forgeries for as long as a batch of them takes.
        later = (_taking_time(s) if role_of(s.stage) is Role.VERIFY else s for s in steps[1:])
        return [self._watched(step) for step in (*steps[:1], *later)]

    def watch(self, outcome: Outcome) -> None:
        if outcome.direction == "emit" and outcome.kind != self._side[0] and outcome.message:
            self.other_emits.append(outcome.message)
        if (outcome.kind, outcome.direction) == self._side and (run := self.current):
            run.outcomes.append(outcome)
            run.ended = self._last_end = _now()
            self._waits.clear()
            if outcome.status == "ok" and run.arrival and "handler" not in run.stages:
                run.handled = outcome.message  # Its stages do all the work.
                self.successes.append(run)

    def _watched(self, step: Step) -> Step:
        name, own = step.name, step.name in self._own

        def process(message: Message[Any], context: Context) -> Answer:
            run = self._by_context.get(id(context)) or self._enter(message, context)
            run.stages.append(name)
            before = repr(message.payload) if context.emitting else None
            if own and self._notes_payloads and not run.payloads:
                run.payloads[""] = snapshot(message.payload)

            def note(result: StageResult) -> StageResult:
                run.inside = ""
                if not isinstance(result, Continue):
                    run.stopped_by = run.stopped_by or name
                    return result
                payload = getattr(result.message, "payload", None)
                if before is not None and before != repr(payload):
                    run.changed_by = name
                if own and self._notes_payloads:
                    run.payloads[name] = snapshot(payload)
                    run.notes[name] = {k: repr(v) for k, v in (context._run.notes or {}).items()}
                    run.timed |= {name} if run.timed else set()
                return result

            async def note_later(pending: Awaitable[StageResult]) -> StageResult:
                if own:
                    pending = slowed(pending, self._sends[run.line].lag, partial(self._polls, run))
                return note(await pending)

            if name != "handler" and self.is_to_fail(run, name):
                return note(Fail(PlannedFailure()))
            run.inside = name if own else ""
            answer = step.process(message, context)
            return note_later(answer) if isawaitable(answer) else note(answer)

        return step._replace(process=process)

    def _polls(self, run: Run) -> bool:
        """Whether it has woken so often, with no run ending, that it must be waiting in vain."""
        self._waits[run] += 1
        if self._waits[run] > (10 if self._has_stuck else _MOST_WAITS):
            self._has_stuck |= _now() - max(self._last_end, run.began) > _LONGEST_POLL
            return self._has_stuck
        return False

    def _enter(self, message: Message[Any], context: Context) -> Run:
        if (run := self.current) is None or run.context is not None:  # the retry of an emit
            run = Run(-1)
        run.context = context
        self._by_context[id(context)] = run
        if self._is_keyed:
            context.on_end(partial(_note_holding, run))
        context.gossip = context.transport = _Outlet(run)
        context.ledger = context.ledger and _WatchedLedger(run, context.ledger)
        if self._own:
            due = next(a.at for a in self._arrivals if a.message == run.key) if self._on_time else 0
            behind = run.began - due if self._on_time else 0
            context.clock = RunClock(context.clock, behind, partial(_note_reading, run))
        if run.arrival is not None or self._own:
            context.random = Random(repr(run.key))  # So that its luck does not hang on others.
        if context._run.fresh_id:
            force_setattr(message, "id", context.random.randbytes(12).hex())
        return run


def _taking_time(step: Step) -> Step:
    async def process(message: Message[Any], context: Context) -> StageResult:
        await asyncio.sleep(_VERIFYING)
        answer = step.process(message, context)
        return await answer if isawaitable(answer) else answer

    return step._replace(process=process)


def _now() -> float:
    return asyncio.get_running_loop().time()


def _note_holding(run: Run, result: StageResult) -> None:
    run.was_held = isinstance(result, Fail) and isinstance(result.cause, HeldBack)


def _note_reading(run: Run) -> None:
    if run.inside:
        run.timed.add(run.inside)


def snapshot(payload: Any) -> Any:
    try:
        return as_json(payload)
    except Exception:
        return None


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
        self._run = run
        self._ledger = ledger

    def __getattr__(self, name: str) -> Any:
        return getattr(self._ledger, name)

    async def add(
        self, message: Message[Any], context: Context, priority: int, *, unique_content: bool
    ) -> str | None:
        refusal = await self._ledger.add(message, context, priority, unique_content=unique_content)
        if refusal is None:
            _note(self._run, "stored", context.packet(message))
        return refusal


def _note(run: Run, deed: Deed, packet: Packet) -> None:
    run.effects.append(Effect(deed, run.stages[-1], packet, late=bool(run.outcomes)))
