"""A broken law of whole apps in plain words: the timeline, the cure, and a test to keep."""

import re
from collections.abc import Iterator
from pprint import pformat

from stagewire.testing.payloads.generator import as_json
from stagewire.testing.service.judging import LAWS, Breach
from stagewire.testing.trial.story import block

_ENDS = 7  # Of a long timeline, so many lines are told at each end.
_WIDEST = 240


def told(breach: Breach) -> str:
    play, run = breach.play, breach.run
    statement = breach.statement or LAWS.get(breach.law, "")
    lines = [f"{at:7.3f} s  {text}" for at, text in play.events]
    if len(lines) > 3 * _ENDS:
        lines[_ENDS:-_ENDS] = [f"    ... {len(lines) - 2 * _ENDS} more ..."]
    parts = [f"{play.service.name} breaks the law {breach.law}.\n{statement}".strip(), block(lines)]
    for name, texts in list(breach.differences.items())[:3]:
        parts.append(f"What is left in {name}:\n\n{block(_side_by_side(texts, play.numbers))}")
    verdict = [f"{breach.what}."] if breach.what else []
    if cure := _cure(breach):
        verdict.append(f"Cure: {cure}")
    if run is not None and breach.law in LAWS:
        name = getattr(run.function, "__name__", "").replace("<lambda>", "") or run.title
        verdict.append(f'If that is meant, write `{name}.waives = ["{breach.law}"]` under it.')
    return "\n\n".join([*parts, "\n".join(verdict)])


def as_a_test(breach: Breach, imports: list[str], apps: list[str]) -> str:
    """It sends the story's messages under every fault, so it still tests code that has moved."""
    messages = []
    for behavior, payload, _ in breach.play.scenario.inputs:
        is_newest = behavior.version == breach.play.service.behaviors[behavior.kind].version
        version = () if is_newest else (behavior.version,)
        messages.append(pformat((behavior.kind, as_json(payload), *version), 92, sort_dicts=False))
    listed = "".join(f"        {line}\n" for each in messages for line in f"{each},".splitlines())
    name = re.sub(r"\W", "_", breach.law)
    return (
        "".join(f"{line}\n" for line in [*imports, "from stagewire.testing import check_apps"])
        + f"\n\ndef test_{name}():\n    messages = [\n{listed}    ]\n"
        + f"    check_apps({', '.join(apps)}, messages=messages)\n"
    )


def _side_by_side(texts: dict[str, str], numbers: dict[str, int]) -> Iterator[str]:
    for id, number in numbers.items():
        named = f"<id of message {number}>"
        texts = {title: text.replace(repr(id), named) for title, text in texts.items()}
    columns = enumerate(zip(*texts.values(), strict=False))
    apart = next((at for at, each in columns if len(set(each)) > 1), min(map(len, texts.values())))
    same = max(0, apart - _WIDEST // 2)
    width = max(len(title or "here") for title in texts) + 1
    for title, text in texts.items():
        shown = "..." * bool(same) + text[same:][:_WIDEST] + "..." * (len(text) > same + _WIDEST)
        yield f"{(title or 'here') + ':':<{width}} {shown or 'nothing'}"


def _cure(breach: Breach) -> str:
    play, run, fault = breach.play, breach.run, breach.play.scenario.fault
    kinds = {each.behavior.kind for each in play.scenario.inputs[-2:]}
    match breach.law:
        case "no_handler_raises" if breach.never_works:
            return (
                "it raised on every message. If it needs tables or rows that something else makes, "
                "make them in the lifespan, and give payloads that name them with --samples."
            )
        case "no_handler_raises":
            return "narrow the payload's type, or return a `Drop` for such a message."
        case "it_settles" if play.runaway:
            return "emit only what is news, and compare it in the form in which it is stored."
        case "it_settles":
            return "take a lock or a slot with `async with`, so that a failure gives it back."
        case "second_runs_change_nothing" if run is not None:
            sizes = [list(map(len, texts.values())) for texts in breach.differences.values()]
            is_missing = bool(sizes) and all(here < calm for here, calm, *_ in sizes)
            if is_missing and fault and fault.mishap != "fail" and _loses_delays(breach):
                return "give the app a `data_dir`, so that its delayed emits outlast it."
            if is_missing:
                return "note a message as done only after its work, and emit again on a second run."
            again = [each for each in play.runs if each.emitted and each.ids == run.ids]
            if len(again) > 1:
                return f"give {run.title} `atomic=True`, so that the emits of one run leave."
            return (
                "make `message.id` the key of what it writes or sends, so a repeat is turned away."
            )
        case "failures_are_not_hidden":
            return "let the error out, so that the message is tried again."
        case "overlaps_are_serial" if len(kinds) > 1:
            return "change it in one step, or give both kinds one `durable` and an `ordering_key`."
        case "overlaps_are_serial" | "retries_keep_their_place":
            return f"give {min(kinds)} an `ordering_key` that names what its messages share."
        case "kinds_commute":
            return (
                "keep the newest by a version in the payload, "
                "or give both kinds one `stream` and `durable`."
            )
    return ""


def _loses_delays(breach: Breach) -> bool:
    has_disks = all(app.settings.has_disk for app in breach.play.service.apps)
    return not has_disks and any(text.endswith("with a delay") for _, text in breach.play.events)
