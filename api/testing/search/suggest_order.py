"""Looking for one move of a stage after which the laws hold."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from stagewire.pipeline.errors import OrderError
from stagewire.pipeline.order import check_order
from stagewire.runtime.settings import Direction
from stagewire.testing.trial import story
from stagewire.testing.trial.behavior_under_test import SIDES, Subject
from stagewire.testing.user_code.reachable_code import is_built_in

_MOST_TRIED = 24
_MOST_SEARCHED = 3


class Mend(NamedTuple):
    stage: str
    side: Direction
    place: str  # such as "before DefaultStore"
    subject: Subject

    def __str__(self) -> str:
        order = story.pipeline(self.subject.behavior, self.side)
        return f"The laws held with {self.stage} moved {self.place}:\n\n  {order}"


def mend(
    subject: Subject,
    blamed: str,
    only: Collection[str] | None,
    mends_the_story: Callable[[Subject], bool],
    survives_a_search: Callable[[Subject], bool],
) -> Mend | None:
    """The shortest move that passes both tests, of any of the user's stages or of `only` these."""
    allowed = (each for each in _moves(subject, blamed) if only is None or each[1].stage in only)
    moves = sorted(allowed, key=lambda ranked: ranked[0])
    hopeful = (move for _, move in moves[:_MOST_TRIED] if mends_the_story(move.subject))
    searched = (move for _, move in zip(range(_MOST_SEARCHED), hopeful, strict=False))
    return next((move for move in searched if survives_a_search(move.subject)), None)


def _moves(subject: Subject, blamed: str) -> Iterator[tuple[tuple[bool, bool, int], Mend]]:
    for side in SIDES:
        steps = subject.steps(side)
        for start, step in enumerate(steps):
            for end in () if is_built_in(step.stage) else range(len(steps)):
                passed = steps[end:start] if end < start else steps[start + 1 : end + 1]
                if not passed:
                    continue
                moved = subject.moved(side, start, end)
                try:
                    check_order(getattr(moved.behavior, side), side, emitting=side == "emit")
                except OrderError:
                    continue
                involved = blamed in (step.name, *(each.name for each in passed))
                place = f"{'before' if end < start else 'after'} {steps[end].name}"
                rank = (not involved, step.name != blamed, len(passed))
                yield rank, Mend(step.name, side, place, moved)
