"""The messages that are sent."""

from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.testing.payloads.addressing import Outgoing
from stagewire.testing.targets.target import Target


class Workload:
    """The samples over and over, or else made-up payloads, which are the same in each run."""

    def __init__(self, target: Target, behavior: Behavior[Any], samples: list[Any]) -> None:
        self.made_up = not samples
        self.all_new = False  # for stages that drop what they have seen
        self._target, self._behavior = target, behavior
        self._samples, self._seeds = samples, count(1)

    @cached_property
    def _usual(self) -> Iterator[Outgoing]:
        return self._target.messages(self._behavior, self._samples)

    def take(self, number: int) -> list[Outgoing]:
        target, behavior, messages = self._target, self._behavior, self._usual
        if self.all_new and self.made_up:
            payloads = target.payloads(behavior).examples(number, next(self._seeds), odd=0)
            messages = target.messages(behavior, payloads)
        return list(islice(messages, number))
