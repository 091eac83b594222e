"""The transports of one runtime. Each connects when it is first needed."""

import asyncio
import logging
from typing import TYPE_CHECKING, Any

from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Packet, Route
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.base import Deliver, Transport, Unsubscribe
from stagewire.runtime.transports.memory import MemoryTransport
from stagewire.runtime.transports.nats.kv.state import KVState
from stagewire.stages.jetstream import JetStreamStage
from stagewire.stages.mqtt import MQTTStage
from stagewire.stages.partitions import unpartitioned
from stagewire.stages.transport import MeshOnlyStage, NATSStage

if TYPE_CHECKING:
    from stagewire.runtime.transports.nats.kv.bucket import Bucket

log = logging.getLogger("stagewire")

_CLOSE_WAIT = 3.0
BUILT_IN_ABILITIES = {
    "nats": NATSStage.abilities,
    "jetstream": JetStreamStage.abilities,
    "mqtt": MQTTStage.abilities,
    "mesh": MeshOnlyStage.abilities,
}


class Transports:
    def __init__(self, settings: Settings, identity: Identity, peers: Peers) -> None:
        self.started: dict[str, Transport] = {}
        self.state = KVState(self.bucket, settings)  # what hosts can share
        own = settings.transports.get("nats")
        self.has_state = bool(settings.nats if own is None else getattr(own, "is_nats", False))
        self._settings = settings
        self._identity = identity
        self._peers = peers
        self._starting: dict[str, asyncio.Lock] = {}

    async def get(self, name: str) -> Transport:
        if name not in self.started:
            async with self._starting.setdefault(name, asyncio.Lock()):
                if name not in self.started:
                    await self._start(name)
        return self.started[name]

    def abilities(self, name: str) -> Ability:
        """What a transport declares. Before its start, that is known only of a user's own."""
        transport = self.started.get(name) or self._settings.transports.get(name)
        return Ability.NONE if transport is None else transport.abilities

    def is_built_in(self, name: str) -> bool:
        """Whether that is our JetStream, beside which we can have streams and buckets."""
        return self.has_state and name == "jetstream" and name not in self._settings.transports

    async def bucket(self, name: str, **config: Any) -> "Bucket":
        from stagewire.runtime.transports.nats.kv.bucket import Bucket

        return await Bucket.open(await self.get("nats"), name, **config)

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
        transport = self._settings.transports.get(name) or await self._built_in(name)
        if name == "mesh" and isinstance(transport, MemoryTransport):
            transport = transport.join(self._settings, self._identity, self._peers)
        try:
            await transport.start()
        except BaseException:
            await transport.close()
            raise
        self.started[name] = transport

    async def _built_in(self, name: str) -> Transport:
        # Imported here, so that an app loads only the client libraries that it uses.
        settings = self._settings
        if name == "nats":
            from stagewire.runtime.transports.nats.connection.transport import NATSTransport

            return NATSTransport(settings, _url(settings.nats, "nats", "nats://127.0.0.1:4222"))
        if name == "jetstream":
            from stagewire.runtime.transports.nats.connection.transport import NATSTransport
            from stagewire.runtime.transports.nats.partitions.transport import PartitionedStreams

            nats = await self.get("nats")
            return PartitionedStreams(nats) if isinstance(nats, NATSTransport) else _Borrowed(nats)
        if name == "mqtt":
            from stagewire.runtime.transports.mqtt.transport import MQTTTransport

            url = _url(settings.mqtt, "mqtt", "mqtt://127.0.0.1:1883")
            return MQTTTransport(settings, url, self._identity.id)
        if name == "mesh":
            from stagewire.runtime.transports.mesh.http import MeshTransport

            return MeshTransport(settings, self._identity, self._peers)
        raise ConfigError(f"no transport is called {name!r}: pass transports={{{name!r}: ...}}")


class _Borrowed(Transport):
    """A stand-in for NATS, used for JetStream routes too."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.abilities = transport.abilities

    async def subscribe(self, route: Route, deliver: Deliver) -> Unsubscribe:
        shared = Route("nats", route.address, route.queue or route.options.durable)
        return await self._transport.subscribe(shared, deliver)

    async def send(self, route: Route, packet: Packet) -> None:
        await self._transport.send(route, unpartitioned(route, packet))


def _url(url: str | None, setting: str, example: str) -> str:
    if not url:
        raise ConfigError(
            f"a behavior needs a {setting.upper()} broker, and no URL is set: pass "
            f'{setting}="{example}" to Runtime (`stagewire broker` starts one there), '
            f"set STAGEWIRE_{setting.upper()}, or serve the app with `stagewire run`, which brings "
            "its own"
        )
    return url
