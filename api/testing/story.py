"""A trial in plain words."""

from collections import Counter
from collections.abc import Sequence

from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.errors import describe
from stagewire.pipeline.results import Drop, Fail
from stagewire.testing.recorder import Run
from stagewire.testing.traffic import Send
from stagewire.testing.trial import PlannedFailure, Trial

_LONGEST = 300


def pipelines(trial: Trial) -> list[str]:
    return [
        f"emit:    {' -> '.join(Pipeline(trial.behavior.emit).names)}",
        f"receive: {' -> '.join([*Pipeline(trial.behavior.receive).names, 'handler'])}",
    ]


def events(trial: Trial) -> list[str]:
    """Each line of the traffic, with what became of it."""
    lines = []
    if trial.traffic.personality is not None:
        lines.append(f"Each node has {trial.traffic.personality!r}.")
    for line, send in enumerate(trial.traffic.sends):
        lines.append(f"{line + 1}. {_sent(send, first=line == 0)}")
        unsent = [run for run in trial.emits if run.line == line and not _ended_well(run)]
        lines += _fates(unsent, "on emit, ")
        lines += _fates([run for run in trial.runs if run.line == line], "")
    return lines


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
        "stranger": f"a stranger sends {payload}",
    }[send.how]
    when = "" if first else f"{send.pause:g} s later, " if send.pause else "at once, "
    return when + text + (f", {send.times} times" if send.times > 1 else "")


def _fates(runs: Sequence[Run], prefix: str) -> list[str]:
    counts = Counter(map(fate, runs))
    return [f"     {prefix}{text}{f', {n} times' if n > 1 else ''}" for text, n in counts.items()]


def _ended_well(run: Run) -> bool:
    return run.outcome is not None and run.outcome.status == "ok"
