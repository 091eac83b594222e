"""All that the world outside a pipeline can tell of a trial. Which stage drops a message is not."""

from collections.abc import Iterator
from typing import Any

import msgspec

from stagewire.testing.compare.outcome_diff import differing
from stagewire.testing.payloads.values import Path
from stagewire.testing.trial.recorder import ARRIVAL_HEADER, Run, snapshot
from stagewire.testing.trial.trial import Trial
from stagewire.testing.user_code.state_reading import text

_TOLD = {
    "handled": "what is handled",
    "failed": "what fails",
    "stuck": "what gets stuck",
    "stored": "what is stored",
    "spread": "what is spread",
    "sent": "what is sent",
    "written": "what is written outside the message",
    "order": "the order in which messages are handled",
}


def first_difference(trial: Trial, other: Trial) -> str:
    """In words, or nothing. What differs between two runs of one order does not count."""
    seen = _sights(trial)
    if not (paths := list(differing(seen, _sights(other)))):
        return ""
    unsteady: set[Path] = set()
    for each, sights in ((trial, seen), (other, _sights(other))):
        unsteady.update(differing(sights, _sights(Trial(each._subject, each.traffic))))
    if any(len(path) <= 2 for path in unsteady if path[0] == "handled"):
        return ""  # A stage drops by luck.
    for path in paths:
        if not any(path[: len(each)] == each for each in unsteady):
            if path[0] == "handled" and len(path) > 2:
                return f"it changes the {path[2]} that the handler gets"
            if path[0] == "written":
                return f"it changes what is written to {path[2]}"
            return f"it changes {_TOLD[str(path[0])]}"
    return ""


def _sights(trial: Trial) -> dict[str, Any]:
    seen: dict[str, Any] = {name: {} for name in _TOLD}
    for run in (*trial.emits, *trial.runs):
        for name, what in _of_run(run, trial):
            seen[name][f"{run.key} {run.arrival is None}"] = what
    for number, message in enumerate(trial._receiving.other_emits):
        seen["sent"][f"{number} {message.kind}"] = _as_read(message.body)
    for sim in (trial._sending, trial._receiving):
        seen["written"][sim.side] = {name: text(value) for name, value in sim.written.items()}
    if trial.behavior.concurrency == 1:
        seen["order"] = [run.key for run in trial.successes]
    for key in {run.key for run in trial.successes}:
        seen["handled"][f"{key} False"]["count"] = sum(r.key == key for r in trial.successes)
    return seen


def _as_read(body: bytes) -> Any:
    """As JSON if it is that, so that an ID of its own making can be told from the rest."""
    try:
        return msgspec.json.decode(body)
    except ValueError:
        return body


def _of_run(run: Run, trial: Trial) -> Iterator[tuple[str, Any]]:
    if run.outcome is None:
        yield "stuck", True
    elif run.outcome.status not in ("ok", "dropped", "retrying"):
        yield "failed", True
    if (message := run.handled) is not None:
        headers = {name: said for name, said in message.headers.items() if name != ARRIVAL_HEADER}
        payload = snapshot(message.payload) if trial._subject.is_plain else None
        sender = (message.from_id, message.from_name, message.content_key)
        yield "handled", {"payload": payload, "headers": headers, "envelope": sender}
    for effect in run.effects:
        data = _as_read(effect.packet.data)
        if isinstance(data, dict) and trial.behavior.wire.signed:
            data.pop("seal", None)  # It hangs on which messages were signed together.
        yield effect.deed, (data, None if run.arrival else effect.packet.headers)
