"""Looking for traffic that shows something, and cutting it down to a short story.

Both are bounded by the work done and not by time, so a seed gives the same run on any machine.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from random import Random
from typing import Any, TypeVar

from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.traffic_patterns import Patterns
from stagewire.testing.trial.behavior_under_test import Subject
from stagewire.testing.trial.traffic import Send, Traffic
from stagewire.testing.trial.trial import Trial

R = TypeVar("R")

_MESSAGES_A_TRIAL = 22  # A lot with more counts as several, as it takes as long.
_SHRINKING = 100  # trials
_NO_PAYLOAD = ("copied", "altered")


def trials(subject: Subject, payloads: Payloads, examples: int, seed: int) -> Iterator[Trial]:
    """About `examples` trials of made-up traffic."""
    patterns, left = Patterns(subject, payloads, Random(seed)), float(examples)
    for lot in patterns:
        trial = Trial(subject, lot)
        patterns.learn(trial)
        yield trial
        if (left := left - _cost(lot)) <= 0:
            return


def shrunk(
    lot: Traffic,
    found: R,
    examine: Callable[[Traffic], R | None],
    payloads: Payloads,
    budget: float = _SHRINKING,
) -> R:
    """What `examine` says of the plainest traffic of which it still says something."""
    tried = {repr(lot)}
    ways: list[Callable[[Traffic], Iterator[Traffic]]] = [_shorter, _calmer, _shorter]
    for way in [*ways, lambda lot: _plainer(lot, payloads), _shorter]:
        smaller = way(lot)
        while budget > 0 and (other := next(smaller, None)) is not None:
            if (text := repr(other)) not in tried:
                tried.add(text)
                budget -= _cost(other) ** 0.5
                if (finding := examine(other)) is not None:
                    lot, found, smaller = other, finding, way(other)
    return found


def _cost(lot: Traffic) -> float:
    tries = sum(send.times * (3 if send.for_good else 1) for send in lot.sends)
    return max(1, tries / _MESSAGES_A_TRIAL)


def _shorter(lot: Traffic) -> Iterator[Traffic]:
    sends = lot.sends
    size = len(sends) // 2
    while size:
        for start in reversed(range(0, len(sends), size)):
            if kept := _without(sends, range(start, start + size)):
                yield replace(lot, sends=kept)
        size = size // 2 if size > 3 else size - 1
    for line, send in enumerate(sends):
        for times in (1, send.times // 2, send.times * 3 // 4, send.times - 2, send.times - 1):
            if 0 < times < send.times:
                yield _changed(lot, line, times=times)


def _without(sends: Sequence[Send], gone: range) -> tuple[Send, ...]:
    """Copies and fakes go with their message, and a pause passes to the next line."""
    refers = ("copied", "tampered", "altered")
    kept = [
        n
        for n, s in enumerate(sends)
        if n not in gone and not (s.how in refers and s.about in gone)
    ]
    lines: list[Send] = []
    for before, line in zip([-1, *kept], kept, strict=False):
        send, pause = sends[line], max(each.pause for each in sends[before + 1 : line + 1])
        about = kept.index(send.about) if send.how in refers else 0
        lines.append(replace(send, about=about, pause=pause if lines else 0))
    return tuple(lines)


def _calmer(lot: Traffic) -> Iterator[Traffic]:
    yield replace(lot, personality=None)
    calm: list[dict[str, Any]] = [
        {"fails": False, "for_good": False, "fails_in": "handler"},
        {"lag": 0},
        {"sender": "alice"},
        {"for_good": False},
        {"fails_in": "handler"},
    ]
    for changes in calm:
        yield replace(lot, sends=tuple(replace(send, **changes) for send in lot.sends))
    for line in range(min(len(lot.sends), 6)):
        yield from (_changed(lot, line, **changes) for changes in calm[:3])


def _plainer(lot: Traffic, payloads: Payloads) -> Iterator[Traffic]:
    """A value is changed wherever it stands, so that those that agreed still do."""
    carried = {
        repr(send.payload): send.payload for send in lot.sends if send.how not in _NO_PAYLOAD
    }
    for payload in list(carried.values())[:4]:
        for change in payloads.simplifications(payload):
            sends = (
                s if s.how in _NO_PAYLOAD else replace(s, payload=change(s.payload))
                for s in lot.sends
            )
            yield replace(lot, sends=tuple(sends))


def _changed(lot: Traffic, line: int, **changes: Any) -> Traffic:
    sends = list(lot.sends)
    sends[line] = replace(sends[line], **changes)
    return replace(lot, sends=tuple(sends))
