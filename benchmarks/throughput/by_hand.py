"""The workloads written directly on nats-py, paho-mqtt, PyNaCl and aiosqlite."""

import asyncio
import hashlib
import time
from collections import deque
from urllib.parse import urlsplit

import aiosqlite
import msgspec
import nats
from aiohttp import ClientSession, web
from nacl.signing import SigningKey
from paho.mqtt.client import CallbackAPIVersion, Client

from throughput.payloads import SEED, reading


class Signed(msgspec.Struct):
    id: str
    kind: str
    from_id: str
    timestamp: str
    payload: msgspec.Raw


class Envelope(Signed):
    signature: bytes


async def _consume(run, meter, callback):
    async with await nats.connect(run.nats) as client:
        await client.subscribe(run.subject, cb=callback)
        await client.flush()
        await client.flush()
        await meter.serve()


async def core(run, meter):
    decode = msgspec.json.Decoder(run.type).decode

    async def handle(message):
        decode(message.data)
        meter.tick()

    await _consume(run, meter, handle)


async def request(run, meter):
    decode = msgspec.json.Decoder(run.type).decode

    async def handle(message):
        await message.respond(msgspec.json.encode(decode(message.data)))
        meter.tick()

    await _consume(run, meter, handle)


async def jetstream(run, meter):
    decode = msgspec.json.Decoder(run.type).decode
    async with await nats.connect(run.nats) as client:
        subscription = await client.jetstream().pull_subscribe(run.subject, "bench", run.subject)
        meter.ready()
        while not meter.done.is_set():
            for message in await subscription.fetch(256):
                decode(message.data)
                meter.tick()
                await message.ack()


async def throttled(run, meter):
    """500 in any tenth of a second."""
    decode, passed = msgspec.json.Decoder(run.type).decode, deque(maxlen=500)
    async with await nats.connect(run.nats) as client:
        subscription = await client.jetstream().pull_subscribe(run.subject, "bench", run.subject)
        meter.ready()
        while not meter.done.is_set():
            for message in await subscription.fetch(256):
                if len(passed) == 500 and (wait := passed[0] + 0.1 - time.monotonic()) > 0:
                    await asyncio.sleep(wait)
                passed.append(time.monotonic())
                decode(message.data)
                meter.tick()
                await message.ack()


async def mqtt(run, meter):
    decode, address = msgspec.json.Decoder(run.type).decode, urlsplit(run.mqtt)

    def handle(client, userdata, message):
        decode(message.payload)
        meter.tick()
        if meter.seen == run.count:
            client.disconnect()

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = handle
    client.on_subscribe = lambda *_: meter.ready()
    client.connect(address.hostname, address.port)
    client.subscribe(run.subject, qos=1)
    client.loop_forever()


async def _ledger(run):
    ledger = await aiosqlite.connect(f"{run.folder}/ledger.db")
    await ledger.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        "CREATE TABLE messages (id TEXT PRIMARY KEY, data BLOB)"
    )
    return ledger


async def verify(run, meter):
    """The insert is the dedupe, and each message is committed before it is handled."""
    key, ledger = SigningKey(SEED).verify_key, await _ledger(run)
    open_envelope, decode = (msgspec.json.Decoder(t).decode for t in (Envelope, run.type))

    async def handle(message):
        e = open_envelope(message.data)
        key.verify(
            msgspec.json.encode(Signed(e.id, e.kind, e.from_id, e.timestamp, e.payload)),
            e.signature,
        )
        added = await ledger.execute(
            "INSERT OR IGNORE INTO messages VALUES (?, ?)", (e.id, message.data)
        )
        await ledger.commit()
        if added.rowcount:
            decode(e.payload)
            meter.tick()

    await _consume(run, meter, handle)
    await ledger.close()


async def publish(run, meter):
    key, ledger = SigningKey(SEED), await _ledger(run)
    async with await nats.connect(run.nats) as client:
        meter.ready()
        for number in range(run.count):
            body, now = msgspec.json.encode(reading(number)), str(time.time_ns())
            fields = (
                hashlib.sha256(now.encode() + body).hexdigest()[:16],
                "event",
                "me",
                now,
                msgspec.Raw(body),
            )
            data = msgspec.json.encode(
                Envelope(*fields, key.sign(msgspec.json.encode(Signed(*fields))).signature)
            )
            await ledger.execute("INSERT INTO messages VALUES (?, ?)", (fields[0], data))
            await ledger.commit()
            await client.publish(run.subject, data)
            meter.tick()
    await ledger.close()


async def delay(run, meter):
    ledger = await _ledger(run)
    meter.ready()
    for number in range(run.count):
        row = (f"{time.time() + 3600} {number}", msgspec.json.encode(reading(number)))
        await ledger.execute("INSERT INTO messages VALUES (?, ?)", row)
        await ledger.commit()
        meter.tick()
    await ledger.close()


latency = verify


async def mesh(run, meter):
    decode, numbers = msgspec.json.Decoder(run.type).decode, iter(range(run.count))

    async def handle(request):
        decode(await request.read())
        meter.tick()
        return web.Response()

    async def post_all():
        for number in numbers:
            async with session.post(url, data=msgspec.json.encode(reading(number))) as answer:
                assert answer.status == 200

    await (runner := web.ServerRunner(web.Server(handle, access_log=None))).setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    url = f"http://127.0.0.1:{runner.addresses[0][1]}/"
    async with ClientSession() as session:
        meter.ready()
        await asyncio.gather(*(post_all() for _ in range(256)))
    await runner.cleanup()
