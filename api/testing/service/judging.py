"""The laws of whole apps. None needs to know what a message means."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from dis import opname
from inspect import unwrap
from random import Random
from traceback import extract_tb

from stagewire.pipeline.errors import CallError, InvalidMessage
from stagewire.pipeline.stage import name_of
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.service.apps_under_test import AppsUnderTest
from stagewire.testing.service.handler_runs import HandlerRun, in_brief, source_line
from stagewire.testing.service.play import LONGEST_CHAIN, ConnectionLost, Play
from stagewire.testing.service.related import Relatives
from stagewire.testing.service.scenario import Input, Scenario
from stagewire.testing.trial.behavior_under_test import waivers
from stagewire.testing.user_code.state_reading import leaves, text

LAWS = {
    "no_handler_raises": "No valid payload makes a handler raise by mistake.",
    "it_settles": "One message sets off a bounded number of others, and no handler waits for ever.",
    "second_runs_change_nothing": "A handler that runs again leaves what one run leaves.",
    "failures_are_not_hidden": "A handler whose work has failed does not say that it succeeded.",
    "overlaps_are_serial": "Messages that overlap leave what they would one at a time.",
    "kinds_commute": "Messages of different kinds about one thing may come in either order.",
    "retries_keep_their_place": "A retry does not overwrite what a later message has written.",
}
_CONFIRMATIONS = 4

View = dict[str, str]  # what a play has left, as text by variable


@dataclass
class Breach:
    law: str
    play: Play
    run: HandlerRun | None  # the one to blame
    what: str = ""
    # For each variable that differs, its text here and under the title of each other play.
    differences: dict[str, dict[str, str]] = field(default_factory=dict)
    statement: str = ""
    never_works: bool = False  # The handler has not succeeded with any message.


class Judge:
    def __init__(
        self,
        service: AppsUnderTest,
        payloads: dict[object, Payloads],
        relatives: Relatives,
        skip: Collection[str],
    ) -> None:
        self._service, self._payloads, self._relatives = service, payloads, relatives
        self._skip = skip
        self.trials = 0
        self.applied: set[str] = set()  # the laws that have had something to judge
        self.unsteady: set[str] = set()  # variables that differ between two plays of one scenario
        self.inputs: list[Input] = []  # an everyday one of each kind that comes from outside
        self.refusals: set[str] = (
            set()
        )  # handlers that give messages up with a `raise` of their own
        self._have_succeeded: set[object] = set()
        self._plays: dict[tuple[str, int], Play] = {}
        self._fresh: View | None = None
        self._excuses: dict[tuple[object, ...], bool] = {}
        self._variants = 2

    def play(self, scenario: Scenario, variant: int = 0) -> Play:
        key = (repr((scenario, [each.behavior.version for each in scenario.inputs])), variant)
        if key not in self._plays:
            play = self._plays[key] = Play(self._service, scenario, variant)
            self.trials += 1 + len(play.runs) // 12  # A long one takes as long as several.
            self._have_succeeded.update((r.site, r.function) for r in play.runs if not r.error)
            before = {name: text(value) for name, value in play.before.items()}
            self._fresh = before if self._fresh is None else self._fresh
            self.unsteady.update(_differing(before, self._fresh))
        return self._plays[key]

    def breach(self, scenario: Scenario) -> Breach | None:
        """The first law that the scenario breaks."""
        play = self.play(scenario)
        if scenario.fault and not play.struck:
            return None
        laws = (self._settles, self._raises, self._invariants, self._comparisons)
        return next((found for law in laws for found in law(play)), None)

    def confirmed(self, breach: Breach) -> Breach | None:
        """The same breach in further plays, unless it was the luck or the clock of a handler."""
        self._plays, self._variants = {}, _CONFIRMATIONS
        try:
            found = self.breach(breach.play.scenario)
            return found if found and found.law == breach.law else None
        finally:
            self._variants = 2

    def _applies(self, law: str, runs: Iterable[HandlerRun] = ()) -> bool:
        if law in self._skip or any(law in waivers(run.function) for run in runs):
            return False
        self.applied.add(law)
        return True

    def _settles(self, play: Play) -> Iterator[Breach]:
        if not (play.runs and self._applies("it_settles")):
            return
        if (last := play.runaway) is not None:
            chain = last.chain()
            repeats = max(Counter((run.site, run.payload) for run in chain).values())
            is_endless = repeats > 3 or (len(chain) > LONGEST_CHAIN and not self._counts_down(play))
            if is_endless and self._applies("it_settles", chain):
                circle = " and ".join(dict.fromkeys(run.title for run in reversed(chain[:6])))
                what = f"It was cut off after {len(chain)} steps, with {circle} still emitting"
                yield Breach("it_settles", play, last, what)
        for run, where in play.stuck if play.unfinished and not play.runaway else ():
            if self._applies("it_settles", [run]):
                yield Breach("it_settles", play, run, f"{run.title} waits for ever at {where}")

    def _counts_down(self, play: Play) -> bool:
        """Whether a number in an input is so large that a chain may rightly be this long."""
        inputs = play.scenario.inputs
        values = (p.value for i in inputs for p in self._payloads[i.behavior].places(i.payload))
        return any(type(each) in (int, float) and abs(each) > LONGEST_CHAIN / 4 for each in values)

    def _raises(self, play: Play) -> Iterator[Breach]:
        if play.scenario.fault or not (play.runs and self._applies("no_handler_raises")):
            return
        for run in _given_up(play):
            works = (run.site, run.function) in self._have_succeeded
            if works and _is_on_purpose(run):
                self.refusals.add(f"{run.title} ({type(run.error).__name__})")
            elif self._applies("no_handler_raises", [run]) and not self._came_too_early(play, run):
                yield Breach("no_handler_raises", play, run, _raised(run), never_works=not works)

    def _came_too_early(self, play: Play, run: HandlerRun) -> bool:
        """Whether it raises when it comes alone, but not after other messages about its thing."""
        sent = next((each for each in play.scenario.inputs if each.number == run.input), None)
        key = (run.site, type(run.error), _raised_at(run))
        if sent is None or self._excuses.get(key):
            return sent is not None

        def raises(*inputs: Input) -> bool:
            runs = self.play(Scenario(inputs)).runs
            return all(r.error for r in runs if (r.input, r.site) == (sent.number, run.site))

        def earlier(model: Input, number: int) -> Input:
            payload = self._payloads[model.behavior].draw(random := Random(number), odd=0)
            like = self._relatives.like(sent[:2], model.behavior, payload, random)
            return Input(model.behavior, payload if like is None else like, 1000 + number)

        if not raises(sent):
            return False
        others = [each for each in self.inputs if each.behavior.kind != sent.behavior.kind]
        histories = [[each] for each in others] + [others] * (len(others) > 1) + [[sent] * 6]
        self._excuses[key] = any(
            not raises(*(earlier(each, n) for n, each in enumerate(history)), sent)
            for history in histories
        )
        return self._excuses[key]

    def _invariants(self, play: Play) -> Iterator[Breach]:
        names = map(name_of, () if play.unfinished or play.forgot else self._service.invariants)
        self.applied.update(names)
        if play.violated is not None:
            invariant, said = play.violated
            statement = (invariant.__doc__ or "").strip().partition("\n")[0]
            yield Breach(name_of(invariant), play, play.struck, said, statement=statement)

    def _comparisons(self, play: Play) -> Iterator[Breach]:
        scenario = play.scenario
        if play.unfinished or play.forgot or scenario.exclusive:
            return
        if scenario.has_trouble:
            yield from self._second_runs(play)
        elif scenario.together:
            yield from self._overlaps(play)
        elif scenario.fault:
            yield from self._late_kind(play)
        elif len(scenario.inputs) > 1:
            yield from self._either_order(play)

    def _second_runs(self, play: Play) -> Iterator[Breach]:
        scenario, struck, law = play.scenario, play.struck, "second_runs_change_nothing"
        assert struck is not None
        assert scenario.fault is not None
        calm = self.play(replace(scenario, fault=None))
        taken = Counter((run.site, id) for run in play.runs for id in run.ids)
        again = [run for run in play.runs if any(taken[run.site, id] > 1 for id in run.ids)]
        if scenario.fault.mishap == "fail":
            self._applies("failures_are_not_hidden", [struck])
        if scenario.fault.mishap in ("fail", "crash") and struck not in again:
            yield from self._hidden_failure(play, struck)
            return
        if any(run.error for run in calm.runs):  # Its retries may run out while the fault lasts.
            return
        if self._may_have_lost(play, calm) or not self._applies(law, again):
            return
        for run in _given_up(play):
            yield Breach(law, play, run, _raised(run))
        others = {"with no fault": calm.scenario}
        if scenario.together:
            others |= {"in turn": scenario.in_turn(), "in the other order": scenario.swapped()}
        if differences := self._unlike_all(scenario, others):
            yield Breach(law, play, struck, differences=differences)
        elif scenario.together and scenario.fault.mishap == "fail":
            yield from self._overtaken(play)

    def _hidden_failure(self, play: Play, struck: HandlerRun) -> Iterator[Breach]:
        """A fallback leaves something. This is a success that leaves what no message would."""
        scenario, law = play.scenario, "failures_are_not_hidden"
        ends = [o.status for o in play.outcomes if o.message and o.message.id in struck.ids]
        if (
            struck.error
            or struck.is_dead
            or not struck.input
            or struck.cause
            or scenario.together
            or ends != ["ok"]
        ):
            return
        at = [each.number for each in scenario.inputs].index(struck.input)
        never_sent, calm = scenario.without(at).in_turn(), scenario.in_turn()
        if not self._applies(law, [struck]) or self._unlike_all(scenario, {"": never_sent}):
            return
        if differences := self._unlike_all(scenario, {"with no fault": calm}):
            yield Breach(law, play, struck, differences=differences)

    def _may_have_lost(self, play: Play, calm: Play) -> bool:
        """What no stream keeps may be lost in a crash or a cut, and no handler is to blame."""
        assert play.scenario.fault is not None
        mishap, struck = play.scenario.fault.mishap, play.scenario.fault.site.kind
        kinds = {run.site.kind for run in calm.runs}
        if mishap == "fail":
            return False
        if mishap != "crash":
            kinds.update(kind for run in calm.runs for kind in run.emitted)
        elif not play.scenario.together:
            kinds.discard(struck)
        return not all(map(self._service.is_streamed, kinds))

    def _overtaken(self, play: Play) -> Iterator[Breach]:
        """Where the last writer wins, the winner must be the message that was sent last."""
        scenario, law = play.scenario, "retries_keep_their_place"
        first, second = scenario.inputs[-2:]
        if first.behavior is not second.behavior or not self._applies(law, play.runs):
            return
        in_turn, only_first, only_second = (
            scenario.in_turn(),
            scenario.without(-1),
            scenario.without(-2),
        )
        others = {"with no fault": replace(scenario, fault=None), "in turn": in_turn}
        if differences := self._unlike_all(scenario, others):
            here, meant, *alone = self._views(
                [scenario, in_turn, only_first.in_turn(), only_second.in_turn()]
            )
            for name in differences:
                if [here.get(name), meant.get(name)] == [each.get(name) for each in alone]:
                    yield Breach(law, play, play.struck, differences={name: differences[name]})

    def _overlaps(self, play: Play) -> Iterator[Breach]:
        scenario, law = play.scenario, "overlaps_are_serial"
        if not play.overlapped or any(run.error for run in play.runs):
            return
        if any(each.status not in ("ok", "dropped") for each in play.outcomes):
            return  # The wait that was added has run into a `Timeout`.
        if self._applies(law, play.runs):
            others = {"in turn": scenario.in_turn(), "in the other order": scenario.swapped()}
            if any(run.cause for run in play.runs):  # What they set off may mix in other ways.
                others["one handler at a time"] = replace(scenario, exclusive=True)
            if differences := self._unlike_all(scenario, others):
                yield Breach(law, play, play.struck or play.runs[-1], differences=differences)

    def _either_order(self, play: Play) -> Iterator[Breach]:
        scenario, law = play.scenario, "kinds_commute"
        *before, first, second = scenario.inputs
        runs = [run for run in play.runs if run.input in (first.number, second.number)]
        if not self._may_overtake(first.behavior.kind, second.behavior.kind):
            return
        if not (runs and self._applies(law, runs)):
            return
        differences = self._unlike_all(scenario, {"in the other order": scenario.swapped()}, _lasts)
        other = differences and self._relatives.unlike(first[:2], *second[:2])
        if differences and other is not None:
            # What hangs on the order of unrelated messages too, as a serial number does, is no bug.
            apart = Scenario((*before, first, second._replace(payload=other)))
            for name in self._unlike_all(apart, {"": apart.swapped()}, _lasts):
                differences.pop(name, None)
        if differences:
            yield Breach(law, play, runs[-1], differences=differences)

    def _late_kind(self, play: Play) -> Iterator[Breach]:
        """One message has set off two kinds, and one of them is late."""
        struck, law = play.struck, "kinds_commute"
        assert struck is not None
        rivals = [
            run
            for run in play.runs
            if run.cause and struck not in run.chain() and run not in struck.chain()
            if self._may_overtake(run.site.kind, struck.site.kind)
        ]
        if rivals and self._applies(law, [struck, *rivals]):
            others = {"with no wait": play.scenario.in_turn()}
            if differences := self._unlike_all(play.scenario, others, _lasts):
                yield Breach(law, play, struck, differences=differences)

    def _may_overtake(self, kind: str, other: str) -> bool:
        return kind != other and not self._service.share_a_consumer(kind, other)

    def _unlike_all(
        self,
        scenario: Scenario,
        others: dict[str, Scenario],
        counts: Callable[[str, View, View], bool] = lambda *_: True,
    ) -> dict[str, dict[str, str]]:
        """How what it leaves differs from what each of the others leaves. Empty if one agrees."""

        def unlike(here: View, there: View) -> list[str]:
            names = (name for name in _differing(here, there) if name not in self.unsteady)
            return [name for name in names if counts(name, here, there)]

        for other in others.values():
            if self.play(other).unfinished:
                if other.exclusive:  # Its handlers wait for each other.
                    continue
                return {}
            if not unlike(*self._views([scenario, other], 1)):
                return {}
        here, *theres = self._views([scenario, *others.values()])
        if not all(found := [unlike(here, there) for there in theres]):
            return {}
        views = {"": here, **dict(zip(others, theres, strict=True))}
        names = dict.fromkeys(name for each in found for name in each)
        return {
            name: {title: view.get(name, "") for title, view in views.items()} for name in names
        }

    def _views(self, scenarios: Sequence[Scenario], variants: int = 0) -> list[View]:
        """What each leaves. A value that its variants do not share, such as a UUID, is masked."""
        rounds = [[self.play(s, n) for s in scenarios] for n in range(variants or self._variants)]
        views = []
        for plays in zip(*rounds, strict=True):
            values = ({leaf for v in play.after.values() for leaf in leaves(v)} for play in plays)
            steady = set.intersection(*values)
            first, *rest = ({k: text(v, steady) for k, v in play.after.items()} for play in plays)
            self.unsteady.update(name for other in rest for name in _differing(first, other))
            views.append(first)
        return views


def _differing(one: View, other: View) -> list[str]:
    return [name for name in one | other if one.get(name) != other.get(name)]


def _lasts(name: str, here: View, there: View) -> bool:
    """News of a change may rightly hang on the order. That a kind is never sent may not."""
    return not name.startswith("emitted ") or (name in here) != (name in there)


def _given_up(play: Play) -> list[HandlerRun]:
    """The last runs on messages that were given up because a handler raised."""
    lost = {
        o.message.id for o in play.outcomes if o.message and o.status in ("failed", "dead_lettered")
    }
    last = {(run.site, run.ids[0]): run for run in play.runs}.values()
    meant = (
        InvalidMessage,
        CallError,
        ConnectionLost,
    )  # A call may be for an app that is not here.
    return [r for r in last if r.error and r.ids[0] in lost and not isinstance(r.error, meant)]


def _raised_at(run: HandlerRun) -> str:
    file = getattr(getattr(run.function, "__code__", None), "co_filename", "")
    frames = extract_tb(run.error.__traceback__ if run.error else None)
    frame = next((each for each in reversed(frames) if each.filename == file), frames[-1])
    return source_line(frame.filename, frame.lineno or 0)


def _raised(run: HandlerRun) -> str:
    return f"{run.title} raised {in_brief(run.error)}, at {_raised_at(run)}"


def _is_on_purpose(run: HandlerRun) -> bool:
    """Whether a `raise` statement of the handler itself made the error."""
    trace = run.error.__traceback__ if run.error else None
    while trace and trace.tb_next:
        trace = trace.tb_next
    if trace is None or isinstance(run.error, AssertionError):
        return False
    code = trace.tb_frame.f_code
    is_own = code is getattr(unwrap(run.function), "__code__", None)
    return is_own and opname[code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
