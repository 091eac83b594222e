"""Each workload as a Stagewire user would write it, with every default left on."""

import asyncio
from contextlib import nullcontext

from stagewire import Behavior, Continue, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, JetStream, Plain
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
    if not run.metrics:
        return nullcontext()
    from stagewire.telemetry import Console

    return Console(app, "127.0.0.1:0")


def _plain(run, via):
    return Behavior("event", run.type, wire=Plain(), emit=[via], reply=run.type)


async def core(run, meter):
    await _consume(run, meter, _plain(run, NATS(run.subject)))


async def jetstream(run, meter):
    await _consume(run, meter, _plain(run, JetStream(run.subject, run.subject, "bench")))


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
