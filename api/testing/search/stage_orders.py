"""Whether stages can change places with no change in what is handled, kept or sent."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.order import harm_of
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.runtime.app import Runtime
from stagewire.runtime.settings import Direction
from stagewire.testing.compare.visible_diff import first_difference
from stagewire.testing.network.stand_ins import StandIns
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.checking import prepared
from stagewire.testing.search.coverage import Coverage
from stagewire.testing.search.shrinking import shrunk, trials
from stagewire.testing.trial import story
from stagewire.testing.trial.behavior_under_test import SIDES, Subject
from stagewire.testing.trial.traffic import Send, Traffic
from stagewire.testing.trial.trial import Trial
from stagewire.testing.user_code.reachable_code import is_built_in
from stagewire.testing.user_code.state_reading import text

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_SHRINKING = 30  # trials
_COPY_TRIALS = 12
_COPIES = 12  # in each of those


@dataclass(frozen=True)
class Commutation:
    """True if no difference was found. Otherwise `traffic` shows one, and `str` tells it."""

    text: str
    traffic: Traffic | None = None

    def __bool__(self) -> bool:
        return self.traffic is None

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Swap:
    """Two neighbouring stages, and what comes of swapping them."""

    kind: str
    direction: Direction
    stages: tuple[str, str]  # their names, in the present order
    verdict: Literal["refused", "matters", "free"]
    reason: str  # the rule, the difference, or how much was tried
    story: str = ""  # where it matters, the shortest traffic that shows it, under both orders


def orders(
    behavior: Behavior[Any],
    *,
    payloads: "SearchStrategy[Any] | None" = None,
    samples: Iterable[Any] = (),
    replace: StandIns | None = None,
    app: Runtime | None = None,
    examples: int = 60,
    seed: int = 0,
    built_in: bool = False,
) -> list[Swap]:
    """Try each pair of neighbouring stages the other way round. The options are `check`'s.

    Pairs of two built-in stages are tried only with `built_in`.
    """
    subject, made = prepared(behavior, app, replace, samples, payloads, examples, seed)
    return swaps(subject, made, examples, seed, built_in=built_in)


def swaps(
    subject: Subject, payloads: Payloads, examples: int, seed: int, *, built_in: bool = False
) -> list[Swap]:
    if not (built_in or any(map(subject.own, SIDES))):
        return []
    rows, coverage, subject.reads_state = [], Coverage(subject), subject.is_plain
    tried = list(trials(subject, payloads, examples, seed))
    for trial in tried:
        coverage.add(trial)
    some = _payloads_in(tried)[: min(2 * examples, _COPY_TRIALS)]
    tried += [Trial(subject, _after_copies(payload)) for payload in some]
    for side in SIDES:
        for at, (first, second) in enumerate(pairwise(subject.steps(side))):
            if not built_in and is_built_in(first.stage) and is_built_in(second.stage):
                continue
            pair = (subject.behavior.kind, side, (first.name, second.name))
            fair = [trial for trial in tried if not _fails_in(trial, pair[2])]
            if harm := harm_of(second.stage, first.stage, emitting=side == "emit"):
                rows.append(Swap(*pair, "refused", f"or else {harm}"))
            elif found := _told_apart(fair, subject.moved(side, at, at + 1), side, payloads):
                rows.append(Swap(*pair, "matters", *found[:2]))
            elif (side, second.name) in coverage.entered:
                rows.append(Swap(*pair, "free", f"nothing changed in {len(fair)} trials"))
            else:
                rows.append(Swap(*pair, "free", f"untried: no message reached {second.name}"))
    return rows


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
    subject, made = prepared(behavior, None, None, (), payloads, examples, seed)
    other, side = Subject(swapped), SIDES[swapped.emit == behavior.emit]
    subject.reads_state = other.reads_state = True
    pair = (name_of(first), name_of(second))
    fair = (trial for trial in trials(subject, made, examples, seed) if not _fails_in(trial, pair))
    if found := _told_apart(fair, other, side, made):
        return Commutation(f"{names} do not commute (seed {seed}).\n\n{found[1]}", found[2])
    return Commutation(f"{names} commute, as far as was tried.")


def _fails_in(trial: Trial, stages: tuple[str, str]) -> bool:
    """A failure that is planted in one of the two would itself tell their orders apart."""
    return any(send.fails and send.fails_in in stages for send in trial.traffic.sends)


def _payloads_in(tried: list[Trial]) -> list[Any]:
    """Each honest one once, and first those that reached the handler."""
    sent = {repr(s.payload): s for t in tried for s in t.traffic.sends if s.how == "honest"}
    handled = {repr(message.payload) for trial in tried for message in trial.handled}
    return [sent[text].payload for text in sorted(sent, key=lambda text: text not in handled)]


def _after_copies(payload: Any) -> Traffic:
    """A stage that counts copies, as it stands ahead of dedupe, has less left for the rest."""
    copies, more = Send("copied", times=_COPIES), Send("honest", payload, times=_COPIES)
    return Traffic((Send("honest", payload), copies, more))


def _told_apart(
    tried: Iterable[Trial], other: Subject, side: Direction, payloads: Payloads
) -> tuple[str, str, Traffic] | None:
    """The difference, its story and its traffic."""

    def examine(trial: Trial) -> tuple[str, Trial, Trial] | None:
        twin = Trial(other, trial.traffic) if side == "emit" else trial._received_by(other)
        difference = first_difference(trial, twin)
        return (difference, trial, twin) if difference else None

    for trial in tried:
        if found := examine(trial):
            subject = trial._subject
            difference, *both = shrunk(
                trial.traffic,
                found,
                lambda lot, subject=subject: examine(Trial(subject, lot)),  # type: ignore[misc]
                payloads,
                _SHRINKING,
            )
            told = (story.block([story.pipeline(t.behavior, side), *_told(t)]) for t in both)
            return difference, "\n\n".join(told), both[0].traffic
    return None


def _told(trial: Trial) -> list[str]:
    got = f"The handler got {[message.payload for message in trial.handled]!r:.300}."
    sent = [f"The stages sent {each.kind}." for each in trial._receiving.other_emits[:5]]
    written = (trial._sending.written | trial._receiving.written).items()
    changed = [(k, v) for k, v in written if trial._subject.written_before.get(k) != v]
    sent += [f"{name} holds {text(value):.300}." for name, value in changed[:3]]
    return [*story.events(trial), *sent, *([got] if trial._subject.is_plain else [])]


def _swap(stages: Sequence[StageLike], one: StageLike, other: StageLike) -> tuple[StageLike, ...]:
    if one not in stages or other not in stages:
        return tuple(stages)
    return tuple(other if s is one else one if s is other else s for s in stages)
