"""Hypothesis strategies for payloads, orders of stages and traffic."""

from itertools import cycle, islice
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.testing.search import search  # First, as it explains a missing Hypothesis.

# isort: split
from stagewire.testing.payloads import payloads

__all__ = ["examples", "payloads"]


def examples(source: Behavior[Any] | Any, count: int, seed: int = 0) -> list[Any]:
    """`count` valid payloads of a behavior or a type. They repeat if the type has too few."""
    found: list[Any] = []
    search(payloads(source), found.append, examples=max(1, count), seed=seed)
    return list(islice(cycle(found), count))
