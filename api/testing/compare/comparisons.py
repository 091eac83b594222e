"""The laws that run the same messages twice, and so need to know nothing of what they mean.

Each says nothing of traffic in which something else could explain a difference.
"""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import chain, pairwise, permutations, product
from math import factorial, prod
from typing import Any

from stagewire.pipeline.results import Drop, Fail
from stagewire.pipeline.stage import Role, role_of
from stagewire.testing.compare.blame import Blame
from stagewire.testing.compare.outcome_diff import (
    Difference,
    Fate,
    difference,
    fates,
    is_repeatable,
)
from stagewire.testing.compare.tidied_payloads import respellings
from stagewire.testing.trial.behavior_under_test import PlannedFailure
from stagewire.testing.trial.nodes import read
from stagewire.testing.trial.recorder import Run
from stagewire.testing.trial.simulation import Simulation
from stagewire.testing.trial.traffic import Arrival
from stagewire.testing.trial.trial import Trial

_MOST_ORDERS = 24


def failures_change_nothing(trial: Trial) -> None:
    """A failure that passes on a retry changes nothing."""
    for sim in _comparable(trial, is_serial):
        failed = {run.key for run in sim.runs if _is_planned(run)}
        retried = {run.key for run in sim.runs if run.outcome and run.outcome.attempt > 1}
        retried &= {key for key in failed if not trial.traffic.sends[key[0]].for_good}
        if retried:
            excused = sim.subject.excused(sim.side, "failures_change_nothing")
            calm = sim.of(_succeeding(sim.arrivals, retried))
            # A retry is later than the first try, and a stage may rightly care about that.
            if (found := difference(sim, calm, excused)) and difference(
                sim.of(sim.arrivals, on_time=True), calm, excused
            ):
                _accuse(found, sim, calm, "without the failures")


def overlap_changes_nothing(trial: Trial) -> None:
    """Messages that overlap fare as they would in some order, one at a time."""
    for sim in _comparable(trial, lambda sim: not is_serial(sim) and _is_untroubled(sim)):
        excused = sim.subject.excused(sim.side, "overlap_changes_nothing")
        first: tuple[Difference, Simulation] | None = None
        for order in _serial_orders(sim):
            serial = sim.of(order, in_line=True, on_time=True)
            found = difference(sim, serial, excused)
            if not found or _was_crowded_out(found, sim) or _is_a_permutation(sim, serial, excused):
                break
            first = first or (found, serial)
        else:
            if first is not None:
                _accuse(first[0], sim, first[1], "one at a time", "; no other order explains it")


def drops_change_nothing(trial: Trial) -> None:
    """A dropped message costs the others nothing."""
    for sim in _comparable(trial, is_serial):
        dropped = [key for key, fate in fates(sim).items() if _is_a_stage_drop(fate.stop)]
        # The later drops may be the very harm, so at first those stay.
        for count in sorted({(len(dropped) + 1) // 2, len(dropped)} - {0}):
            gone = set(dropped[:count])
            kept = [arrival for arrival in sim.arrivals if arrival.message not in gone]
            if kept and dropped[0] < kept[-1].message:
                _compare(sim, kept, "drops_change_nothing", "without the earlier drops")


def senders_are_independent(trial: Trial) -> None:
    """What one sender sends changes nothing for another."""
    for sim in _comparable(trial, lambda sim: sim.side == "receive" and is_serial(sim)):
        firsts = {arrival.send.sender: arrival for arrival in sim.arrivals}
        # Where the wire does not say who sent it, the receiver cannot tell them apart.
        if len({read(trial.behavior, each.packet).from_id for each in firsts.values()}) > 1:
            for sender in firsts:
                own = [arrival for arrival in sim.arrivals if arrival.send.sender == sender]
                if own != sim.arrivals[: len(own)]:
                    _compare(sim, own, "senders_are_independent", f"with only {sender} sending")


def nothing_leaks(trial: Trial) -> None:
    """After a run of failures and drops, and a long rest, messages fare as at the start."""
    for sim in _comparable(trial, lambda sim: True):
        pairs = pairwise(sim.arrivals)
        rested = next((b.at for a, b in pairs if b.at - a.at >= sim.subject.rest - 1e-3), None)
        if rested is None or not is_serial(sim, since=rested):
            continue
        ends = fates(sim)
        later = [each.message for each in sim.arrivals if each.at >= rested]
        lost = {key for key, fate in ends.items() if not fate.passed and key not in later}
        if lost:
            sim.subject.compared.add("nothing_leaks")
        if lost and any(not ends[key].passed for key in later if key in ends):
            excused = sim.subject.excused(sim.side, "nothing_leaks")
            fresh = sim.of(each for each in sim.arrivals if each.message not in lost)
            if (found := difference(sim, fresh, excused, later)) and not found.here.passed:
                if sim.subject.tells_time(sim.side, found.stage):
                    continue  # The real clock has not seen the rest.
                # What a failure takes is no leak if a success takes it too.
                failed = {key for key in lost if _failed_past(found.stage, ends[key])}
                kept = (each for each in sim.arrivals if each.message not in lost - failed)
                lucky = fates(sim.of(_succeeding(kept, failed))).get(found.key)
                if lucky and lucky.passed:
                    _accuse(found, sim, fresh, "without the earlier failures and drops")


def spellings_change_nothing(trial: Trial) -> None:
    """A payload that a stage respells is judged as if it had been sent that way."""
    if not any(_comparable(trial, is_serial)) or not is_serial(trial._receiving):
        return
    sends, changes = list(trial.traffic.sends), respellings(trial)
    for key, change in changes.items():
        sends[key[0]] = replace(sends[key[0]], payload=deepcopy(change.payload))
    if not changes:
        return
    subject = trial._subject
    subject.compared.add("spellings_change_nothing")
    plain = Trial(subject, replace(trial.traffic, sends=tuple(sends)))
    # If nothing passes as it is, one spelling is for senders and the other for the handler.
    if not any(r.handled and r.handled.payload == sends[r.line].payload for r in plain.successes):
        return
    for sim, other in ((trial._sending, plain._sending), (trial._receiving, plain._receiving)):
        ends, steps = fates(sim), subject.steps(sim.side)
        by_key = [step.name for step in steps if role_of(step.stage) in (Role.DEDUPE, Role.STORE)]
        for key, fate in fates(other).items():
            if key not in ends or fate.passed == ends[key].passed:
                continue
            if key in changes and _is_a_stage_drop(fate.stop):
                stage, _, slight = changes[key]
                waived = subject.waived("spellings_change_nothing") & {fate.stage, stage}
                if (slight or fate.stage in by_key) and not waived and is_repeatable(sim, other):
                    did = f"respelled message {key[0] + 1} only after {fate.stage} had passed it"
                    raise Blame(stage, did, ("Sent as the handler got it", other))
            return


def find_unsteady(trial: Trial) -> None:
    """Note the stages that do otherwise each time, as those that use `random` or real time."""
    for sim in _comparable(trial, lambda sim: True):
        for _ in sim.subject.own(sim.side):
            if is_repeatable(sim):
                break


def _comparable(trial: Trial, fits: Callable[[Simulation], bool]) -> Iterator[Simulation]:
    """The sides on which the user has stages, if all the traffic is honest."""
    if all(send.how == "honest" for send in trial.traffic.sends):
        for sim in (trial._sending, trial._receiving):
            if len(sim.runs) > 1 and sim.subject.own(sim.side) and fits(sim):
                yield sim


def _compare(sim: Simulation, arrivals: list[Arrival], law: str, how: str) -> None:
    other = sim.of(arrivals)
    if found := difference(sim, other, sim.subject.excused(sim.side, law)):
        _accuse(found, sim, other, how)


def _accuse(
    found: Difference, sim: Simulation, other: Simulation, how: str, more: str = ""
) -> None:
    if not is_repeatable(sim, other):
        return
    name = next(each.name for each in sim.arrivals if each.message == found.key)
    if found.here.passed and found.there.passed:
        did = (
            f"left {name} as {found.here.payload!r:.200}, but {how} as {found.there.payload!r:.200}"
        )
    elif found.here.passed:
        did = f"let {name} through, which is stopped {how}"
    else:
        did = f"stopped {name}, which gets through {how}"
    if found.shown_by != found.stage:
        did = f"wrote a different note, by which {found.shown_by} {did}"
    raise Blame(found.stage, did + more, (how.capitalize(), other))


def _succeeding(arrivals: Iterable[Arrival], keys: set[Any]) -> list[Arrival]:
    return [replace(each, fails=False) if each.message in keys else each for each in arrivals]


def _is_planned(run: Run) -> bool:
    result = run.outcome and run.outcome.result
    return isinstance(result, Fail) and isinstance(result.cause, PlannedFailure)


def _failed_past(stage: str, fate: Fate) -> bool:
    return isinstance(fate.stop, Fail) and any(stage in run.stages[:-1] for run in fate.runs)


def _is_a_stage_drop(stop: Drop | Fail | None) -> bool:
    return isinstance(stop, Drop) and stop.stage not in ("handler", "decode")


def _is_untroubled(sim: Simulation) -> bool:
    return all(run.outcome and run.outcome.status in ("ok", "dropped") for run in sim.runs)


def _crowds(sim: Simulation) -> list[list[Arrival]]:
    """The arrivals, in groups of those that were under way together."""
    crowds: list[list[Arrival]] = []
    ends, busy_until = fates(sim), -1.0
    for arrival in sim.arrivals:
        if arrival.at > busy_until:
            crowds.append([])
        crowds[-1].append(arrival)
        runs = ends[arrival.message].runs if arrival.message in ends else []
        busy_until = max([busy_until, *(run.ended + 1e-6 for run in runs)])
    return crowds


def is_serial(sim: Simulation, since: float = 0) -> bool:
    """Whether each message had ended, retries and all, before the next one came."""
    return all(len(crowd) == 1 for crowd in _crowds(sim) if crowd[-1].at >= since)


def _serial_orders(sim: Simulation) -> Iterator[list[Arrival]]:
    """Each way to line up those that overlapped, or none if there are too many to try."""
    crowds = _crowds(sim)
    mixed = [crowd for crowd in crowds if crowd[0].line != crowd[-1].line]
    if prod(factorial(len(crowd)) for crowd in mixed) <= _MOST_ORDERS:
        for way in product(*(permutations(each) if each in mixed else [each] for each in crowds)):
            lined_up = zip(chain.from_iterable(way), sim.arrivals, strict=True)
            yield [replace(arrival, at=slot.at) for arrival, slot in lined_up]


def _is_a_permutation(sim: Simulation, serial: Simulation, excused: set[str]) -> bool:
    """Those of one burst are alike, so it does not matter which of them got through."""

    def passed(sim: Simulation) -> list[str]:
        ends = [(key[0], fate) for key, fate in fates(sim).items() if fate.passed]
        return sorted(repr((line, fate.changed(excused) or fate.payload)) for line, fate in ends)

    return passed(sim) == passed(serial)


def _was_crowded_out(found: Difference, sim: Simulation) -> bool:
    """Whether it was told to come back, ran out of time, or met what another had only reserved."""
    stop, run = found.here.stop, found.here.runs[-1]
    if not isinstance(stop, Drop):
        return False
    reserved = any(
        stop.stage in other.stages[:-1] and other.stopped_by
        for other in sim.runs
        if other.began <= run.ended and run.began <= other.ended
    )
    timed = stop.stage in run.timed or sim.subject.tells_time(sim.side, stop.stage)
    return stop.retry_after is not None or timed or reserved
