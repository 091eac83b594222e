"""Which stages a try runs: all of them the first time, and on a retry only what is left."""

import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from stagewire.pipeline.context import Context
from stagewire.pipeline.engine import Pipeline, Step
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Drop, Fail, StageResult
from stagewire.pipeline.stage import Answer, Role, StageLike, role_of
from stagewire.runtime.core.records import FROM_THE_TOP
from stagewire.runtime.inbound.arrival import Arrival
from stagewire.runtime.inbound.handler import HandlerStage
from stagewire.runtime.inbound.suspects import DIED, Suspects
from stagewire.stages.dedupe import IDDedupeStage

log = logging.getLogger("stagewire")

Stages: TypeAlias = Callable[[Message[Any], Context], Awaitable[StageResult]]

_SAMPLES = 64  # So many messages are decoded again, to see a change that was made in place.


class Plan(NamedTuple):
    early: Stages  # Many messages may be in these at once.
    in_turn: Stages
    first_in_turn: str
    only_dedupes: bool = False  # So a message with an ID of our making can skip `early`.


def ending_in(result: Drop | Fail) -> Stages:
    async def end(message: Message[Any], context: Context) -> StageResult:
        return result

    return end


class Plans:
    def __init__(self, pipeline: Pipeline, suspects: Suspects, *, keyed: bool) -> None:
        self._keyed = keyed
        self.pipeline = _watching_the_store(pipeline)
        self.first_try = self._plan(self.pipeline)
        self._suspects = suspects
        self._retries: dict[str, Pipeline] = {}

    def resumes_at(self, name: str) -> bool:
        if name not in self._retries and name in self.pipeline.names:
            self._retries[name] = self.pipeline.resumed_at(name)
        elif (
            name not in self._retries
            and (handler := name.removeprefix(FROM_THE_TOP)) in self.pipeline.names
        ):
            steps, at = self.pipeline.steps, self.pipeline.names.index(handler)
            again = [step for step in steps[:at] if not isinstance(step.stage, HandlerStage)]
            self._retries[name] = Pipeline.of_steps([*again, *steps[at:]])
        return name in self._retries

    def later_try(self, arrival: Arrival) -> Plan:
        pipeline = self._retries.get(arrival.work.resume if arrival.work else "", self.pipeline)
        if not (arrival.delivery.abandoned or arrival.is_suspect):
            return self._plan(pipeline)
        # Copies and forgeries are told apart first, which runs none of the user's code.
        ours, theirs = pipeline.split(_is_past_dedupe)
        if arrival.delivery.abandoned:
            return Plan(ours.run, ending_in(Fail(DIED, stage="worker")), "")
        return Plan(ours.run, partial(self._suspects.run, theirs), "")

    def _plan(self, pipeline: Pipeline) -> Plan:
        early, in_turn = pipeline.split(self._needs_turn)
        only_dedupes = [type(getattr(s.process, "__self__", None)) for s in early.steps] == [
            IDDedupeStage
        ]
        if not in_turn.steps:
            return Plan(early.run, in_turn.run, "", only_dedupes)
        name, process, stage = in_turn.steps[0]
        bare = (
            len(in_turn.steps) == 1 and isinstance(stage, HandlerStage) and process == stage.process
        )
        rest = (
            stage.alone()
            if isinstance(stage, HandlerStage) and bare and name == stage.name
            else in_turn.run
        )
        return Plan(early.run, rest, name, only_dedupes)

    def _needs_turn(self, stage: StageLike) -> bool:
        # Else those behind a waiting message would spend the budget that it waits for.
        limits_a_key = self._keyed and role_of(stage) is Role.RATE_LIMIT
        return limits_a_key or getattr(stage, "in_turn", False)


def _is_past_dedupe(stage: StageLike) -> bool:
    is_probe = role_of(stage) is None and type(stage).__module__.startswith("stagewire.runtime.")
    ours = role_of(stage) in (Role.VERIFY, Role.ENVELOPE, Role.DEDUPE)
    return getattr(stage, "in_turn", False) or not (ours or is_probe)


def _watching_the_store(pipeline: Pipeline) -> Pipeline:
    """Warn if a stage ahead of Store changes the message: its author may mean to redact it."""
    before, rest = pipeline.split(lambda stage: role_of(stage) is Role.STORE)
    changers = [step for step in before.steps if role_of(step.stage) in (None, Role.TRANSFORM)]
    names = ", ".join(step.name for step in changers if not step.name.startswith("<"))
    if not (names and rest.steps):
        return pipeline
    store, samples, warned = rest.steps[0], _SAMPLES, False

    def process(message: Message[Any], context: Context) -> Answer:
        nonlocal samples, warned
        run = context._run
        if not warned and (sent := run.message) is not None:
            if samples := max(0, samples - 1):
                sent = run.wire.decode(run.received, context.schema)
            changed = message.payload is not sent.payload and repr(message.payload) != repr(
                sent.payload
            )
            if warned := changed or bool(sent.headers.keys() - message.headers.keys()):
                log.warning(
                    "%s: a stage ahead of %s (%s) changes the message, but the ledger keeps the "
                    "bytes as received; to keep something out of it, redact on emit",
                    *(message.kind, store.name, names),
                )
        return store.process(message, context)

    return Pipeline.of_steps(
        [*before.steps, Step(store.name, process, store.stage), *rest.steps[1:]]
    )
