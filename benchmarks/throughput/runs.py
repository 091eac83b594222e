"""One run: start a contender, give it its load, and check that all of it arrived."""

import asyncio
import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from itertools import count as counter
from pathlib import Path

import nats
from nacl.signing import SigningKey

from stagewire import Behavior, Context, Continue, Message, Pipeline, Runtime
from stagewire.behaviors import JetStream
from throughput.load import NatsLoad, publish_mqtt, signed
from throughput.payloads import SEED, TYPES, bodies, reading

MODULES = {"stagewire": "with_stagewire", "faststream": "with_faststream", "by hand": "by_hand"}
HOPS = {"relay": 1, "atomic": 1, "chain": 3, "produce": 1}
FROM_A_STREAM = (
    *("jetstream", "signed", "scale", "relay", "atomic", "chain"),
    *("plain", "insert", "limited", "throttled"),
)
SEALED = (("chain", "stagewire"), ("signed", "stagewire"))
_SUBJECTS = (f"bench{number}" for number in counter())


@cache
def _load(signs, payload, count):
    plain = bodies(payload, count)
    return list(signed(plain) if signs else plain)


def run(brokers, workload, contender, payload, count, handler_seconds=0):
    """The contender's figures."""
    subject, wire = next(_SUBJECTS), NatsLoad(brokers["nats"])
    signs = workload in ("verify", "latency")
    load = _load(signs, payload, count) if workload != "scale" else signed(bodies(payload, count))
    onward = [subject + "x" * n for n in range(1, HOPS.get(workload, 0) + 1)]
    for each in onward:
        _jetstream(brokers, lambda js, name=each: js.add_stream(name=name, subjects=[name]))
    if workload in FROM_A_STREAM:
        _jetstream(brokers, lambda js: js.add_stream(name=subject, subjects=[subject]))
        if (workload, contender) in SEALED:
            asyncio.run(_send_under_load(brokers, subject, count))
        else:
            _fill(brokers, wire, subject, load, count)
    elif workload == "publish":
        wire.subscribe(subject)
    with tempfile.TemporaryDirectory() as folder, wire.socket:
        name, _, extra = contender.partition(" + ")
        setup = {
            "module": MODULES[name],
            "variant": extra,
            "folder": folder,
            **brokers,
        }
        setup |= {"workload": workload, "payload": payload, "count": count, "subject": subject}
        command = [
            sys.executable,
            "-m",
            "throughput.contender",
            json.dumps(setup | {"handler_seconds": handler_seconds}),
        ]
        with subprocess.Popen(
            command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE
        ) as child:
            try:
                assert child.stdout.readline() == b"ready\n"
                sent_at = _drive(brokers, wire, workload, subject, load, count)
                figures = json.loads(child.communicate(timeout=900)[0])
            finally:
                child.kill()
    if times := figures.pop("times"):
        waits = [handled - sent for sent, handled in zip(sent_at, times, strict=True)]
        figures["p50_us"] = statistics.median(waits) * 1e6
    for each in onward:
        stored = _jetstream(brokers, lambda js, name=each: js.stream_info(name)).state.messages
        assert stored == count, f"{stored} of {count} reached {each}"
        _jetstream(brokers, lambda js, name=each: js.delete_stream(name))
    if workload in FROM_A_STREAM:
        consumer = _jetstream(brokers, lambda js: js.consumer_info(subject, "bench"))
        assert consumer.num_pending == consumer.num_ack_pending == 0, "not all was acked"
        _jetstream(brokers, lambda js: js.delete_stream(subject))
    return figures


def _drive(brokers, wire, workload, subject, load, count):
    sent_at = []
    if workload in ("core", "verify"):
        wire.publish(subject, load)
    elif workload == "request":
        wire.request(subject, load[0], count)
    elif workload == "mqtt":
        publish_mqtt(brokers["mqtt"], subject, load)
    elif workload == "publish":
        wire.expect(count)
    elif workload == "latency":
        for body in load:
            time.sleep(0.04)  # long enough for the contender to fall idle
            sent_at.append(time.monotonic())
            wire.publish(subject, [body])
    return sent_at


async def _send_under_load(brokers, subject, count):
    """A real sender, which seals its messages a batch at a time."""
    event = Behavior("event", TYPES["200B"], emit=[JetStream(subject, subject)])
    async with Runtime("sender", [event], nats=brokers["nats"], seed=SEED) as sender:
        await sender.emit_many(event, map(reading, range(count)))


def _fill(brokers, wire, subject, load, count):
    """In steps, as a stream drops core publishes that come faster than it can store them."""
    load, stored = iter(load), 0
    while stored < count:
        step = [body for _, body in zip(range(5000), load, strict=False)]
        wire.publish(subject, step)
        stored += len(step)
        while _jetstream(brokers, lambda js: js.stream_info(subject)).state.messages < stored:
            time.sleep(0.005)


def _jetstream(brokers, ask):
    async def main():
        async with await nats.connect(brokers["nats"]) as client:
            return await ask(client.jetstream())

    return asyncio.run(main())


def engine(contender, count=200_000):
    """Seven plain stages, run by the engine or by a bare loop."""
    stages = [lambda message, context: Continue(message) for _ in range(7)]
    pipeline, first, context = Pipeline(stages), Message(payload=1), Context()

    async def with_engine():
        for _ in range(count):
            await pipeline.run(first, context)

    async def bare():
        for _ in range(count):
            message = first
            for stage in stages:
                message = stage(message, context).message

    began = time.perf_counter()
    asyncio.run(with_engine() if contender == "stagewire" else bare())
    return {"rate": count / (time.perf_counter() - began)}


def bare_verify(payload, count=5000):
    key = SigningKey(SEED)
    data, verify = key.sign(_load(True, payload, 1)[0]), key.verify_key.verify
    began = time.perf_counter()
    for _ in range(count):
        verify(data)
    return {"rate": count / (time.perf_counter() - began)}


def importing(contender):
    module = "stagewire" if contender == "stagewire" else "faststream.nats"
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return {"ms": float(subprocess.check_output([sys.executable, "-c", code], cwd="/")) * 1000}
