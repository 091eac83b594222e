"""Playing a story on the test network, where the real clients run above brokers in memory."""

import asyncio
import logging
from contextlib import suppress

from life.diary import Diary
from life.fleet import promises
from life.fleet.apps import CARD, CLEAR, Host, OldOrder
from life.fleet.stories import simpler

from stagewire import CallError, Continue
from stagewire.testing import Faults, Network

_ROUNDS = 100  # of waiting and replaying, once all is mended


class Fleet:
    def __init__(self, setup, network):
        self.setup, self.network = setup, network
        self.diary = Diary(network.clock.monotonic)
        self.hosts, self.deploys, self.cut_off, self.traps = {}, {}, set(), {}
        self.orders = 0
        self.diary.on_write = self._spring_trap
        self._crashes = []
        network._hurries = setup.hurried

    async def play(self, steps):
        places = ["books", *["audit"] * self.setup.second_app, *range(self.setup.hosts), "shop"]
        for place in places:
            await self.start(place)
        for name, *arguments in steps:
            if name == "emit" or not arguments or name == "wait" or arguments[0] in places:
                await getattr(self, name)(*arguments)
                await self._crashes_are_over()
        self.traps.clear()
        self.network.faults = Faults()
        await self.heal()
        for place in places:
            await self.start(place)
        for _ in range(_ROUNDS):
            await self.wait(3)
            if not promises.missing(self.setup, self.diary):
                break
            await self.replay()
        await self.wait(3)
        promises.check(self.setup, self.diary)
        self._check_the_broker()

    async def start(self, place):
        if place not in self.hosts:
            app = place if isinstance(place, str) else "office"
            host = Host(app, place, self.setup, self.diary, self.deploys.get(place, 0))
            self.hosts[place] = host
            self.cut_off.discard(place)
            await self.network.start(host.app, trusted=False)

    async def stop(self, place):
        if host := self.hosts.pop(place, None):
            host.note("stop")
            await self.network.stop(host.app)

    async def crash(self, place):
        if host := self._kill(place):
            await self.network.crash(host.app)

    async def crash_at(self, place, moment):
        """Kill the host as soon as it has sent a receipt, or has ended a handler."""
        self.traps[place] = {"receipt": "sent_receipt", "done": "done"}[moment]

    async def deploy(self, place, changes):
        await self.stop(place)
        self.deploys[place] = changes
        await self.start(place)

    async def cut(self, place):
        if host := self.hosts.get(place):
            host.note("cut")
            self.cut_off.add(place)
            self.network.partition(host.app)

    async def heal(self):
        self.cut_off.clear()
        self.network.heal()

    async def faults(self):
        self.diary.write("faults", number=None)
        self.network.faults = Faults(lose=0.1, copy=0.1, delay=0.05)

    async def wait(self, seconds):
        await self.network.advance(seconds)

    async def replay(self):
        for place, host in list(self.hosts.items()):
            if place not in self.cut_off and not host.is_dead:
                with suppress(Exception if self.traps or host.is_dead else ()):
                    await host.app.replay()

    async def emit(self, *scripts):
        await self.start("shop")
        shop = self.hosts["shop"]
        for script in scripts:
            number, self.orders = self.orders, self.orders + 1
            shop.note("emit", number, script=script)
            order = OldOrder(number, script)
            result = await shop.app.emit(shop.order, order, delay=script.delay or None)
            if isinstance(result, Continue) or result.kept:
                shop.note("accepted", number)

    async def call(self):
        await self.start("shop")
        shop, answer = self.hosts["shop"], None
        with suppress(TimeoutError, CallError):
            answer = (await shop.app.call(shop.quote, 41, timeout=1)).payload
        shop.note("answer", answer=answer)

    def _kill(self, place):
        if host := self.hosts.pop(place, None):
            host.note("crash")
            host.is_dead = True
        return host

    def _spring_trap(self, entry):
        if self.traps.get(place := entry.get("host")) == entry["event"]:
            del self.traps[place]
            if host := self._kill(place):
                self.network.partition(host.app)  # At once, so that no ack gets out.
                self._crashes.append(asyncio.ensure_future(self.network.crash(host.app)))

    async def _crashes_are_over(self):
        while self._crashes:
            await self._crashes.pop()

    def _check_the_broker(self):
        hidden = [CLEAR, *[CARD] * ("redact" in self.setup.emit_stages)]
        for stream in self.network._jetstream._streams.values():
            for stored in stream.messages.values():
                for text in hidden:
                    assert text.encode() not in stored.packet.data, f"{text} is in {stream.name}"


class _Errors(logging.Handler):
    """Nothing in a story is cause for an error in the log."""

    def __init__(self):
        super().__init__(logging.ERROR)
        self.records = []
        self.emit = self.records.append


def failure_of(story):
    """What goes wrong in it, with its diary, or None."""
    fleets, errors, log = [], _Errors(), logging.getLogger("stagewire")

    async def play():
        async with Network() as network:
            fleets.append(Fleet(story.setup, network))
            await fleets[0].play(story.steps)
        assert not errors.records, errors.format(errors.records[0])

    level, log.propagate = log.level, False
    log.addHandler(errors)
    log.setLevel(logging.ERROR)
    try:
        asyncio.run(play())
    except Exception as error:
        return error, fleets[0].diary
    finally:
        log.removeHandler(errors)
        log.setLevel(level)
        log.propagate = True
    return None


def shortest(story):
    """A story that fails too, and from which nothing can be taken away."""
    while (
        shorter := next((each for each in simpler(story) if failure_of(each)), None)
    ) is not None:
        story = shorter
    return story
