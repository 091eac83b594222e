"""Large models, a large file, the blocking interface and workers, each beside its baseline.

Every figure is CPU time for one message, in the process under test. Run it as
`python benchmarks/payloads.py [ROW ...] [--scale 0.1]`.
"""

import argparse
import asyncio
import gc
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

import msgspec
import nats
from pydantic import BaseModel

from stagewire import Behavior, EmbeddedServer, Runtime
from stagewire.behaviors import NATS, JetStream, Nara, Plain

SEED = b"b" * 32
IN_FLIGHT = 256
names = (f"s{number}" for number in count())


class Line(BaseModel):
    sku: str
    name: str
    quantity: int
    price: float
    discount: float | None = None
    tags: list[str]


class Order(BaseModel):
    number: int
    placed: datetime
    lines: list[Line]


class Reading(msgspec.Struct):
    number: int
    note: str


def order(number):
    """About 100 KB."""
    lines = [
        Line(sku=f"sku-{n:06}", name=f"Tea number {n}", quantity=n, price=n / 4, tags=["a", "b"])
        for n in range(930)
    ]
    return Order(number=number, placed=datetime(2026, 1, 1, tzinfo=UTC), lines=lines)


def readings(many):
    return (Reading(number, "x" * 170) for number in range(many))


class Meter:
    """CPU time from the first tick to the last."""

    def __init__(self, many):
        self.many, self.left, self.done = many, many, asyncio.Event()

    def tick(self):
        if self.left == self.many:
            self.began = time.process_time()
        self.left -= 1
        if not self.left:
            self.each = (time.process_time() - self.began) / (self.many - 1)
            self.done.set()


async def new_stream(url):
    async with await nats.connect(url) as client:
        await client.jetstream().add_stream(name=(name := next(names)), subjects=[name])
    return name


async def filled(url, declared, wire, payloads):
    """A behavior whose stream holds these payloads."""
    name = await new_stream(url)
    behavior = Behavior(name, declared, wire=wire, emit=[JetStream(name, name, "bench")])
    async with Runtime("bench", [behavior], nats=url, seed=SEED) as app:
        await app.emit_many(behavior, payloads)
    return behavior


async def relay(url, many, wire):
    taken, meter = await filled(url, Order, wire, [order(1)] * many), Meter(many)
    passed = await filled(url, Order, wire, [])
    app = Runtime("bench", [taken, passed], nats=url, seed=SEED)

    @app.on(taken, atomic=True)
    async def forward(message):
        await app.emit(passed, message.payload)

    def sent(outcome):
        if outcome.direction == "receive":
            meter.tick()

    app.watch(sent)
    async with app:
        await meter.done.wait()
    return meter.each


async def relay_on_faststream(url, many):
    from faststream.nats import JStream, NatsBroker, PullSub

    taken, meter = (await filled(url, Order, Plain(), [order(1)] * many)).kind, Meter(many)
    passed, broker = await new_stream(url), NatsBroker(url, logger=None)
    stream = JStream(taken, declare=False)

    @broker.subscriber(taken, stream=stream, durable="other", pull_sub=PullSub(16))
    async def forward(body: Order):
        await broker.publish(body, passed, stream=passed)
        meter.tick()

    await broker.start()
    await meter.done.wait()
    await broker.stop()
    return meter.each


async def models(url, folder, scale):
    many = int(500 * scale)
    baseline = await relay_on_faststream(url, many)
    yield "Relay of 100 KB models, Plain()", await relay(url, many, Plain()), baseline, "FastStream"
    yield "Relay of 100 KB models, signed", await relay(url, many, Nara()), baseline, "FastStream"


SERVICE = """
import msgspec
from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream, Plain

Reading = msgspec.defstruct("Reading", [("number", int), ("note", str)])
app = Runtime("bench", [Behavior("reading", Reading, wire=Plain(), emit=[JetStream("{0}", "{0}")])])
"""
BY_HAND = f"""
import asyncio, itertools, sys, nats

async def main(url, subject, lines):
    async with await nats.connect(url) as client:
        publish = client.jetstream().publish
        while some := list(itertools.islice(lines, {IN_FLIGHT})):
            await asyncio.gather(*(publish(subject, line) for line in some))

asyncio.run(main(sys.argv[1], sys.argv[2], open("records", "rb")))
"""


def cpu_of(folder, *arguments):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


async def file(url, folder, scale):
    many, name = int(200_000 * scale), await new_stream(url)
    (folder / "records").write_bytes(msgspec.json.Encoder().encode_lines(readings(many)))
    (folder / "svc.py").write_text(SERVICE.format(name))
    ours = cpu_of(folder, "-m", "stagewire", "emit", "svc:app", "reading", "records", "--nats", url)
    theirs = cpu_of(folder, "-c", BY_HAND, url, name)
    yield "stagewire emit of a file", ours / many, theirs / many, "nats-py"


async def blocking(url, folder, scale):
    many = int(20_000 * scale)
    reading = Behavior("reading", Reading, wire=Plain(), emit=[NATS("readings")])
    app, loop = Runtime("bench", [reading], nats=url), asyncio.get_running_loop()

    async def each(send):
        began = time.process_time()
        await asyncio.to_thread(send)
        return (time.process_time() - began) / many

    async with app, await nats.connect(url) as client:

        def publish(payload):
            sending = client.publish("readings", msgspec.json.encode(payload))
            asyncio.run_coroutine_threadsafe(sending, loop).result()

        baseline = await each(lambda: [publish(one) for one in readings(many)])
        singly = await each(lambda: [app.blocking.emit(reading, one) for one in readings(many)])
        together = await each(lambda: app.blocking.emit_many(reading, readings(many)))
    yield "app.blocking.emit", singly, baseline, "nats-py from a thread"
    yield "app.blocking.emit_many", together, baseline, "nats-py from a thread"


async def receive(url, folder, many, wire, workers):
    """The workers share this process, so that one clock counts for them all."""
    reading, meter = await filled(url, Reading, wire, readings(many)), Meter(many)
    folder, go = folder / reading.kind, asyncio.Event()

    async def handle(message):
        meter.tick()

    async def together(app):
        await go.wait()
        yield

    options = {"seed": SEED, "lifespan": together, "shared": "ledger" if workers > 1 else None}
    apps = [
        Runtime("bench", [reading], nats=url, data_dir=folder, **options) for _ in range(workers)
    ]
    async with AsyncExitStack() as stack:
        for app in apps:
            app.on(reading)(handle)
        asyncio.get_running_loop().call_later(0.5, go.set)
        await asyncio.gather(*map(stack.enter_async_context, apps))
        await meter.done.wait()
    return meter.each


async def workers(url, folder, scale):
    many = int(50_000 * scale)
    for label, wire in (("Plain()", Plain()), ("signed", Nara())):
        one, two = [await receive(url, folder, many, wire, number) for number in (1, 2)]
        yield f"Two workers, not stored, {label}", two, one, "one worker"


ROWS = {row.__name__: row for row in (models, file, blocking, workers)}


async def main(url, folder, options):
    gc.set_threshold(50_000, 20, 100)  # As `stagewire run` does, and here for all alike.
    for name in options.rows or ROWS:
        async for label, ours, theirs, baseline in ROWS[name](url, folder, options.scale):
            figures = f"{ours * 1e6:8.1f} µs against {theirs * 1e6:8.1f}"
            print(f"{label:<36}{figures}: {ours / theirs:5.2f} times the CPU of {baseline}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--scale", type=float, default=1, help="of the number of messages")
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        asyncio.run(main(server.addresses.nats, Path(folder), parser.parse_args()))
