"""Searching for traffic that breaks a law."""

import inspect
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime
from stagewire.testing.compare import comparisons
from stagewire.testing.compare.blame import Blame
from stagewire.testing.laws import (
    ALL,
    Law,
    applies,
    every_message_has_one_outcome,
    nothing_leaks,
    own,
)
from stagewire.testing.network.stand_ins import StandIns, check_stand_ins
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.payloads.values import Drawing
from stagewire.testing.search.coverage import Coverage
from stagewire.testing.search.shrinking import shrunk, trials
from stagewire.testing.search.suggest_order import Mend, mend
from stagewire.testing.targets.target import Target
from stagewire.testing.trial import story
from stagewire.testing.trial.behavior_under_test import SIDES, Subject, waivers
from stagewire.testing.trial.traffic import Traffic
from stagewire.testing.trial.trial import Trial

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_DRAWN = 300  # payloads, from a strategy
_AFTER_A_MOVE = 30  # trials


class LawBroken(AssertionError):
    """Its text is the story."""

    def __init__(self, law: Law, error: AssertionError, trial: Trial, seed: int) -> None:
        self.law = name_of(law)  # the law's name
        self.stage = error.stage if isinstance(error, Blame) else ""  # where it broke, if known
        self.guilty = self.stage  # the stage or handler of yours to mend or to move
        self.order: list[str] = []  # an order of the stages in which the laws held, if one does
        self.traffic = trial.traffic  # from `check`, the shortest found that breaks it
        self.seed = seed  # repeats the search
        self._law, self._error, self._trial = law, error, trial
        super().__init__(self._told(None))

    def _mended_by(self, move: Mend) -> None:
        subject = self._trial._subject
        if self.stage not in (step.name for side in SIDES for step in subject.own(side)):
            self.guilty = move.stage
        self.order = [step.name for step in move.subject.steps(move.side)]
        self.args = (self._told(move),)

    def _told(self, move: Mend | None) -> str:
        trial, error = self._trial, self._error
        statement = (inspect.getdoc(self._law) or "").partition("\n")[0]
        parts = [
            f"{trial.behavior.kind} breaks the law {self.law}.\n{statement}".strip(),
            story.block(story.pipelines(trial)),
            story.block(story.events(trial)),
        ]
        verdict = [f"{str(error) or 'An assert in the law failed'}."]
        if isinstance(error, Blame) and error.other is not None:
            parts += [f"{error.other[0]}:", story.block(story.other_events(error.other[1]))]
            verdict.append(f'If that is meant, give {self.stage} `waives = ["{self.law}"]`.')
        parts += ["\n".join(verdict), *([str(move)] if move else [])]
        return "\n\n".join([*parts, f"To repeat this, use seed {self.seed}."])


@dataclass(frozen=True)
class Report:
    """What a check that passed has covered."""

    laws: list[str]  # those that had something to judge
    trials: int
    handled: int  # With none, the stages after the usual end were never tried.
    usual_end: str  # what most often became of an honest message
    unreached: Sequence[str] = ()  # your stages that no message came to
    unseen_drops: Sequence[str] = ()  # the reasons in their code for which none was dropped
    unsteady: Sequence[str] = ()  # those left out of comparisons, as they do not repeat
    ignored_by_key: Sequence[str] = ()  # the fields that its `content_key` does not look at


def check(
    behavior: Behavior[Any],
    laws: Iterable[Law] | None = None,
    *,
    payloads: "SearchStrategy[Any] | None" = None,
    samples: Iterable[Any] = (),
    replace: StandIns | None = None,
    app: Runtime | None = None,
    examples: int = 200,
    seed: int = 0,
) -> Report:
    """Try the laws on about `examples` lots of traffic, or raise `LawBroken`.

    laws      by default ours, and those that `laws.of` has given the behavior
    samples   real payloads to vary, in the place of those made from the type
    payloads  a Hypothesis strategy, whose values are used as they are
    replace   {stage or its name: a stage to run in its place}, for those that do I/O
    app       the app whose handlers are to run; `check_apps` also compares what they leave
    """
    __tracebackhide__ = True
    subject, made = prepared(behavior, app, replace, samples, payloads, examples, seed)
    return search(subject, made, (*ALL, *own(behavior)) if laws is None else laws, examples, seed)


def prepared(
    behavior: Behavior[Any],
    app: Runtime | Target | None,
    stand_ins: StandIns | None,
    samples: Iterable[Any],
    payloads: "SearchStrategy[Any] | None",
    examples: int,
    seed: int,
) -> tuple[Subject, Payloads]:
    if not isinstance(behavior, Behavior) or examples < 1:
        raise ConfigError("this takes a Behavior, and examples= of 1 or more")
    check_stand_ins(stand_ins or {}, [behavior])
    subject = Subject(behavior, app, stand_ins=stand_ins)
    if payloads is None:
        return subject, subject.target.payloads(behavior, samples)
    from stagewire.testing.strategies import drawn

    return subject, Payloads(behavior, [*samples, *drawn(payloads, _DRAWN, seed)], closed=True)


def search(
    subject: Subject, payloads: Payloads, laws: Iterable[Law], examples: int, seed: int
) -> Report:
    __tracebackhide__ = True
    _check_waivers(subject.behavior)
    due = [law for law in laws if applies(law, subject.behavior)]
    coverage = Coverage(subject)
    for trial in trials(subject, payloads, examples, seed):
        coverage.add(trial)
        if coverage.trials == 2:  # The first long one, in which a stage's luck is sure to show.
            comparisons.find_unsteady(trial)
        if (broken := judge(trial, due, seed)) and (told := _explained(broken, due, payloads)):
            raise told
    return Report(
        [name_of(law) for law in due if not _compares(law) or name_of(law) in subject.compared],
        coverage.trials,
        coverage.handled,
        coverage.usual_end,
        coverage.unreached,
        coverage.unseen_drops,
        sorted(subject.unsteady),
        _ignored_by_key(subject.behavior, payloads),
    )


def judge(trial: Trial, laws: Iterable[Law], seed: int = 0) -> LawBroken | None:
    """The first of the laws that the trial breaks."""
    for law in laws:
        try:
            if law(trial) is False:
                raise AssertionError("The law returned False")
        except AssertionError as error:
            return LawBroken(law, error, trial, seed)
    return None


def _explained(broken: LawBroken, laws: list[Law], payloads: Payloads) -> LawBroken | None:
    """With a short story, and a move that mends it. None if it was only a stage's luck."""
    subject, seed = broken._trial._subject, broken.seed
    # The graver laws come first, and shrinking must not trade one for a lesser.
    sought = [law for law in laws[: laws.index(broken._law)] if not _compares(law)]
    sought.append(broken._law)

    def examine(lot: Traffic) -> LawBroken | None:
        if found := judge(Trial(subject, lot), sought, seed):
            del sought[sought.index(found._law) + 1 :]
        return found

    broken = shrunk(broken.traffic, broken, examine, payloads)
    if _compares(broken._law) and not all(examine(broken.traffic) for _ in range(3)):
        return None

    def mends_the_story(moved: Subject) -> bool:
        return not judge(Trial(moved, broken.traffic), laws)

    def survives_a_search(moved: Subject) -> bool:
        return not any(judge(each, laws) for each in trials(moved, payloads, _AFTER_A_MOVE, seed))

    # To give a slot back before it is taken would end any leak, and is no advice.
    leaks = broken._law in (every_message_has_one_outcome, nothing_leaks)
    drops = (run for run in broken._trial.runs if run.outcome and run.outcome.status == "dropped")
    only = {run.stopped_by for run in drops} - {broken.stage} if leaks else None
    if move := mend(subject, broken.stage, only, mends_the_story, survives_a_search):
        broken._mended_by(move)
    return broken


def _ignored_by_key(behavior: Behavior[Any], payloads: Payloads) -> list[str]:
    """Two messages that differ only in these count as one."""
    if (key_of := behavior._content_key) is None:
        return []
    random, counts = Random(0), dict[object, bool]()
    for payload in payloads.examples(12, odd=0):
        drawing = Drawing(random, payloads.constants, 0)
        for place in (place for place in payloads.places(payload) if place.path):
            value = drawing.value(place.shape, place.name)
            if (
                value != place.value
                and (other := payloads.put(payload, place, value)) is not payload
            ):
                with suppress(Exception):  # `no_stage_raises` tells of that.
                    changes = key_of(other) != key_of(payload)
                    counts[place.path[0]] = counts.get(place.path[0], False) or changes
    return [str(name) for name, matters in counts.items() if not matters]


def _compares(law: Law) -> bool:
    return getattr(law, "__module__", "") == comparisons.__name__


def _check_waivers(behavior: Behavior[Any]) -> None:
    known = [name_of(law) for law in ALL if _compares(law)]
    for stage in (*behavior.emit, *behavior.receive):
        for name in set(waivers(stage)) - set(known):
            raise ConfigError(f"{name_of(stage)} cannot waive {name!r}, only {', '.join(known)}")
