"""Making up traffic.

Lines drawn one by one seldom meet in the ways that hurt. So traffic is a few short patterns,
each with its own payloads, sender, pace and size of burst.
"""

from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any, TypeAlias, TypeVar

from stagewire.testing.search import search  # First: it explains a missing Hypothesis.

# isort: split
from hypothesis import strategies as st

from stagewire.behaviors.assemble import find
from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.context import Personality
from stagewire.pipeline.stage import Role
from stagewire.stages.rate_limit import RateLimitStage
from stagewire.stages.verify import DefaultVerifyStage
from stagewire.testing.laws import is_verified
from stagewire.testing.payloads import Payloads
from stagewire.testing.traffic import Send, Sender, Traffic

R = TypeVar("R")
Values: TypeAlias = st.SearchStrategy[Any]


def payloads(behavior: Behavior[Any]) -> Values:
    made = Payloads(behavior)
    return st.integers(0, 2**32).map(lambda seed: made.draw(Random(seed), odd=0.9))


_Pattern: TypeAlias = tuple[Send, ...]

_HONEST, _BURST = Send("honest"), 2
_PATTERNS: list[_Pattern] = [
    (_HONEST,),
    (Send("tampered", about=1), _HONEST),
    (Send("forged", times=_BURST), _HONEST),
    (Send("stranger", times=_BURST), _HONEST),
    (Send("tampered", about=1, times=_BURST), _HONEST, _HONEST),
    (_HONEST, Send("copied")),
    (_HONEST, Send("copied", times=_BURST), _HONEST),
    (Send("honest", fails=True), Send("copied", times=_BURST)),
    (Send("honest", fails=True), _HONEST),
    (Send("honest", times=_BURST),),
]
_MOST_PATTERNS = 3
_BURSTS = (1, 2, 3, 5, 12, 30)
_LARGEST_BURST = 200
_SELDOM = st.sampled_from([False, False, True])
_SENDERS: st.SearchStrategy[Sender] = st.sampled_from(["alice", "bob"])
_PAUSES = st.sampled_from([0, 1, 0, 30])
_TRAIT = st.sampled_from([50, 0, 100]) | st.integers(0, 100)
_PERSONALITIES = st.none() | st.builds(Personality, _TRAIT, _TRAIT, _TRAIT)


def traffic(behavior: Behavior[Any], carrying: Values | None = None) -> st.SearchStrategy[Traffic]:
    """Honest and copied messages, in bursts too, and fakes where the behavior verifies."""
    patterns = st.lists(st.sampled_from(_patterns(behavior)), min_size=1, max_size=_MOST_PATTERNS)
    return _traffic(
        patterns, _bursts(behavior), payloads(behavior) if carrying is None else carrying
    )


def explore(
    behavior: Behavior[Any],
    carrying: Values | None,
    examine: Callable[[Traffic], R | None],
    *,
    examples: int,
    seed: int,
) -> R | None:
    """Search each pattern alone, so that luck leaves none out, and then their mixtures."""
    patterns, bursts = _patterns(behavior), _bursts(behavior)
    carrying = payloads(behavior) if carrying is None else carrying
    each = examples // 2 // len(patterns)
    rounds = [
        (_traffic(st.just([pattern]), bursts, carrying), each) for pattern in patterns if each
    ]
    rounds.append((traffic(behavior, carrying), examples - each * len(patterns)))
    for number, (lots, count) in enumerate(rounds):
        if (found := search(lots, examine, examples=count, seed=seed * 100 + number)) is not None:
            return found
    return None


def _patterns(behavior: Behavior[Any]) -> list[_Pattern]:
    hows = {"honest", "copied"}
    if is_verified(behavior):
        hows |= {"tampered", "forged"}
        # Other verifiers may be meant to take a newcomer's word.
        if isinstance(find(behavior.receive, Role.VERIFY), DefaultVerifyStage):
            hows.add("stranger")
    return [pattern for pattern in _PATTERNS if {line.how for line in pattern} <= hows]


def _bursts(behavior: Behavior[Any]) -> st.SearchStrategy[int]:
    limits = [s.max for s in (*behavior.emit, *behavior.receive) if isinstance(s, RateLimitStage)]
    return st.sampled_from(sorted({*_BURSTS, *(n + 1 for n in limits if n < _LARGEST_BURST)}))


@st.composite
def _traffic(
    draw: st.DrawFn,
    patterns: st.SearchStrategy[list[_Pattern]],
    bursts: st.SearchStrategy[int],
    carrying: Values,
) -> Traffic:
    sends: list[Send] = []
    used: list[Any] = []
    for pattern in draw(patterns):
        start, sender, pause = len(sends), draw(_SENDERS), draw(_PAUSES)
        for line in pattern:
            # What a line does not use stays as it is, so that lots which act alike are equal.
            if line.how != "copied":
                again = bool(used) and draw(_SELDOM)
                used.append(draw(st.sampled_from(used) if again else carrying))
                line = replace(line, payload=used[-1])
            if line.how in ("honest", "forged"):
                line = replace(line, sender=sender)
            else:
                line = replace(line, about=start + line.about)
            times = draw(bursts) if line.times > 1 else 1
            sends.append(replace(line, times=times, pause=pause if sends else 0))
    return Traffic(tuple(sends), draw(_PERSONALITIES))
