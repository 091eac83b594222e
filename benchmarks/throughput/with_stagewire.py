"""Each workload as a Stagewire user would write it, with every default left on."""

import asyncio
import socket
import sqlite3
from contextlib import AsyncExitStack, nullcontext

from stagewire import Behavior, Continue, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    JetStream,
    MeshOnly,
    Nara,
    Plain,
    RateLimit,
)
from stagewire.runtime.keys.identity import Identity
from throughput.payloads import SEED, reading


async def _consume(run, meter, behavior, reply=False, **options):
    app = Runtime("bench", [behavior], nats=run.nats, mqtt=run.mqtt, **options)
    sender = Identity("sender", SEED)
    app.trust(sender.id, sender.public_key)

    @app.on(behavior)
    async def handle(message):
        meter.tick()
        if run.handler_seconds:
            await asyncio.sleep(run.handler_seconds)
        return message.payload if reply else None

    async with _console(run, app), app:
        await meter.serve()


def _console(run, app):
    if run.variant != "metrics":
        return nullcontext()
    from stagewire.telemetry import Console

    return Console(app, "127.0.0.1:0")


def _plain(run, via):
    return Behavior("event", run.type, wire=Plain(), emit=[via], reply=run.type)


async def core(run, meter):
    await _consume(run, meter, _plain(run, NATS(run.subject)))


async def jetstream(run, meter):
    await _consume(run, meter, _plain(run, JetStream(run.subject, run.subject, "bench")))


async def signed(run, meter):
    await _consume(run, meter, _stream(run, 0, Nara))


async def request(run, meter):
    await _consume(run, meter, _plain(run, NATS(run.subject)), reply=True)


async def mqtt(run, meter):
    await _consume(run, meter, _plain(run, MQTT(run.subject)))


async def verify(run, meter, via=NATS):
    behavior = Behavior("event", run.type, emit=[via(run.subject)], receive=[DefaultStore(2)])
    await _consume(run, meter, behavior, data_dir=run.folder)


async def scale(run, meter):
    await verify(run, meter, lambda subject: JetStream(subject, subject, "bench"))


async def publish(run, meter):
    behavior = Behavior("event", run.type, emit=[DefaultStore(2), NATS(run.subject)])
    numbers = iter(range(run.count))

    async def emit_all():
        for number in numbers:
            assert isinstance(await app.emit(behavior, reading(number)), Continue)
            meter.tick()

    app = Runtime("bench", [behavior], nats=run.nats, data_dir=run.folder)
    async with _console(run, app), app:
        meter.ready()
        await asyncio.gather(*(emit_all() for _ in range(1024)))


latency = verify


def _stream(run, number, wire=Plain, **stages):
    subject = run.subject + "x" * number
    stages["emit"] = [*stages.get("emit", []), JetStream(subject, subject, "bench")]
    return Behavior("event" + "x" * number, run.type, wire=wire(), **stages)


async def relay(run, meter, hops=1, atomic=False, wire=Plain):
    """A message counts once the last stream has confirmed its relayed copy."""
    stages = {"emit": [DefaultStore(2)], "receive": [DefaultStore(2)]} if atomic else {}
    kinds = [_stream(run, n, wire, **stages) for n in range(hops + 1)]
    apps = []
    for n in range(hops):
        folder = f"{run.folder}/{n}" if atomic else None
        app = Runtime(f"hop{n}", kinds[n : n + 2], nats=run.nats, data_dir=folder)
        for peer in [Identity("sender", SEED), *apps]:
            app.trust(peer.id, peer.public_key)

        async def forward(message, app=app, onward=kinds[n + 1]):
            await app.emit(onward, message.payload)

        def forward_plainly(message, app=app, onward=kinds[n + 1]):
            app.blocking.emit(onward, message.payload)

        app.on(kinds[n], atomic=atomic)(forward_plainly if run.variant == "def" else forward)
        apps.append(app)
    apps[-1].watch(lambda o: o.direction == "emit" and o.status == "ok" and meter.tick())
    async with AsyncExitStack() as stack:
        for app in reversed(apps):
            await stack.enter_async_context(app)
        await meter.serve()


async def atomic(run, meter):
    await relay(run, meter, atomic=True)


async def chain(run, meter):
    await relay(run, meter, hops=3, atomic=True, wire=Nara)


async def produce(run, meter):
    behavior = _stream(run, 1, emit=[DefaultStore(2)])
    async with Runtime("bench", [behavior], nats=run.nats, data_dir=run.folder) as app:
        meter.ready()
        meter.tick()
        results = await app.emit_many(behavior, map(reading, range(run.count)))
        for result in results[1:]:
            assert isinstance(result, Continue)
            meter.tick()


async def plain(run, meter):
    behavior = _stream(run, 0)
    app, loop = Runtime("bench", [behavior], nats=run.nats), asyncio.get_running_loop()

    @app.on(behavior)
    def handle(message):
        meter.tick(loop)

    async with app:
        await meter.serve()


async def insert(run, meter):
    """A commit for each call of the handler."""
    behavior, database = (
        _stream(run, 0),
        sqlite3.connect(f"{run.folder}/rows.db", check_same_thread=False),
    )
    database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE rows (number, value)")
    app, loop = Runtime("bench", [behavior], nats=run.nats), asyncio.get_running_loop()

    def save(messages):
        with database:
            rows = [(message.payload.number, message.payload.value) for message in messages]
            database.executemany("INSERT INTO rows VALUES (?, ?)", rows)
        for _ in messages:
            meter.tick(loop)

    if run.variant == "singly":
        app.on(behavior)(lambda message: save([message]))
    else:
        app.on(behavior, batch=100)(save)
    async with app:
        await meter.serve()


async def limited(run, meter):
    await _consume(run, meter, _stream(run, 0, receive=[RateLimit(0.1, 50)]), data_dir=run.folder)


async def throttled(run, meter):
    await _consume(run, meter, _stream(run, 0, receive=[RateLimit(0.1, 500)]))


async def delay(run, meter):
    behavior = _stream(run, 0)
    async with Runtime("bench", [behavior], nats=run.nats, data_dir=run.folder) as app:
        meter.ready()
        for number in range(run.count):
            assert isinstance(await app.emit(behavior, reading(number), delay=3600), Continue)
            meter.tick()


async def mesh(run, meter):
    """Both ends are in this process, as they are for the bare POSTs."""
    behavior = Behavior("event", run.type, emit=[MeshOnly()])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    sender, receiver = Runtime("sender", [behavior]), Runtime("bench", [behavior], mesh=address)
    sender.trust(receiver.id, receiver.public_key, address)
    receiver.trust(sender.id, sender.public_key)
    numbers = iter(range(run.count))

    @receiver.on(behavior)
    async def handle(message):
        meter.tick()

    async def emit_all():
        for number in numbers:
            assert isinstance(await sender.emit(behavior, reading(number), receiver.id), Continue)

    async with receiver, sender:
        meter.ready()
        await asyncio.gather(*(emit_all() for _ in range(256)))
