"""Telling a stage that tidies a value from one that converts or hides it."""

import re
import unicodedata
from collections import Counter
from typing import Any, NamedTuple

from stagewire.testing.compare.outcome_diff import fates
from stagewire.testing.trial.traffic import Key
from stagewire.testing.trial.trial import Trial


class Respelling(NamedTuple):
    stage: str
    payload: Any  # as the handler got it
    slight: bool  # Only what a person overlooks has changed. Else it was rounded or trimmed.


def respellings(trial: Trial) -> dict[Key, Respelling]:
    """The handled messages whose payloads were tidied on the way."""
    found, sides = {}, (fates(trial._sending), fates(trial._receiving))
    for run in trial.successes:
        views = [v for side in sides for v in side[run.key].payloads.items() if v[1] is not None]
        if not views or run.handled is None or (sent := views[0][1]) == views[-1][1]:
            continue
        payload, got = run.handled.payload, views[-1][1]
        if type(payload) is type(trial.traffic.sends[run.line].payload) and _alike(sent, got, True):
            stage = next(name for name, view in views if view != sent)
            found[run.key] = Respelling(stage, payload, _alike(sent, got, False))
    return found


def _alike(sent: Any, got: Any, trimmed: bool) -> bool:
    if isinstance(sent, dict) and isinstance(got, dict):
        return sent.keys() == got.keys() and all(_alike(sent[k], got[k], trimmed) for k in sent)
    if isinstance(sent, list) and isinstance(got, list):
        if trimmed and set(map(repr, sent)) == set(map(repr, got)):
            return True
        pairs = zip(sent, got, strict=False)
        return len(sent) == len(got) and all(_alike(*pair, trimmed) for pair in pairs)
    if isinstance(sent, str) and isinstance(got, str):
        whole, rest = _folded(sent), _folded(got)
        added = Counter(got.casefold()) - Counter(sent.casefold())
        if whole == rest:  # A mask puts marks in the place of what it hides.
            return all(each.isalnum() or each in " -_.+:/" for each in added)
        return trimmed and not added and rest in whole and 3 * len(rest) >= 2 * len(whole)
    if trimmed and type(sent) is float and type(got) is float:
        return any(got == round(sent, digits) for digits in range(7))
    return bool(sent == got)


def _folded(text: str) -> str:
    """Without case, accents, spaces, marks, and an address's +tag."""
    text = unicodedata.normalize("NFKD", re.sub(r"\+[^@]*@", "@", text)).casefold()
    return "".join(filter(str.isalnum, text))
