"""Rounds and bytes that gossip takes to converge, on the in-memory mesh.

Each node knows where three others are. Ten authors emit one event each, and then all nodes
take one round at a time, together, until every node has handled every event. An exchange
goes on while it finds news, so an event can make more than one hop in a round.
"""

import asyncio
from contextlib import AsyncExitStack
from math import log
from random import Random
from statistics import mean
from typing import NamedTuple

from stagewire import MemoryTransport, Message, Runtime
from stagewire.behaviors import StoredEvent
from stagewire.runtime.transports.mesh.base import Answer

SIZES = (20, 200)
FANOUTS = (1, 3)
SEEDS = range(2)
KNOWN, AUTHORS, EVENTS = 3, 10, 10
MOST_ROUNDS = 100

event = StoredEvent("event", "A reading", 2).WithPayload(str)


class Network(MemoryTransport):
    def __init__(self) -> None:
        super().__init__()
        self.known: dict[str, set[str]] = {}
        self.bytes = 0

    def connects(self, from_id: str, to_id: str) -> bool:
        return to_id in self.known.get(from_id, ())

    async def carry(self, from_id: str, to_id: str, path: str, body: bytes) -> Answer:
        answer = await super().carry(from_id, to_id, path, body)
        self.bytes += len(body) + len(answer.body)
        return answer


class Run(NamedTuple):
    rounds: float
    bytes: float
    overhead: float  # bytes over what one copy of each event for each other node would take
    idle_bytes: float  # for each node, in a later round with no news


async def converge(size: int, fanout: int, seed: int) -> Run:
    random, network, handled = Random(seed), Network(), 0

    async def count(message: Message[str]) -> None:
        nonlocal handled
        handled += 1

    async def one_round() -> None:
        await asyncio.gather(*(app.gossip() for app in apps))

    apps = [
        Runtime(
            f"node-{number}",
            [event],
            transports={"mesh": network},
            gossip_interval=3600,
            gossip_fanout=fanout,
            random=Random(random.random()),
            threads=False,
        )
        for number in range(size)
    ]
    authors = random.sample(apps, AUTHORS)
    known = {app: random.sample([a for a in apps if a is not app], KNOWN) for app in apps}
    async with AsyncExitStack() as running:
        for app in apps:
            app.on(event)(count)
            for other in known[app]:
                other.trust(app.id, app.public_key)
            for other in known[app] + authors:
                app.trust(other.id, other.public_key)
            await running.enter_async_context(app)
        payload = 0
        for number in range(EVENTS):
            sent = await authors[number % AUTHORS].emit(event, f"{number:0100}")
            payload += len(sent.message.raw) * (size - 1)

        network.known = {app.id: {other.id for other in known[app]} for app in apps}
        rounds = 0
        while handled < size * EVENTS:
            if (rounds := rounds + 1) > MOST_ROUNDS:
                raise SystemExit(f"{size} nodes did not converge")
            await one_round()
        spent = network.bytes
        await one_round()  # The last offers go round, and find no takers.
        network.bytes = 0
        await one_round()
        network.known = {}
    if handled != size * EVENTS:
        raise SystemExit("an event was handled twice")
    return Run(rounds, spent, spent / payload, network.bytes / size)


async def main() -> None:
    print(f"{EVENTS} events, {KNOWN} addresses a node, mean of {len(SEEDS)} meshes")
    print("fan-out  nodes  rounds       bytes  x one copy each  bytes a node in a later round")
    for fanout in FANOUTS:
        rounds = []
        for size in SIZES:
            runs = [await converge(size, fanout, seed) for seed in SEEDS]
            run = Run(*map(mean, zip(*runs, strict=True)))
            rounds.append(run.rounds)
            print(
                f"{fanout:7}  {size:5}  {run.rounds:6.1f}  {run.bytes:10,.0f}"
                f"  {run.overhead:15.2f}  {run.idle_bytes:29,.0f}"
            )
        print(
            f"  {SIZES[1] // SIZES[0]}x the nodes took {rounds[1] / rounds[0]:.2f}x the rounds;"
            f" log n grows {log(SIZES[1]) / log(SIZES[0]):.2f}x"
        )


if __name__ == "__main__":
    asyncio.run(main())
