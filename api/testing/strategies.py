"""Hypothesis strategies for payloads, orders of stages and traffic."""

from collections.abc import Sequence
from random import Random
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, OrderError, how_to_install
from stagewire.pipeline.order import harm_of
from stagewire.pipeline.stage import StageLike, name_of
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.traffic_patterns import Patterns
from stagewire.testing.trial.behavior_under_test import Subject
from stagewire.testing.trial.traffic import Traffic

try:
    import hypothesis
    from hypothesis import strategies as st
except ImportError:
    raise ConfigError(f"this needs Hypothesis: {how_to_install('testing')}") from None

__all__ = ["examples", "orders", "payloads", "traffic"]

_SEEDS = st.integers(0, 2**32).map(Random)


def payloads(source: Behavior[Any] | Any) -> st.SearchStrategy[Any]:
    """Valid payloads of a behavior, or of a type. msgspec's and Pydantic's checks hold."""
    return _SEEDS.map(Payloads(source).draw)


def traffic(
    behavior: Behavior[Any], carrying: st.SearchStrategy[Any] | None = None
) -> st.SearchStrategy[Traffic]:
    """Honest and copied messages, in bursts too, and fakes where the behavior verifies."""

    def lot(carried: list[Any], random: Random) -> Traffic:
        return Patterns(subject, Payloads(behavior, carried, closed=True), random).attack()

    subject, each = Subject(behavior), payloads(behavior) if carrying is None else carrying
    return st.builds(lot, st.lists(each, min_size=1, max_size=6), _SEEDS)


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


def drawn(strategy: st.SearchStrategy[Any], count: int, seed: int) -> list[Any]:
    """Up to `count` values of a strategy, the same for the same seed."""
    found: list[Any] = []
    settings = hypothesis.settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
    )

    @hypothesis.seed(seed)
    @settings
    @hypothesis.given(strategy)
    def draw(value: Any) -> None:
        found.append(value)

    try:
        draw()
    except (hypothesis.errors.Unsatisfiable, hypothesis.errors.InvalidArgument) as error:
        raise ConfigError(f"the payloads= strategy gives no payload: {error}") from None
    return found
