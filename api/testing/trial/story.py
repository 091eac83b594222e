"""A trial in plain words."""

from collections import Counter
from collections.abc import Iterable, Sequence
from textwrap import indent
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import describe
from stagewire.pipeline.results import Drop, Fail
from stagewire.runtime.settings import Direction
from stagewire.testing.trial.behavior_under_test import SIDES, PlannedFailure
from stagewire.testing.trial.recorder import Run
from stagewire.testing.trial.simulation import Simulation
from stagewire.testing.trial.traffic import Send
from stagewire.testing.trial.trial import Trial

_LONGEST = 300
_ENDS = 5  # Of a long story, so many lines are told at each end.


def block(lines: Iterable[str]) -> str:
    return indent("\n".join(lines), "  ")


def pipeline(behavior: Behavior[Any], side: Direction, last: Sequence[str] = ()) -> str:
    return f"{side + ':':<8} {' -> '.join([*Pipeline(getattr(behavior, side)).names, *last])}"


def pipelines(trial: Trial) -> list[str]:
    handler = [] if trial._subject.target.whole else ["handler"]
    return [pipeline(trial.behavior, s, handler if s == "receive" else []) for s in SIDES]


def events(trial: Trial) -> list[str]:
    """Each line of the traffic, with what became of it."""
    told = []
    for line, send in enumerate(trial.traffic.sends):
        unsent = [run for run in trial.emits if run.line == line and not _ended_well(run)]
        received = [run for run in trial.runs if run.line == line]
        sent = f"{line + 1}. {_sent(send, first=line == 0)}"
        told.append([sent, *_fates(unsent, "     on emit, "), *_fates(received, "     ")])
    personality = trial.traffic.personality
    return [*([f"Each node has {personality!r}."] if personality else []), *_abridged(told)]


def other_events(sim: Simulation) -> list[str]:
    """What became of the same lines in the run that a law compared with."""
    lines = dict.fromkeys(run.line for run in sim.runs)
    runs = ([run for run in sim.runs if run.line == line] for line in lines)
    return _abridged([[f"{each[0].line + 1}. {'; '.join(_fates(each, ''))}"] for each in runs])


def _abridged(told: list[list[str]]) -> list[str]:
    if len(told) > 2 * _ENDS + 2:
        told = [*told[:_ENDS], [f"... {len(told) - 2 * _ENDS} more ..."], *told[-_ENDS:]]
    return [text for each in told for text in each]


def fate(run: Run) -> str:
    """What was done with a message in one run, and how that ended."""
    result = run.outcome and run.outcome.result
    if run.outcome is None:
        end = f"stuck in {run.stages[-1] if run.stages else 'decode'}"
    elif isinstance(result, Drop):
        end = f"dropped by {result.stage} ({result.reason})"
    elif isinstance(result, Fail):
        planned = isinstance(result.cause, PlannedFailure)
        why = "as the test had planned" if planned else describe(result.cause)[:_LONGEST]
        end = f"failed at {result.stage} ({why})"
    else:
        end = "handled" if run.arrival else "emitted"
    retry = "on retry, " if run.outcome and run.outcome.attempt > 1 else ""
    return retry + ", ".join([*(effect.deed for effect in run.effects), end])


def _sent(send: Send, *, first: bool) -> str:
    payload, about = f"{send.payload!r:.{_LONGEST}}", f"message {send.about + 1}"
    text = {
        "honest": f"{send.sender} sends {payload}",
        "copied": f"a copy of {about} arrives",
        "forged": f"mallory forges a message from {send.sender}: {payload}",
        "tampered": f"mallory sends a fake of {about}, with its ID and the payload {payload}",
        "altered": f"mallory changes what the seal of {about} covers, and keeps its signature",
        "stranger": f"a stranger sends {payload}",
    }[send.how]
    when = "" if first else f"{send.pause:g} s later, " if send.pause else "at once, "
    if send.times > 1:
        text += f", {send.times} times" + (f", {send.apart:g} s apart" if send.apart else "")
    return when + text + (f", and each of its waits takes {send.lag:g} s more" if send.lag else "")


def _fates(runs: Sequence[Run], prefix: str) -> list[str]:
    counts = Counter(map(fate, runs))
    return [f"{prefix}{text}{f', {n} times' if n > 1 else ''}" for text, n in counts.items()]


def _ended_well(run: Run) -> bool:
    return run.outcome is not None and run.outcome.status == "ok"
