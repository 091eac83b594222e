"""`stagewire demo`: two nodes, four transports, and three messages that must not get through."""

import asyncio
import logging
import os
import socket
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import click

from stagewire.behaviors import MQTT, NATS, Critical, DefaultStore, JetStream, MeshOnly
from stagewire.behaviors.behavior import Behavior
from stagewire.cli.commands.emit import emit_all
from stagewire.cli.commands.explain import explained, in_words
from stagewire.cli.output import plural, print_table
from stagewire.cli.records import read_payloads
from stagewire.cli.serving import log_to_stderr, own_broker, run_loop
from stagewire.pipeline.errors import StagewireError, describe
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue, Fail
from stagewire.runtime.app import Runtime

_READINGS = 1000
_IN_FLIGHT = 128
_STALL = 20.0


def _behavior(name: str, transport: Any) -> Behavior[Any]:
    store = DefaultStore(2)
    return Behavior(f"demo:{name}", Any, emit=[store, transport], receive=[Critical(), store])


@click.command()
@click.argument("file", required=False)
@click.option("--nats", envvar="STAGEWIRE_NATS", metavar="URL", help="Use this NATS server.")
@click.option("--mqtt", envvar="STAGEWIRE_MQTT", metavar="URL", help="Use this MQTT broker.")
def demo(file: str | None, nats: str | None, mqtt: str | None) -> None:
    """Send FILE's records, or readings of this machine, over every transport."""
    behaviors = [
        _behavior("nats", NATS("stagewire.demo.core")),
        _behavior("jetstream", JetStream("stagewire.demo.stream")),
        _behavior("mqtt", MQTT("stagewire/demo")),
        _behavior("mesh", MeshOnly()),
    ]
    if file is None:
        records: list[Any] = [_reading() for _ in range(_READINGS)]
    else:
        records = [payload for _, payload in read_payloads(file, behaviors[0])]
    log_to_stderr(logging.ERROR)
    with tempfile.TemporaryDirectory(prefix="stagewire-demo-") as scratch:
        folder = Path(scratch)
        bob = Runtime("bob", behaviors, data_dir=folder / "bob", nats=nats, mqtt=mqtt)
        with own_broker(bob.configure(mesh=_free_address()), login=True):
            urls: Any = {"nats": bob.settings.nats, "mqtt": bob.settings.mqtt}
            if not (nats and mqtt):
                click.echo(f"Started a private nats-server on loopback, with data in {folder}.")
            click.echo(f"Alice sends Bob {plural(len(records), 'record')} over each transport.")
            click.echo("Bob is also handed a forgery, a copy and a stranger's message for each.\n")
            alice = Runtime("alice", behaviors, data_dir=folder / "alice", listen=False, **urls)
            rows = run_loop(_exchange(alice, bob, records))
    click.echo("\n\n".join(in_words(explained(behavior)) for behavior in behaviors) + "\n")
    outcomes = [
        (app.name, *tally, n) for app in (alice, bob) for tally, n in app.outcomes().items()
    ]
    print_table(["NODE", "KIND", "PIPELINE", "OUTCOME", "STAGE", "REASON", "COUNT"], outcomes)
    click.echo()
    print_table(["KIND", "SENT", "HANDLED ONCE", "PER SECOND"], rows)
    click.echo("\nThe rates cover both nodes in one process: sign, store, send, verify and store.")
    if any(sent != once for _, sent, once, _ in rows):
        raise StagewireError("not every record was handled exactly once")


async def _exchange(
    alice: Runtime, bob: Runtime, records: list[Any]
) -> list[tuple[str, int, int, int]]:
    alice.trust(bob.id, bob.public_key, bob.settings.mesh, name=bob.name)
    bob.trust(alice.id, alice.public_key, name=alice.name)
    handled: Counter[str] = Counter()

    async def handle(message: Message[Any]) -> None:
        handled[message.id] += 1

    for behavior in bob.behaviors:
        bob.on(behavior)(handle)
    rows = []
    async with bob, alice:
        for behavior in bob.behaviors:
            handled.clear()
            began = time.perf_counter()
            results = await emit_all(alice, behavior, records, _IN_FLIGHT, to=bob.id)
            for number, result in enumerate(results, 1):
                if isinstance(result, Fail):
                    raise StagewireError(f"record {number}: {describe(result.cause)}")
            await _wait_for(handled, len(records))
            rate = round(len(handled) / (time.perf_counter() - began))
            sent = [result.message for result in results if isinstance(result, Continue)]
            for raw in await _intruders(behavior, sent[0]):
                await bob.receive(raw)
            once = sum(handled[message.id] == 1 for message in sent)
            rows.append((behavior.kind, len(records), once, rate))
    return rows


async def _intruders(behavior: Behavior[Any], real: Message[Any]) -> list[bytes]:
    """A real message with its payload changed, the same one again, and one from a stranger."""
    forgery = behavior.wire.encode(real.replace(body=b'"pay mallory"')).data
    offline: Behavior[Any] = Behavior(behavior.kind, Any)
    async with Runtime("mallory", [offline]) as mallory:
        strange = await mallory.emit(offline, real.payload)
    return [forgery, real.raw, *([strange.message.raw] if isinstance(strange, Continue) else [])]


async def _wait_for(handled: Counter[str], wanted: int) -> None:
    """Until all have come, or none has for a long while."""
    seen, since = 0, time.monotonic()
    while seen < wanted and time.monotonic() - since < _STALL:
        if len(handled) > seen:
            seen, since = len(handled), time.monotonic()
        await asyncio.sleep(0.002)


def _reading() -> dict[str, Any]:
    return {
        "time_ns": time.time_ns(),
        "load": os.getloadavg(),
        "cpu_seconds": time.process_time(),
        "disk_blocks_free": os.statvfs("/").f_bavail,
    }


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"
