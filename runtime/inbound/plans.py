"""Which steps a try runs: all of them the first time, and later what it may not skip."""

import logging
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline, Step
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail
from stagewire.pipeline.stage import Answer, Role, role_of
from stagewire.runtime.core.records import FROM_THE_TOP
from stagewire.runtime.core.traces import watched
from stagewire.runtime.delivery.job import Progress
from stagewire.runtime.delivery.steps import (
    can_be_skipped,
    is_users,
    joined,
    left_after,
    passed_before,
)
from stagewire.runtime.inbound.handler import HandlerStage

log = logging.getLogger("stagewire")

_SAMPLES = 64  # So many messages are decoded again, to see a change that was made in place.
_TELL_COPIES_APART = (Role.VERIFY, Role.ENVELOPE, Role.DEDUPE)


class Stretch(NamedTuple):
    pipeline: Pipeline
    atomic: HandlerStage | None  # It is an atomic handler alone, whose emits leave after it.


class Plan(NamedTuple):
    steps: Sequence[Step]
    early: Pipeline  # Many messages may be in these at once.
    in_turn: Sequence[Stretch]


class Plans:
    def __init__(self, pipeline: Pipeline, *, keyed: bool, tries_again: bool) -> None:
        self._keyed, self.sees_traces = keyed, tries_again
        steps = _watching_the_store(pipeline.steps)
        if tries_again:
            steps = [_watched(step) for step in steps[:-1]] + steps[-1:]
        self.first_try = self._plan(steps)
        self.handlers = {s.name for s in steps if isinstance(s.stage, HandlerStage)}
        self.rate_limits = {s.name for s in steps if role_of(s.stage) is Role.RATE_LIMIT}
        self.later_try = lru_cache(64)(self._later_try)

        in_turn = [step for stretch in self.first_try.in_turn for step in stretch.pipeline.steps]
        for step in in_turn:
            if isinstance(step.stage, HandlerStage):
                step.stage.is_alone = len(in_turn) == 1 and step.process == step.stage.process

    def understood(self, progress: Progress) -> Progress:
        """Formats 1 and 2 say only where a try stopped, and not which stages left a trace."""
        if not progress.resume:
            return progress
        before = passed_before(self.first_try.steps, progress.resume.removeprefix(FROM_THE_TOP))
        once = (name for name in before if name in self.handlers | self.rate_limits)
        return progress.replace(passed=joined(progress.passed, once), resume="")

    def guarded(self, plan: Plan, guard: Step) -> Plan:
        """With `guard` in its turn, and ahead of all the user's code but for dedupe."""
        steps = plan.steps
        ours = (i for i, step in enumerate(steps) if self._is_past_dedupe(step))
        at = next(ours, len(steps))
        return self._plan([*steps[:at], guard, *steps[at:]], at)

    def _later_try(self, passed: tuple[str, ...]) -> Plan:
        return self._plan(left_after(self.first_try.steps, passed))

    def _plan(self, steps: Sequence[Step], turn_at: int | None = None) -> Plan:
        if turn_at is None:
            turn_at = next((i for i, s in enumerate(steps) if self._needs_turn(s)), len(steps))
        stretches, plain = list[Stretch](), list[Step]()
        for step in steps[turn_at:]:
            if isinstance(step.stage, HandlerStage) and step.stage.atomic_versions:
                stretches += [Stretch(Pipeline.of_steps(plain), None)] if plain else []
                stretches.append(Stretch(Pipeline.of_steps([step]), step.stage))
                plain = []
            else:
                plain.append(step)
        stretches += [Stretch(Pipeline.of_steps(plain), None)] if plain else []
        return Plan(steps, Pipeline.of_steps(steps[:turn_at]), stretches)

    def _needs_turn(self, step: Step) -> bool:
        # Else those behind a waiting message would spend the budget that it waits for.
        limits_a_key = self._keyed and role_of(step.stage) is Role.RATE_LIMIT
        return limits_a_key or getattr(step.stage, "in_turn", False)

    def _is_past_dedupe(self, step: Step) -> bool:
        is_probe = step.name.startswith("<") and not is_users(step)
        return self._needs_turn(step) or not (is_probe or role_of(step.stage) in _TELL_COPIES_APART)


def ending_in(result: Drop | Fail) -> Step:
    def end(message: Message[Any], context: Context) -> Answer:
        return result

    end.on_retry = True  # type: ignore[attr-defined]
    return Step(result.stage, end, end)


def _watched(step: Step) -> Step:
    if isinstance(step.stage, HandlerStage):
        return watched(step, sees_notes=False)
    return watched(step) if is_users(step) and can_be_skipped(step) else step


def _watching_the_store(steps: Sequence[Step]) -> list[Step]:
    """Warn if a stage ahead of Store changes the message: its author may mean to redact it."""
    at = next((i for i, step in enumerate(steps) if role_of(step.stage) is Role.STORE), 0)
    changers = [step for step in steps[:at] if role_of(step.stage) in (None, Role.TRANSFORM)]
    if not (names := ", ".join(step.name for step in changers if not step.name.startswith("<"))):
        return list(steps)
    store, samples, warned = steps[at], _SAMPLES, False

    def process(message: Message[Any], context: Context) -> Answer:
        nonlocal samples, warned
        run = context._run
        if not warned and (sent := run.message) is not None:
            if samples := max(0, samples - 1):
                sent = run.wire.decode(run.received, context.schema)
            same = message.payload is sent.payload or repr(message.payload) == repr(sent.payload)
            if warned := not same or bool(sent.headers.keys() - message.headers.keys()):
                log.warning(
                    "%s: a stage ahead of %s (%s) changes the message, but the ledger keeps the "
                    "bytes as received; to keep something out of it, redact on emit",
                    *(message.kind, store.name, names),
                )
        return store.process(message, context)

    return [*steps[:at], store._replace(process=process), *steps[at + 1 :]]
