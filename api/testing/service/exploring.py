"""Searching for a scenario that breaks a law of whole apps, and cutting it down to a short story.

It is bounded by the work done and not by time, so a seed gives the same run on any machine.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, count, islice, zip_longest
from random import Random
from typing import Any

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.results import Continue
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime
from stagewire.testing.network.stand_ins import StandIns
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.search.checking import LawBroken
from stagewire.testing.service import timeline
from stagewire.testing.service.apps_under_test import AppsUnderTest
from stagewire.testing.service.judging import LAWS, Breach, Judge
from stagewire.testing.service.play import Play, ending
from stagewire.testing.service.related import Relatives
from stagewire.testing.service.scenario import Fault, Input, Mishap, Scenario
from stagewire.testing.trial.behavior_under_test import waivers

_EXAMPLES, _FOR_EACH_KIND = 240, 50
_WIDE = 36  # messages in a scenario that tries payloads
_MOST_FAULTS = 14  # for one lot of made-up messages
_SHRINKING = 120  # trials


@dataclass(frozen=True)
class AppsReport:
    """What a check of whole apps that passed has covered."""

    laws: list[str]  # those that had something to judge
    trials: int
    handled: int
    usual_end: str  # what most often became of a message that was not handled
    unreached: Sequence[str]  # the handlers that never ran
    compared: Sequence[str]  # the variables, tables and emits that the handlers changed
    unsteady: Sequence[str]  # those left out, as they differ between two runs or were not reset
    refusals: Sequence[str]  # the handlers that gave some messages up with a `raise` of their own


class AppsBroken(LawBroken):
    def __init__(self, breach: Breach, seed: int) -> None:
        self.breach, self.law, self.seed, self.order = breach, breach.law, seed, []
        self.stage = self.guilty = breach.run.title if breach.run else ""
        self.story = timeline.told(breach)
        apps = breach.play.service.apps
        test = timeline.as_a_test(breach, [], ["app" if len(apps) == 1 else "*apps"])
        AssertionError.__init__(
            self, f"{self.story}\n\nTo repeat this, use seed {seed}, or this test:\n\n{test}"
        )


def check_apps(
    *apps: Runtime,
    messages: Iterable[tuple[Any, ...]] = (),
    samples: Mapping[str, Iterable[Any]] | None = None,
    kinds: Collection[str] = (),
    skip: Collection[str] = (),
    replace: StandIns | None = None,
    examples: int | None = None,
    seed: int = 0,
) -> AppsReport:
    """Run the apps' real handlers under faults, and raise `LawBroken` if a law breaks.

    examples  about how many trials; by default 240, or 50 for each kind that is sent
    messages  `(kind, payload)` pairs: only these are sent, under each fault and in either order
    samples   real payloads to vary, by kind
    kinds     those to send; by default all that no handler of these apps emits
    skip      the names of laws and invariants to leave out
    replace   {stage or its name: a stage to run in its place}, for those that do I/O
    """
    __tracebackhide__ = True
    service = AppsUnderTest(apps, replace or {})
    names = [*LAWS, *map(name_of, service.invariants)]
    for name in [*skip, *(law for each in service.handlers.values() for law in waivers(each))]:
        if name not in names:
            raise ConfigError(f"there is no law {name!r} to leave out, only {', '.join(names)}")
    for kind in {*kinds, *(samples or ())} - service.handled_kinds:
        raise ConfigError(f"{service.name} has no handler for {kind!r}")
    if not service.sources:
        raise ConfigError(f"{service.name} has no handlers")
    service.invariants = [each for each in service.invariants if name_of(each) not in skip]
    search = _Search(service, samples or {}, skip, seed)
    try:
        given = [search.given(number, *each) for number, each in enumerate(messages, 1)]
        scenarios = search.of_given(tuple(given)) if given else search.made_up(kinds, examples)
        for scenario in scenarios:
            if breach := search.examine(scenario):
                raise AppsBroken(breach, seed)
        return search.report(names, everything=not (given or kinds))
    finally:
        service.memory.restore()


class _Search:
    def __init__(
        self,
        service: AppsUnderTest,
        samples: Mapping[str, Iterable[Any]],
        skip: Collection[str],
        seed: int,
    ) -> None:
        self._service, self._random, self._samples = service, Random(seed), samples
        self._payloads: dict[Any, Payloads] = {}
        self._relatives = Relatives(self._payloads)
        self._judge = Judge(service, self._payloads, self._relatives, skip)
        self._pools: dict[Behavior[Any], dict[object, Any]] = {}  # by what the handlers did
        self._ran: set[object] = set()
        self._changed: dict[str, None] = {}
        self._ends: Counter[str] = Counter()

    def given(self, number: int, kind: str, payload: Any, version: int | None = None) -> Input:
        fitting = [
            b for b in self._service.sources if b.kind == kind and version in (None, b.version)
        ]
        if not fitting:
            raise ConfigError(f"{self._service.name} has no handler for {kind!r}")
        behavior = max(fitting, key=lambda each: each.version)
        self._payloads.setdefault(behavior, made := Payloads(behavior, [payload], zoneless=True))
        return Input(behavior, made.from_json(payload), number)

    def of_given(self, inputs: tuple[Input, ...]) -> Iterator[Scenario]:
        self._judge.inputs = list({each.behavior: each for each in inputs}.values())
        yield from self._under_faults(Scenario(inputs), None, since=0)
        if len(inputs) > 1:
            yield from self._under_faults(Scenario(inputs, together=True), None)

    def made_up(self, kinds: Collection[str], examples: int | None) -> Iterator[Scenario]:
        """Each sort of scenario has its turn, so that a small budget leaves none out."""
        sources = self._from_outside(kinds)
        edges = {b: self._payloads[b].edges(self._random) for b in sources}
        pairs = list(combinations(sources, 2))
        examples = examples or max(_EXAMPLES, _FOR_EACH_KIND * len(sources))
        for lap in count():
            self._random.shuffle(pairs)
            wide = [self._wide(each, edges[each]) for each in sources]
            alone = [self._alone(each, sources, lap) for each in sources]
            lots = [
                self._pair(*pair, sources, lap) for pair in [*((b, b) for b in sources), *pairs]
            ]
            lots += [self._long(sources)] if self._service.invariants else []
            if lap == 0:  # However small the budget, each kind meets each fault.
                yield from chain(*wide, *alone)
            for scenario in chain(
                *wide, filter(None, chain.from_iterable(zip_longest(*alone, *lots)))
            ):
                yield scenario
                if self._judge.trials >= examples:
                    return
            if lap > examples:  # The payloads are so few that every scenario has been played.
                return

    def examine(self, scenario: Scenario) -> Breach | None:
        play = self._judge.play(scenario)
        self._ran.update((run.site, run.function) for run in play.runs)
        self._changed.update((k, None) for k, v in play.after.items() if play.before.get(k) != v)
        results = (each.result for each in play.outcomes if each.status != "retrying")
        self._ends.update("" if isinstance(each, Continue) else ending(each) for each in results)
        found = self._judge.breach(scenario)
        return found and self._judge.confirmed(self._shrunk(found))

    def report(self, laws: list[str], *, everything: bool) -> AppsReport:
        service, judge = self._service, self._judge
        handled = self._ends.pop("", 0)
        unreached = [
            f"{service.title(site, version)} ({site.kind})"
            for (site, version), function in service.handlers.items()
            if everything and (site, function) not in self._ran
        ]
        return AppsReport(
            [law for law in laws if law in judge.applied],
            judge.trials,
            handled,
            self._ends.most_common(1)[0][0] if self._ends else "stopped on their way",
            unreached,
            [name for name in self._changed if name not in judge.unsteady],
            sorted(judge.unsteady),
            sorted(judge.refusals),
        )

    def _from_outside(self, kinds: Collection[str]) -> list[Behavior[Any]]:
        """The kinds to send. One that the apps make of another comes only as they make it."""
        service, leads_to = self._service, dict[str, set[str]]()
        unmade = {}
        for behavior in (b for b in service.sources if not kinds or b.kind in kinds):
            is_newest = behavior.version == service.behaviors[behavior.kind].version
            samples = self._samples.get(behavior.kind, ()) if is_newest else ()
            code = [f for (site, _), f in service.handlers.items() if site.kind == behavior.kind]
            try:
                made = self._payloads[behavior] = Payloads(
                    behavior, samples, code=code, zoneless=True
                )
            except ConfigError as error:
                unmade[behavior.kind] = error
                continue
            some = [*made.examples(3, odd=0), *(made.aimed(self._random) for _ in range(3))]
            play = self._judge.play(_scenario((behavior, each) for each in some))
            leads_to.setdefault(behavior.kind, set()).update(
                k for r in play.runs for k in r.emitted
            )
            self._pools[behavior] = {None: some[0]}

        def is_derived(kind: str) -> bool:
            own = leads_to.get(kind, ())
            return not kinds and any(
                kind in to and by not in (kind, *own) for by, to in leads_to.items()
            )

        for kind, refusal in unmade.items():
            if not is_derived(kind):
                raise ConfigError(f"{kind}: {refusal}")
        sources = [each for each in self._pools if not is_derived(each.kind)] or list(self._pools)
        self._judge.inputs = [Input(each, self._pools[each][None], 0) for each in sources]
        return sources

    def _wide(self, behavior: Behavior[Any], edges: Iterator[Any]) -> Iterator[Scenario]:
        """Many payloads, most of them awkward. Those that take new ways are kept for the faults."""
        made, random = self._payloads[behavior], self._random
        payloads = [made.draw(random, odd=0) for _ in range(4)]
        payloads += [made.aimed(random) for _ in range(4)]
        payloads += [made.draw(random, odd=0.5) for _ in range(4)]
        payloads += islice(edges, _WIDE - len(payloads))
        yield (scenario := _scenario((behavior, each) for each in payloads))
        runs = self._judge.play(scenario).runs
        for _, payload, number in scenario.inputs:
            way = tuple((r.site, *r.points[:8]) for r in runs if r.input == number)[:8]
            choices = [
                p.value for p in made.places(payload) if "enum" in p.shape or type(p.value) is bool
            ]
            if way:
                self._pools[behavior].setdefault((way, repr(choices[:2])), payload)

    def _pick(self, behavior: Behavior[Any], lap: int | None = None) -> Any:
        pool = list(self._pools[behavior].values())
        if lap is not None and lap + 1 < len(pool):
            return pool[lap + 1]
        payload = self._random.choice(pool)
        return (
            self._payloads[behavior].draw(self._random, odd=0)
            if self._random.random() < 0.5
            else payload
        )

    def _about(
        self, model: tuple[Behavior[Any], Any], behavior: Behavior[Any], *, closely: bool = False
    ) -> tuple[Behavior[Any], Any]:
        payload = self._pick(behavior)
        like = self._relatives.like(model, behavior, payload, self._random, closely=closely)
        return behavior, payload if like is None else like

    def _history(
        self, model: tuple[Behavior[Any], Any], sources: list[Behavior[Any]], lap: int
    ) -> list[tuple[Behavior[Any], Any]]:
        """On every other lap, a message about the same thing has come before."""
        others = [each for each in sources if each is not model[0]] or sources
        return [self._about(model, others[lap // 2 % len(others)])] if lap % 2 else []

    def _alone(
        self, behavior: Behavior[Any], sources: list[Behavior[Any]], lap: int
    ) -> Iterator[Scenario]:
        last = (behavior, self._pick(behavior, lap))
        yield from self._under_faults(_scenario([*self._history(last, sources, lap), last]))

    def _pair(
        self, one: Behavior[Any], other: Behavior[Any], sources: list[Behavior[Any]], lap: int
    ) -> Iterator[Scenario]:
        first = (one, self._pick(one, lap))
        before = self._history(first, sources, lap)
        second = self._about(first, other, closely=one is other and lap % 3 == 1)
        yield from self._under_faults(_scenario([*before, first, second], together=True), 6)
        # Messages about different things can race too, for a variable that they share.
        if (apart := self._relatives.unlike(first, *second)) is not None and lap % 2 == 0:
            yield from self._under_faults(_scenario([first, (other, apart)], together=True), 2)
        for _ in range(3 if one.kind != other.kind else 0):
            yield _scenario([*before, first, second])
            first = (one, self._pick(one))
            before, second = self._history(first, sources, lap), self._about(first, other)

    def _long(self, sources: list[Behavior[Any]]) -> Iterator[Scenario]:
        """For invariants: a longer life of one thing, such as a stock that runs out."""
        for size in (4, 7, 12):
            lot = [((first := self._random.choice(sources)), self._pick(first))]
            lot += [self._about(lot[0], self._random.choice(sources)) for _ in range(size)]
            yield from self._under_faults(_scenario(lot, together=size != 7), 3)

    def _under_faults(
        self, calm: Scenario, most: int | None = _MOST_FAULTS, since: int | None = None
    ) -> Iterator[Scenario]:
        """As it is, and then with one fault in what the inputs from `since` on set off."""
        yield calm
        play = self._judge.play(calm)
        last = calm.inputs[-1 - calm.together if since is None else since :]
        faults = [] if play.unfinished else list(_faults(play, {each.number for each in last}))
        if most is not None and len(faults) > most:
            faults = self._random.sample(faults, most)
        yield from (replace(calm, fault=fault) for fault in faults)

    def _shrunk(self, breach: Breach) -> Breach:
        enough, tried = self._judge.trials + _SHRINKING, set[str]()
        smaller = self._smaller(breach)
        while self._judge.trials < enough and (scenario := next(smaller, None)):
            if repr(scenario) not in tried:
                tried.add(repr(scenario))
                if (found := self._judge.breach(scenario)) and found.law == breach.law:
                    breach, smaller = found, self._smaller(found)
        numbered = (
            each._replace(number=n) for n, each in enumerate(breach.play.scenario.inputs, 1)
        )
        found = self._judge.breach(replace(breach.play.scenario, inputs=tuple(numbered)))
        return found if found and found.law == breach.law else breach

    def _smaller(self, breach: Breach) -> Iterator[Scenario]:
        scenario = breach.play.scenario
        inputs, fault, half = scenario.inputs, scenario.fault, len(scenario.inputs) // 2
        if fault is not None:
            yield replace(scenario, fault=None)
        elif half:
            blamed = breach.run and breach.run.input
            yield from (Scenario((each,)) for each in inputs if each.number == blamed)
            yield from (Scenario(part) for part in (inputs[:half], inputs[half:]))
        for at in range(len(inputs) if half else 0):
            yield (fewer := scenario.without(at))
            if fault is not None and fault.nth:
                yield replace(fewer, fault=fault._replace(nth=fault.nth - 1))
        # A value is changed wherever it stands, so that those that agreed still do.
        for sent in inputs[:4]:
            for place, value in self._payloads[sent.behavior].simpler_values(sent.payload):
                changed = (
                    each._replace(
                        payload=self._payloads[each.behavior].swap(each.payload, place.value, value)
                    )
                    for each in inputs
                )
                yield replace(scenario, inputs=tuple(changed))


def _scenario(sent: Iterable[tuple[Behavior[Any], Any]], *, together: bool = False) -> Scenario:
    return Scenario(tuple(Input(*each, number) for number, each in enumerate(sent, 1)), together)


def _faults(play: Play, inputs: Collection[int]) -> Iterator[Fault]:
    """Each that can strike the runs which these inputs set off."""
    together, runs = play.scenario.together, [run for run in play.runs if run.input in inputs]
    rivals = len({run.site.kind for run in runs if run.cause}) > 1
    for run in runs:
        has_waited = False
        for number, point in enumerate(run.points):
            mishaps: list[Mishap] = []
            if point.at == "wait":
                mishaps = ["slow", "fail"] if together else ["fail", "crash"]
                mishaps += ["cut", "restart"] if not (together or has_waited) else []
                has_waited = True
            elif point.at == "start":
                mishaps = ["slow"] if rivals and run.cause and not together else []
            elif point.at == "emit" and together:
                mishaps = ["slow"]
            # What it wrote without a wait lies in memory, and would die with it.
            elif point.at == "end" or has_waited:
                mishaps = ["crash"]
            yield from (Fault(mishap, run.site, run.nth, number) for mishap in mishaps)
