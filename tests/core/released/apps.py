"""The apps whose data the `-full` folders hold. make.py runs them broken, and the tests mended."""

import asyncio
import time
from pathlib import Path

from stagewire import Behavior, Clock, Continue, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorRetry,
    JetStream,
    MeshOnly,
    RateLimit,
)
from stagewire.protocols.ckp import KernelProcessor, on

HOUR = 3600
SEEDS = {name: name.encode().ljust(32, b".") for name in ("depot", "fleet", "friend", "foe")}
CARDS = {name: Runtime(name, seed=seed) for name, seed in SEEDS.items()}
LINES = ("nats", "jetstream", "mqtt", "mesh")
FLEET = ("limited", "queued")
ANNEX = ("keyed", "sorted", "queued")
RECEIVED = ("job", "marked", "step", *FLEET)


class Since2026(Clock):
    """Starts some hours into 2026, whatever this machine's date is."""

    def __init__(self, hours=0):
        self._shift = (1_767_225_600 + hours * HOUR) * 10**9 - time.time_ns()

    def now_ns(self):
        return time.time_ns() + self._shift


class Site:
    """While it is `broken`, a payload's words say how it goes wrong."""

    def __init__(self, name, *, broken=False, only=None, **options):
        self.broken, self.handled, self.stuck = broken, [], []
        store = DefaultStore()
        retry = ErrorRetry(backoff=HOUR, jitter=1, on=lambda error: type(error) is not KeyError)

        def kind(name, *emit, receive=(), **more):
            return Behavior(name, str, emit=emit, receive=receive, on_error=retry, **more)

        behaviors = [
            kind("job", NATS("jobs"), receive=[store], concurrency=4),
            kind("marked", NATS("marked"), receive=[self.mark]),
            kind("step", NATS("steps"), receive=[store], ordering_key=lambda text: text[0]),
            kind("limited", NATS("limited"), receive=[RateLimit(20 * HOUR, 1)]),
            kind("queued", JetStream("queued"), receive=[self.mark]),
            kind("keyed", self.gate, JetStream("keyed"), ordering_key=lambda text: text[0]),
            kind("sorted", JetStream("sorted"), receive=[store], ordering_key=lambda text: text[0]),
            kind("gated", store, self.gate, NATS("gated"), receive=[store]),
            kind("nats", NATS("line.nats")),
            kind("jetstream", store, JetStream("line.jetstream")),
            kind("mqtt", store, MQTT("line/mqtt"), receive=[store]),
            kind("mesh", store, MeshOnly(), receive=[store]),
        ]
        only = only or {b.kind for b in behaviors} - {"keyed", "sorted"}
        self.kinds = {b.kind: b for b in behaviors if b.kind in only}
        self.app = Runtime(name, self.kinds.values(), seed=SEEDS[name], **options)

    def handles(self, *kinds):
        for kind in kinds:
            self.app.on(self.kinds[kind])(self._handle)
        return self

    def trusts(self, name, url=None):
        self.app.trust(CARDS[name].id, CARDS[name].public_key, url, name=name)
        return self

    async def emit(self, kind, payload, to=None):
        return await self.app.emit(self.kinds[kind], payload, to)

    def got(self, kind):
        return [message.payload for message in self.handled if message.kind == kind]

    def mark(self, message, context):
        """Shows whether a retry ran this stage again."""
        when = "before" if self.broken else "after"
        return Continue(message.replace(payload=f"{message.payload}, marked {when}"))

    async def gate(self, message, context):
        await self._go_wrong(message.payload)
        return Continue(message)

    async def _handle(self, message):
        await self._go_wrong(message.payload)
        self.handled.append(message)

    async def _go_wrong(self, text):
        if self.broken and "retried" in text:
            raise ValueError(text)
        if self.broken and "dead" in text:
            raise KeyError(text)
        if self.broken and "stuck" in text:
            self.stuck.append(text)
            await asyncio.Event().wait()


class Notes(KernelProcessor):
    before_answering = staticmethod(lambda: None)

    @on("note.create")
    @on("secret.show")
    async def create(self, data):
        self.before_answering()
        return {"note": data}


KERNEL = """kernel_class: K
kernel_id: guid-K
spec:
  actions:
    unique:
      - {name: note.create, access: anon}
      - {name: secret.show, access: auth}
      - {name: task.create, access: anon}
      - {name: task.start, access: anon}
      - {name: task.complete, access: anon}
"""


def kernel_folder(home: Path):
    (home / "K").mkdir(parents=True)
    (home / "K/conceptkernel.yaml").write_text(KERNEL)
    return home / "K"


def router_folder(home: Path):
    (home / "config/policies/acme").mkdir(parents=True)
    (home / "config/policies/acme/default.json").write_text('{"providers": ["openai"]}')
    return home / "config"
