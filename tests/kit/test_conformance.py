"""Every transport we ship passes the public suite, and the suite fails broken ones."""

import asyncio
import dataclasses
from random import Random

import pytest
from msgspec.structs import replace

from stagewire import Ability, Clock, ConfigError, MemoryTransport, Packet, Route, Transport
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.settings import Settings
from stagewire.runtime.transports.mesh.http import MeshTransport
from stagewire.runtime.transports.mqtt.transport import MQTTTransport
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.transport import JetStreamTransport
from stagewire.runtime.transports.nats.kv.bucket import Bucket
from stagewire.stages.jetstream import StreamOptions
from stagewire.stages.mqtt import TopicOptions
from stagewire.testing.conformance import Feature, Rig, scenarios
from stagewire.testing.network.faults import Courier, Faults
from stagewire.testing.network.jetstream import JetStream as JetStreamInMemory
from stagewire.testing.network.links import Cable, Link
from stagewire.testing.network.mqtt_broker import MQTTBroker
from stagewire.testing.network.mqtt_link import MQTTLink
from stagewire.testing.network.nats_link import NATSLink
from stagewire.testing.network.nats_server import NATSServer
from support import free_port
from support.servers import MOSQUITTO, NatsServer, mqtt_broker

SETTINGS = Settings(name="conformance", connect_timeout=5)
HASTY = Settings(name="conformance", connect_timeout=0.05)
BROKER = Feature.ORDER | Feature.ADDRESSES | Feature.WILDCARDS
PUB_SUB = BROKER | Feature.BROADCAST
REAL = Feature.RECONNECT | Feature.REFUSALS
KEEPS = Feature.SESSIONS | Feature.RETAINED
STREAM = Feature.ORDER | Feature.ADDRESSES


def stream_route(name):
    options = StreamOptions(durable=name, ack_wait=0.5)
    return Route("jetstream", f"conformance.{name}", options=options)


class Memory(Rig):
    of, features = MemoryTransport, PUB_SUB

    def __init__(self, folder):
        self.broker = MemoryTransport()

    async def transport(self):
        return self.broker


class Simulated(Memory):
    """The test network's stand-ins must be as good as what they stand in for."""

    def __init__(self, folder):
        super().__init__(folder)
        self.courier = Courier(Faults(), Random(0), Clock())

    async def transport(self):
        return Link(self.broker, Cable("host"), self.courier, headers=True)


class Served(Rig):
    server = None

    @property
    def settings(self):
        return SETTINGS if self.server.process.poll() is None else HASTY

    async def stop_broker(self):
        self.server.kill()

    async def start_broker(self):
        await asyncio.to_thread(self.server.start)


class Nats(Served):
    of, features = NATSTransport, PUB_SUB | REAL

    def __init__(self, folder):
        self.server = NatsServer(folder)

    async def transport(self):
        return NATSTransport(self.settings, self.server.url)

    def unfit(self, address):
        return [
            Packet(b"", "two words"),
            Packet(b"", "conformance.*"),
            Packet(b"", "a" * 5000),
            Packet(bytes(1 << 20), address, {"Over": "the top"}),
            Packet(b"", address, {"Split": "a\r\nPUB b 0"}),
        ]


class OwnConnection(JetStreamTransport):
    """In a runtime, JetStream borrows the NATS connection."""

    async def start(self):
        await self._nats.start()

    async def close(self):
        await super().close()
        await self._nats.close()


class JetStream(Nats):
    of, features = JetStreamTransport, STREAM | REAL

    async def transport(self):
        return OwnConnection(await super().transport())

    def route(self, name, queue=""):
        return stream_route(name)


class Mqtt(Served):
    of, features = MQTTTransport, PUB_SUB | REAL | KEEPS
    wildcard = "+"

    def __init__(self, folder):
        self.folder, self.server = folder, mqtt_broker(folder)

    async def transport(self, settings=None):
        return MQTTTransport(settings or self.settings, self.server.mqtt_url, "node")

    async def regular(self):
        return await self.transport(dataclasses.replace(SETTINGS, data_dir=self.folder / "app"))

    def retaining(self, route):
        return replace(route, options=TopicOptions(retain=True))

    def route(self, name, queue=""):
        return Route("mqtt", f"conformance/{name}", queue)

    def unfit(self, address):
        return [Packet(b"", topic) for topic in ("", "two\nlines", "conformance/+", "a\0b")]


class InMemory:
    """The same clients and scenarios as on a real broker, with the test network's in its place."""

    def __init__(self, folder):
        self.folder = folder
        self.cables, courier = [], Courier(Faults(), Random(0), Clock())
        self.nats, self.mqtt = NATSServer(courier), MQTTBroker(courier)
        self.streams = JetStreamInMemory(self.nats, WallClock())

    def cable(self):
        self.cables.append(Cable(f"host-{len(self.cables)}"))
        return self.cables[-1]


class WallClock(Clock):
    brokers_ns = Clock.now_ns


class SimulatedNats(InMemory, Nats):
    features = PUB_SUB

    async def transport(self):
        return NATSLink(SETTINGS, self.nats, self.streams, self.cable())


class SimulatedJetStream(SimulatedNats):
    of, features, route = JetStreamTransport, STREAM, JetStream.route

    async def transport(self):
        return OwnConnection(await super().transport())


class SimulatedMqtt(InMemory, Mqtt):
    features = PUB_SUB | KEEPS

    async def transport(self, settings=SETTINGS):
        return MQTTLink(settings, "node", self.mqtt, self.cable())


class Mesh(Rig):
    of, features = MeshTransport, Feature.ORDER

    def __init__(self, folder):
        self.peers = Peers(None, 100)

    async def transport(self):
        address = f"127.0.0.1:{free_port()}"
        identity = Identity(address)
        self.peers.trust(identity.id, identity.public_key, address, identity.name)
        return MeshTransport(Settings(name=identity.name, mesh=address), identity, self.peers)

    def route(self, name, queue=""):
        return Route("mesh")

    def address(self, route, listener):
        return listener.identity.id


SIMULATED = (Simulated, SimulatedNats, SimulatedJetStream, SimulatedMqtt)


@pytest.mark.parametrize(
    ("make_rig", "scenario"),
    [
        (rig, scenario)
        for rig in (Memory, Nats, JetStream, Mqtt, Mesh, *SIMULATED)
        for scenario in scenarios(rig.features, of=rig.of)
    ],
)
async def test_transport(make_rig, scenario, tmp_path):
    if make_rig is Mqtt and not MOSQUITTO and scenario.__name__.startswith("a_queue"):
        pytest.skip("nats-server has no shared subscriptions")
    rig = make_rig(tmp_path)
    if getattr(rig, "server", None):
        with rig.server:
            await scenario(rig)
    else:
        await scenario(rig)


@pytest.mark.parametrize("is_real", [True, False], ids=["Nats", "Simulated"])
async def test_a_buckets_revisions(is_real, request, tmp_path):
    if is_real:
        nats = NATSTransport(SETTINGS, request.getfixturevalue("nats_server").url)
    else:
        nats = await SimulatedNats(tmp_path).transport()
    await nats.start()
    try:
        bucket = await Bucket.open(nats, "flags")
        writes = [("a", 0), ("a", 0), ("b", None), ("a", 2), ("a", 1), ("c", 1)]
        revisions = [await bucket.put(key, b"x", revision=last) for key, last in writes]
        assert revisions == [1, None, 2, None, 3, None]
        assert [await bucket.delete("a", revision=last) for last in (1, 3)] == [False, True]
        assert await bucket.get("a") is None
        assert [await bucket.put("a", b"", revision=last) for last in (3, 0)] == [None, 5]
        found = {key: (e.value, e.revision) for key, e in (await bucket.entries()).items()}
        assert found == {"a": (b"", 5), "b": (b"x", 2)}
        await bucket.destroy()
        with pytest.raises(ConfigError):
            await bucket.get("a")
    finally:
        await nats.close()


class Undeclared(Transport):
    subscribe = send = None


@pytest.mark.parametrize(
    ("abilities", "features"),
    [
        (Ability.NONE, Feature.NONE),
        (Ability.HEADERS, Feature.HEADERS),
        (Ability.REPLIES | Ability.SHARES_WORK, Feature.INBOX | Feature.QUEUES),
        (Ability.ONE_PEER, Feature.SENDER_WAITS),
        (Ability.DURABLE, Feature.NONE),
        (Ability.DURABLE | Ability.REDELIVERS, Feature.DURABLE),
    ],
)
def test_a_transport_is_tested_for_what_it_declares(abilities, features):
    by_class, by_instance = type("Mine", (Undeclared,), {"abilities": abilities}), Undeclared()
    by_instance.abilities = abilities
    for transport in (by_class, by_class(), by_instance):
        assert scenarios(of=transport) == scenarios(features)
        assert scenarios(Feature.ORDER, of=transport) == scenarios(Feature.ORDER | features)


@pytest.mark.parametrize("listed", [Feature.NONE, Feature.ORDER, Feature.HEADERS | Feature.QUEUES])
def test_a_transport_that_declares_nothing_is_tested_for_what_is_listed(listed):
    assert (
        scenarios(listed, of=Undeclared) == scenarios(listed, of=Undeclared()) == scenarios(listed)
    )


class Doubles(MemoryTransport):
    async def send(self, route, packet):
        await super().send(route, packet)
        await super().send(route, packet)


class StripsBytes(MemoryTransport):
    async def send(self, route, packet):
        await super().send(route, Packet(packet.data.strip(), packet.address, packet.headers))


class LosesHeaders(MemoryTransport):
    async def send(self, route, packet):
        await super().send(route, Packet(packet.data, packet.address))


class IgnoresQueues(MemoryTransport):
    async def subscribe(self, route, deliver):
        return await super().subscribe(Route(route.transport, route.address), deliver)


class NeverUnsubscribes(MemoryTransport):
    async def subscribe(self, route, deliver):
        await super().subscribe(route, deliver)
        return self.flush


@pytest.mark.parametrize(
    ("broken", "caught_by"),
    [
        (Doubles, "concurrent_sends_each_arrive_once"),
        (StripsBytes, "bytes_arrive_unchanged"),
        (LosesHeaders, "headers_arrive_unchanged"),
        (IgnoresQueues, "a_queue_shares_the_packets"),
        (NeverUnsubscribes, "unsubscribing_ends_delivery"),
    ],
)
async def test_a_broken_transport_fails(broken, caught_by):
    rig = Memory(None)
    rig.broker = broken()
    [scenario] = [s for s in scenarios(rig.features, of=rig.of) if s.__name__ == caught_by]
    with pytest.raises(AssertionError):
        await scenario(rig)
