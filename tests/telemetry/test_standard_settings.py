"""What OpenTelemetry's specification promises of any service: its variables, and baggage."""

import json
import os
import subprocess
import sys

from opentelemetry import baggage, context
from opentelemetry.sdk.trace import TracerProvider

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, Plain
from stagewire.telemetry import trace

SCRIPT = """
import asyncio
from stagewire import Runtime
from stagewire.behaviors import Local
from stagewire.telemetry import trace

trace(app := Runtime("shop", [note := Local("note")]))

async def main():
    async with app:
        await app.emit(note, 1)

asyncio.run(main())
"""


def test_the_exporters_are_a_list_in_any_case():
    env = os.environ | {"OTEL_TRACES_EXPORTER": " Console, OTLP/stdout,logging,,none,typo"}
    ran = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.count('\n    "name": "emit note"') == 1
    [line] = [line for line in ran.stdout.splitlines() if line.startswith('{"resourceSpans"')]
    span = json.loads(line)["resourceSpans"][0]["scopeSpans"][0]["spans"][0]
    assert f"0x{span['traceId']}" in ran.stdout
    assert "'typo'" in ran.stderr and "'none'" not in ran.stderr


async def test_baggage_reaches_handlers_their_emits_and_replies(network):
    order = Behavior("order", int, wire=Plain(), emit=[NATS("order")], reply=int)
    bill, seen = Behavior("bill", int, emit=[NATS("bill")]), {}
    trace(app := Runtime("shop", [order, bill]), TracerProvider())

    @app.on(order)
    async def take(message):
        await app.emit(bill, message.payload, headers={"Baggage": "step=two"})
        return 0

    app.on(bill)(lambda message: seen.update({message.payload: dict(baggage.get_all())}))
    await network.start(app)
    token = context.attach(baggage.set_baggage("tenant", "a, b"))
    reply = await app.call(order, 1)
    context.detach(token)
    await app.emit(order, 2)
    await network.settle()
    assert seen == {1: {"tenant": "a, b", "step": "two"}, 2: {"step": "two"}}
    assert reply.headers["baggage"].startswith("tenant=")
