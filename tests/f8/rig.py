"""What the f8 tests share: graphs in few words, and a daemon with engines on a real server."""

import json
import os
from contextlib import AsyncExitStack, contextmanager
from uuid import uuid4

import aiohttp
import nats
import pytest

from stagewire import Clock, Runtime
from stagewire.protocols.f8 import Client, Daemon, Engine, F8Error
from support import until

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"  # as under `make faults`


def node(name, instance="a", operator="demo.gain", **more):
    return {"id": name, "instanceId": instance, "operator": operator, **more}


def counter(name, instance="a", **more):
    return node(name, instance, "demo.counter", **more)


def edge(name, source, target, kind="data", **more):
    """`source` and `target` are `node:port`."""
    (source, out), (target, into) = source.split(":"), target.split(":")
    ends = {"from": source, "fromPort": out, "to": target, "toPort": into}
    return {"edgeId": name, "kind": kind, **ends, **more}


def field(name, type="float", access="rw", **more):
    return {"name": name, "type": type, "access": access, **more}


def profile(slug="lamp", **more):
    return {"schemaVersion": "f8service/1", "serviceSlug": slug, "label": "L", "state": [], **more}


def add(item):
    return {"op": "addEdge", "edge": item} if "edgeId" in item else {"op": "addNode", "node": item}


def envelope(payload=None, token=None, **more):
    return {
        "msgId": str(uuid4()),
        "traceId": str(uuid4()),
        "clientId": "ui",
        "hop": 0,
        "ts": "2026-01-01T00:00:00Z",
        "apiVersion": "v1",
        "payload": payload or {},
        "headers": {"authorization": f"Bearer {token}"} if token else {},
        **more,
    }


NODES = [counter("c"), node("g", "b")]
EDGES = [edge("e1", "c:out", "g:in"), edge("e2", "c:step", "g:gain", "state")]


@contextmanager
def refused(code, naming=""):
    with pytest.raises(F8Error) as caught:
        yield caught
    assert caught.value.code == code, caught.value
    assert naming in caught.value.message


class JumpingClock(Clock):
    """Real timers, and a time of day that a test can move on."""

    ahead = 0

    def now_ns(self):
        return super().now_ns() + int(self.ahead * 1e9)

    def monotonic(self):
        return super().monotonic() + self.ahead


class Rig(AsyncExitStack):
    def __init__(self, url):
        super().__init__()
        self.url = url

    async def __aenter__(self):
        self.nats = await nats.connect(self.url)
        self.push_async_callback(self.nats.close)
        self.http = await self.enter_async_context(aiohttp.ClientSession())
        self.client = await self.run(Client("ui"))
        self.call = self.client.call
        return self

    async def run(self, service, **options):
        """Start a service on a runtime and a connection of its own."""
        options = {"nats": self.url, "drain_timeout": 1, **options}
        await self.enter_async_context(Runtime("test", services=[service], **options))
        return service

    async def engines(self, *names, operators=()):
        await self.run(Daemon())
        await self.call("ping")
        return [await self.run(Engine(name, operators)) for name in names]

    async def request(self, subject, body):
        """One try by a client that knows nothing of Stagewire."""
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        return json.loads((await self.nats.request(subject, data, timeout=10)).data)

    async def post(self, url, body=None, **options):
        async with self.http.post(url, json=body, **options) as response:
            return response.status, await response.json()

    async def overhear(self, subject):
        heard = []

        async def note(message):
            heard.append(json.loads(message.data))

        await self.nats.subscribe(subject, cb=note)
        await self.nats.flush()
        return heard

    async def bucket(self, name):
        return await self.nats.jetstream().key_value(name)

    async def ask(self, name, verb, payload=None, slug="f8_engine", **options):
        return await self.call(f"f8.{slug}.{name}.{verb}", payload, **options)

    async def apply(self, nodes, edges=()):
        await self.call("ping")
        version = (await self.call("snapshot"))["configVersion"]
        graph = {"nodes": nodes, "edges": edges}
        return await self.call("applyConfig", {"configVersion": version, "graph": graph})

    async def patch(self, name, *ops, slug="f8_engine"):
        revision = (await self.ask(name, "graph.snapshot", slug=slug))["revision"]
        payload = {"expectedRevision": revision, "graph": {"ops": ops}}
        return await self.ask(name, "graph.apply", payload, slug)

    async def state(self, name):
        return (await self.call(f"f8.state.{name}.snapshot"))["state"]

    async def comes_to(self, name, key, value):
        async def has_it():
            return (await self.state(name)).get(key) == value

        await until(has_it)

    async def reports(self, name, text):
        """The instance's `lastError`, once that has this text."""

        async def having_it():
            error = (await self.ask(name, "status"))["summary"]["lastError"] or ""
            return text in error and error

        return await until(having_it)

    async def set(self, name, key, value, slug="f8_engine", **more):
        return await self.ask(name, "setState", {"key": key, "value": value, **more}, slug)

    async def activate(self, *names, rate=500):
        for name in names:
            await self.set(name, "state/tick.rateHz", rate)
            await self.ask(name, "cmd.activate")


async def stop(service):
    await service.app.__aexit__()
