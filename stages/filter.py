"""Filtering by importance and the node's personality."""

from collections.abc import Callable
from typing import Generic, TypeAlias

from stagewire.pipeline.context import Context, Personality
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Role, T

CASUAL, NORMAL, CRITICAL = 1, 2, 3
_NAMES = {CASUAL: "Casual", NORMAL: "Normal", CRITICAL: "Critical"}
_TOO_CHILL = 85
_DEFAULT = Personality()

Cares: TypeAlias = Callable[[Message[T], Personality], bool]


class ImportanceFilterStage(Generic[T]):
    """Drop what this node's personality does not care for. A node with none has the default.

    `importance` is 1 for `Casual`, which asks `cares`, 2 for `Normal` and 3 for `Critical`.
    """

    role = Role.FILTER

    def __init__(self, importance: int, cares: Cares[T] | None = None) -> None:
        if importance not in _NAMES:
            raise ConfigError(f"importance is 1, 2 or 3, not {importance!r}")
        self.importance = importance
        self.cares = cares
        self.name = _NAMES[importance]

    def process(self, message: Message[T], context: Context) -> StageResult:
        personality = context.personality or _DEFAULT
        if self.importance == NORMAL and personality.chill > _TOO_CHILL:
            return Drop("filtered_by_chill")
        if self.importance == CASUAL and self.cares and not self.cares(message, personality):
            return Drop("filtered_by_personality")
        return Continue(message)


def Critical() -> ImportanceFilterStage:
    """A filter that lets every message through, whatever the node's personality."""
    return ImportanceFilterStage(CRITICAL)


def Normal() -> ImportanceFilterStage:
    """A filter that drops `filtered_by_chill` on a node whose personality has a chill above 85."""
    return ImportanceFilterStage(NORMAL)


def Casual(cares: Cares[T] | None = None) -> ImportanceFilterStage[T]:
    """A filter that drops `filtered_by_personality` if `cares(message, personality)` is false."""
    return ImportanceFilterStage(CASUAL, cares)
