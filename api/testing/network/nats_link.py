"""Our own NATS transport, with the server in memory where its socket would be."""

import asyncio
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import cast

from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.backoff import Backoff
from stagewire.runtime.transports.nats.connection.client import DirectClient
from stagewire.runtime.transports.nats.connection.parser import OnMessage, parse_headers
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.testing.network.jetstream import JetStream
from stagewire.testing.network.links import Cable
from stagewire.testing.network.nats_server import NATSServer, Subscriber


class NATSLink(NATSTransport):
    def __init__(
        self, settings: Settings, server: NATSServer, jetstream: JetStream, cable: Cable
    ) -> None:
        super().__init__(dataclasses.replace(settings, nats_options={}), "nats://test-network")
        self.now = settings.clock.monotonic
        self._new = partial(_Client, server, jetstream, cable)
        self._cable = cable
        self._backoff = Backoff(settings.random, brief=0)  # The cable says when it is mended.

    def _write(self, subject: str, data: bytes, headers: dict[str, str], reply: str) -> None:
        if not (self._cable.up or subject.startswith(("$JS.", "$KV."))):
            raise Unavailable("the test network has cut this node off")
        super()._write(subject, data, headers, reply)

    def new_name(self) -> str:
        return self._cable.name

    def _new_client(self) -> DirectClient:
        return cast(DirectClient, self._new())

    async def _connect(self) -> bool:
        await self._cable.connects()
        return await super()._connect()


class _Client:
    """What `NATSTransport` needs of a `DirectClient`."""

    max_payload = 64 << 20  # the most that a server can be set to
    has_jetstream = True
    last_error = "the test network has cut this node off"
    server_version = ""

    def __init__(self, server: NATSServer, jetstream: JetStream, cable: Cable) -> None:
        self.cable = cable
        self.lost = asyncio.Event()
        self.direct: dict[str, OnMessage] = {}
        self._server, self._jetstream = server, jetstream
        self._sid = 0
        self._unplug: Callable[[], None] = cable.plug(self._hang_up)

    async def connect(self, *_: object, **__: object) -> None:
        pass

    async def learn_limits(self) -> None:
        pass

    async def discard(self) -> None:
        self._hang_up()

    def serves(self, domain: str | None) -> bool:
        return True

    def discovered(self) -> list[tuple[str, str | None]]:
        return []

    def listen(self, subject: str, queue: str, on_message: OnMessage) -> int:
        self._sid += 1
        self.direct[str(self._sid)] = on_message
        if not self.lost.is_set():
            self._server.subscribe(Subscriber(self, str(self._sid), subject, queue))
            self._jetstream.push()
        return self._sid

    def write(self, commands: bytes) -> None:
        at = 0
        while at < len(commands) and not self.lost.is_set():
            body = commands.index(b"\r\n", at) + 2
            verb, subject, *words = commands[at:body].decode().split()
            if verb == "UNSUB":
                self._server.unsubscribe(self, subject)
                at = body
                continue
            end = body + int(words.pop())
            data = body + int(words.pop()) if verb == "HPUB" else body
            headers = parse_headers(commands[body:data]) if data > body else {}
            self._server.publish(Packet(commands[data:end], subject, headers, *words), self)
            at = end + 2

    def ping(self) -> "asyncio.Future[None]":
        pong: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if not self.lost.is_set():
            pong.set_result(None)
        return pong

    def hear(self, sid: str, packet: Packet) -> None:
        if not self.lost.is_set() and (on_message := self.direct.get(sid)) is not None:
            on_message(packet.address, packet.reply_to, packet.data, dict(packet.headers))

    def _hang_up(self) -> None:
        self.lost.set()
        self._unplug()
        self._server.unsubscribe(self)
