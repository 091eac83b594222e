"""Where a life is lived: on the test network, or as processes on real brokers."""

import asyncio
import json
import os
import sys
from contextlib import AsyncExitStack
from dataclasses import asdict
from pathlib import Path

from life.diary import Diary, SharedDiary
from life.members import Member

from stagewire.testing import Network
from support import until
from support.servers import NatsServer, mqtt_broker


class OnTheNetwork(AsyncExitStack):
    backoffs = (0.2, 20)
    slack = 1.5
    patience = 60

    def __init__(self, shape, folder):
        super().__init__()
        self.shape, self.folder = shape, folder
        by_mqtt = shape.transport == "mqtt"
        self.durable = shape.transport == "jetstream" or (by_mqtt and shape.data_dir)
        self._members, self._cut = {}, set()

    async def open(self):
        self._network = await self.enter_async_context(Network())
        self.diary = Diary(self._network.clock.monotonic)

    async def start(self, who, **options):
        member = self._members[who] = Member(who, self.shape, self.diary, self.folder, **options)
        await self._network.start(member.app, trusted=False)
        if who in self._cut:
            self._network.partition(member.app)

    async def end(self, who, crash):
        member = self._members[who]
        if crash:
            member.diary = Diary(self.diary.now)  # Its tasks run on a little, and a kill's do not.
        await (self._network.crash if crash else self._network.stop)(member.app)

    async def ask(self, who, method, *arguments):
        async with asyncio.timeout(self.patience):
            return await getattr(self._members[who], method)(*arguments)

    def reach_of_outage(self, who):
        return who

    def can_start(self):
        return True

    async def cut(self, who):
        self._cut.update(who)
        self._network.partition(*(self._members[each].app for each in who))

    async def heal(self):
        self._cut.clear()
        self._network.heal()

    async def step_clock(self, seconds):
        before = self._network.clock.now_ns
        self._network.clock.now_ns = lambda: before() + seconds * 10**9

    async def wait(self, seconds):
        await self._network.advance(seconds)
        self.diary.write("landed")
        if seconds >= 3:
            self.diary.write("quiet", exact=True)


class OnRealBrokers(AsyncExitStack):
    backoffs = (0.2, 1.5)
    slack = 10
    patience = 60

    def __init__(self, shape, folder):
        super().__init__()
        self.shape, self.folder = shape, folder
        by_mqtt = shape.transport == "mqtt"
        self.durable = shape.transport == "jetstream" or (by_mqtt and shape.data_dir)
        self._processes, self._ahead, self._down = {}, 0, False

    async def open(self):
        self.diary = SharedDiary(self.folder / "diary")
        if self.shape.transport == "mqtt":
            self._broker = self.enter_context(mqtt_broker(self.folder / "broker"))
            self._url = {"mqtt": self._broker.mqtt_url}
        else:
            self._broker = self.enter_context(NatsServer(self.folder / "broker"))
            self._url = {"nats": self._broker.url}
        self.push_async_callback(self._kill_all)

    async def start(self, who, **options):
        setup = [who, asdict(self.shape), str(self.folder), self._ahead, options | self._url]
        with (self.folder / f"{who}.log").open("a") as log:
            self._processes[who] = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "life.process", json.dumps(setup)),
                env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])},
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
            )
        await self.ask(who, "healthy")

    async def end(self, who, crash):
        process = self._processes[who]
        process.kill() if crash else process.stdin.close()
        status = await asyncio.wait_for(process.wait(), self.patience)
        del self._processes[who]
        assert crash or status == 0, self._log(who)

    async def ask(self, who, method, *arguments):
        process = self._processes[who]
        process.stdin.write(json.dumps([method, *arguments]).encode() + b"\n")
        answer = await asyncio.wait_for(process.stdout.readline(), self.patience)
        assert answer, self._log(who)
        return json.loads(answer)

    def reach_of_outage(self, who):
        return ["shop", "office"]

    def can_start(self):
        return not self._down

    async def cut(self, who):
        self._down = True
        self._broker.stop()

    async def heal(self):
        self._down = False
        self._broker.start()
        for who in self._processes:
            await until(lambda who=who: self.ask(who, "healthy"), self.patience)
        await self._lull()  # A client is connected a moment before it is subscribed.

    async def step_clock(self, seconds):
        self._ahead += seconds
        for who in self._processes:
            await self.ask(who, "step_clock", seconds)

    async def wait(self, seconds):
        if seconds < 3:
            await asyncio.sleep(seconds)
            return
        await self._lull()
        self.diary.write("landed")
        self.diary.write("quiet", exact=False)

    async def _lull(self):
        """Return after a second in which nothing happened."""
        seen = None
        while seen != (seen := len(self.diary.read())):
            await asyncio.sleep(1)

    async def _kill_all(self):
        for process in self._processes.values():
            if process.returncode is None:
                process.kill()
            await process.wait()

    def _log(self, who):
        return (self.folder / f"{who}.log").read_text()[-3000:]
