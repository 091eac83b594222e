"""Three servers and three or four hosts under faults, and then a count of what went wrong.

    python tests/faults/soak.py MESSAGES FAULTS [FOLDER]

Faults overlap, but only one server is out at a time. Each is due after an equal share of the
effects, so all of them meet work in flight. A bare client reads the streams at the end.
SOAK_RELEASED names the Python of a release, for the host that joins and leaves.
SIGUSR1 ends the run early, with a count of what was sent until then.
"""

import asyncio
import json
import logging
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

import nats
from soak_host import ACK_WAIT, KEYS, PARTITIONS, STEPS, bill, entry, order
from soak_network import Machine, enter_own_network

from stagewire import Continue, Runtime
from stagewire.pipeline.results import RetriedFromMemory
from stagewire.runtime.transports.nats.server.embedded import find_binary

WEIGHTS = {
    "host killed": 12,
    "host frozen": 24,
    "host cut off": 16,
    "host joins or leaves": 8,
    "consumer leader steps down": 28,
    "stream leader steps down": 8,
    "leader killed": 1.5,
    "leader frozen": 1.25,
    "leader cut off": 1.25,
}
BATCH = 2000
AHEAD = 20_000  # orders that may be sent and not yet booked
PATIENCE = 180  # seconds with no new effect, after which the rest counts as lost
OWNERS = "KV_stagewire-owners-bills"
NO_ANSWER = (nats.errors.Error, TimeoutError)


class Soak:
    def __init__(self, messages, faults, folder, isolated):
        self.messages, self.sent, self.booked = messages, 0, 0
        self.random = random.Random(int(os.environ.get("SOAK_SEED", 1)))
        kinds = [kind for kind in WEIGHTS if isolated or "cut" not in kind]
        more = self.random.choices(kinds, [WEIGHTS[kind] for kind in kinds], k=faults)
        self.plan = self.random.sample((kinds + more)[:faults], faults)
        self.faults = Counter()
        self.servers = [Machine(f"server{n}", n, folder, isolated) for n in range(3)]
        self.hosts = [Machine(f"host{n}", 3 + n, folder, isolated) for n in range(4)]
        self.urls = [f"nats://{server.address}:{server.ports[0]}" for server in self.servers]
        for server in self.servers:
            config = {
                "server_name": server.name,
                "listen": f"{server.address}:{server.ports[0]}",
                "jetstream": {"store_dir": str(folder / server.name)},
                "cluster": {
                    "name": "soak",
                    "listen": f"{server.address}:{server.ports[1]}",
                    "routes": [f"nats://{s.address}:{s.ports[1]}" for s in self.servers],
                },
            }
            (folder / f"{server.name}.conf").write_text(json.dumps(config))
            server.command = [find_binary(), "-c", folder / f"{server.name}.conf"]
        for n, host in enumerate(self.hosts):
            urls = ",".join(self.urls[n:] + self.urls[:n])
            python = os.environ.get("SOAK_RELEASED") if n == 3 else None
            host.command = [
                python or sys.executable,
                "-m",
                "stagewire",
                "run",
                "soak_host:app",
                "--nats",
                urls,
            ]

    async def run(self):
        asyncio.get_running_loop().add_signal_handler(signal.SIGUSR1, self.cut_short)
        for server in self.servers:
            server.start()
        sender = Runtime("sender", STEPS, nats=",".join(self.urls), connect_timeout=60)
        async with sender, await self.connect() as self.client:
            self.js = self.client.jetstream(timeout=3)
            await self.insist(self.js.account_info)
            for behavior in STEPS:
                await self.insist(lambda behavior=behavior: sender.provision(behavior))
            for host in self.hosts[:3]:
                host.start()
            began = time.monotonic()
            async with asyncio.TaskGroup() as self.tasks:
                work = [self.tasks.create_task(job) for job in (self.send(sender), self.harm())]
                await self.follow()
                for job in work:
                    job.cancel()
            seconds = round(time.monotonic() - began)
            await asyncio.sleep(2 * ACK_WAIT)  # A late repeat must be counted too.
            counts = {behavior.kind: await self.audit(behavior.kind) for behavior in (bill, entry)}
        figures = {"messages": self.messages, "faults": self.faults.total(), "seconds": seconds}
        return figures | sum_of(counts.values()) | {"by stream": counts, "by kind": self.faults}

    def cut_short(self):
        self.messages, self.plan = min(self.messages, self.sent + BATCH), []

    async def connect(self):
        async def quietly(error):
            pass

        return await nats.connect(
            self.urls,
            error_cb=quietly,
            max_reconnect_attempts=-1,
            reconnect_time_wait=0.2,
            ping_interval=1,
        )

    async def insist(self, ask):
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return await ask()
            except Exception:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.2)

    async def send(self, sender):
        """It stays behind the faults, and not too far ahead of the hosts."""
        share = self.messages / (len(self.plan) + 1)
        while self.sent < self.messages:
            allowed = self.messages
            if (begun := self.faults.total()) < len(self.plan):
                allowed = min((begun + 10) * share, self.messages - share / 2)
            upto = int(min(self.messages, self.sent + BATCH, self.booked + AHEAD, allowed + 1))
            if upto <= self.sent:
                await asyncio.sleep(0.05)
            for result in await sender.emit_many(order, ((n, "") for n in range(self.sent, upto))):
                # The sender has no disk but is never killed, so its retries from memory suffice.
                assert isinstance(result, Continue) or isinstance(result.error, RetriedFromMemory)
            self.sent = max(upto, self.sent)

    async def follow(self):
        moved = told = time.monotonic()
        while time.monotonic() - moved < PATIENCE:
            await asyncio.sleep(0.25)
            with suppress(*NO_ANSWER):
                booked = (await self.js.stream_info(entry.kind)).state.messages
                if booked > self.booked:
                    self.booked, moved = booked, time.monotonic()
                if self.sent >= self.messages and await self.all_acked():
                    return
            if time.monotonic() - told > 15:
                told = time.monotonic()
                print(f"{self.booked} booked, {self.faults.total()} faults", flush=True)

    async def all_acked(self):
        if (await self.js.stream_info(order.kind)).state.messages < self.messages:
            return False
        infos = [i for step in (order, bill) for i in await self.js.consumers_info(step.kind)]
        busy = any(info.num_pending or info.num_ack_pending for info in infos)
        return len(infos) == sum(PARTITIONS.values()) and not busy

    async def harm(self):
        share = self.messages / (len(self.plan) + 1)
        for number, kind in enumerate(self.plan):
            while self.booked < (number + 0.5) * share or not await self.begin(kind):
                await asyncio.sleep(0.1)
            self.faults[kind] += 1
            logging.warning("fault %d: %s", number + 1, kind)
            if not self.plan:
                return

    async def begin(self, kind):
        """Start a fault. False if it has no victim now."""
        stream = self.random.choice([order.kind, bill.kind, entry.kind, OWNERS])
        try:
            if kind.endswith("steps down"):
                return await self.step_down(stream, kind.startswith("consumer"))
            if kind.startswith("leader"):
                leader = (await self.js.stream_info(stream)).cluster.leader
                calm = not any(server.busy for server in self.servers)
                victims = [server for server in self.servers if calm and server.name == leader]
            elif kind == "host joins or leaves":
                victims = [host for host in self.hosts[3:] if not host.busy]
            else:
                victims = [host for host in self.hosts[:3] if not host.busy]
        except NO_ANSWER:
            return False
        if victims:
            victim = self.random.choice(victims)
            victim.busy = True
            logging.warning("%s is the victim", victim.name)
            self.tasks.create_task(self.suffer(victim, kind))
        return bool(victims)

    async def step_down(self, stream, of_consumer):
        subject = f"$JS.API.STREAM.LEADER.STEPDOWN.{stream}"
        if of_consumer:
            step = self.random.choice([order, bill])
            count = PARTITIONS[step.kind]
            name = f"shop-{step.kind}-{self.random.randrange(count)}of{count}"
            subject = f"$JS.API.CONSUMER.LEADER.STEPDOWN.{step.kind}.{name}"
        return json.loads((await self.client.request(subject, timeout=3)).data).get("success")

    async def suffer(self, machine, kind):
        """Some faults end within the lease, and some outlast it."""
        is_server = machine in self.servers
        lasts = self.random.uniform(0.1, 3 if is_server else 1.6) * ACK_WAIT
        process = machine.process
        if kind.endswith("frozen"):
            process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(lasts)
            process.send_signal(signal.SIGCONT)
        elif kind.endswith("cut off"):
            machine.cut()
            await asyncio.sleep(lasts)
            machine.mend()
        elif kind.endswith("killed") or process is None:
            if process is not None:
                process.kill()
                process.wait()
            await asyncio.sleep(lasts if is_server else 0)
            await self.start(machine)
        else:
            process.terminate()
            await asyncio.to_thread(process.wait)
            machine.process = None
        if is_server:
            await self.insist(self.replicas_are_current)
        machine.busy = False

    async def start(self, machine):
        def starts():
            return machine.log.read_text().count("is running") if machine.log.exists() else 0

        before = starts()
        machine.start()
        while machine in self.hosts and starts() == before:
            await asyncio.sleep(0.1)
            if machine.process.poll() is not None:  # As its supervisor would.
                machine.start()

    async def replicas_are_current(self):
        for step in STEPS:
            cluster = (await self.js.stream_info(step.kind)).cluster
            assert cluster.leader
            assert all((r.lag or 0) < 1000 and 0 < r.active < 2e9 for r in cluster.replicas)

    async def audit(self, stream):
        state = (await self.insist(lambda: self.js.stream_info(stream))).state
        numbers = {}

        async def take(message):
            numbers[int(message.reply.split(".")[5])] = json.loads(message.data)[0]

        await self.insist(
            lambda: self.js.subscribe(">", stream=stream, cb=take, ordered_consumer=True)
        )
        async with asyncio.timeout(5 * PATIENCE):
            while state.last_seq not in numbers:
                await asyncio.sleep(0.1)
        assert len(numbers) == state.messages, "the stream was not read whole"
        return judge([numbers[seq] for seq in sorted(numbers)], self.messages)


def judge(numbers, sent):
    """`numbers` are the effects, in the order in which a stream took them."""
    firsts, newest, late = dict.fromkeys(numbers), {}, 0
    for number in firsts:
        late += number < newest.get(number % KEYS, -1)
        newest[number % KEYS] = max(number, newest.get(number % KEYS, -1))
    lost = sum(number not in firsts for number in range(sent))
    return {"lost": lost, "out of order": late, "repeated": len(numbers) - len(firsts)}


def sum_of(counts):
    return {name: sum(each[name] for each in counts) for name in judge([], 0)}


def main(messages, faults, folder=None):
    isolated = enter_own_network()
    os.environ |= {"GOMAXPROCS": "1", "GOGC": "400"}  # The servers then leave more for the hosts.
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(folder or temporary).absolute()
        folder.mkdir(exist_ok=True)
        logging.basicConfig(filename=folder / "sender.log", format="%(asctime)s %(message)s")
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        soak = Soak(int(messages), int(faults), folder, isolated)
        try:
            figures = asyncio.run(soak.run())
        finally:
            for machine in soak.hosts + soak.servers:
                machine.end()
    print(json.dumps(figures))
    return any(figures[name] for name in judge([], 0))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
