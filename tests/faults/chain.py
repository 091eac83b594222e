"""The processes that the fault harness breaks: the sender, and `stagewire run chain:worker`.

A sender emits numbered jobs. A worker handles each and, atomically, emits a receipt. Each
process appends what it did to a file, with one write, so that a kill cannot tear a line.
"""

import asyncio
import json
import os
from pathlib import Path

from stagewire import Behavior, Continue, Drop, Limits, Runtime
from stagewire.behaviors import MQTT, DefaultStore, ErrorRetry, JetStream
from stagewire.runtime.keys.identity import Identity

SETUP = json.loads(os.environ["CHAIN"])
FOLDER = Path(SETUP["folder"])
SEEDS = {"sender": b"s" * 32, "worker": b"w" * 32}
FAILS, KILLS = SETUP.get("fails"), SETUP.get("kills")


def note(file, *words):
    with open(FOLDER / file, "a") as log:
        log.write(" ".join(map(str, words)) + "\n")


def via(name):
    if SETUP["transport"] == "mqtt":
        return MQTT(name)
    return JetStream(name, ack_wait=2, stream_config={"num_replicas": SETUP.get("replicas", 1)})


def unwanted(message, context):
    return Drop("unwanted") if message.payload % 100 == 99 else Continue(message)


store = DefaultStore()
retry = ErrorRetry(SETUP.get("attempts", 3), [0.05, 0.2])
job = Behavior(
    "job", int, emit=[store, via("jobs")], receive=[unwanted, store], on_error=retry, concurrency=16
)
receipt = Behavior("receipt", int, emit=[store, via("receipts")], receive=[store])


def runtime(role, **options):
    urls = {name: SETUP.get(name) for name in ("nats", "mqtt", "shared")}
    app = Runtime(role, [job, receipt], seed=SEEDS[role], connect_timeout=30, **urls, **options)
    for name, seed in SEEDS.items():
        peer = Identity(name, seed)
        app.trust(peer.id, peer.public_key)
    return app


def worker():
    limits = Limits(ledger_bytes=int(os.environ.get("LEDGER_BYTES", 0)) or None)
    app = runtime("worker", data_dir=FOLDER / os.environ.get("DISK", "worker"), limits=limits)

    @app.on(job, atomic=True)
    async def handle(message):
        if not (FOLDER / "fixed").exists():
            if message.payload == KILLS:
                os._exit(9)
            if message.payload == FAILS:
                raise ValueError("this one always fails")
        note("handled", message.id, message.payload)
        await app.emit(receipt, message.payload)

    def watch(outcome):
        if outcome.message and outcome.reason in ("unwanted", "LedgerFull"):
            note(outcome.reason, outcome.message.id, outcome.message.payload)

    app.watch(watch)
    return app


def lines(file):
    path = FOLDER / file
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


async def send():
    """Emit each number that no earlier life of this process has had accepted."""
    app = runtime("sender", data_dir=FOLDER / "sender")
    app.on(receipt)(take_receipt)
    done = {int(number) for _, number in lines("accepted")}
    numbers = [number for number in range(SETUP["count"]) if number not in done]

    async def emit(number):
        result = await app.emit(job, number)
        assert isinstance(result, Continue) or result.kept, result
        note("accepted", result.message.id, number)

    async with app:
        note("started", "sender")
        for at in range(0, len(numbers), 20):
            await asyncio.gather(
                *map(emit, numbers[at : at + 20]), asyncio.sleep(20 / SETUP["rate"])
            )
        await app.wait()


async def take_receipt(message):
    note("receipts", message.id, message.payload)


if __name__ == "__main__":
    asyncio.run(send())
