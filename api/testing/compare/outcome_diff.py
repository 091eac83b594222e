"""What became of each message in a simulation, and where two simulations first differ."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

from stagewire.pipeline.engine import Step
from stagewire.pipeline.results import Drop, Fail
from stagewire.testing.payloads.values import Path
from stagewire.testing.trial.recorder import Run
from stagewire.testing.trial.simulation import Simulation
from stagewire.testing.trial.traffic import Key
from stagewire.testing.user_code.reachable_code import Constants


@dataclass
class Fate:
    """All the tries of one message."""

    runs: list[Run] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return any(run.outcome and run.outcome.status == "ok" for run in self.runs)

    @property
    def stop(self) -> Drop | Fail | None:
        """What ended its last try, unless it passed or is stuck."""
        result = self.runs[-1].outcome and self.runs[-1].outcome.result
        return result if isinstance(result, Drop | Fail) else None

    @property
    def stage(self) -> str:
        """Where it ended, or nothing if it passed."""
        if self.passed:
            return ""
        return self.stop.stage if self.stop else (self.runs[-1].stages or ["decode"])[-1]

    @property
    def payloads(self) -> dict[str, Any]:
        """As it came, under "", and after each of the user's stages."""
        merged = {name: each for run in self.runs for name, each in run.payloads.items()}
        return merged | {"": next((run.payloads[""] for run in self.runs if run.payloads), None)}

    @property
    def payload(self) -> Any:
        """As the last of the user's stages left it."""
        latest = next((run.payloads for run in reversed(self.runs) if run.payloads), {"": None})
        return list(latest.values())[-1]

    def changed(self, excused: Collection[str]) -> set[Path]:
        """The parts of its payload that came from these stages, or maybe from the clock."""
        found: set[Path] = set()
        for run in self.runs:
            for (_, before), (name, after) in pairwise(run.payloads.items()):
                if name in run.timed or name in excused:
                    found.update(differing(before, after))
        return found


class Difference(NamedTuple):
    key: Key
    stage: str  # the first that took the message differently
    here: Fate
    there: Fate
    shown_by: str  # that stage, or else a later one that read its notes


def fates(sim: Simulation) -> dict[Key, Fate]:
    found: dict[Key, Fate] = {}
    for run in sim.runs:
        found.setdefault(run.key, Fate()).runs.append(run)
    return found


def difference(
    one: Simulation, other: Simulation, excused: Collection[str], keys: Iterable[Key] | None = None
) -> Difference | None:
    """The first message that fares differently, unless that may be an excused stage's doing."""
    if one.unfinished or other.unfinished:
        return None
    here, there = fates(one), fates(other)
    names = [*(step.name for step in one.subject.steps(one.side)), "handler", ""]
    for key in (key for key in (here if keys is None else keys) if key in here and key in there):
        pair = here[key], there[key]
        stage = ""
        if pair[0].stage != pair[1].stage:
            stops = (fate.stage for fate in pair)
            stage = min(stops, key=lambda name: names.index(name) if name in names else -1)
            if stage in excused or stage not in names:
                return None
        changer = _changer(*pair, names, excused)
        if pair[0].passed != pair[1].passed or (pair[0].passed and changer):
            writer = _note_writer(one.subject.steps(one.side), changer or stage, *pair)
            if writer in excused:
                return None
            return Difference(key, writer or changer or stage, *pair, changer or stage)
    return None


def is_repeatable(*sims: Simulation) -> bool:
    """Run each again. A stage that now does otherwise is left out of all later comparisons."""
    for sim in sims:
        if found := difference(sim, sim.again(), sim.subject.unsteady):
            sim.subject.unsteady.add(found.stage)
            return False
    return True


def _note_writer(steps: Sequence[Step], reader: str, one: Fate, other: Fate) -> str:
    """The first stage that left a different note, under a name which `reader` has in its code."""
    notes = [{k: v for run in fate.runs for k, v in run.notes.items()} for fate in (one, other)]
    timed = {name for fate in (one, other) for run in fate.runs for name in run.timed}
    earlier = takewhile(lambda step: step.name != reader, steps)
    for name in (step.name for step in earlier if step.name in notes[0] and step.name in notes[1]):
        if (paths := list(differing(notes[0][name], notes[1][name]))) and name not in timed:
            read = Constants.of(step.stage for step in steps if step.name == reader).texts
            if any(path[0] in read for path in paths):
                return name
    return ""


def _changer(one: Fate, other: Fate, names: list[str], excused: Collection[str]) -> str:
    """The first stage that left the payloads apart, in a part that no clock or excuse explains."""
    if one.passed and other.passed and one.payload == other.payload:
        return ""
    views = one.payloads, other.payloads
    both = [name for name in names if name and name in views[0] and name in views[1]]
    explained = {*differing(views[0].get(""), views[1].get(""))}
    explained.update(one.changed(excused), other.changed(excused))

    def unexplained(first: Any, second: Any) -> set[Path]:
        paths = differing(first, second)
        return {p for p in paths if not any(p[: len(each)] == each for each in explained)}

    if one.passed and other.passed and not unexplained(one.payload, other.payload):
        return ""
    return next((name for name in both if unexplained(views[0][name], views[1][name])), "")


def differing(one: Any, other: Any, path: Path = ()) -> Iterator[Path]:
    """The places in which two JSON values differ."""
    if isinstance(one, dict) and isinstance(other, dict):
        for name in {**one, **other}:
            yield from differing(one.get(name), other.get(name), (*path, name))
    elif one != other:
        yield path
