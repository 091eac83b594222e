"""Making up traffic.

Messages drawn one by one seldom meet in the ways that hurt. So each lot follows a pattern, and
its payloads come from those that earlier lots have shown to pass, or to be dropped.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, cycle, islice
from math import ceil, inf
from random import Random
from typing import Any, TypeAlias

from stagewire.behaviors.assemble import find
from stagewire.behaviors.strategies import ErrorRetry
from stagewire.pipeline.context import Personality
from stagewire.pipeline.stage import Role, role_of
from stagewire.stages.rate_limit import RateLimitStage
from stagewire.stages.verify import DefaultVerifyStage
from stagewire.testing.compare.comparisons import is_serial
from stagewire.testing.compare.outcome_diff import fates
from stagewire.testing.compare.tidied_payloads import respellings
from stagewire.testing.laws import is_verified
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.payloads.texts import respelled
from stagewire.testing.payloads.values import Place
from stagewire.testing.trial.behavior_under_test import SIDES, Subject
from stagewire.testing.trial.traffic import Send, Sender, Traffic
from stagewire.testing.trial.trial import Trial
from stagewire.testing.user_code.reachable_code import Constants, OwnCode

Lines: TypeAlias = list[Send]

_HONEST, _BURST = Send("honest"), 2
_ATTACKS: list[Lines] = [
    [Send("tampered", about=1), _HONEST],
    [_HONEST, Send("copied", times=_BURST), _HONEST, _HONEST],
    [Send("forged", times=_BURST), _HONEST],
    [Send("stranger", times=_BURST), _HONEST],
    [Send("tampered", about=1, times=_BURST), _HONEST, _HONEST],
    [Send("altered", about=1, times=_BURST), _HONEST],
    [Send("honest", fails=True), Send("copied", times=_BURST)],
    [Send("honest", fails=True), _HONEST],
    [_HONEST, Send("copied")],
    [Send("honest", times=_BURST), _HONEST],
]
_SENDERS: tuple[Sender, ...] = ("alice", "bob")
_ROUND = [digit * 10.0**power for power in range(-3, 5) for digit in (1, 2, 5)]
_LONGEST_RUN = 1100
_MOST_LINES = 130  # in one run of payloads that differ
_POOL = 300


class Patterns:
    """Makes lots of traffic for one behavior. Show it each trial, and it aims better."""

    def __init__(self, subject: Subject, payloads: Payloads, random: Random) -> None:
        self._subject, self._payloads, self._random = subject, payloads, random
        behavior = subject.behavior
        self._passing: list[Any] = []
        self._dropped: dict[tuple[str, str], list[Any]] = {}
        self._tidied: list[tuple[Any, Any]] = []  # a payload as it was handled, and as it was sent
        self._takes = 0.001  # the longest that a lone message has taken
        own = [step.stage for side in SIDES for step in subject.own(side)]
        self._constants = Constants.of(own)
        self._edges, self._spent = payloads.edges(random, self._good), 0
        self._numbers = [n for n in self._constants.numbers if n > 0]
        self._limits = [n for n in self._numbers if type(n) is int and 1 < n <= _LONGEST_RUN]
        self._may_evict = bool(self._limits) and OwnCode(own).mentions("len")
        stages = (*behavior.emit, *behavior.receive)
        self._rates = [s.max + 1 for s in stages if isinstance(s, RateLimitStage) and s.max < 200]
        stores = [s.name for s in subject.steps("receive") if role_of(s.stage) is Role.STORE]
        names = (*(step.name for step in subject.own("receive")), *stores)
        self._fallible = [name for name in names if name not in subject.target.never_fail]
        self._last = "handler" if subject.is_plain else (self._fallible or [""])[-1]
        retry = behavior.strategy(emitting=False)
        self._backoff = retry.backoff[0] * (1 + retry.jitter) if type(retry) is ErrorRetry else 0
        hows = {"honest", "copied", *(("tampered", "forged") if is_verified(behavior) else ())}
        # Other verifiers may be meant to take a newcomer's word.
        if "forged" in hows and type(find(behavior.receive, Role.VERIFY)) is DefaultVerifyStage:
            hows |= {"stranger", "altered"}
        self._attacks = [lines for lines in _ATTACKS if {line.how for line in lines} <= hows]

    def __iter__(self) -> Iterator[Traffic]:
        """Lots without end. Each pattern has its turn, so that luck leaves none out."""
        yield _lot([Send("honest", self._payloads.draw(self._random, odd=0))])
        attacks = cycle(self._attacks)
        turns: list[Callable[[], Lines]] = [
            self._unrelated,
            self._family,
            self._failures,
            self._overlap,
            self._leak,
            self._spending,
            self._respellings,
            self._overlap,
            self._unrelated,
            self._family,
            self._spending,
            self._last_one,
            self._rush,
        ]
        for number, pattern in enumerate(cycle(turns)):
            yield _lot(pattern())
            if number < len(self._attacks) or number % 3 == 0:
                yield self.attack(next(attacks), mixed=number > 2 * len(turns))
            if number == 2 and self._fallible:
                yield _lot(self._resent())
            if number == 2 * len(turns) and self._may_evict:  # Only once, as it is long.
                yield _lot(self._filling())

    def learn(self, trial: Trial) -> None:
        sends = trial.traffic.sends
        if len(sends) > _POOL:  # They are all alike, and would crowd out the rest.
            return
        if all(send.how == "honest" for send in sends):
            for (line, _), change in respellings(trial).items():
                self._keep(self._tidied, (change.payload, sends[line].payload))
        for sim in (trial._sending, trial._receiving):
            if not any(send.lag or send.fails or send.times > 1 for send in sends):
                lone = sim.runs if is_serial(sim) or len(sends) > 20 else sim.runs[:1]
                times = [run.ended - run.began for run in lone if run.outcome]
                self._takes = min(max([self._takes, *times]), 300)
            for (line, place), fate in fates(sim).items():
                if place or sends[line].how != "honest" or sends[line].fails:
                    continue
                if fate.stop is not None:
                    pool = self._dropped.setdefault((fate.stop.stage, fate.stop.reason), [])
                    self._keep(pool, sends[line].payload)
                elif fate.passed and sim.side == "receive":
                    self._keep(self._passing, sends[line].payload)

    def attack(self, first: Lines | None = None, *, mixed: bool = True) -> Traffic:
        """Copies and bursts, and fakes where the behavior verifies."""
        random, sends, base = self._random, list[Send](), self._heavy()
        more = random.choices(self._attacks, k=random.randint(0, 2) if mixed else 0)
        for lines in (first or random.choice(self._attacks), *more):
            start, sender, pause = len(sends), random.choice(_SENDERS), random.choice((0, 0, 1, 30))
            for line in lines:
                if line.how not in ("copied", "altered"):
                    payload = random.choice(
                        (base, base, self._like(base), self._good(), self._any())
                    )
                    line = replace(line, payload=self._light() if line.fails else payload)
                if line.how in ("honest", "forged"):
                    line = replace(line, sender=sender)
                else:
                    line = replace(line, about=start + line.about)
                sizes = [3, 12, 30, *self._rates, *(n + 1 for n in self._limits if n < 200)]
                sizes = [4] if line.how == "altered" else sizes
                times = random.choice(sizes) if line.times > 1 else 1
                fails_in = self._last if line.fails else line.fails_in
                sends.append(replace(line, times=times, pause=pause, fails_in=fails_in))
        traits = (random.choice((0, 100, random.randint(0, 100))) for _ in range(3))
        return _lot(sends, Personality(*traits) if random.random() < 0.6 else None)

    def _unrelated(self) -> Lines:
        """Payloads that have nothing to do with each other, and many of them awkward."""
        aimed = (self._payloads.aimed(self._random) for _ in range(8))
        payloads = [*(self._any() for _ in range(12)), *aimed, *islice(self._edges, 30)]
        return self._in_turn(payloads, self._senders())

    def _family(self) -> Lines:
        """Payloads that agree in some fields and differ in others."""
        return self._in_turn(self._relatives(self._random.randint(6, 20)), self._senders())

    def _respellings(self) -> Lines:
        random, payloads = self._random, self._payloads
        bases = [self._good(), *random.sample(self._passing, min(2, len(self._passing)))]
        near = [payloads.vary(b, random, near=1) for b in bases for _ in range(5)]
        # What was dropped may slip through in another spelling.
        for pool in random.sample(list(self._dropped.values()), min(2, len(self._dropped))):
            bad = random.choice(pool)
            worded = [p for p in self._countable(bad) if type(p.value) is str] * 2
            near += (payloads.put(bad, p, respelled(p.value, random)) for p in worded[:8])
        pairs = random.sample(self._tidied, min(4, len(self._tidied)))
        return self._in_turn([*chain.from_iterable(pairs), *bases, *near], _SENDERS[:1])

    def _failures(self) -> Lines:
        random, lines = self._random, self._in_turn(self._relatives(10), _SENDERS[:1])
        return self._spaced([self._failing(s) if random.random() < 0.5 else s for s in lines])

    def _resent(self) -> Lines:
        """One is given up, and comes again later, as the replay of a dead letter does."""
        first = Send("honest", self._light(), fails=True, fails_in=self._last, for_good=True)
        return [first, Send("copied", pause=60)]

    def _overlap(self) -> Lines:
        """A few that are under way together, and more after them to show what that left behind."""
        random, gap = self._random, self._gap(4)
        lines = self._in_turn(self._relatives(12, repeats=0.4), self._senders(), gap)
        start, size = random.choice((0, 0, 1, 3)), random.choice((2, 2, 3))
        if random.random() < 0.3:
            lines[start] = replace(lines[start], times=self._count())
            lines[start + 1] = replace(lines[start + 1], pause=self._gap(lines[start].times))
            return lines
        for at in range(start, start + size):
            lag = random.choice((0, 0, 0.001, _rounded(self._takes / 2)))
            pause = round(self._takes * random.choice((0, 0, 0, random.random())), 4)
            lines[at] = replace(lines[at], lag=lag, pause=pause if at > start else gap)
        lines[start + size] = replace(lines[start + size], pause=self._gap(12))
        return lines

    def _last_one(self) -> Lines:
        """A few come together when all but one of a stock is gone."""
        limits = [n for n in self._limits if n <= _MOST_LINES - 3]
        if not limits:
            return self._overlap()
        stock = self._random.choice(limits)
        run = self._run(self._light(), stock + 2, as_burst=False)
        return [*run[:stock], *(replace(line, pause=0) for line in run[stock:])]

    def _rush(self) -> Lines:
        """Many at once, some failing. No order can be compared with that, but none may stick."""
        random, lines = self._random, self._in_turn(self._relatives(16), _SENDERS, 0)
        lines = [replace(line, lag=random.choice((0, 0.001, 0.005))) for line in lines]
        return [self._failing(line) if random.random() < 0.2 else line for line in lines]

    def _spending(self) -> Lines:
        """Enough to use up a budget, after trouble that should have cost nothing."""
        random, base = self._random, self._heavy()
        self._spent += 1
        troubles = ["sender", *["failure"] * bool(self._backoff), *["drop"] * bool(self._dropped)]
        lap, turn = divmod(self._spent, len(troubles))
        trouble, size = troubles[turn], self._count(to_the_limit=lap % 2 == 1)
        few = trouble != "sender" and random.random() < 0.5
        before, after = (2, size) if few else (size, 3)
        first = self._run(self._bad(base) if trouble == "drop" else base, before)
        if trouble == "sender":
            first = [replace(line, sender="bob") for line in first]
        elif trouble == "failure":
            stage = self._failing(_HONEST).fails_in
            first = [replace(line, fails=True, fails_in=stage) for line in first]
        return self._spaced([*first, *self._run(base, after, start=before)])

    def _leak(self) -> Lines:
        """A long run of failures or drops, a rest, and then messages that should pass."""
        random, base, first = self._random, self._heavy(), list[Send]()
        most = random.choice((20, 70, 260))
        size = max([random.choice((6, 6, 34)), *(n + 2 for n in self._limits if n <= most)])
        stages = list(dict.fromkeys([self._last, *self._fallible]))
        if self._dropped:
            first = self._run(self._bad(base), size)
        for number, stage in enumerate(random.sample(stages, min(len(stages), 1 + 60 // size))):
            run = self._run(base, size, start=number * size)
            first += [replace(s, fails=True, fails_in=stage, for_good=True) for s in run]
        later = self._in_turn([base, self._good(), self._good()], _SENDERS[:1])
        return [*first, replace(later[0], pause=self._subject.rest), *later[1:]]

    def _run(self, base: Any, size: int, start: int = 0, *, as_burst: bool = True) -> Lines:
        """So many, one at a time: all equal, alike but for one field, or unrelated."""
        random, gap, places = self._random, self._gap(), self._countable(base)
        if size > _MOST_LINES or not places or random.random() < 0.3:
            burst = Send("honest", base, times=size, pause=gap, apart=gap)
            return [burst] if as_burst else [replace(burst, times=1, apart=0)] * size
        chosen = random.choice(
            ([random.choice(places)], [p for p in places if type(p.value) is str])
        )
        return self._numbered(base, chosen, range(start, start + size))

    def _filling(self) -> Lines:
        """More different payloads than the largest cache holds, so that it has to evict."""
        base = self._light()
        return self._numbered(base, self._countable(base), range(int(max(self._limits)) + 2))

    def _countable(self, payload: Any) -> list[Place]:
        places = self._payloads.places(payload)
        return [p for p in places if type(p.value) in (str, int) and "enum" not in p.shape]

    def _numbered(self, base: Any, places: list[Place], numbers: range) -> Lines:
        def numbered(number: int) -> Any:
            payload = base
            for place in places if number else ():
                step = str(number) if type(place.value) is str else number
                payload = self._payloads.put(payload, place, place.value + step)
            return payload

        return self._in_turn(list(map(numbered, numbers)), _SENDERS[:1], self._gap())

    def _in_turn(
        self, payloads: list[Any], senders: tuple[Sender, ...], gap: float | None = None
    ) -> Lines:
        random = self._random
        if gap is None:
            waits = [_rounded(n * random.choice((0.3, 1.1))) for n in self._numbers if n <= 600]
            gap = max(self._gap(), random.choice([0, 0, 1, random.choice(waits or [0])]))
        return [Send("honest", each, random.choice(senders), pause=gap) for each in payloads]

    def _spaced(self, lines: Lines) -> Lines:
        """With time for each retry before the next message."""
        wait = _rounded(self._backoff + 2 * self._gap()) if self._backoff else 0
        spaced = [replace(s, apart=max(s.apart, wait)) if s.fails and s.apart else s for s in lines]
        for at, line in enumerate(spaced[1:], 1):
            spaced[at] = replace(line, pause=max(line.pause, wait * lines[at - 1].fails))
        return spaced

    def _relatives(self, size: int, repeats: float = 0.2) -> list[Any]:
        random, family = self._random, [self._heavy()]
        while len(family) < size:
            parent, luck = (
                random.choice((family[0], family[-1], random.choice(family))),
                random.random(),
            )
            if luck < repeats:
                family.append(parent)
            elif luck < repeats + 0.15:
                family.append(self._bad(parent))
            elif luck > 0.8:
                family.append(self._crossed(parent, self._good()))
            else:
                mirror = self._payloads.mirrored(parent, random) if luck > 0.72 else parent
                family.append(self._like(parent) if mirror is parent else mirror)
        return family if random.random() < 0.6 else random.sample(family, size)

    def _failing(self, line: Send) -> Send:
        where = self._random.choice(
            (self._last, self._random.choice(self._fallible or [self._last]))
        )
        return replace(line, fails=True, fails_in=where)

    def _any(self) -> Any:
        return self._payloads.draw(self._random, odd=self._random.choice((0.2, 0.5, 0.9)))

    def _good(self) -> Any:
        return self._random.choice(self._passing) if self._passing else self._any()

    def _heavy(self) -> Any:
        """A good one, often with a number that would take much of a budget in the stages."""
        random, base = self._random, self._good()
        places, budgets = self._numeric(base), [n for n in self._numbers if n > 3]
        if not places or not budgets or random.random() < 0.4:
            return base
        place, budget = random.choice(places), random.choice((max(budgets), random.choice(budgets)))
        share = ceil(budget * random.choice((0.15, 0.3, 0.4)))
        return self._payloads.put(base, place, min(share, place.shape.get("maximum", inf)))

    def _light(self) -> Any:
        """A good one that any budget can pay for twice, as it must when a failed one is resent."""
        some = (self._good() for _ in range(12))
        return min(some, key=lambda each: sum(abs(place.value) for place in self._numeric(each)))

    def _numeric(self, payload: Any) -> list[Place]:
        return [
            place for place in self._payloads.places(payload) if type(place.value) in (int, float)
        ]

    def _bad(self, base: Any) -> Any:
        """One that is likely to be dropped. Mostly it is `base`, but for the field that does it."""
        if not self._dropped:
            return self._like(base)
        random, places = self._random, self._payloads.places
        pool = random.choice(list(self._dropped.values()))
        bad = random.choice(pool)
        harmless = {repr(place[:2]) for each in self._passing[:40] for place in places(each)}
        seen = Counter(repr(place[:2]) for each in pool[:20] for place in places(each))
        suspects = [p for p in places(bad) if repr(p[:2]) not in harmless and p.value is not None]
        if not suspects or random.random() < 0.3:
            return random.choice((bad, self._crossed(bad, base)))
        place = max(suspects, key=lambda p: (seen[repr(p[:2])], random.random()))
        return self._payloads.put(base, place, place.value)

    def _like(self, base: Any) -> Any:
        return self._payloads.vary(base, self._random, odd=0.5)

    def _crossed(self, base: Any, other: Any) -> Any:
        """`base`, with one value from the other."""
        own = {place.path: place for place in self._payloads.places(base)}
        shared = [p for p in self._payloads.places(other) if p.path in own and p.value is not None]
        if not shared:
            return other
        place = self._random.choice(shared)
        return self._payloads.put(base, own[place.path], place.value)

    def _senders(self) -> tuple[Sender, ...]:
        return _SENDERS[: self._random.choice((1, 2))]

    def _count(self, *, to_the_limit: bool = False) -> int:
        """A few, or else just over the limits in the stages. The highest take long to reach."""
        weights = (0, 20, 1) if to_the_limit else (10, 10, 1)
        most = self._random.choices((0, _MOST_LINES - 2, _LONGEST_RUN), weights)[0]
        return int(max([self._random.choice((3, 12)), *(n for n in self._limits if n <= most)])) + 2

    def _gap(self, messages: int = 1) -> float:
        """Long enough for so many messages to end."""
        return _rounded(max(0.01, self._takes * 1.5 * messages))

    def _keep(self, pool: list[Any], payload: Any) -> None:
        if not any(payload is each for each in pool):
            pool.append(payload)
        if len(pool) > _POOL:
            del pool[self._random.randrange(_POOL)]


def _lot(lines: Lines, personality: Personality | None = None) -> Traffic:
    return Traffic((replace(lines[0], pause=0), *lines[1:]), personality)


def _rounded(seconds: float) -> float:
    return round(next((each for each in _ROUND if each >= seconds), seconds), 3)
