"""The test network runs real apps, owns time, and fails as it is told to."""

import asyncio
import time
from datetime import timedelta

import pytest

from stagewire import Ability, Behavior, ConfigError, Continue, Drop, MemoryTransport, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorRetry,
    JetStream,
    MeshOnly,
    NoDedupe,
    Plain,
    StoredEvent,
    Via,
)
from stagewire.testing import Faults, Network
from support import inbox

NUMBERS = list(range(40))
ROUTES = [NATS("a.b"), JetStream("a.b"), MQTT("a/b"), MeshOnly(), Via("pigeon", "loft")]


def pair(transport, *, stored=False, receive=(), **options):
    store = [DefaultStore()] if stored else []
    count = Behavior("count", int, emit=[*store, transport], receive=[*receive, *store], **options)
    alice, bob = (
        Runtime(name, [count], data_dir=f"var/{name}" if stored else None)
        for name in ("alice", "bob")
    )
    return count, alice, bob


async def send_all(count, alice, bob):
    return [await alice.emit(count, number, to=bob.id) for number in NUMBERS]


def payloads(messages):
    return [message.payload for message in messages]


@pytest.mark.parametrize("transport", ROUTES, ids=lambda stage: stage.route.transport)
async def test_emit_and_call_work_on_every_transport(transport):
    count, alice, bob = pair(transport)

    @bob.on(count)
    def double(message):
        return Drop("odd") if message.payload % 2 else message.payload * 2

    async with Network(alice, bob, faults=Faults(delay=0.5)) as network:
        await send_all(count, alice, bob)
        await network.settle()
        assert payloads(network.emitted(count, at=alice)) == NUMBERS
        assert payloads(network.handled(count, at=bob)) == NUMBERS[::2]
        assert {(drop.stage, drop.reason) for drop in network.dropped()} == {("handler", "odd")}
        assert (await alice.call(count, 4, to=bob.id)).payload == 8


async def test_an_hour_of_backoff_passes_on_the_networks_clock():
    count, alice, bob = pair(NATS("a"), on_error=ErrorRetry(2, timedelta(hours=1), jitter=0))
    tries = []

    @bob.on(count)
    async def fail(message):
        await asyncio.sleep(30)
        tries.append(round(network.clock.monotonic()))
        raise OSError

    async with Network(alice, bob) as network:
        await alice.emit(count, 1)
        await network.advance(timedelta(hours=2))
    assert tries == [30, 3660]
    assert [o.status for o in network.outcomes(at=bob)] == ["retrying", "dead_lettered"]
    assert asyncio.get_running_loop().time() == pytest.approx(time.monotonic(), abs=60)


async def test_time_waits_for_a_thread():
    async with Network() as network, asyncio.timeout(0.001):
        await asyncio.to_thread(time.sleep, 0.02)
        assert network.clock.monotonic() == 0


def test_waiting_for_what_never_comes_is_an_error():
    async def stuck():
        async with Network(Runtime("idle")):
            await asyncio.Event().wait()

    with pytest.raises(TimeoutError, match="a day of network time"):
        asyncio.run(stuck())


async def heard_under(faults, seed=0):
    count, alice, bob = pair(NATS("a"), receive=[NoDedupe()])
    heard = inbox(bob, count)
    async with Network(alice, bob, seed=seed, faults=faults) as network:
        await send_all(count, alice, bob)
        await network.settle()
    return heard


async def test_each_fault_does_what_it_says():
    lost = payloads(await heard_under(Faults(lose=0.5)))
    assert lost == sorted(lost) and set() < set(lost) < set(NUMBERS)
    assert payloads(await heard_under(Faults(copy=1))) == sorted(NUMBERS * 2)
    shuffled = payloads(await heard_under(Faults(reorder=0.5)))
    assert shuffled != NUMBERS == sorted(shuffled)


async def test_a_seed_repeats_a_run_to_the_byte():
    faults = Faults(lose=0.2, copy=0.2, reorder=0.2, delay=1)
    first, again, other = [await heard_under(faults, seed) for seed in (1, 1, 2)]
    assert first == again
    assert payloads(first) != payloads(other)


@pytest.mark.parametrize("transport", [JetStream("a"), MeshOnly()], ids=["jetstream", "mesh"])
async def test_a_lossy_network_loses_nothing_that_is_acknowledged(transport):
    count, alice, bob = pair(transport, stored=True, on_error=ErrorRetry(50, 0.1))
    heard = inbox(bob, count)
    async with Network(alice, bob, faults=Faults(lose=0.3, copy=0.3, reorder=0.3)) as network:
        await send_all(count, alice, bob)
        await network.advance(60)
    assert sorted(payloads(heard)) == NUMBERS
    assert {drop.reason for drop in network.dropped()} == {"duplicate_id"}


@pytest.mark.parametrize("transport", ROUTES, ids=lambda stage: stage.route.transport)
async def test_the_outbox_outlasts_a_partition_and_a_crash(transport):
    count, alice, bob = pair(transport, stored=True)
    heard = inbox(bob, count)
    async with Network(alice, bob) as network:
        network.partition(alice)
        assert all(result.kept for result in await send_all(count, alice, bob))
        await network.restart(alice)
        await network.advance(1)
        assert heard == []
        network.heal()
        await network.advance(10)
    assert payloads(heard) == NUMBERS


@pytest.mark.parametrize(
    ("transport", "stored", "survives"),
    [(NATS("a"), False, False), (NATS("a"), True, True), (JetStream("a"), False, True)],
)
async def test_a_crash_in_a_handler_loses_only_what_nothing_keeps(transport, stored, survives):
    count, alice, bob = pair(transport, stored=stored)

    @bob.on(count)
    async def slowly(message):
        await asyncio.sleep(5)

    async with Network(alice, bob) as network:
        await alice.emit(count, 7)
        await network.advance(1)
        await network.crash(bob)
        assert network.outcomes(at=bob) == []
        await network.restart(bob)
        await network.settle()
        assert payloads(network.handled(count)) == [7] * survives


async def test_gossip_crosses_a_partition_once_it_heals():
    news = StoredEvent("news", "", 2)
    apps = alice, bob, carol = [Runtime(name, [news]) for name in ("alice", "bob", "carol")]
    async with Network(*apps) as network:
        network.partition(alice, bob)
        await alice.emit(news, "extra")
        await network.advance(70)
        assert [len(network.handled(news, at=app)) for app in (bob, carol)] == [1, 0]
        network.heal()
        await network.advance(70)
        assert payloads(network.handled(news, at=carol)) == ["extra"]


async def test_a_stranger_is_not_trusted():
    count, alice, bob = pair(NATS("a"))
    inbox(bob, count)
    async with Network(bob) as network:
        await network.start(alice, trusted=False)
        await alice.emit(count, 1)
        await network.settle()
        assert [drop.reason for drop in network.dropped(at=bob)] == ["unknown_sender"]


async def test_an_app_and_its_folder_are_left_as_they_were(tmp_path):
    count, alice, bob = pair(NATS("a"), stored=True)
    settings = bob.configure(data_dir=tmp_path / "real", nats="nats://127.0.0.1:1").settings
    inbox(bob, count)
    async with Network(alice, bob) as network:
        await alice.emit(count, 1)
        await network.settle()
        assert bob.ledger.totals().messages == 1
    assert bob.settings is settings
    assert not (tmp_path / "real").exists()
    assert bob.peers == []


async def test_mistakes_are_named():
    app = Runtime("app")
    with pytest.raises(ConfigError, match="from 0 to 1"):
        Faults(lose=30)
    with pytest.raises(ConfigError, match="async with"):
        await Network().start(app)
    async with Network() as network:
        with pytest.raises(ConfigError, match="never started"):
            network.partition(app)
        with pytest.raises(ConfigError, match="one test network at a time"):
            await Network().__aenter__()


@pytest.mark.parametrize("abilities", [Ability.NONE, Ability.HEADERS])
async def test_the_stand_in_for_a_users_transport_carries_headers_as_declared(abilities):
    own = MemoryTransport()
    own.abilities = abilities
    note = Behavior("note", str, emit=[Via("own", "notes")], wire=Plain(), listen=True)
    app = Runtime("app", [note], transports={"own": own})
    async with Network(app) as network:
        await app.emit(note, "hello", headers={"Colour": "red"})
        await network.settle()
        [message] = network.handled(note)
    assert ("Colour" in message.headers) == bool(abilities)


@pytest.mark.parametrize("wait", ["settle", "advance", "end"])
async def test_a_strict_network_raises_a_handlers_failed_assert(wait):
    count = Behavior("count", int, emit=[NATS("counts")])
    app = Runtime("app", [count])

    @app.on(count)
    def never_odd(message):
        assert message.payload % 2 == 0, "an odd one"

    async def play(strict):
        async with Network(app, strict=strict) as network:
            await app.emit(count, 1)
            waits = {"settle": network.settle, "advance": network.advance, "end": asyncio.sleep}
            await waits[wait](1)
            assert not strict or wait == "end"

    await play(strict=False)
    with pytest.raises(AssertionError, match="an odd one"):
        await play(strict=True)


async def test_a_stage_is_replaced_on_the_network_alone():
    def look_up(message, context):
        raise ConnectionError

    count = Behavior("count", int, emit=[NATS("counts")], receive=[look_up])
    app = Runtime("app", [count])
    app.on(count)(lambda message: None)
    for stand_ins, handled in (
        ({look_up: lambda m, _: Continue(m.replace(payload=2))}, [2]),
        ({}, []),
    ):
        async with Network() as network:
            for stage, stand_in in stand_ins.items():
                network.replace(stage, stand_in)
            await network.start(app)
            await app.emit(count, 1)
            await network.settle()
            assert [message.payload for message in network.handled(count)] == handled
    async with Network() as network:
        network.replace("lookup", look_up)
        with pytest.raises(ConfigError, match="no stage lookup"):
            await network.start(app)
