"""The rate and latency of BeamLine's decide, beside a bare nats-py echo responder.

Each responder is a process of its own. The router runs as `stagewire beamline router` does:
every request is stored in a file stream, and every decision in JetStream KV. The sticky
rows are its best and worst case: one busy session, and a new session for each request.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from statistics import median, quantiles

import nats

from stagewire import EmbeddedServer
from stagewire.cli.serving import run_loop

DECIDE = "beamline.router.v1.decide"
ECHO = "bench.echo"
IN_FLIGHT = 256
ROUNDS = 3
SECONDS = 2.0
CASES = {
    "bare echo": (ECHO, {}),
    "decide": (DECIDE, {}),
    "decide, sticky": (DECIDE, {"policy_id": "sticky", "context": {"session_id": "s"}}),
    "sticky, all new": (DECIDE, {"policy_id": "sticky", "context": {"session_id": "s%(n)d"}}),
    "decide and assign": (DECIDE, {"push_assignment": True}),
}

numbers = count()


async def echo(url: str) -> None:
    client = await nats.connect(url)

    async def respond(message: nats.aio.msg.Msg) -> None:
        await client.publish(message.reply, message.data)

    await client.subscribe(ECHO, cb=respond)
    await asyncio.Event().wait()


async def load(
    client: nats.NATS, subject: str, fields: dict[str, object], callers: int, seconds: float
) -> tuple[float, list[float]]:
    """Requests a second, and the milliseconds that each took."""
    request = {"version": "1", "tenant_id": "acme", "request_id": "r%(n)d", **fields}
    template = json.dumps(request | {"task": {"type": "chat", "payload": "x" * 100}}).encode()
    latencies: list[float] = []
    began = time.perf_counter()

    async def caller() -> None:
        while (sent := time.perf_counter()) < began + seconds:
            body = template % {b"n": next(numbers)}
            reply = await client.request(subject, body, timeout=20)
            latencies.append((time.perf_counter() - sent) * 1000)
            if subject == DECIDE and not reply.data.startswith(b'{"ok":true'):
                raise RuntimeError(f"no decision: {reply.data!r}")

    await asyncio.gather(*(caller() for _ in range(callers)))
    return len(latencies) / (time.perf_counter() - began), latencies


async def wait_for(client: nats.NATS, subject: str) -> None:
    async with asyncio.timeout(30):
        while True:
            with suppress(nats.errors.NoRespondersError):
                await client.request(subject, b"{}", timeout=10)
                return
            await asyncio.sleep(0.1)


async def measure(url: str) -> None:
    client = await nats.connect(url)
    for subject in (ECHO, "beamline.router.v1.admin.get_extension_health"):
        await wait_for(client, subject)
    for callers, seconds in ((IN_FLIGHT, SECONDS), (1, SECONDS / 2)):
        runs: dict[str, list[tuple[float, list[float]]]] = {name: [] for name in CASES}
        for _ in range(ROUNDS):
            for name, (subject, fields) in CASES.items():
                runs[name].append(await load(client, subject, fields, callers, seconds))
        title = f"{callers} in flight"
        print(f"\n{title:<20}{'a second':>10}{'of echo':>9}{'p50 ms':>9}{'p99 ms':>9}")
        rates = {name: median(rate for rate, _ in found) for name, found in runs.items()}
        for name, found in runs.items():
            cuts = quantiles([each for _, latencies in found for each in latencies], n=100)
            share = rates[name] / rates["bare echo"]
            print(f"{name:<20}{rates[name]:>10,.0f}{share:>9.0%}{cuts[49]:>9.2f}{cuts[98]:>9.2f}")
    await client.close()


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        policy = folder / "config/policies/acme/default.json"
        policy.parent.mkdir(parents=True)
        weights = {"weights": {"small": 70, "large": 30}}
        policy.write_text(json.dumps(weights))
        policy.with_stem("sticky").write_text(json.dumps(weights | {"sticky": {"enabled": True}}))
        url = stack.enter_context(EmbeddedServer(folder)).addresses.nats
        router = ["-m", "stagewire", "beamline", "router", "--config", "config", "--nats", url]
        for arguments in (router, [str(Path(__file__).resolve()), url]):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *arguments], cwd=folder)
            )
            stack.callback(process.terminate)
        run_loop(measure(url))


if __name__ == "__main__":
    run_loop(echo(sys.argv[1])) if sys.argv[1:] else main()
