"""Delayed emits wait on disk: they cost no memory, and no CPU until they are due.

STAGEWIRE_FAULTS=long makes 1,000,000 of them, and measures.
"""

import asyncio
import os
import subprocess
import time

from stagewire import Behavior, Continue, Limits, MemoryTransport, Runtime
from stagewire.behaviors import NATS
from support import inbox, until

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
ROUNDS, IN_FLIGHT, IDLE = 10, 500, 20
COUNT = Limits().waiting if LONG else ROUNDS * IN_FLIGHT
MIB = 1 << 20


def memory():
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) * 1024


async def share_of_a_core():
    began = time.process_time()
    await asyncio.sleep(IDLE if LONG else 0)
    return (time.process_time() - began) / IDLE


async def test_delayed_emits_cost_nothing_while_they_wait(tmp_path):
    reminder = Behavior("reminder", int, emit=[NATS("reminders")])
    options = {"transports": {"nats": MemoryTransport()}, "limits": Limits(waiting=COUNT + 1)}
    app = Runtime("app", [reminder], data_dir=tmp_path, **options)
    got, sizes = inbox(app, reminder), []

    async def remind(numbers):
        for number in numbers:
            assert isinstance(await app.emit(reminder, number, delay=86_400 + number), Continue)

    async with app:
        empty, began = await share_of_a_core(), time.monotonic()
        for first in range(0, COUNT, COUNT // ROUNDS):
            numbers = iter(range(first, first + COUNT // ROUNDS))
            await asyncio.gather(*(remind(numbers) for _ in range(IN_FLIGHT)))
            sizes.append(memory())
        filled, full = time.monotonic() - began, await share_of_a_core()

    began = time.monotonic()
    async with app:
        started, restarted = time.monotonic() - began, await share_of_a_core()
        sizes.append(memory())
        assert [(due.kind, due.count) for due in app.ledger.work.due()] == [("reminder", COUNT)]
        await app.emit(reminder, -1, delay=1)
        assert (await app.emit(reminder, -2, delay=0.1)).reason == "LimitExceeded"
        await until(lambda: got)
    assert [message.payload for message in got] == [-1]
    if LONG:
        print(
            f"\ndelays: {COUNT:,} in {filled:.0f} s, a start in {started:.1f} s, a ledger of "
            f"{(tmp_path / 'ledger.db').stat().st_size // MIB} MiB\n"
            f"  memory in MiB, each tenth and after a restart: {[s // MIB for s in sizes]}\n"
            f"  share of a core: {empty:.2%} with none, {full:.2%} with all, "
            f"{restarted:.2%} after a restart"
        )
        assert max(sizes) < sizes[0] + 20 * MIB
        assert max(full, restarted) < 2 * empty + 0.002
