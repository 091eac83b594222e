"""f8 handler round trips, beside a bare nats-py echo responder.

Each responder has a process of its own, and the same nats-py caller drives both with the same
envelopes. The f8 handler runs its whole pipeline: envelope, dedupe, bearer and payload schema.
"""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from pathlib import Path

import msgspec
import nats

from stagewire import EmbeddedServer, Runtime
from stagewire.protocols.f8 import Contract, Envelope, Server

ROUNDS = 5
LOADS = {1: 2_000, 64: 10_000}  # requests in flight, and in all
PAYLOAD = {"key": "state/c/step", "value": 2}
TOKEN = "t" * 48
SUBJECTS = {"bare": "bench.echo", "f8": "f8.bench.a.setState"}


async def bare(url, ready):
    client = await nats.connect(url)

    async def echo(message):
        await message.respond(message.data)

    await client.subscribe(SUBJECTS["bare"], cb=echo)
    await client.flush()
    ready.set()
    await asyncio.Event().wait()


async def f8(url, ready):
    server = Server(
        Contract(),
        params={"serviceSlug": "bench", "instanceId": "a"},
        authorize=lambda context, envelope: envelope.bearer == TOKEN,
    )

    @server.handler("setState")
    async def echo(context, envelope):
        return envelope.ok(envelope.payload)

    async with Runtime("bench", services=[server], nats=url) as app:
        ready.set()
        await app.wait()


def respond(responder, url, ready):
    asyncio.run(responder(url, ready))


async def rate(client, subject, in_flight, total):
    waiting = [msgspec.json.encode(Envelope.new("me", PAYLOAD, token=TOKEN)) for _ in range(total)]
    replies = []

    async def caller():
        while waiting:
            replies.append((await client.request(subject, waiting.pop(), timeout=10)).data)

    started = time.perf_counter()
    await asyncio.gather(*(caller() for _ in range(in_flight)))
    elapsed = time.perf_counter() - started
    assert all(msgspec.json.decode(reply)["payload"] == PAYLOAD for reply in replies)
    return total / elapsed


async def measure(url):
    client = await nats.connect(url)
    print(f"{'in flight':>9} {'bare /s':>9} {'f8 /s':>9} {'f8 / bare':>10}")
    for load in LOADS.items():
        rounds = [
            [await rate(client, subject, *load) for subject in SUBJECTS.values()]
            for _ in range(ROUNDS)
        ]
        echoed, handled = map(statistics.median, zip(*rounds, strict=True))
        print(f"{load[0]:>9} {echoed:>9,.0f} {handled:>9,.0f} {handled / echoed:>10.2f}")
    await client.close()


def main():
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        url, processes = server.addresses.nats, []
        try:
            for responder in (bare, f8):
                ready = spawn.Event()
                processes.append(spawn.Process(target=respond, args=(responder, url, ready)))
                processes[-1].start()
                assert ready.wait(30), f"the {responder.__name__} responder did not start"
            asyncio.run(measure(url))
        finally:
            for process in processes:
                process.terminate()
                process.join()


if __name__ == "__main__":
    main()
