"""The workloads on FastStream, with its msgspec serializer and logging off."""

import asyncio
from urllib.parse import urlsplit

from fast_depends.msgspec import MsgSpecSerializer
from faststream.nats import JStream, NatsBroker, PullSub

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
    options = {"stream": JStream(run.subject, declare=False), "durable": "bench"}
    await _consume(run, meter, NatsBroker(run.nats, **QUIET), pull_sub=PullSub(256), **options)


async def mqtt(run, meter):
    from faststream.mqtt import MQTTBroker, QoS

    address = urlsplit(run.mqtt)
    broker = MQTTBroker(address.hostname, address.port, version="3.1.1", **QUIET)
    await _consume(run, meter, broker, qos=QoS.AT_LEAST_ONCE)
