"""Running another stage in the place of one that a test must not run."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.engine import Pipeline, Step, process_of
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.runtime.settings import Direction

StandIns: TypeAlias = Mapping[Any, StageLike]  # by stage, or by its name

_KEPT = ("role", "follows", "in_turn", "on_retry", "waives")


class StandIn:
    """Does a stage's work for it, under its name. What the other does not declare, it keeps."""

    def __init__(self, stage: StageLike, other: StageLike) -> None:
        for each in (stage, other):
            vars(self).update({name: getattr(each, name) for name in _KEPT if hasattr(each, name)})
        self.name, self.process = name_of(stage), process_of(other)


def standing_in(stage: StageLike, stand_ins: StandIns) -> StageLike:
    """The stage's stand-in, or else itself."""
    for key, other in stand_ins.items():
        if key == stage or key == name_of(stage):
            return StandIn(stage, other)
    return stage


def replaced(
    stand_ins: StandIns, behavior: Behavior[Any], direction: Direction, steps: Sequence[Step]
) -> Sequence[Step]:
    """A probe, once it is given the stand-ins."""
    if not stand_ins:
        return steps
    return Pipeline(standing_in(step.stage, stand_ins) for step in steps).steps


def check_stand_ins(stand_ins: StandIns, behaviors: Sequence[Behavior[Any]]) -> None:
    """A name with a slip in it would let the real stage run."""
    stages = [stage for each in behaviors for stage in (*each.emit, *each.receive)]
    for key, other in stand_ins.items():
        process_of(other)
        if not any(standing_in(stage, {key: other}) is not stage for stage in stages):
            name, known = key if isinstance(key, str) else name_of(key), map(name_of, stages)
            raise ConfigError(
                f"there is no stage {name} to replace, only {', '.join(dict.fromkeys(known))}"
            )
