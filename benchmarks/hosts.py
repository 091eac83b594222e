"""What more hosts bring, how soon a dead host's work moves, and what idle routes cost.

Each host is a process with no disk, and all share one nats-server. Settings are the defaults.
"""

import asyncio
import multiprocessing
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stagewire import Behavior, EmbeddedServer, Message, Runtime
from stagewire.behaviors import JetStream, Plain

HOSTS, PARTITIONS, KEYS = 4, 16, 1024
HANDLER_SECONDS, CONCURRENCY = 0.005, 4
RATE_SECONDS = 3
SETTLE_SECONDS, IDLE_SECONDS = 30, 25  # An idle route asks less and less often, down to this.
PATIENCE = 60

processes = multiprocessing.get_context("spawn")


def keyed(name: str, partitions: int) -> Behavior[int]:
    via = JetStream(name, partitions=partitions)
    return Behavior(
        name, int, wire=Plain(), emit=[via], ordering_key=key_of, concurrency=CONCURRENCY
    )


def key_of(number: int) -> int:
    return number % KEYS


job = keyed("jobs", PARTITIONS)


def work(url: str, host: int, handled: Any, last_host: Any, held_up: Any) -> None:
    app = Runtime("works", [job], nats=url)

    @app.on(job)
    async def handle(message: Message[int]) -> None:
        await asyncio.sleep(HANDLER_SECONDS)
        while held_up.value:  # So that a backlog grows, however slow the sender is.
            await asyncio.sleep(0.05)
        handled[host] += 1
        last_host[key_of(message.payload)] = host

    async def serve() -> None:
        async with app:
            await asyncio.Event().wait()

    asyncio.run(serve())


def idle(url: str, partitioned: bool, running: Any, share: Any) -> None:
    via = [
        JetStream(f"idle.{n}", "idle", stream_defaults={"subjects": ["idle.*"]}) for n in range(500)
    ]
    behaviors = (
        [keyed("parts", 64)]
        if partitioned
        else [Behavior(f"idle{n}", int, wire=Plain(), emit=[each]) for n, each in enumerate(via)]
    )
    app = Runtime("idle", behaviors, nats=url)
    for behavior in behaviors:
        app.on(behavior)(print)

    async def measure() -> None:
        async with app:
            running.set()
            await asyncio.sleep(SETTLE_SECONDS)
            before = time.process_time()
            await asyncio.sleep(IDLE_SECONDS)
            share.value = (time.process_time() - before) / IDLE_SECONDS
            if not all((await app.health()).values()):
                raise SystemExit("an idle app is not ready")

    asyncio.run(measure())


async def until(condition: Callable[[], object], what: str) -> float:
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > PATIENCE:
            raise SystemExit(f"gave up waiting until {what}")
        await asyncio.sleep(0.05)
    return time.monotonic() - began


async def scale(url: str) -> None:
    handled, last_host = processes.RawArray("q", HOSTS), processes.RawArray("b", [-1] * KEYS)
    held_up = processes.RawValue("b")
    hosts = [
        processes.Process(target=work, args=(url, n, handled, last_host, held_up), daemon=True)
        for n in range(HOSTS)
    ]
    sent = 0

    async def send(count: float) -> None:
        nonlocal sent
        await sender.emit_many(job, range(sent, sent := sent + int(count)))

    async def rate(count: int) -> float:
        """Measured on a backlog, once the keys are spread over that many hosts."""
        for host in hosts[:count]:
            if not host.pid:
                host.start()
        while min(Counter(last_host)[n] for n in range(count)) < 0.9 * KEYS / count:
            await send(KEYS)
            await until(lambda: sum(handled) >= sent, "all is handled")
            if sent > PATIENCE * KEYS:
                raise SystemExit("the partitions do not spread")
        held_up.value = True
        await send(count * CONCURRENCY / HANDLER_SECONDS * (RATE_SECONDS + 1))
        held_up.value = False
        await asyncio.sleep(0.5)
        before, began = sum(handled), time.monotonic()
        await asyncio.sleep(RATE_SECONDS)
        if sum(handled) >= sent:
            raise SystemExit("the backlog ran out")
        return float(sum(handled) - before) / (time.monotonic() - began)

    async with Runtime("sender", [job], nats=url) as sender:
        one, many = await rate(1), await rate(HOSTS)
        print(f"a {HANDLER_SECONDS * 1000:g} ms handler of concurrency {CONCURRENCY}")
        print(
            f"  1 host {one:,.0f}/s, {HOSTS} hosts {many:,.0f}/s: {many / one:.2f}x (target 3.2x)"
        )
        await send(2 * KEYS)
        hosts[0].kill()
        moved = asyncio.create_task(until(lambda: 0 not in last_host, "the partitions have moved"))
        await send(KEYS)
        print(f"  a killed host's partitions moved in {await moved:.1f} s (target 15 s)")
    for host in hosts:
        host.kill()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, EmbeddedServer(Path(folder)) as server:
        url, idlers = server.addresses.nats, []
        for partitioned, title, target in (
            (True, "64 idle partitions", 2),
            (False, "500 idle JetStream behaviors", 1),
        ):
            running, share = processes.Event(), processes.RawValue("d")
            process = processes.Process(
                target=idle, args=(url, partitioned, running, share), daemon=True
            )
            process.start()
            if not running.wait(PATIENCE):
                raise SystemExit(f"{title} did not start")
            idlers.append((process, share, title, target))
        asyncio.run(scale(url))
        for process, share, title, target in idlers:
            process.join()
            if process.exitcode:
                raise SystemExit(f"{title} failed")
            print(f"{title}: {share.value:.2%} of a core in the app (target {target}%)")


if __name__ == "__main__":
    main()
