"""Kernels in folders, in this process or their own, and a bare NATS client that watches them."""

import asyncio
import json
import os
import subprocess
import sys
import textwrap
import uuid
from contextlib import AsyncExitStack
from typing import NamedTuple

import nats
import yaml

from stagewire import Clock
from stagewire.protocols.ckp import Client, KernelProcessor, NatsKernelLoop, on
from support import until


class SkippingClock(Clock):
    skipped = 0

    def now_ns(self):
        return super().now_ns() + int(self.skipped * 1e9)

    def monotonic(self):
        return super().monotonic() + self.skipped


class Echo(KernelProcessor):
    """Answers with its data, and remembers what it was asked."""

    def __init__(self, ck_dir=None):
        super().__init__(ck_dir)
        self.calls = []

    @on("echo")
    @on("note.create")
    @on("secret.show")
    @on("kernel.stop")
    def echo(self, data):
        self.calls.append(data)
        return {"echo": data}


def actions(*names, **by_access):
    listed = [{"name": name, "access": "anon"} for name in names]
    return listed + [{"name": name, "access": level} for level, name in by_access.items()]


USUAL = actions("echo", "note.create", auth="secret.show", owner="kernel.stop")


def json_lines(path):
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def instances(folder):
    return sorted((folder / "storage/instances").iterdir())


def git(folder, *arguments):
    person = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
    command = ["git", *person, "-C", folder / "storage", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Seen(NamedTuple):
    subject: str
    headers: dict
    body: dict


class Process:
    def __init__(self, command, folder, url, **variables):
        self.output = folder / f"stdout-{uuid.uuid4()}"
        with self.output.open("wb") as stdout:
            environment = os.environ | {"NATS_URL": url} | variables
            self.popen = subprocess.Popen(command, stdout=stdout, env=environment)

    def log(self, event=None):
        return [line for line in json_lines(self.output) if event in (None, line["event"])]

    async def logs(self, event, count=1):
        await until(lambda: len(self.log(event)) >= count or self.popen.poll() is not None, 60)
        assert len(self.log(event)) >= count, self.output.read_text()[-2000:]

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(30)


class World(AsyncExitStack):
    """A `concepts` folder and a server. `seen` is all that was published."""

    def __init__(self, home, server, issuer):
        super().__init__()
        self.home, self.server, self.issuer = home / "concepts", server, issuer
        self.seen = []

    async def watch(self):
        async def note(message):
            try:
                body = json.loads(message.data)
            except (ValueError, RecursionError):
                body = {}
            self.seen.append(Seen(message.subject, message.headers or {}, body))

        self.nats = await nats.connect(self.server.url, allow_reconnect=False)
        self.push_async_callback(self.nats.close)
        # Not ">", which would keep the JetStream pulls of stopped kernels alive.
        for root in ("input", "result", "event", "stream", "session", "ck"):
            await self.nats.subscribe(f"{root}.>", cb=note)
        await self.nats.flush()

    def folder(self, name="K", declared=USUAL, code=None, spec=None, **keys):
        folder = self.home / name
        (folder / "tool").mkdir(parents=True, exist_ok=True)
        document = {
            "kernel_class": name,
            "kernel_id": f"guid-{name}",
            "auth": {"issuer_url": self.issuer.url, "client_id": "kernels"},
            "spec": {"actions": {"unique": declared}, **(spec or {})},
        }
        (folder / "conceptkernel.yaml").write_text(yaml.safe_dump(document | keys))
        if code:
            (folder / "tool/processor.py").write_text(textwrap.dedent(code))
        return folder

    def loop(self, folder, handler=Echo, **options):
        processor = handler(folder) if isinstance(handler, type) else handler
        loop = NatsKernelLoop(folder, processor, **{"nats": self.server.url, **options})
        loop.processor = processor
        return loop

    async def start(self, folder, handler=Echo, **options):
        return await self.enter_async_context(self.loop(folder, handler, **options))

    def spawn(self, folder, *command, **variables):
        command = command or [sys.executable, folder / "tool/processor.py", "--listen"]
        process = Process(command, folder, self.server.url, **variables)
        self.callback(process.kill)
        return process

    async def client(self, **options):
        return await self.enter_async_context(Client(self.server.url, **options))

    async def send(self, subject, body, token=None, **headers):
        """Publish as a browser would, and return the trace. A header of None is left out."""
        usual = {"Trace-Id": f"tx-{uuid.uuid4()}", "X-Kernel-ID": "browser"}
        usual |= {"X-User-ID": "anonymous", "Authorization": token and f"Bearer {token}"}
        headers = {name: text for name, text in (usual | headers).items() if text is not None}
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        await self.nats.publish(subject, data, headers=headers)
        return headers.get("Trace-Id")

    async def ask(self, action, data=None, token=None, kernel="K", **headers):
        before = len(self.seen)
        body = {"action": action, "data": data or {}}
        trace = await self.send(f"input.{kernel}", body, token, **headers)
        return await self.next(f"result.{kernel}", trace, before)

    async def code(self, *arguments, **options):
        return (await self.ask(*arguments, **options)).get("code", 200)

    def on(self, subject, trace=None, since=0):
        return [
            seen.body
            for seen in self.seen[since:]
            if seen.subject == subject and trace in (None, seen.headers.get("Trace-Id"))
        ]

    async def next(self, subject, trace=None, since=0):
        return (await until(lambda: self.on(subject, trace, since)))[0]

    async def settle(self, *kernels):
        """Return once all that these kernels were sent before has been seen to."""
        await self.nats.flush()
        for kernel in kernels:
            trace = (await self.ask("no such action", kernel=kernel))["trace_id"]
            self.seen = [seen for seen in self.seen if seen.headers.get("Trace-Id") != trace]
        await asyncio.sleep(0)

    async def stored(self, stream, count):
        """All that a stream holds, once that is at least `count`."""
        jetstream = self.nats.jetstream()

        async def enough():
            held = (await jetstream.stream_info(stream)).state.messages
            return held >= count and held

        held = await until(enough)
        reader = await jetstream.subscribe("", stream=stream, ordered_consumer=True)
        messages = [await reader.next_msg(10) for _ in range(held)]
        return [Seen(m.subject, m.headers, json.loads(m.data)) for m in messages]
