"""A stranger floods a stream. Parking stays within its limit, and a friend still gets through.

STAGEWIRE_FAULTS=long sends 1,000,000 against the default limit, and checks memory too.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import nats
import pytest

from stagewire import Behavior, Limits, MemoryTransport, Runtime
from stagewire.behaviors import NATS, JetStream
from support import until
from support.command import COMMAND, stagewire

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
COUNT, ROUNDS, PATIENCE = (1_000_000, 20, 600) if LONG else (2_000, 10, 60)
HERE = Path(__file__).parent
JOB = Behavior("job", int, emit=[JetStream("jobs")])
MIB = 1 << 20


class Flooded:
    def __init__(self, folder, process):
        self.folder, self.process = folder, process

    def handled(self):
        """A row for each of the friend's messages: its number, and the count pushed out."""
        path = self.folder / "handled"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [tuple(map(int, line.split())) for line in lines]

    def parked(self):
        return json.loads(stagewire(HERE, "ledger", "stats", "flooded:app", "--json"))["parked"]

    def memory(self):
        command = ["ps", "-o", "rss=", "-p", str(self.process.pid)]
        return int(subprocess.check_output(command)) * 1024

    def disk(self):
        return sum(path.stat().st_size for path in (self.folder / "data").glob("ledger.db*"))


@pytest.fixture
def limit():
    return Limits().parked if LONG else 100


@pytest.fixture
async def flooded(tmp_path, nats_server, monkeypatch, limit):
    for name, value in {"FOLDER": tmp_path, "NATS": nats_server.url, "PARKED": limit}.items():
        monkeypatch.setenv(name, str(value))
    with (log := tmp_path / "log").open("w") as output:
        process = subprocess.Popen([*COMMAND, "run", "flooded:app"], cwd=HERE, stderr=output)
    try:
        await until(lambda: "is running" in log.read_text() or process.poll() is not None, 60)
        assert process.poll() is None, log.read_text()
        yield Flooded(tmp_path, process)
    finally:
        process.kill()
        process.wait()


async def strangers_envelopes():
    """One real envelope under ever new IDs. An unknown sender's signature cannot be checked."""
    job = Behavior("job", int, emit=[NATS("jobs")])
    async with Runtime("stranger", [job], transports={"nats": MemoryTransport()}) as stranger:
        sent = (await stranger.emit(job, -1)).message
    before, after = sent.raw.split(sent.id.encode())
    return (b"%b%016d%b" % (before, number, after) for number in range(COUNT))


async def test_a_strangers_flood_is_bounded_and_starves_nobody(flooded, nats_server, limit):
    envelopes, began, memory, disk = await strangers_envelopes(), time.monotonic(), [], []
    friend = Runtime("friend", [JOB], nats=nats_server.url, seed=b"f" * 32)
    async with friend, await nats.connect(nats_server.url) as client:
        jetstream = client.jetstream()
        for number in range(ROUNDS):
            for sent in range(1, COUNT // ROUNDS + 1):
                # An ack now and then keeps the flood from outrunning the server.
                publish = client.publish if sent % 200 else jetstream.publish
                await publish("jobs", next(envelopes))
            await friend.emit(JOB, number)
            await until(lambda number=number: len(flooded.handled()) > number, PATIENCE)
            if LONG:
                memory.append(flooded.memory())
                disk.append(flooded.disk())
                assert flooded.parked() <= limit

        async def all_acked():
            consumer = await jetstream.consumer_info("jobs", "flooded-job")
            return consumer.ack_floor.stream_seq == COUNT + ROUNDS

        await until(all_acked, PATIENCE)
        await friend.emit(JOB, ROUNDS)
        await until(lambda: len(flooded.handled()) > ROUNDS, PATIENCE)

    numbers, pushed_out = zip(*flooded.handled(), strict=True)
    assert numbers == tuple(range(ROUNDS + 1))
    parked = flooded.parked()
    assert 0 < parked <= limit
    assert parked + pushed_out[-1] == COUNT
    log = (flooded.folder / "log").read_text()
    assert "unknown_sender" in log and log.count("\n") < 200
    if LONG:
        print(
            f"\nflood: {COUNT:,} in {time.monotonic() - began:.0f} s, {parked:,} parked, "
            f"{pushed_out[-1]:,} pushed out, {len(numbers)} of the friend's handled\n"
            f"  memory in MiB: {[size // MIB for size in memory]}\n"
            f"  ledger in MiB: {[size // MIB for size in disk]}"
        )
        full = ROUNDS // 4  # By this round, parking has long been at its limit.
        assert max(memory[full:]) < memory[full] + 20 * MIB
        assert max(disk[full:]) < min(1.5 * disk[full], Limits().parked_bytes)
