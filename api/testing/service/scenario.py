"""What is sent to the apps in one trial, and what goes wrong on the way."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

from stagewire.behaviors.behavior import Behavior

Mishap: TypeAlias = Literal["fail", "crash", "cut", "restart", "slow"]


class Input(NamedTuple):
    """A message from outside the apps."""

    behavior: Behavior[Any]  # as its sender has it, so of the version that is sent
    payload: Any
    number: int  # It keeps its `message.id` in whatever order it is sent.


class Site(NamedTuple):
    """One handler of one app."""

    app: str
    kind: str
    name: str


class Fault(NamedTuple):
    """It strikes at the `point`th point of the `nth` run of a handler, both counted from 0."""

    mishap: Mishap
    site: Site
    nth: int
    point: int


@dataclass(frozen=True)
class Scenario:
    """Each input is sent once the one before it is handled, unless the last two go `together`."""

    inputs: tuple[Input, ...]
    together: bool = False
    fault: Fault | None = None
    exclusive: bool = False  # Only one handler runs at a time.

    @property
    def has_trouble(self) -> bool:
        """Whether its fault can make a handler run again."""
        return self.fault is not None and self.fault.mishap != "slow"

    def in_turn(self) -> "Scenario":
        return Scenario(self.inputs)

    def swapped(self) -> "Scenario":
        return Scenario((*self.inputs[:-2], *reversed(self.inputs[-2:])))

    def without(self, at: int) -> "Scenario":
        inputs = list(self.inputs)
        del inputs[at]
        return replace(self, inputs=tuple(inputs), together=self.together and len(inputs) > 1)
