import asyncio
from random import Random

from hypothesis import given, settings
from hypothesis import strategies as st
from mesh.rig import Network, event, held, http_node, rounds, running

from stagewire import Limits
from stagewire.pipeline.errors import Unreachable
from stagewire.runtime.transports.mesh.http import MeshTransport
from support import inbox, introduce


async def test_twenty_nodes_over_http_with_a_partition_and_a_latecomer(monkeypatch):
    random = Random(4)
    apps = [http_node(f"n{n}", random=Random(n), connect_timeout=60) for n in range(21)]
    *first, late = apps
    inboxes = {app: inbox(app, event) for app in apps}
    for n, app in enumerate(apps):
        # Two neighbors in its own half, and one in the other. Nobody knows the latecomer.
        half = n // 10 % 2 * 10
        known = {half + (n + 1) % 10, half + (n + 3) % 10, 10 - half + random.randrange(10)}
        for m, other in enumerate(apps):
            if other is not app:
                app.trust(other.id, other.public_key, other.settings.mesh if m in known else None)
        assert sum(peer.url is not None for peer in app.peers) == 3

    side, carry = {}, MeshTransport.carry

    async def carry_unless_cut(self, peer, path, body):
        if side.get(self.identity.id) != side.get(peer.id):
            raise Unreachable("partitioned")
        return await carry(self, peer, path, body)

    monkeypatch.setattr(MeshTransport, "carry", carry_unless_cut)

    async def emit(authors, count):
        results = await asyncio.gather(
            *(random.choice(authors).emit(event, n) for n in range(count))
        )
        return {result.message.id: result.message.raw for result in results}

    async def converge(group, events):
        for _ in range(15):
            if any(len(inboxes[app]) < len(events) for app in group):
                await rounds(group, 1)
        for app in group:
            assert sorted(message.id for message in inboxes[app]) == sorted(events)
            assert held(app) == events

    async with running(*first):
        events = await emit(first, 1_000)
        await converge(first, events)

        side.update({app.id: n // 10 for n, app in enumerate(first)})
        left, right = await emit(first[:10], 25), await emit(first[10:], 25)
        await converge(first[:10], events | left)
        await converge(first[10:], events | right)

        side.clear()
        await converge(first, events | left | right)

        async with late:
            await converge(apps, events | left | right | await emit([late], 5))


class Lossy(Network):
    """Loses some requests and some answers, and lets exchanges overtake each other."""

    def __init__(self, random):
        super().__init__()
        self.random, self.loss = random, 0.2

    async def carry(self, from_id, to_id, path, body):
        await self.maybe_lose()
        answer = await super().carry(from_id, to_id, path, body)
        await self.maybe_lose()
        return answer

    async def maybe_lose(self):
        for _ in range(self.random.randrange(20)):
            await asyncio.sleep(0)
        if self.random.random() < self.loss:
            raise Unreachable("lost")


@settings(max_examples=6)
@given(st.integers())
async def test_a_lossy_mesh_converges_and_then_falls_silent(seed):
    random = Random(seed)
    network = Lossy(random)
    *apps, wary = everyone = [
        network.node(name, limits=Limits(gossip_body=random.choice([3_000, 10**6])))
        for name in "abcde"
    ]
    introduce(*apps)
    introduce(*apps[1:], wary)  # It does not trust the first author, whose events it is offered.
    inboxes, authors = [inbox(app, event) for app in everyone], {}
    async with running(*everyone):
        for _ in range(4):
            for author in random.choices(apps, k=8):
                authors[(await author.emit(event, 0)).message.id] = author
            await rounds(random.sample(everyone, 3), 1)
        network.loss = 0
        await rounds(everyone, 8)
        network.bodies.clear()
        await rounds(everyone, 2)
        assert network.events() == []
    for app, got in zip(everyone, inboxes, strict=True):
        wanted = [id for id in authors if app is not wary or authors[id] is not apps[0]]
        assert sorted(message.id for message in got) == sorted(wanted)
