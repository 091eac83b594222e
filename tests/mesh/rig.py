"""Meshes to test on, and a peer that speaks only what Go nara speaks."""

import asyncio
import json
import runpy
import time
from base64 import b64decode, b64encode
from contextlib import AsyncExitStack, asynccontextmanager
from hashlib import sha256
from random import Random

import aiohttp
from aiohttp import web
from nacl.signing import SigningKey, VerifyKey

from stagewire import Clock, MemoryTransport, Runtime
from stagewire.behaviors import StoredEvent
from stagewire.pipeline.errors import Unreachable
from support import ROOT, free_port, introduce

NEVER = 3600  # a gossip interval for tests that run each round themselves

event = StoredEvent("event", "", 2)


class SetClock(Clock):
    """Stands still at a time that the test sets."""

    def __init__(self, ns=None):
        self.ns = time.time_ns() if ns is None else ns

    def now_ns(self):
        return self.ns

    def monotonic(self):
        return self.ns / 1e9


class Network(MemoryTransport):
    """Records the traffic. `links` names who knows whose address, if not all do."""

    def __init__(self):
        super().__init__()
        self.sent, self.bodies, self.links, self.down = [], [], None, set()

    def connects(self, from_id, to_id):
        return self.links is None or (from_id, to_id) in self.links

    async def carry(self, from_id, to_id, path, body):
        self.sent.append(body)
        if {from_id, to_id} & self.down:
            raise Unreachable("cut off")
        answer = await super().carry(from_id, to_id, path, body)
        self.bodies += [body, answer.body]
        return answer

    def events(self):
        return [e for body in self.bodies if body for e in json.loads(body).get("events", ())]

    def node(self, name, behaviors=(event,), **options):
        options = {"gossip_interval": NEVER, "random": Random(name), **options}
        return Runtime(name, behaviors, transports={"mesh": self}, **options)

    def nodes(self, names, behaviors=(event,), **options):
        apps = [self.node(name, behaviors, **options) for name in names]
        introduce(*apps)
        return apps


def http_node(name, behaviors=(event,), **options):
    options = {"mesh": f"127.0.0.1:{free_port()}", "gossip_interval": NEVER, **options}
    return Runtime(name, behaviors, **options)


@asynccontextmanager
async def running(*apps):
    async with AsyncExitStack() as stack:
        for app in apps:
            await stack.enter_async_context(app)
        yield


async def rounds(apps, count=2):
    for _ in range(count):
        await asyncio.gather(*(app.gossip() for app in apps))


def held(app):
    return {row.id: row.data for row in app.ledger.messages.find(limit=100_000)}


async def signed_events(author, payloads, behavior=event):
    """Wire bytes from a node that talks to nobody."""
    async with author:
        return [(await author.emit(behavior, payload)).message.raw for payload in payloads]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


async def post(app, path, body, headers, method="POST"):
    url = f"http://{app.settings.mesh}{path}"
    async with aiohttp.request(method, url, data=body, headers=headers) as response:
        return response.status, await response.read(), response.headers


class GoPeer:
    """nara's headers and envelopes, written apart from the code under test."""

    def __init__(self, name="gopher", seed=b"g" * 32, id="gopher-id"):
        self.name, self.id, self.key = name, id, SigningKey(seed)
        self.public_key = bytes(self.key.verify_key)
        self.url = f"127.0.0.1:{free_port()}"

    def sign(self, data):
        return b64encode(self.key.sign(data).signature).decode()

    def headers(self, subject, skew=0):
        now = str(time.time_ns() // 10**6 + skew * 1000)
        signature = self.sign(f"{self.name}{now}{subject}".encode())
        return {"X-Nara-Name": self.name, "X-Nara-Timestamp": now, "X-Nara-Signature": signature}

    def envelope(self, events, time_key="created_at", signature_key="signature"):
        now = int(time.time())
        ids = "".join(json.loads(raw).get("id", "") for raw in events)
        signature = self.sign(sha256(f"{self.name}:{now}:{ids}".encode()).digest())
        head = json.dumps({"from": self.name, time_key: now, signature_key: signature})
        return head[:-1].encode() + b', "events": [' + b", ".join(events) + b"]}"

    async def post(self, app, path, body):
        """The status and the body of an answer whose signature is checked."""
        status, data, headers = await post(app, path, body, self.headers(f"POST{path}"))
        if status == 200:
            text = headers["X-Nara-Name"] + headers["X-Nara-Timestamp"] + digest(data)
            VerifyKey(app.public_key).verify(text.encode(), b64decode(headers["X-Nara-Signature"]))
        return status, data

    def response(self, body=b""):
        return web.Response(body=body, headers=self.headers(digest(body)))

    @asynccontextmanager
    async def serving(self, handler):
        runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", int(self.url.split(":")[1])).start()
            yield
        finally:
            await runner.cleanup()

    def trusted_by(self, app, *, named=True, address=False):
        url = self.url if address else None
        app.trust(self.id, self.public_key, url, name=self.name if named else "")
        return self


def digest(body):
    return b64encode(sha256(body).digest()).decode()
