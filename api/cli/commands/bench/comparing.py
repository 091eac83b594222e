"""Whether a rate has changed since a saved run, or only the machine has."""

from collections.abc import Sequence
from math import exp, hypot, inf, log, sqrt
from pathlib import Path
from statistics import median, pvariance
from typing import NamedTuple

import msgspec

from stagewire.cli.commands.bench.results import Measured
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.files import read_text

_LEAST_SPREAD = 0.04  # Rounds of one run agree better than runs do.
_UNKNOWN_SPREAD = 0.1  # for fewer than three rounds
_SURE = 1.65  # standard errors: chance passes each end of the range once in twenty
_SAME = 1.05  # Two runs can differ so much, however many rounds they have.
_DEGREES = [tenths / 10 for tenths in range(16)]


class Change(NamedTuple):
    """Shares of the saved rate."""

    measured: float
    likely: float  # on an equally busy machine
    low: float
    high: float

    @property
    def verdict(self) -> str:
        if self.high < 1 / _SAME:
            return "slower"
        return "faster" if self.low > _SAME else "no clear change"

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

    Another thread's wait for a core need not have held anyone up, so it is tried both ways.
    """
    measured = now.per_second / before.per_second
    if before.rounds:
        guesses = [*_guesses(before, now, "quiet"), *_guesses(before, now, "quietest")]
    else:  # The first release saved one bare rate.
        noise = _SURE * hypot(_UNKNOWN_SPREAD, _error([log(each.quiet) for each in now.rounds]))
        quiet = median(each.quiet for each in now.rounds) / before.per_second
        guesses = [(log(measured), noise), (log(quiet), noise)]
    low = min(guess - noise for guess, noise in guesses)
    high = max(guess + noise for guess, noise in guesses)
    return Change(measured, exp(guesses[0][0]), exp(low), exp(high))


def differences(before: Measured, now: Measured) -> list[str]:
    """How the saved run was made, where this one is made otherwise."""
    found = [before.way] if before.way != now.way else []
    if before.rounds and before.handlers != now.handlers:
        found.append("with --handlers" if before.handlers else "without --handlers")
    if before.rate != now.rate:
        found.append(f"at --rate {before.rate:g}" if before.rate else "without --rate")
    return found


def _guesses(before: Measured, now: Measured, view: str) -> list[tuple[float, float]]:
    """Logarithms of the change, each with its noise, and the likeliest first.

    A core at half speed halves the rate of a stage that computes, and not of one that sleeps.
    So each degree of that is tried, and kept if it makes the rounds of each run agree.
    """
    fits = []
    for degree in _DEGREES:
        old, new = (
            [log(getattr(each, view)) + degree * log(each.calibration_us) for each in run.rounds]
            for run in (before, now)
        )
        misfit = sum(pvariance(logs) * len(logs) for logs in (old, new))
        fits.append((misfit, median(new) - median(old), _SURE * hypot(_error(old), _error(new))))
    fits.sort(key=lambda fit: fit[0])
    best, free = fits[0][0], len(before.rounds) + len(now.rounds) - 3
    slack = 4 * max(best / free, _LEAST_SPREAD**2) if free > 2 else inf
    return [(guess, noise) for misfit, guess, noise in fits if misfit <= best + slack]


def _error(logs: Sequence[float]) -> float:
    """The standard error of their median. One wild round does not widen it."""
    spread = 1.48 * median(abs(each - median(logs)) for each in logs)
    least = _UNKNOWN_SPREAD if len(logs) < 3 else _LEAST_SPREAD
    return max(1.25 * spread, least) / sqrt(len(logs))
