import asyncio
import shutil
from itertools import pairwise

import pytest
from mesh.rig import Network, SetClock, event, held, rounds, running

from stagewire import Behavior, Fail, Limits, Panic, Personality
from stagewire.behaviors import (
    DefaultStore,
    ErrorPanic,
    ErrorQueue,
    Gossip,
    NoGossip,
    Normal,
    RateLimit,
    StoredEvent,
)
from support import count, inbox, introduce, until


@pytest.fixture
def network():
    return Network()


async def emit(app, payloads, behavior=event):
    await asyncio.gather(*(app.emit(behavior, payload) for payload in payloads))


def payloads(messages):
    return sorted(message.payload for message in messages)


def in_a_line(network, apps):
    network.links = {(a.id, b.id) for a, b in pairwise(apps)}


async def test_an_author_handles_its_own_event_once_even_across_restarts(network, tmp_path):
    app = network.node("a", data_dir=tmp_path)
    got = inbox(app, event)
    for number in range(2):
        async with app:
            await app.emit(event, number)
    assert payloads(got) == [0, 1]


async def test_each_event_travels_once_to_each_node_and_then_all_is_quiet(network):
    apps = network.nodes("abcde")
    async with running(*apps):
        await rounds(apps, 1)
        await emit(apps[0], range(50))
        await rounds(apps, 4)
        assert all(held(app) == held(apps[0]) for app in apps)
        assert len(network.events()) == 4 * 50
        await rounds(apps, 4)  # until each pair has met
        network.bodies.clear()
        await rounds(apps, 1)
        assert len(network.bodies) == 2 * 5 * 3  # one request for each of the fan-out
        assert max(map(len, network.bodies)) < 400


async def test_rounds_follow_the_interval_and_the_fanout(network):
    class Stepped(SetClock):
        def call_later(self, delay, callback):
            if delay == 7:
                ticks.append(callback)
            return super().call_later(delay, callback)

    ticks = []
    a = network.node("a", gossip_interval=7, gossip_fanout=2, clock=Stepped())
    others = [network.node(name) for name in "bcde"]
    introduce(a, *others)
    network.links = {(a.id, other.id) for other in others}
    async with running(*others, a):
        await until(lambda: ticks and len(network.bodies) >= 4 and not a._running.gossip._talks)
        await a.emit(event, 1)
        ticks.pop()()
        await until(lambda: ticks and not a._running.gossip._talks)
        assert sum(len(held(other)) for other in others) == 2


@pytest.mark.parametrize("small", [0, 1])
async def test_exchanges_stay_under_the_smaller_body_limit(network, small):
    apps = network.nodes("ab")
    apps[small].configure(limits=Limits(gossip_body=8_000))
    async with running(*apps):
        await apps[0].emit(event, "too large" * 1_000)
        for app in apps:
            await emit(app, ["x" * (n * 37 % 900) for n in range(150)])
        await rounds(apps[:1])
        assert [len(held(app)) for app in apps] == [301, 300]
    assert max(map(len, network.bodies)) <= 8_000


async def test_a_filtered_event_is_not_relayed_and_does_not_come_again(network):
    picky = StoredEvent("event", "", 2).WithFilter(Normal())
    a, b, c = apps = network.nodes("abc", [picky])
    b.configure(personality=Personality(chill=90))
    in_a_line(network, apps)
    async with running(*apps):
        await emit(a, range(5), picky)
        await rounds(apps, 5)
        assert held(b) == held(c) == {}
    assert count(b, "dropped", reason="filtered_by_chill") == len(network.events()) == 5


async def test_pruned_events_do_not_come_back(network):
    a, b, c = apps = network.nodes("abc")
    b.configure(limits=Limits(ledger_messages=10))
    got = inbox(b, event)
    async with a, b:
        for start in range(0, 30, 5):
            await emit(a, range(start, start + 5))
            await rounds([a, b])
            await b.ledger.writer.run(lambda connection: None)
        async with c:
            await rounds(apps, 3)
            assert (len(held(b)), len(held(c))) == (10, 30)
    assert payloads(got) == list(range(30))
    assert len(network.events()) == 60


async def test_a_dead_letter_is_relayed_but_not_handled_again(network):
    fragile = StoredEvent("event", "", 2, on_error=ErrorQueue())
    a, b, _ = apps = network.nodes("abc", [fragile])
    b.on(fragile)(lambda message: Fail("no"))
    async with running(*apps):
        await a.emit(fragile, 1)
        await rounds(apps, 4)
        assert all(len(held(app)) == 1 for app in apps)
    assert count(b, "dead_lettered") == 1


async def test_events_of_an_author_who_is_trusted_later_are_fetched_again(network):
    a, b, c = apps = [network.node(name) for name in "abc"]
    introduce(a, b)
    introduce(b, c)
    async with running(*apps):
        await emit(a, range(3))
        await rounds(apps, 4)
        refused = count(c, "dropped", reason="unknown_sender")
        await rounds(apps, 4)
        assert held(c) == {}
        assert count(c, "dropped") == refused >= 3
        c.trust(a.id, a.public_key)
        await rounds([c])
        assert held(c) == held(a)


async def test_rate_limited_events_come_when_there_is_budget(network):
    limited, clock = StoredEvent("event", "", 2).WithRateLimit(RateLimit(60, 4)), SetClock()
    a, b = network.nodes("ab", [limited], clock=clock)
    async with a, b:
        await emit(a, range(10), limited)
        for expected in (4, 8, 10):
            await rounds([b], 3)
            assert len(held(b)) == expected
            clock.ns += 61 * 10**9
    assert count(b, "dropped", reason="rate_limited") == 6 + 2


async def test_a_behavior_added_later_catches_up(network):
    other = StoredEvent("other", "", 2)
    a, b = network.node("a", [event, other]), network.node("b")
    introduce(a, b)
    async with a, b:
        await a.emit(other, 1)
        await rounds([a, b])
        assert network.events() == []
        await b.add(other)
        await rounds([b])
        assert held(b) == held(a) != {}


async def test_a_restart_resumes_and_a_restored_backup_misses_nothing(network, tmp_path):
    a, b = (network.node(name, data_dir=tmp_path / name) for name in "ab")
    introduce(a, b)
    async with a, b:
        await emit(a, range(3))
        await rounds([a])
    shutil.copytree(tmp_path / "a", tmp_path / "backup")
    network.bodies.clear()
    async with a, b:
        await rounds([a])
        assert not any(b"offers" in body for body in network.bodies)
        await emit(a, range(3, 6))
        await rounds([a])
    shutil.rmtree(tmp_path / "a")
    shutil.move(tmp_path / "backup", tmp_path / "a")
    async with a:
        await emit(a, range(6, 9))  # These take the places of 3, 4 and 5.
        async with b:
            await rounds([a])
            assert held(a) == held(b)
            assert len(held(b)) == 9


async def test_a_stuck_peer_holds_up_neither_others_nor_the_events_asked_of_it():
    class Stuck(Network):
        async def carry(self, from_id, to_id, path, body):
            if to_id == slow.id and b'"want"' in body:
                stuck.set()
                await asyncio.Event().wait()
            return await super().carry(from_id, to_id, path, body)

    network, stuck = Stuck(), asyncio.Event()
    slow, good, me = network.nodes(["slow", "good", "me"])
    me.configure(gossip_interval=0.02, drain_timeout=0.1)
    network.links = {(slow.id, good.id)}
    async with slow, good, me:
        await emit(slow, range(5))
        await rounds([slow])
        network.links = {(me.id, slow.id)}
        await stuck.wait()
        network.links.add((me.id, good.id))
        await until(lambda: len(held(me)) == 5)


@pytest.mark.parametrize("options", [{}, {"listen": False}])
async def test_a_stopping_node_finds_a_live_peer_for_its_news(network, options):
    a, *dead, b = network.nodes("awxyzb")
    network.down = {app.id for app in dead}
    a.configure(gossip_fanout=1, **options)
    async with b:
        async with a:
            await emit(a, range(20))
        assert len(held(b)) == 20


async def test_what_another_process_stores_is_handled_and_spread(network, tmp_path):
    a, b = network.node("a", data_dir=tmp_path), network.node("b")
    introduce(a, b)
    got = inbox(a, event)
    async with a, b:
        async with network.node("a", data_dir=tmp_path, worker=1) as second:
            await second.emit(event, 1)
        await rounds([a])
        await until(lambda: got)
        assert len(held(b)) == 1


async def test_an_unstored_kind_spreads_for_five_minutes(network):
    rumor, clock = Behavior("rumor", emit=[Gossip()]), SetClock()
    *early, late = apps = network.nodes("abcd", [rumor], clock=clock)
    inboxes = [inbox(app, rumor) for app in apps]
    in_a_line(network, apps)
    async with running(*early):
        await apps[0].emit(rumor, 1)
        await rounds(early, 4)
        clock.ns += 301 * 10**9
        network.bodies.clear()
        async with late:
            await rounds(apps)
    assert [len(got) for got in inboxes] == [1, 1, 1, 0]
    assert network.events() == []


async def test_no_gossip_on_receive_stops_at_the_first_hop(network):
    near = Behavior("near", emit=[DefaultStore(2), Gossip()], receive=[DefaultStore(2), NoGossip()])
    apps = network.nodes("abc", [near])
    in_a_line(network, apps)
    async with running(*apps):
        await apps[0].emit(near, 1)
        await rounds(apps, 4)
        assert [len(held(app)) for app in apps] == [1, 1, 0]


async def test_a_stored_kind_without_gossip_stays_at_home(network):
    diary = Behavior("diary", emit=[DefaultStore(2)], receive=[DefaultStore(2)])
    a, b = network.nodes("ab", [event, diary])
    async with a, b:
        await a.emit(diary, 1)
        await rounds([a, b])
        assert await b.sync(a.id) == 0
        assert held(b) == {}
    assert not any(b"offers" in body for body in network.bodies)


async def test_a_panic_in_a_gossiped_handler_stops_the_node(network):
    vital = StoredEvent("event", "", 2, on_error=ErrorPanic())
    a, b = network.nodes("ab", [vital])
    b.on(vital)(lambda message: Fail("no"))
    with pytest.raises(Panic):
        async with a, b:
            await a.emit(vital, 1)
            await rounds([a])
            await b.wait()
