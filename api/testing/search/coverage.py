"""Which of the user's stages and drop reasons a search has not met."""

import dis
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from stagewire.pipeline.results import Drop
from stagewire.testing.trial import story
from stagewire.testing.trial.behavior_under_test import SIDES, Subject
from stagewire.testing.trial.trial import Trial
from stagewire.testing.user_code.reachable_code import OwnCode, code_in


class Coverage:
    def __init__(self, subject: Subject) -> None:
        self.trials = self.handled = 0
        self._own = [(side, step) for side in SIDES for step in subject.own(side)]
        self._ends: Counter[str] = Counter()
        self.entered: set[tuple[str, str]] = set()
        self._reasons: set[str] = set()

    def add(self, trial: Trial) -> None:
        self.trials += 1
        self.handled += len(trial.successes)
        honest = [run for run in trial.runs if trial.traffic.sends[run.line].how == "honest"]
        self._ends.update(map(story.fate, honest or trial.emits))
        for side, runs in (("emit", trial.emits), ("receive", trial.runs)):
            for run in runs:
                self.entered.update((side, name) for name in run.stages)
                if run.outcome and isinstance(run.outcome.result, Drop):
                    self._reasons.add(run.outcome.result.reason)

    @property
    def usual_end(self) -> str:
        return self._ends.most_common(1)[0][0]

    @property
    def unreached(self) -> list[str]:
        return [step.name for side, step in self._own if (side, step.name) not in self.entered]

    @property
    def unseen_drops(self) -> list[str]:
        written = (reason for _, step in self._own for reason in _reasons_in(step.stage))
        return [reason for reason in dict.fromkeys(written) if reason not in self._reasons]


def _reasons_in(stage: object) -> Iterator[str]:
    """Those that its code spells out, as in `Drop("stale")`."""
    for function in OwnCode([stage]).functions:
        for code in code_in(function.__code__):
            steps = [step for step in dis.get_instructions(code) if step.opname != "PUSH_NULL"]
            for at, (one, other) in enumerate(pairwise(steps)):
                named = one.argval == "Drop" and one.opname != "LOAD_CONST"
                if named and other.opname == "LOAD_CONST" and isinstance(other.argval, str):
                    # In `Drop(f"too_{what}")` the text is only a part of the reason.
                    later = (step.opname for step in steps[at + 2 : at + 5])
                    if not other.argval.endswith("_") and "BINARY_OP" not in later:
                        yield other.argval
