"""Searching for traffic that breaks a law, or that tells two orders of stages apart."""

import inspect
from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from textwrap import indent
from typing import TYPE_CHECKING, Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.runtime.app import Runtime
from stagewire.testing import story
from stagewire.testing.laws import ALL, Blame, Law, applies
from stagewire.testing.traffic import Traffic
from stagewire.testing.trial import Trial

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


class LawBroken(AssertionError):
    """Its text is the story. `stage` is empty where a law of your own names none."""

    def __init__(self, law: Law, error: AssertionError, trial: Trial, seed: int) -> None:
        self.law = name_of(law)
        self.stage = error.stage if isinstance(error, Blame) else ""
        self.traffic = trial.traffic
        self.seed = seed
        statement = (inspect.getdoc(law) or "").partition("\n")[0]
        parts = [
            f"{trial.behavior.kind} breaks the law {self.law}.\n{statement}".strip(),
            _block(story.pipelines(trial)),
            _block(story.events(trial)),
            f"{str(error) or 'An assert in the law failed'}.\nTo repeat this, use seed {seed}.",
        ]
        super().__init__("\n\n".join(parts))


@dataclass(frozen=True)
class Report:
    """What a check that passed has covered."""

    laws: list[str]
    trials: int
    handled: int  # With none, the stages after the usual end were never tried.
    usual_end: str  # what most often became of an honest message


def check(
    behavior: Behavior[Any],
    laws: Iterable[Law] = ALL,
    *,
    payloads: "SearchStrategy[Any] | None" = None,
    app: Runtime | None = None,
    examples: int = 200,
    seed: int = 0,
) -> Report:
    """Try the laws that apply on `examples` lots of traffic, or raise `LawBroken`.

    No handler of yours runs, unless you give the `app` that has it.
    """
    __tracebackhide__ = True
    from stagewire.testing.traffic_patterns import explore

    if not isinstance(behavior, Behavior) or examples < 1:
        raise ConfigError("check takes a Behavior, and examples= of 1 or more")
    due = [law for law in laws if applies(law, behavior)]
    sought = list(due)
    handled: list[int] = []
    ends: Counter[str] = Counter()

    def examine(lot: Traffic) -> LawBroken | None:
        trial = Trial(behavior, lot, app)
        handled.append(len(trial.successes))
        honest = [run for run in trial.runs if lot.sends[run.line].how == "honest"]
        ends.update(map(story.fate, honest or trial.emits))
        if broken := judge(trial, sought, seed):
            # The graver laws come first, and shrinking must not trade one for a lesser.
            del sought[[name_of(law) for law in sought].index(broken.law) + 1 :]
        return broken

    if broken := explore(behavior, payloads, examine, examples=examples, seed=seed):
        raise broken
    return Report(
        [name_of(law) for law in due], len(handled), sum(handled), ends.most_common(1)[0][0]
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


@dataclass(frozen=True)
class Commutation:
    """True if no difference was found. Otherwise `traffic` shows one, and `str` tells it."""

    text: str
    traffic: Traffic | None = None

    def __bool__(self) -> bool:
        return self.traffic is None

    def __repr__(self) -> str:
        return self.text


def commute(
    first: StageLike,
    second: StageLike,
    within: Behavior[Any] | Any = Any,
    *,
    payloads: "SearchStrategy[Any] | None" = None,
    examples: int = 200,
    seed: int = 0,
) -> Commutation:
    """Whether two stages can change places with no change in what is handled, kept or sent.

    `within` is a behavior that lists both, or a payload type, to receive through the two alone.
    """
    from stagewire.testing.traffic_patterns import explore

    if isinstance(within, Behavior):
        behavior = within
    else:
        behavior = Behavior("commute", within)
        behavior.receive = (first, second)
    swapped = copy(behavior)
    swapped.emit = _swap(behavior.emit, first, second)
    swapped.receive = _swap(behavior.receive, first, second)
    names = f"{name_of(first)} and {name_of(second)}"
    if (swapped.emit, swapped.receive) == (behavior.emit, behavior.receive):
        raise ConfigError(f"{names} are not two stages in one list of {behavior.kind}")

    def examine(lot: Traffic) -> Commutation | None:
        trials = Trial(behavior, lot), Trial(swapped, lot)
        if _visible(trials[0]) == _visible(trials[1]):
            return None
        told = [_block([*story.pipelines(t), *story.events(t), _taken(t)]) for t in trials]
        return Commutation("\n\n".join([f"{names} do not commute (seed {seed}).", *told]), lot)

    found = explore(behavior, payloads, examine, examples=examples, seed=seed)
    return Commutation(f"{names} commute, as far as was tried.") if found is None else found


def _swap(stages: Sequence[StageLike], one: StageLike, other: StageLike) -> tuple[StageLike, ...]:
    if one not in stages or other not in stages:
        return tuple(stages)
    return tuple(other if s is one else one if s is other else s for s in stages)


def _visible(trial: Trial) -> object:
    """All that the world outside a pipeline can tell. Which stage drops a message is not."""
    handled = [(run.line, run.handled) for run in trial.successes]
    done = {(r.line, e.deed, e.packet.data) for r in (*trial.emits, *trial.runs) for e in r.effects}
    failed = {
        r.line
        for r in (*trial.emits, *trial.runs)
        if r.outcome and r.outcome.status not in ("ok", "dropped")
    }
    return handled, done, failed


def _taken(trial: Trial) -> str:
    return f"The handler got {[message.payload for message in trial.handled]!r:.300}."


def _block(lines: Iterable[str]) -> str:
    return indent("\n".join(lines), "  ")
