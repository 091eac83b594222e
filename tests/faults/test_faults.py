"""Break real processes, then check that accepted = handled + dropped + dead-lettered.

STAGEWIRE_FAULTS=long makes each run long. STAGEWIRE_FAULTS_SEED picks the moments of the faults.
"""

import asyncio
import json
import os
import random
import signal
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import nats
import pytest

from stagewire.runtime.ledger.ledger import Ledger
from stagewire.runtime.settings import Settings
from support import free_port, until
from support.servers import NatsServer, mqtt_broker

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
SEED = int(os.environ.get("STAGEWIRE_FAULTS_SEED", 1))
COUNT, KILLS, PATIENCE = (10_000, 50, 600) if LONG else (300, 2, 90)
STAGEWIRE = [sys.executable, "-m", "stagewire"]
long_only = pytest.mark.skipif(not LONG, reason="`make faults` runs it")


class Chain:
    def __init__(self, folder, seconds, **setup):
        self.folder = folder
        self.random = random.Random(SEED)
        setup |= {"folder": str(folder), "count": COUNT, "rate": COUNT / seconds}
        self.environment = {**os.environ, "CHAIN": json.dumps(setup)}
        self.processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in self.processes:
            self.kill(name)  # Workers stop by themselves once their supervisor is gone.

    def start(self, name, *options, **variables):
        command = (
            [sys.executable, "chain.py"]
            if name == "sender"
            else [*STAGEWIRE, "run", "chain:worker", *options]
        )
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(
                command,
                cwd=Path(__file__).parent,
                env=self.environment | {"DISK": name} | variables,
                stderr=log,
            )

    async def up(self, name, *options, **variables):
        """Start a process, and wait until it is subscribed."""
        before = self.starts(name)
        self.start(name, *options, **variables)
        await until(lambda: self.starts(name) > before, PATIENCE)

    def starts(self, name):
        if name == "sender":
            return len(self.lines("started"))
        log = self.folder / f"{name}.log"
        return log.read_text().count("is running") if log.exists() else 0

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def lines(self, file):
        path = self.folder / file
        text = path.read_text() if path.exists() else ""
        return [tuple(line.split()) for line in text[: text.rfind("\n") + 1].splitlines()]

    async def reaches(self, share):
        await until(lambda: len(self.lines("accepted")) >= share * COUNT, PATIENCE)

    async def dead_letters(self):
        letters = []
        for name in self.processes:
            async with Ledger(Settings(name=name, data_dir=self.folder / name)) as ledger:
                letters += ledger.work.dead_letters()
        return letters

    async def unaccounted(self):
        ended = {id for id, _ in self.lines("handled") + self.lines("unwanted")}
        ended |= {letter.id for letter in await self.dead_letters()}
        receipts = {number for _, number in self.lines("receipts")}
        lost = {id for id, _ in self.lines("accepted")} - ended
        return lost | {number for _, number in self.lines("handled")} - receipts

    async def audit(self, title, *, dead=0, one_disk=True):
        await self.reaches(1)
        for _ in range(PATIENCE * 5):
            if not await self.unaccounted():
                break
            await asyncio.sleep(0.2)
        assert not await self.unaccounted(), f"lost, with seed {SEED}; see {self.folder}"
        assert len(await self.dead_letters()) == dead
        handled = Counter(self.lines("handled"))
        jobs = Counter(number for _, number in handled)
        receipts = Counter(number for _, number in set(self.lines("receipts")))
        extra = sum((receipts - jobs).values())
        # However often a handler ran, its emits were committed once.
        assert not (one_disk and extra)
        print(
            f"\n{title}: {len(self.lines('accepted'))} accepted, {len(handled)} handled, "
            f"{len(set(self.lines('unwanted')))} dropped, {dead} dead, 0 lost; "
            f"{handled.total() - len(handled)} handler repeats, {extra} repeated effects"
        )


@pytest.fixture(params=["jetstream", "mqtt"])
def broker(request, tmp_path):
    """A running broker, and the set-up that points the chain at it."""
    if request.param == "mqtt":
        with mqtt_broker(tmp_path / "broker") as server:
            yield server, {"transport": "mqtt", "mqtt": server.mqtt_url}
    else:
        with NatsServer(tmp_path / "broker") as server:
            yield server, {"transport": "jetstream", "nats": server.url}


async def test_kill_9_of_sender_and_receiver(broker, tmp_path):
    with Chain(tmp_path, KILLS * 0.8, **broker[1]) as chain:
        await chain.up("worker")
        await chain.up("sender")
        for number, share in enumerate(sorted(chain.random.random() for _ in range(KILLS))):
            await chain.reaches(share * 0.95)
            await asyncio.sleep(chain.random.random() * 0.05)
            victim = ("worker", "sender")[number % 2]
            chain.kill(victim)
            await chain.up(victim)
        await chain.audit(f"{KILLS} kills, {broker[1]['transport']}")


async def test_broker_restarted_and_frozen(broker, tmp_path):
    server, setup = broker
    with Chain(tmp_path, 20 if LONG else 2, **setup) as chain:
        await chain.up("worker")
        await chain.up("sender")
        await chain.reaches(0.2)
        server.stop()
        await chain.reaches(0.4)
        server.start()
        await chain.reaches(0.7)
        server.freeze()
        await asyncio.sleep(15 if LONG else 1)  # The long freeze outlasts every keep-alive.
        server.thaw()
        await chain.audit(f"broker restarted and frozen, {setup['transport']}")


@long_only
async def test_cluster_leader_killed(tmp_path):
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
    with ExitStack() as stack:
        servers = [
            stack.enter_context(
                NatsServer(
                    tmp_path / f"n{port}",
                    f'cluster {{ name: c, listen: "127.0.0.1:{port}", routes: [{routes}] }}',
                )
            )
            for port in ports
        ]
        urls = ",".join(server.url for server in servers)
        setup = {
            "transport": "jetstream",
            "nats": urls,
            "replicas": 3,
            "shared": "nats",
            "attempts": 20,
        }
        chain = stack.enter_context(Chain(tmp_path, 30 if LONG else 2, **setup))
        await chain.up("one")
        await asyncio.gather(chain.up("two"), chain.up("sender"))
        await chain.reaches(0.3)
        async with await nats.connect(servers[0].url) as client:
            leader = (await client.jetstream().stream_info("jobs")).cluster.leader
        next(server for server in servers if f"s{server.port}" == leader).kill()
        await chain.audit("leader of 3 killed, two workers with no shared disk", one_disk=False)


async def test_full_disk(nats_server, tmp_path):
    setup = {"transport": "jetstream", "nats": nats_server.url}
    with Chain(tmp_path, 10 if LONG else 0.5, **setup) as chain:
        await chain.up("worker", LEDGER_BYTES=str(COUNT * 400))
        await chain.up("sender")
        await chain.reaches(1)
        await until(lambda: chain.lines("LedgerFull"), PATIENCE)
        async with await nats.connect(nats_server.url) as client:
            consumer = await client.jetstream().consumer_info("jobs", "worker-job")
        assert consumer.num_ack_pending > 0
        chain.processes["worker"].terminate()
        assert chain.processes["worker"].wait(PATIENCE) == 0
        await chain.up("worker")
        await chain.audit("full disk")


@pytest.mark.parametrize(
    "broker", ["jetstream", pytest.param("mqtt", marks=long_only)], indirect=True
)
async def test_poison_and_replay(broker, tmp_path):
    with Chain(tmp_path, 10 if LONG else 0.5, fails=7, kills=COUNT // 2, **broker[1]) as chain:
        await chain.up("worker", "--workers=2")
        await until(lambda: chain.starts("worker") == 2, PATIENCE)
        await chain.up("sender")
        await chain.audit(f"one fails, one kills, {broker[1]['transport']}", dead=2)
        assert {letter.reason for letter in await chain.dead_letters()} == {
            "ValueError",
            "WorkerDied",
        }
        (tmp_path / "fixed").touch()
        replay = [*STAGEWIRE, "dlq", "replay", "chain:worker"]
        subprocess.run(replay, cwd=Path(__file__).parent, env=chain.environment, check=True)
        await chain.audit("after the fix and a replay")


async def test_sigterm_finishes_what_is_in_hand(nats_server, tmp_path):
    with Chain(tmp_path, 10 if LONG else 1, transport="jetstream", nats=nats_server.url) as chain:
        await chain.up("worker")
        await chain.up("sender")
        await chain.reaches(0.5)
        chain.processes["worker"].send_signal(signal.SIGTERM)
        assert chain.processes["worker"].wait(PATIENCE) == 0
        await chain.up("worker")
        await chain.audit("SIGTERM")
        assert len(chain.lines("handled")) == len(set(chain.lines("handled")))
