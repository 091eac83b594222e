"""The workloads on FastStream, with its msgspec serializer and logging off."""

import asyncio
from urllib.parse import urlsplit

from fast_depends.msgspec import MsgSpecSerializer
from faststream.nats import JStream, NatsBroker, PullSub

from throughput.payloads import reading

QUIET = {"logger": None, "serializer": MsgSpecSerializer()}


async def _consume(run, meter, broker, reply=False, **options):
    @broker.subscriber(run.subject, **options)
    async def handle(body: run.type):
        meter.tick()
        return body if reply else None

    await broker.start()
    await asyncio.sleep(0.2)  # It does not wait for its subscriptions.
    await meter.serve()
    await asyncio.sleep(0.2)
    await broker.stop()


async def core(run, meter):
    await _consume(run, meter, NatsBroker(run.nats, **QUIET))


async def request(run, meter):
    await _consume(run, meter, NatsBroker(run.nats, **QUIET), reply=True)


async def jetstream(run, meter):
    await _consume(run, meter, NatsBroker(run.nats, **QUIET), **_pulling(run.subject))


signed = jetstream


async def mqtt(run, meter):
    from faststream.mqtt import MQTTBroker, QoS

    address = urlsplit(run.mqtt)
    broker = MQTTBroker(address.hostname, address.port, version="3.1.1", **QUIET)
    await _consume(run, meter, broker, qos=QoS.AT_LEAST_ONCE)


def _pulling(subject):
    return {"stream": JStream(subject, declare=False), "durable": "bench", "pull_sub": PullSub(256)}


async def relay(run, meter, hops=1):
    brokers = [NatsBroker(run.nats, **QUIET) for _ in range(hops)]

    def forward(broker, subject, last):
        @broker.subscriber(subject, **_pulling(subject))
        async def handle(body: run.type):
            await broker.publish(body, subject + "x", stream=subject + "x")
            if last:
                meter.tick()

    for n, broker in enumerate(brokers):
        forward(broker, run.subject + "x" * n, n == hops - 1)
    for broker in reversed(brokers):
        await broker.start()
    await meter.serve()
    await asyncio.sleep(0.2)
    for broker in brokers:
        await broker.stop()


atomic = relay


async def chain(run, meter):
    await relay(run, meter, hops=3)


async def produce(run, meter):
    async with NatsBroker(run.nats, **QUIET) as broker:
        meter.ready()
        for number in range(run.count):
            await broker.publish(reading(number), run.subject + "x", stream=run.subject + "x")
            meter.tick()


async def plain(run, meter):
    broker, loop = NatsBroker(run.nats, **QUIET), asyncio.get_running_loop()

    @broker.subscriber(run.subject, **_pulling(run.subject))
    def handle(body: run.type):
        meter.tick(loop)

    await broker.start()
    await meter.serve()
    await asyncio.sleep(0.2)
    await broker.stop()
