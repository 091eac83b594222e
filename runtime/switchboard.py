"""The transports of one runtime. Each connects when it is first needed."""

import asyncio
import logging
from typing import TYPE_CHECKING

from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.outbox import line_of
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.memory import MemoryTransport

if TYPE_CHECKING:
    from stagewire.runtime.node import Node

log = logging.getLogger("stagewire")

_CLOSE_WAIT = 3.0


class Switchboard:
    def __init__(self, node: "Node") -> None:
        self.started: dict[str, Transport] = {}
        self._node = node
        self._starting: dict[str, asyncio.Lock] = {}

    async def get(self, name: str) -> Transport:
        if name not in self.started:
            async with self._starting.setdefault(name, asyncio.Lock()):
                if name not in self.started:
                    await self._start(name)
        return self.started[name]

    async def send(self, route: Route, packet: Packet, context: Context) -> None:
        transport = self.started.get(route.transport) or await self.get(route.transport)
        if context.keeps and self._node.outbox.lines:
            await self._node.outbox.wait_for_turn(line_of(route, packet.address))
        await transport.send(route, packet)
        if context.keeps:
            await transport.flush()

    async def health(self) -> dict[str, bool]:
        return {name: await transport.healthy() for name, transport in list(self.started.items())}

    async def close(self) -> None:
        for name, transport in reversed(self.started.items()):
            try:
                await asyncio.wait_for(transport.close(), _CLOSE_WAIT)
            except Exception as error:
                log.warning("the %s transport did not close cleanly: %r", name, error)
        self.started.clear()

    async def _start(self, name: str) -> None:
        transport = self._node.settings.transports.get(name) or await self._built_in(name)
        if name == "mesh" and isinstance(transport, MemoryTransport):
            transport = transport.join(self._node.settings, self._node.identity, self._node.peers)
        try:
            await transport.start()
        except BaseException:
            await transport.close()
            raise
        self.started[name] = transport

    async def _built_in(self, name: str) -> Transport:
        # Imported here, so that an app loads only the client libraries that it uses.
        node, settings = self._node, self._node.settings
        if name == "nats":
            from stagewire.runtime.transports.nats import NATSTransport

            return NATSTransport(settings, _url(settings.nats, "nats", "nats://127.0.0.1:4222"))
        if name == "jetstream":
            from stagewire.runtime.transports.jetstream import JetStreamTransport
            from stagewire.runtime.transports.nats import NATSTransport

            nats = await self.get("nats")
            return JetStreamTransport(nats) if isinstance(nats, NATSTransport) else _Borrowed(nats)
        if name == "mqtt":
            from stagewire.runtime.transports.mqtt import MQTTTransport

            url = _url(settings.mqtt, "mqtt", "mqtt://127.0.0.1:1883")
            return MQTTTransport(settings, url, node.identity.id)
        if name == "mesh":
            from stagewire.runtime.transports.mesh import MeshTransport

            return MeshTransport(settings, node.identity, node.peers)
        raise ConfigError(f"no transport is called {name!r}: pass transports={{{name!r}: ...}}")


class _Borrowed(Transport):
    """A stand-in for NATS, used for JetStream routes too."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        shared = Route("nats", route.address, route.queue or route.options.durable)
        return await self._transport.subscribe(shared, deliver)

    async def send(self, route: Route, packet: Packet) -> None:
        await self._transport.send(route, packet)


def _url(url: str | None, setting: str, example: str) -> str:
    if not url:
        raise ConfigError(
            f"a behavior needs a {setting.upper()} broker, and no URL is set: pass "
            f'{setting}="{example}" to Runtime (`stagewire broker` starts one there), '
            "or serve the app with `stagewire run`, which brings its own"
        )
    return url
