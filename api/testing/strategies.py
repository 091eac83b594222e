"""Hypothesis strategies for payloads, orders of stages and traffic."""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

from stagewire.testing.search import search  # First: it explains a missing Hypothesis.

# isort: split
from hypothesis import strategies as st

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import OrderError
from stagewire.pipeline.order import harm_of
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.testing.payloads import payloads
from stagewire.testing.traffic_patterns import traffic

__all__ = ["examples", "orders", "payloads", "traffic"]


def examples(source: Behavior[Any] | Any, count: int, seed: int = 0) -> list[Any]:
    """`count` valid payloads of a behavior or a type. They repeat if the type has too few."""
    found: list[Any] = []
    search(payloads(source), found.append, examples=max(1, count), seed=seed)
    return list(islice(cycle(found), count))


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
