"""Hypothesis strategies for payloads, orders of stages and traffic."""

from collections.abc import Sequence
from random import Random
from typing import Any

from stagewire.testing.search import search as search  # First: it explains a missing Hypothesis.

# isort: split
from hypothesis import strategies as st

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import OrderError
from stagewire.pipeline.order import harm_of
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.testing.payloads import Payloads
from stagewire.testing.traffic_patterns import traffic

__all__ = ["examples", "orders", "payloads", "traffic"]


def payloads(source: Behavior[Any] | Any) -> st.SearchStrategy[Any]:
    """Valid payloads of a behavior, or of a type. msgspec's and Pydantic's checks hold."""
    made = Payloads(source)
    return st.integers(0, 2**32).map(lambda seed: made.draw(Random(seed)))


def examples(source: Behavior[Any] | Any, count: int, seed: int = 0) -> list[Any]:
    """`count` valid payloads of a behavior or a type. They repeat if the type has too few."""
    return Payloads(source).examples(count, seed)


@st.composite
def orders(
    draw: st.DrawFn, stages: Sequence[StageLike], *, emitting: bool = False
) -> list[StageLike]:
    """The orders of `stages` that the rules accept. For all orders, use `permutations`."""
    left, order = list(stages), []
    while left:
        free = [
            index
            for index, stage in enumerate(left)
            if not any(harm_of(stage, s, emitting=emitting) for s in left if s is not stage)
        ]
        if not free:
            raise OrderError(f"no order of {', '.join(map(name_of, left))} is accepted")
        order.append(left.pop(draw(st.sampled_from(free))))
    return order
