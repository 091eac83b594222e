"""A router on a real server, seen from outside through a bare nats-py client."""

import asyncio
import json
import subprocess
import sys
from contextlib import AsyncExitStack
from itertools import count

import nats
import pytest

from stagewire.protocols.beamline import Router
from stagewire.runtime.telemetry.metrics import metrics_registry
from support import until

DECIDE = "beamline.router.v1.decide"
_numbers = count(1)


class Heard(list):
    """The messages of one subscription."""

    @property
    def bodies(self):
        return [json.loads(message.data) for message in self]

    async def wait(self, number=1, timeout=20):
        await until(lambda: len(self) >= number, timeout)
        return self.bodies


class Site:
    def __init__(self, folder, server, client, stack):
        self.folder = folder
        self.config = folder / "config"
        self.config.mkdir()
        self.server = server
        self.nc = client
        self.js = client.jetstream()
        self.stack = stack
        self.policy()

    def write(self, name, content):
        path = self.config / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.folder / "draft"
        draft.write_text(content if isinstance(content, str) else json.dumps(content))
        return draft.replace(path)

    def policy(self, tenant="acme", name="default", **fields):
        self.write(f"policies/{tenant}/{name}.json", {"providers": ["openai"], **fields})

    def settings(self, **values):
        lines = [f"{name} = {json.dumps(value)}" for name, value in values.items()]
        self.write("router.toml", "\n".join(lines))

    async def start(self, environ=None, data_dir=None, **settings):
        if settings:
            self.settings(**settings)
        self.router = Router(
            self.config, nats=self.server.url, environ=environ or {}, data_dir=data_dir
        )
        return await self.stack.enter_async_context(self.router)

    async def spawn(self, name, *arguments, environ=None):
        """`stagewire beamline router`, with a disk of its own."""
        log = self.folder / f"{name}.log"
        command = [sys.executable, "-m", "stagewire", "beamline", "router", "--config", self.config]
        command += ["--nats", self.server.url, "--data-dir", self.folder / name, *arguments]
        with log.open("w") as out:
            process = subprocess.Popen(command, stderr=out, env=environ or {}, cwd=self.folder)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        await until(lambda: "is running" in log.read_text() or process.poll() is not None, 60)
        assert process.poll() is None, log.read_text()
        return process

    async def hear(self, subject):
        heard = Heard()

        async def keep(message):
            heard.append(message)

        await self.nc.subscribe(subject, cb=keep)
        await self.nc.flush()
        return heard

    async def extension(self, id, type, answer, **entry):
        """Register and serve one. `answer` is its reply, or gives it, and None is silence."""
        token = "validate" if type == "validator" else type
        subject = f"beamline.ext.{token}.{id}.v1"
        self.write(f"extensions/{id}.json", {"id": id, "type": type, "subject": subject, **entry})
        return await self.serve(subject, answer)

    async def serve(self, subject, answer):
        heard = Heard()

        async def respond(message):
            heard.append(message)
            reply = answer(json.loads(message.data)) if callable(answer) else answer
            if reply is not None:
                await self.nc.publish(message.reply, _bytes(reply))

        await self.nc.subscribe(subject, cb=respond)
        await self.nc.flush()
        return heard

    def request(self, **fields):
        task = {"type": "chat", "payload": "hello"}
        names = {"version": "1", "tenant_id": "acme", "request_id": f"r{next(_numbers)}"}
        return {**names, "task": task, **fields}

    async def ask(self, subject, body, headers=None):
        reply = await self.nc.request(subject, _bytes(body), timeout=20, headers=headers or None)
        return json.loads(reply.data)

    async def decide(self, headers=None, **fields):
        return await self.ask(DECIDE, self.request(**fields), headers)

    async def admin(self, name, **fields):
        return await self.ask(f"beamline.router.v1.admin.{name}", fields)

    async def publish(self, subject, body, headers=None, reply=""):
        await self.nc.publish(subject, _bytes(body), reply, headers or None)

    async def result(self, headers=None, **fields):
        body = {"assignment_id": f"a{next(_numbers)}", "status": "success", "tenant_id": "acme"}
        await self.publish("caf.exec.result.v1", body | fields, headers)

    async def settled(self, subject=DECIDE, timeout=20):
        """Wait until all on `subject` is acked, and all that it caused has been heard here."""
        await self.nc.flush()
        stream = await self.js.find_stream_name_by_subject(subject)

        async def empty():
            state = (await self.js.stream_info(stream)).state
            return state.last_seq and not state.messages

        await until(empty, timeout)
        await self.nc.flush()
        await asyncio.sleep(0)
        return (await self.js.consumers_info(stream))[0]

    def metric(self, name, **labels):
        return metrics_registry(self.router).get_sample_value(name, labels) or 0


def _bytes(body):
    return body if isinstance(body, bytes) else json.dumps(body).encode()


@pytest.fixture
async def site(tmp_path, nats_server):
    async with AsyncExitStack() as stack:
        client = await nats.connect(nats_server.url)
        stack.push_async_callback(client.close)
        yield Site(tmp_path, nats_server, client, stack)
