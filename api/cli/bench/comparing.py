"""Whether a rate has changed since a saved run, or only the machine has."""

from collections.abc import Sequence
from math import exp, hypot, log, sqrt
from pathlib import Path
from statistics import median, median_low
from typing import NamedTuple

import msgspec

from stagewire.cli.bench.results import Measured, Round
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.files import read_text

_LEAST_SPREAD = 0.04  # Rounds of one run agree better than runs do.
_UNKNOWN_SPREAD = 0.1  # for fewer than three rounds


class Change(NamedTuple):
    """Shares of the saved rate."""

    measured: float
    likely: float  # on an equally busy machine
    low: float
    high: float

    @property
    def verdict(self) -> str:
        return "slower" if self.high < 1 else "faster" if self.low > 1 else "within the noise"

    def is_below(self, share: float) -> bool:
        return self.high < share


def read_saved(path: str) -> dict[str, Measured]:
    """The runs that have a rate, by kind."""
    try:
        runs = msgspec.json.decode(read_text(Path(path)), type=list[Measured])
    except msgspec.MsgspecError as error:
        raise ConfigError(f"{path} is no run saved by `stagewire bench --json`: {error}") from None
    for run in runs:
        if not run.rounds and run.outcomes:  # The first release counted drops too.
            run.per_second *= run.outcomes.get("ok", 0) / max(1, sum(run.outcomes.values()))
        if any(min(msgspec.structs.astuple(each)) <= 0 for each in run.rounds):
            raise ConfigError(f"{path}: a round of {run.kind} has a number that is not above 0")
    return {run.kind: run for run in runs if run.per_second > 0}


def change(before: Measured, now: Measured) -> Change:
    """The range covers each fair way to correct for the machine, and the spread of the rounds.

    A slower core need not slow a stage that sleeps, and a helper's wait for a core need not hold
    anyone up. So neither correction is trusted alone.
    """
    measured = now.per_second / before.per_second
    speed = 1.0
    if before.rounds:
        speed = median(r.calibration_us for r in now.rounds)
        speed /= median(r.calibration_us for r in before.rounds)
    ranges = []
    for view in ("quiet", "quietest") if before.rounds else ("quiet", "per_second"):
        old, new = ([getattr(each, view) for each in run.rounds] for run in (before, now))
        ratio = measured * _gain(new, now.rounds) / _gain(old, before.rounds)
        noise = exp(2 * hypot(_error(old), _error(new)))
        ranges.append((ratio, ratio * min(1, speed) / noise, ratio * max(1, speed) * noise))
    likely, lows, highs = zip(*ranges, strict=True)
    return Change(measured, likely[0], min(lows), max(highs))


def differences(before: Measured, now: Measured) -> list[str]:
    """How the saved run was made, where this one is made otherwise."""
    found = [before.way] if before.way != now.way else []
    if before.rounds and before.handlers != now.handlers:
        found.append("with --handlers" if before.handlers else "without --handlers")
    if before.rate != now.rate:
        found.append(f"at --rate {before.rate:g}" if before.rate else "without --rate")
    return found


def _gain(rates: Sequence[float], rounds: Sequence[Round]) -> float:
    """What the correction does to a run's rate."""
    return median(rates) / median_low(each.per_second for each in rounds) if rounds else 1


def _error(rates: Sequence[float]) -> float:
    """The standard error of the median's logarithm. One wild round does not widen it."""
    if not (logs := [log(rate) for rate in rates]):
        return _UNKNOWN_SPREAD
    spread = 1.48 * median(abs(each - median(logs)) for each in logs)
    least = _UNKNOWN_SPREAD if len(logs) < 3 else _LEAST_SPREAD
    return max(1.25 * spread, least) / sqrt(len(logs))
