"""The events of a life, and the state machine that draws them.

An event is a method of `Life`, a rule of `Lives`, and an `on_` method of the model.
"""

import asyncio
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from life.model import Model
from life.shape import MOST_ORDERS, scripts, shapes

MORTALS = ("office", "shop")


class Life:
    """Each event is noted, made to happen and checked. One that cannot happen now is skipped."""

    def __init__(self, world, shape):
        self.shape = shape
        self._versions = dict.fromkeys((*MORTALS, "books"), 1)
        self._trusted = self._outage = self.broken = False
        self._exits = ExitStack()
        folder = Path(self._exits.enter_context(TemporaryDirectory(prefix="life-")))
        self._runner = self._exits.enter_context(asyncio.Runner())
        self.world = world(shape, folder)
        self._exits.callback(lambda: self._runner.run(self.world.aclose()))
        self.model = Model(shape, durable=self.world.durable, slack=self.world.slack)

    def __enter__(self):
        try:
            self._runner.run(self.world.open())
            if self.shape.trusted:
                self.trust()
            for who in ("books", *MORTALS):
                self.start(who)
        except BaseException:
            self._exits.close()
            raise
        return self

    def __exit__(self, error, *_):
        with self._exits:
            if not (error or self.broken):
                self._finish()

    def emit(self, *scripts):
        self.start("shop")
        numbers = range(len(self.model.orders), MOST_ORDERS if "shop" in self.model.up else 0)
        orders = list(zip(numbers, map(asdict, scripts), strict=False))
        for some in [orders] if self.shape.many and orders else [[order] for order in orders]:
            for number, script in some:
                self._note("emit", number=number, script=script)
            self._run(self.world.ask("shop", "emit", some))

    def wait(self, seconds):
        self._run(self.world.wait(seconds))

    def start(self, who):
        if who not in self.model.up and self.world.can_start():
            trusts = {"books": ["office"], "office": ["shop"] * self._trusted, "shop": []}[who]
            self._note("start", who=who, version=self._versions[who])
            self._run(self.world.start(who, version=self._versions[who], trusts=trusts))
            self._note("ready", who=who)

    def stop(self, who, crash=False):
        if who in self.model.up:
            self._note("ending", who=who)
            self._run(self.world.end(who, crash))
            self._note("end", who=who, crash=crash)

    def crash(self, who):
        self.stop(who, crash=True)

    def upgrade(self, who):
        if self._versions[who] == 1:
            self.stop(who)
            self._versions[who] = 2
            self.start(who)

    def trust(self):
        if not self._trusted:
            self._trusted = True
            self._note("trust")
            if "office" in self.model.up:
                self._run(self.world.ask("office", "trust", "shop"))

    def cut(self, *who):
        if not self._outage:
            self._outage, who = True, self.world.reach_of_outage(who)
            self._note("cut", who=who)
            self._run(self.world.cut(who))

    def heal(self):
        if self._outage:
            self._outage = False
            self._run(self.world.heal())
            self._note("healed")

    def replay(self):
        self._note("replay")
        for who in MORTALS:
            if who in self.model.up:
                self._run(self.world.ask(who, "replay"))
        self._note("replayed")

    def prune(self, who):
        if who in self.model.up:
            self._note("prune", who=who)
            self._run(self.world.ask(who, "prune"))

    def step_clock(self, seconds):
        self.wait(0.1)  # What is on the wire at that moment does look like a replay.
        self._note("clock_step", seconds=seconds)
        self._run(self.world.step_clock(seconds))

    def _finish(self):
        """Mend all that is wrong, one thing at a time. Then nothing may be missing."""
        self.heal()
        for who in MORTALS:
            self.start(who)
        self.wait(3)
        self.trust()
        self.wait(3)
        if self._versions["shop"] == 2:
            self.upgrade("office")
        now, mended_at = self.world.diary.now, self.world.diary.now()
        while self.model.missing():
            if now() > max(mended_at, self.model.began_at) + self.world.patience:
                break
            self.replay()
            self.wait(max(3, self.shape.backoff))
        self.wait(max(3, self.shape.backoff))  # the time that a wrong repeat would need
        self._run(self._nothing_is_missing())

    async def _nothing_is_missing(self):
        assert not self.model.missing(), self.model.missing()[0]

    def _note(self, event, **facts):
        self.world.diary.write(event, **facts)
        self._run()

    def _run(self, action=None):
        try:
            if action is not None:
                self._runner.run(action)
            self.model.follow(self.world.diary)
        except BaseException as error:
            self.broken = True
            error.add_note(f"{self.shape}\n{self.world.diary}")
            raise


def lives(world):
    """The state machine for one kind of world."""
    mortals = st.sampled_from(["office", *MORTALS])
    orders = st.lists(scripts, min_size=1, max_size=4)
    pauses = st.sampled_from([0, 0.01, 0.1, 3])

    class Lives(RuleBasedStateMachine):
        life = None

        @initialize(shape=shapes(world.backoffs), first=orders)
        def begin(self, shape, first):
            self.life = Life(world, shape).__enter__()
            self.life.emit(*first)

        def teardown(self):
            if self.life is not None:
                self.life.__exit__(None)

        @rule(scripts=orders, pause=pauses)
        def emit(self, scripts, pause):
            self.life.emit(*scripts)
            if pause:
                self.life.wait(pause)

        @rule(seconds=st.sampled_from([0.01, 0.1, 0.3, 3, 3, 30, 400]))
        def wait(self, seconds):
            self.life.wait(seconds)

        @rule(who=mortals, crash=st.booleans(), meanwhile=st.lists(scripts, max_size=2))
        def restart(self, who, crash, meanwhile):
            self.life.stop(who, crash)
            self.life.emit(*meanwhile)
            self.life.start(who)

        @rule(who=mortals, crash=st.booleans())
        def stop_or_start(self, who, crash):
            if who in self.life.model.up:
                self.life.stop(who, crash)
            else:
                self.life.start(who)

        @precondition(lambda self: not self.life.model.trusted)
        @rule()
        def trust(self):
            self.life.trust()

        @rule(who=st.sampled_from(MORTALS))
        def upgrade(self, who):
            self.life.upgrade(who)

        @rule(who=st.sampled_from([("office",), ("shop",), MORTALS]))
        def cut_or_heal(self, who):
            if self.life.model.cut & set(MORTALS):
                self.life.heal()
            else:
                self.life.cut(*who)

        @rule()
        def replay(self):
            self.life.replay()

        @rule(who=mortals)
        def prune(self, who):
            self.life.prune(who)

        @rule(seconds=st.sampled_from([3600, -3600]))
        def step_clock(self, seconds):
            self.life.step_clock(seconds)

    return Lives
