"""Hypothesis, set up the one way we use it: seeded, quiet, and with no files of examples."""

from collections.abc import Callable
from typing import TypeVar

from stagewire.pipeline.errors import ConfigError

try:
    import hypothesis
except ImportError:
    raise ConfigError("this needs Hypothesis: pip install 'stagewire[testing]'") from None

from hypothesis.configuration import set_hypothesis_home_dir
from hypothesis.errors import InvalidArgument, Unsatisfiable
from hypothesis.strategies import SearchStrategy

T = TypeVar("T")
R = TypeVar("R")


class _Found(Exception):
    pass


def search(
    cases: SearchStrategy[T], examine: Callable[[T], R | None], *, examples: int, seed: int
) -> R | None:
    """What `examine` says of the smallest case of which it says anything."""
    findings: list[R] = []
    known: dict[str, R | None] = {}  # Shrinking comes upon the same case by many ways.

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=examples,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        verbosity=hypothesis.Verbosity.quiet,
    )
    @hypothesis.given(cases)
    def attempt(case: T) -> None:
        if (key := repr(case)) not in known:
            known[key] = examine(case)
        if (finding := known[key]) is not None:
            findings.append(finding)
            raise _Found

    try:
        attempt()
    except _Found:
        return findings[-1]
    except (Unsatisfiable, InvalidArgument):
        raise ConfigError(
            "found no payload that the type accepts: give check() a payloads= strategy"
        ) from None
    return None


def keep_files_in(folder: str) -> None:
    """Hypothesis would otherwise leave its caches in the current folder."""
    set_hypothesis_home_dir(folder)
