"""What must hold of a behavior, whatever the traffic.

A law is a function of a `Trial` that raises `AssertionError` where it does not hold. The first
line of its docstring states it.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from itertools import dropwhile
from typing import Any, TypeAlias, TypeVar

from stagewire.behaviors.assemble import find
from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.nara import Nara
from stagewire.behaviors.wires.plain import Plain
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import InvalidMessage, StageError, describe
from stagewire.pipeline.message import Message, Packet
from stagewire.pipeline.results import Continue, Drop, Fail
from stagewire.pipeline.stage import Role, StageLike, is_noop, name_of, role_of
from stagewire.runtime.keys.keyring import is_signed
from stagewire.stages.dedupe import ContentKeyDedupeStage
from stagewire.stages.filter import CRITICAL
from stagewire.stages.sign import DefaultSignStage
from stagewire.stages.store import ContentKeyStoreStage
from stagewire.testing.compare.blame import Blame
from stagewire.testing.compare.comparisons import (
    drops_change_nothing,
    failures_change_nothing,
    nothing_leaks,
    overlap_changes_nothing,
    senders_are_independent,
    spellings_change_nothing,
)
from stagewire.testing.service.invariants import always, state
from stagewire.testing.trial.behavior_under_test import PlannedFailure
from stagewire.testing.trial.nodes import IDENTITIES, read
from stagewire.testing.trial.recorder import Effect, Run
from stagewire.testing.trial.traffic import Arrival
from stagewire.testing.trial.trial import Trial

__all__ = [
    "ALL",
    "Law",
    "always",
    "copies_are_handled_once",
    "critical_is_never_filtered",
    "drops_change_nothing",
    "emits_arrive_intact",
    "every_message_has_one_outcome",
    "facts_count_once",
    "failures_change_nothing",
    "forgeries_change_nothing",
    "forgeries_go_nowhere",
    "no_stage_raises",
    "nothing_leaks",
    "of",
    "overlap_changes_nothing",
    "rejects_leave_no_trace",
    "retries_are_not_copies",
    "senders_are_independent",
    "sends_are_recorded",
    "spellings_change_nothing",
    "state",
    "stopping_ends_the_run",
]

Law: TypeAlias = Callable[[Trial], object]
"""A function that raises `AssertionError`, or returns False, for a trial that breaks it."""
L = TypeVar("L", bound=Law)


def of(behavior: Behavior[Any]) -> Callable[[L], L]:
    """Make the decorated function a law of this behavior, which `check` then finds by itself."""

    def add(law: L) -> L:
        vars(behavior)["_laws"] = (*own(behavior), law)
        return law

    return add


def own(behavior: Behavior[Any]) -> Sequence[Law]:
    return tuple(vars(behavior).get("_laws", ()))


def no_stage_raises(trial: Trial) -> None:
    """No stage raises on a valid payload."""
    for run in (*trial.emits, *trial.runs):
        if run.outcome is not None and isinstance(fail := run.outcome.result, Fail):
            if isinstance(fail.cause, InvalidMessage) and fail.stage in _own(trial):
                continue  # That is a stage's way to refuse a message for good.
            if isinstance(error := fail.error, StageError):
                raise Blame(fail.stage, str(error).removeprefix(f"{fail.stage} "))
            # What these two raise comes without our wrapper.
            raised = isinstance(error, Exception) and error.__traceback__ is not None
            planned = isinstance(error, PlannedFailure)
            if raised and not planned and fail.stage in ("handler", "ordering_key"):
                raise Blame(fail.stage, f"raised {describe(error)}")


def every_message_has_one_outcome(trial: Trial) -> None:
    """Every message has exactly one outcome."""
    for run in (*trial.emits, *trial.runs):
        if len(run.outcomes) > 1 or not (run.outcomes or trial.unfinished):
            stage = run.stages[-1] if run.stages else "decode"
            did = f"left {_name(run)} with {len(run.outcomes)} outcomes"
            raise Blame(stage, did if run.outcomes else f"kept {_name(run)} waiting for ever")
    for run in {_arrival(run).packet.data: run for run in trial.runs}.values():
        if not trial.unfinished and run.outcomes[0].status == "retrying":
            copies = (r for r in trial.runs if _arrival(r).packet == _arrival(run).packet)
            if all(copy.outcomes[0].status == "retrying" for copy in copies):
                raise Blame(run.outcomes[0].stage, f"put off {_name(run)}, which never came back")


def stopping_ends_the_run(trial: Trial) -> None:
    """The first Drop or Fail ends the run, and nothing later runs."""
    for run in (*trial.emits, *trial.runs):
        if run.stopped_by and run.stages[-1] != run.stopped_by:
            raise Blame(run.stages[-1], f"ran after {run.stopped_by} had stopped {_name(run)}")
        if run.stopped_by and (late := [effect.deed for effect in run.effects if effect.late]):
            raise Blame(run.stopped_by, f"stopped {_name(run)}, and yet it was {late[0]} later")


def emits_arrive_intact(trial: Trial) -> None:
    """What is emitted verifies, and decodes to an equal payload."""
    for run in trial.emits:
        result = run.outcome and run.outcome.result
        if isinstance(result, Fail) and result.reason in ("payload_changed", "invalid_payload"):
            raise Blame(run.changed_by or result.stage, f"spoiled the emit: {result.cause}")
        effects = list(run.effects)
        if (
            isinstance(result, Continue)
            and run.context
            and (packet := run.context._run.last_packet)
        ):
            effects.append(Effect("sent", run.stages[-1], packet, late=False))
        for effect in effects:
            _check_emitted(trial, run, effect)


def sends_are_recorded(trial: Trial) -> None:
    """A stored kind is in the ledger before it is sent, so no crash leaves it unrecorded."""
    for run in trial.emits:
        if (deeds := run.did("stored", "sent")) and deeds[0].deed == "sent":
            raise Blame(deeds[0].stage, f"sent {_name(run)} before it was stored")


def forgeries_go_nowhere(trial: Trial) -> None:
    """Nothing forged is handled, stored or spread."""
    for run in trial.runs:
        if _arrival(run).send.hostile:
            for effect in run.effects:
                raise Blame(effect.stage, f"{effect.deed} {_name(run)}, which no peer signed")
            if "handler" in run.stages:
                verifier = name_of(find(trial.behavior.receive, Role.VERIFY))
                raise Blame(verifier, f"let {_name(run)} through, which no peer signed")


def forgeries_change_nothing(trial: Trial) -> None:
    """Nothing forged shadows, starves or holds back an honest message."""
    _compare(trial, [a for a in trial.arrivals if not a.send.hostile], "the forgeries")


def rejects_leave_no_trace(trial: Trial) -> None:
    """What a stage drops has not been stored, spread or sent."""
    for run in (*trial.emits, *trial.runs):
        drop = run.outcome and run.outcome.result
        if isinstance(drop, Drop) and drop.stage != "handler":
            # A retry stores nothing new, and may find that a copy has been handled meanwhile.
            for effect in run.effects if run.outcomes[0].attempt <= 1 else ():
                itself = run.arrival is None or effect.packet.data == run.arrival.packet.data
                if itself or effect.stage != drop.stage:  # Else it tells someone of the refusal.
                    did = f"{effect.deed} {_name(run)}, which {drop.stage} drops"
                    raise Blame(effect.stage, did)


def copies_are_handled_once(trial: Trial) -> None:
    """Copies are handled once, and cost other messages nothing."""
    seen = set()
    for run in trial.successes:
        if _arrival(run).message in seen:
            raise Blame(name_of(_id_dedupe(trial.behavior)), f"let {_name(run)} through twice")
        seen.add(_arrival(run).message)
    firsts = {arrival.message: arrival for arrival in reversed(trial.arrivals)}
    at_once = {_arrival(run) for run in trial.successes if not _arrival(run).fails}
    needed = [a for a in trial.arrivals if a in at_once or firsts[a.message] not in at_once]
    _compare(trial, needed, "the copies")


def retries_are_not_copies(trial: Trial) -> None:
    """A failed message's next try is not taken for a copy."""
    for message in {a.message: None for a in trial.arrivals if a.fails}:
        if _taken_for_a_copy(trial, message):
            # Alone, since another message may rightly have taken its place.
            alone = trial.replay(a for a in trial.arrivals if a.message == message)
            if (run := _taken_for_a_copy(alone, message)) is None:
                continue
            if trial.replay([dataclasses.replace(_arrival(run), fails=False)]).successes:
                raise Blame(run.stopped_by, f"dropped {_name(run)}, whose only try had failed")


def facts_count_once(trial: Trial) -> None:
    """A content key is handled, or stored, once."""
    behavior = trial.behavior
    if stage := _first(behavior.receive, ContentKeyDedupeStage):
        packets = [_arrival(run).packet for run in trial.successes]
        _check_facts(behavior, behavior.receive, stage, packets, "let through")
    if stage := _first(behavior.receive, ContentKeyStoreStage):
        stored = {_arrival(r).message: _arrival(r).packet for r in trial.runs if r.did("stored")}
        _check_facts(behavior, behavior.receive, stage, stored.values(), "stored")
    if stage := _first(behavior.emit, ContentKeyStoreStage):
        for sender in IDENTITIES:
            own = (run for run in trial.emits if trial.traffic.sends[run.line].sender == sender)
            packets = [effect.packet for run in own for effect in run.did("stored")]
            _check_facts(behavior, behavior.emit, stage, packets, "stored")


def critical_is_never_filtered(trial: Trial) -> None:
    """Personality never filters what is Critical."""
    if trial.traffic.personality is not None:
        _miss_nothing(trial, trial.replay(trial.arrivals, personality=False), "a personality")


ALL: Sequence[Law] = (
    no_stage_raises,
    every_message_has_one_outcome,
    stopping_ends_the_run,
    emits_arrive_intact,
    sends_are_recorded,
    forgeries_go_nowhere,
    forgeries_change_nothing,
    rejects_leave_no_trace,
    copies_are_handled_once,
    retries_are_not_copies,
    facts_count_once,
    critical_is_never_filtered,
    failures_change_nothing,
    overlap_changes_nothing,
    drops_change_nothing,
    senders_are_independent,
    nothing_leaks,
    spellings_change_nothing,
)
"""The laws that come with Stagewire, the gravest first."""


def applies(law: Law, behavior: Behavior[Any]) -> bool:
    """Whether the behavior makes the promise that a law tests."""
    stages = (*behavior.emit, *behavior.receive)
    promises: dict[Law, object] = {
        sends_are_recorded: find(behavior.emit, Role.STORE) and behavior.transport,
        forgeries_go_nowhere: is_verified(behavior),
        forgeries_change_nothing: is_verified(behavior),
        copies_are_handled_once: _id_dedupe(behavior),
        facts_count_once: _first(stages, ContentKeyDedupeStage, ContentKeyStoreStage),
        critical_is_never_filtered: {getattr(s, "importance", 0) for s in behavior.receive} - {0}
        == {CRITICAL},
    }
    return bool(promises.get(law, True))


def is_verified(behavior: Behavior[Any]) -> bool:
    signs, verifies = find(behavior.emit, Role.SIGN), find(behavior.receive, Role.VERIFY)
    return behavior.wire.signed and signs is not None and verifies is not None


def _check_emitted(trial: Trial, run: Run, effect: Effect) -> None:
    behavior, wire = trial.behavior, trial.behavior.wire
    did = f"{effect.deed} {_name(run)}"
    try:
        message = read(behavior, effect.packet)
    except InvalidMessage as error:
        raise Blame(effect.stage, f"{did}, which cannot be read: {error}") from None
    key = IDENTITIES[trial.traffic.sends[run.line].sender].public_key
    signs = _first(behavior.emit, DefaultSignStage)
    if signs and not is_signed(key, wire.signable(message), message.signature):
        raise Blame(effect.stage, f"{did} without a valid signature")
    if not wire.has_true_id(message, stored=False):
        raise Blame(effect.stage, f"{did} under an ID that does not match it")
    if run.context and run.outcome and isinstance(result := run.outcome.result, Continue):
        meant = result.message
        if not _carries(message, meant, run.context):
            left = f"left {_name(run)} as {meant.payload!r}"
            raise Blame(run.changed_by or "ID", f"{left}, but {message.payload!r} is on the wire")


def _carries(decoded: Message[Any], meant: Message[Any], context: Context) -> bool:
    try:
        if isinstance(context._run.wire, Nara | Plain):
            # A stage may have put a dict in the place of a class.
            return bool(decoded.payload == context.schema.coerce(meant.payload, meant.version))
        # Other formats may hand their receivers something else than was emitted, such as bytes.
        return bool(context._run.wire.identify(meant.replace(body=b""), context).body == meant.body)
    except InvalidMessage:
        return False


def _check_facts(
    behavior: Behavior[Any],
    stages: Sequence[StageLike],
    guard: StageLike,
    packets: Iterable[Packet],
    did: str,
) -> None:
    if (key_of := getattr(find(stages, Role.CONTENT_KEY), "key", None)) is not None:
        keys = [key_of(read(behavior, packet).payload) for packet in packets]
        for key in keys:
            if key and keys.count(key) > 1:
                raise Blame(name_of(guard), f"{did} two messages with the content key {key!r}")


def _taken_for_a_copy(trial: Trial, message: tuple[int, int]) -> Run | None:
    """The run that dropped a message for good, though it had failed and was never handled."""
    runs = [run for run in trial.runs if _arrival(run).message == message]
    if any(run.handled is not None for run in runs):
        return None
    for run in dropwhile(lambda run: "handler" not in run.stages, runs):
        drop = run.outcome and run.outcome.result
        final = isinstance(drop, Drop) and drop.retry_after is None
        excused = run.stopped_by in ("handler", *trial._subject.unsteady)
        if final and not excused and run.outcomes[0].reason != "rate_limited":
            return run
    return None


def _compare(trial: Trial, fewer: list[Arrival], extra: str) -> None:
    """The receiver must do as well with all the arrivals as with `fewer`."""
    if len(fewer) == len(trial.arrivals):
        return
    calm = trial.replay(fewer)
    _miss_nothing(trial, calm, extra)
    # A message that has had to wait for another's outcome has rightly lost its place.
    untroubled = all(run.handled is not None for run in calm.runs)
    order = [_arrival(run).message for run in trial.successes]
    if trial.behavior.concurrency == 1 and untroubled and {r.key for r in calm.runs} <= {*order}:
        for one, other in zip(calm.successes, calm.successes[1:], strict=False):
            if order.index(_arrival(one).message) > order.index(_arrival(other).message):
                stage = name_of(find(trial.behavior.receive, Role.DEDUPE) or "A stage")
                raise Blame(stage, f"let {_name(other)} overtake {_name(one)}, owing to {extra}")


def _miss_nothing(trial: Trial, calm: Trial, extra: str) -> None:
    handled = {_arrival(run).message for run in trial.successes}
    if trial.unfinished or len(handled) >= len({run.key for run in calm.successes}):
        return  # Of those that come together, a budget may refuse any one.
    for run in calm.successes:
        if (message := _arrival(run).message) not in handled:
            last = [other for other in trial.runs if _arrival(other).message == message][-1]
            stage = last.outcome.stage if last.outcome else last.stages[-1]
            if stage in trial._subject.unsteady:
                return
            raise Blame(stage, f"stopped {_name(run)}, which is handled without {extra}")


def _own(trial: Trial) -> list[str]:
    return [step.name for step in trial._subject.own("receive")]


def _arrival(run: Run) -> Arrival:
    assert run.arrival is not None
    return run.arrival


def _name(run: Run) -> str:
    return run.arrival.name if run.arrival else f"message {run.line + 1}"


def _first(stages: Iterable[StageLike], *classes: type) -> StageLike | None:
    return next((stage for stage in stages if isinstance(stage, classes)), None)


def _id_dedupe(behavior: Behavior[Any]) -> StageLike | None:
    dedupers = (s for s in behavior.receive if role_of(s) is Role.DEDUPE and not is_noop(s))
    return next((s for s in dedupers if not isinstance(s, ContentKeyDedupeStage)), None)
