"""What watching costs: the cheapest receive path bare, with metrics, and with spans too."""

import asyncio
import time
from contextlib import AsyncExitStack

import aiohttp
import msgspec
from opentelemetry.sdk.trace import TracerProvider

from stagewire import Behavior, MemoryTransport, Message, Packet, Route, Runtime
from stagewire.behaviors import NATS, Plain
from stagewire.telemetry import Console, trace

MESSAGES = 20_000
ROUNDS = 7


class Reading(msgspec.Struct):
    sensor: str
    level: float


async def cpu_per_message(*, metrics: bool = False, spans: bool = False) -> float:
    """Microseconds from the transport to the end of the handler, one scrape included."""
    broker, done, left = MemoryTransport(), asyncio.Event(), MESSAGES
    reading = Behavior("reading", Reading, wire=Plain(), emit=[NATS("readings")])
    app = Runtime("bench", [reading], transports={"nats": broker})
    route, packet = Route("nats"), Packet(msgspec.json.encode(Reading("x" * 170, 1)), "readings")

    @app.on(reading)
    async def handle(message: Message[Reading]) -> None:
        nonlocal left
        if not (left := left - 1):
            done.set()

    if spans:
        trace(app, TracerProvider())
    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(aiohttp.ClientSession(raise_for_status=True))
        console = await stack.enter_async_context(Console(app, ":0")) if metrics else None
        await stack.enter_async_context(app)
        started = time.process_time()
        for _ in range(MESSAGES):
            await broker.send(route, packet)
        await done.wait()
        if console is not None:
            await (await client.get(f"{console.url}/metrics")).read()
        return (time.process_time() - started) / MESSAGES * 1e6


async def main() -> None:
    pairs = [(await cpu_per_message(), await cpu_per_message(metrics=True)) for _ in range(ROUNDS)]
    bare, metered = map(min, zip(*pairs, strict=True))
    traced = await cpu_per_message(metrics=True, spans=True)
    for name, cost in (("bare", bare), ("metrics", metered), ("metrics and spans", traced)):
        print(f"{name:<18} {cost:7.2f} µs of CPU a message  {cost / bare:5.2f}x")


if __name__ == "__main__":
    asyncio.run(main())
