"""Two nodes with real SQLite files, driven at random and held against a simple model."""

import asyncio
from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, invariant, precondition, rule

from stagewire import Behavior, Continue, Drop, Fail, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry, NoDedupe
from stagewire.testing import Network

RETRY = ErrorRetry(attempts=3, backoff=20, jitter=0)
PRIORITIES = {"vital": 0, "plain": 2}
SENT = {k: Behavior(k, int, emit=[DefaultStore(p), NATS(k)]) for k, p in PRIORITIES.items()}
TAPPED = [Behavior(k, int, emit=[NATS(k)], receive=[NoDedupe()], listen=True) for k in PRIORITIES]
KEPT = [Behavior(k, int, receive=[DefaultStore(p)], on_error=RETRY) for k, p in PRIORITIES.items()]


class Model:
    """What the archive should hold. A message is known by its payload, which counts up."""

    def __init__(self):
        self.stored, self.handled, self.broken, self.orphans = set(), set(), set(), set()
        self.work = {}
        self.runs = Counter()

    def deliver(self, number):
        if number in self.handled:
            return Drop
        self.stored.add(number)
        if number in self.broken:
            self.work.setdefault(number, "waiting")
            return Fail
        self.handled.add(number)
        self.runs[number] += 1
        return Continue

    def crash_with(self, number, handler_ends):
        self.stored.add(number)
        self.runs[number] += handler_ends
        if number not in self.work:
            self.orphans.add(number)

    def restart(self):
        while self.orphans:
            self.deliver(self.orphans.pop())

    def retry(self):
        for number in [n for n, state in self.work.items() if state == "waiting"]:
            if self.deliver(number) is Fail:
                self.work[number] = "dead"
            else:
                del self.work[number]

    def prune(self, keep, vital):
        prunable = sorted(self.stored - vital - set(self.work))
        self.stored -= set(prunable[: max(0, len(self.stored) - keep)])


class Archive(RuleBasedStateMachine):
    messages = Bundle("messages")

    def __init__(self):
        super().__init__()
        self.runner = asyncio.Runner()
        self.model, self.runs, self.emitted = Model(), Counter(), []
        self.up, self.hanging = True, False
        self.sender = Runtime("sender", SENT.values(), data_dir="sender")
        self.tap = Runtime("tap", TAPPED)
        self.archive = Runtime("archive", KEPT, data_dir="archive")
        for behavior in KEPT:
            self.archive.on(behavior)(self.handle)
        self.network = Network(self.sender, self.tap, self.archive)
        self.run(self.network.__aenter__())

    async def handle(self, message):
        if self.hanging:
            await asyncio.Event().wait()
        if message.payload in self.model.broken:
            raise OSError("broken")
        self.runs[message.payload] += 1

    def run(self, work):
        """Do something, and let the marks that follow it be committed."""
        result = self.runner.run(work)
        self.runner.run(self.network.advance(0.05))
        return result

    def teardown(self):
        with self.runner:
            try:
                self.network.heal()
                self.run(self.network.advance(2))
                for behavior in TAPPED:  # All has left, in order, and at least once.
                    heard = [m.payload for m in self.network.handled(behavior, at=self.tap)]
                    sent = [n for n, row in enumerate(self.emitted) if row.kind == behavior.kind]
                    assert list(dict.fromkeys(heard)) == sent
            finally:
                self.runner.run(self.network.__aexit__())

    @rule(target=messages, kind=st.sampled_from(list(SENT)), then_crash=st.booleans())
    def emit(self, kind, then_crash):
        async def emit():
            result = await self.sender.emit(SENT[kind], len(self.emitted))
            assert isinstance(result, Continue) or result.kept
            self.emitted.append(self.sender.ledger.messages.find(limit=1)[0])
            if then_crash:
                await self.network.restart(self.sender)

        self.run(emit())
        return len(self.emitted) - 1

    @rule(cut=st.booleans())
    def cut_off_the_sender(self, cut):
        self.network.partition(self.sender) if cut else self.network.heal()

    @precondition(lambda self: self.up)
    @rule(number=messages, fails=st.booleans())
    def deliver(self, number, fails):
        (self.model.broken.add if fails else self.model.broken.discard)(number)
        result = self.run(self.archive.receive(self.emitted[number].data))
        assert type(result) is self.model.deliver(number)

    @precondition(lambda self: self.up)
    @rule(number=messages, handler_ends=st.booleans())
    def crash_with_a_message_in_hand(self, number, handler_ends):
        async def crash():
            receiving = asyncio.create_task(self.archive.receive(self.emitted[number].data))
            await self.network.clock.idle()
            await self.network.crash(self.archive)
            receiving.cancel()

        self.model.broken.discard(number)
        self.hanging = not handler_ends
        self.run(crash())
        self.up = self.hanging = False
        if number not in self.model.handled:
            self.model.crash_with(number, handler_ends)

    @rule(cleanly=st.booleans())
    def restart(self, cleanly):
        if cleanly:
            self.run(self.network.stop(self.archive))
        self.run(self.network.restart(self.archive))
        self.model.restart()
        self.up = True

    @precondition(lambda self: self.up and self.model.work)
    @rule(mended=st.booleans())
    def let_retries_run(self, mended):
        if mended:
            self.model.broken.clear()
        self.run(self.network.advance(45))
        self.model.retry()

    @precondition(lambda self: self.up and self.model.stored)
    @rule(keep=st.integers(0, 2))
    def prune(self, keep):
        self.run(self.archive.ledger.messages.prune(keep))
        self.model.prune(keep, {n for n, row in enumerate(self.emitted) if row.kind == "vital"})

    @invariant()
    def the_ledger_is_as_the_model_says(self):
        assert self.runs == self.model.runs
        if self.up:
            ledger, model = self.archive.ledger, self.model
            for number, row in enumerate(self.emitted):
                stored, _, work = ledger.story(row.id)
                assert any(s.data == row.data for s in stored) == (number in model.stored)
                assert any(s.state == "handled" for s in stored) == (number in model.handled)
                states = ["dead" if each.dead else "waiting" for each in work]
                assert states == ([model.work[number]] if number in model.work else [])
            states = Counter(model.work.values())
            assert ledger.totals() == (len(model.stored), states["waiting"], states["dead"])


TestArchive = Archive.TestCase
TestArchive.settings = settings(max_examples=15, stateful_step_count=30)
