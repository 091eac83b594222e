"""The loop that runs stages."""

import asyncio
import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from inspect import isawaitable
from types import CoroutineType
from typing import Any, NamedTuple

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError, StageError, contained, describe
from stagewire.pipeline.later import Later
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, Fail, StageResult
from stagewire.pipeline.stage import Process, StageLike, is_noop, name_of


class Step(NamedTuple):
    """A stage in its place. Its name is unique in the pipeline."""

    name: str
    process: Process
    stage: StageLike


class Pipeline:
    """Runs `stages` one at a time, as listed. The first `Drop` or `Fail` ends the run."""

    def __init__(self, stages: Iterable[StageLike] = ()) -> None:
        self._use(_steps(stages))

    @classmethod
    def of_steps(cls, steps: Iterable[Step]) -> "Pipeline":
        """A pipeline of steps taken from another, under the names they have there."""
        pipeline = cls()
        pipeline._use(steps)
        return pipeline

    def _use(self, steps: Iterable[Step]) -> None:
        self.steps = tuple(steps)
        self._calls = tuple((step.name, step.process) for step in self.steps)

    @property
    def names(self) -> list[str]:
        """The names of the stages that run, in order."""
        return [step.name for step in self.steps]

    async def run(
        self, message: Message[Any], context: Context, _in_fiber: bool = False
    ) -> StageResult:
        """Run `message` through the stages. Only cancellation is raised."""
        result: Any = None
        for name, process in self._calls:
            try:
                result = process(message, context)
                if type(result) is not Continue:
                    if type(result) is CoroutineType:
                        result = await result
                    elif _in_fiber and isinstance(result, Later):
                        result = await result.parked()
                    elif isawaitable(result):
                        result = await result
                    if not isinstance(result, Continue):
                        return stopped(name, result, message)
                if result.message is not message:
                    if not isinstance(result.message, Message):
                        raise TypeError(f"Continue takes a Message, not {type(result.message)}")
                    message = result.message
            except asyncio.CancelledError:
                raise
            except BaseException as error:
                return raised(name, error, message)
        return Continue(message) if result is None else result

    def split(self, starts_rest: Callable[[StageLike], bool]) -> tuple["Pipeline", "Pipeline"]:
        """The stages before the first that matches, and the rest."""
        steps = self.steps
        at = next((i for i, step in enumerate(steps) if starts_rest(step.stage)), len(steps))
        return self.of_steps(steps[:at]), self.of_steps(steps[at:])

    def __repr__(self) -> str:
        return f"Pipeline({' -> '.join(self.names)})"


def raised(name: str, error: BaseException, message: Message[Any] | None) -> Fail:
    """The `Fail` for an exception that escaped from the named stage."""
    wrapper = StageError(f"{name} raised {describe(error)}")
    wrapper.__cause__ = contained(error)
    return Fail(wrapper, stage=name, message=message)


async def tell(listener: Callable[[Any], object], news: object, who: str) -> None:
    """Call a user's function, plain or async, that only listens. If it raises, that is logged."""
    try:
        if isawaitable(pending := listener(news)):
            await pending
    except BaseException as error:
        logging.getLogger("stagewire").error("%s failed", who, exc_info=contained(error))


def process_of(stage: StageLike) -> Process:
    if isinstance(stage, type):
        raise ConfigError(f"{stage.__name__} is a class: list an instance, {stage.__name__}()")
    process: object = getattr(stage, "process", stage)
    if not callable(process):
        raise ConfigError(f"{stage!r} is no stage: it needs a process(message, context) method")
    return process


def _steps(stages: Iterable[StageLike]) -> Iterable[Step]:
    seen: Counter[str] = Counter()
    wrappers: list[Callable[[Process], Process]] = []
    for stage in stages:
        process = process_of(stage)
        if is_noop(stage):
            continue
        for wrap in wrappers:
            process = wrap(process)
        if callable(wrap_later := getattr(stage, "wrap", None)):
            wrappers.append(wrap_later)
        name = name_of(stage)
        seen[name] += 1
        yield Step(name if seen[name] == 1 else f"{name}#{seen[name]}", process, stage)


def stopped(name: str, result: object, message: Message[Any]) -> Drop | Fail:
    if isinstance(result, Drop):
        reason, detail = describe(result.reason), describe(result.detail)
        return dataclasses.replace(result, reason=reason, detail=detail, stage=name)
    if isinstance(result, Fail):
        return dataclasses.replace(result, stage=name, message=message)
    error = StageError(f"{name} returned {type(result).__name__}, not Continue, Drop or Fail")
    return Fail(error, stage=name, message=message)
