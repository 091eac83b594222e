"""Spans, read back through the OpenTelemetry SDK, and JSON logs."""

import asyncio
import io
import json
import logging
import os
import subprocess
import sys

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as LocalServer
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import SpanKind, StatusCode

from stagewire import Behavior, MemoryTransport, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, ErrorRetry, JetStream, Local, Nara, Plain
from stagewire.telemetry import JsonFormatter, trace
from support import count, inbox, introduce, until

TRACE = 0x4BF92F3577B34DA6A3CE929D0E0E4736
TRACEPARENT = f"00-{TRACE:032x}-00f067aa0ba902b7-01"


class Recorder:
    def __init__(self):
        self.exporter, self.provider = InMemorySpanExporter(), TracerProvider()
        self.provider.add_span_processor(SimpleSpanProcessor(self.exporter))

    def app(self, *behaviors, name="node", **options):
        app = Runtime(name, behaviors, **options)
        trace(app, self.provider)
        return app

    def named(self, name):
        return [span for span in self.exporter.get_finished_spans() if span.name == name]

    def ancestry(self, span):
        """The names from the root of its trace down to `span`."""
        by_id = {each.context.span_id: each for each in self.exporter.get_finished_spans()}
        parent = span.parent and by_id.get(span.parent.span_id)
        return [*(self.ancestry(parent) if parent else []), span.name]


@pytest.fixture
def spans():
    return Recorder()


@pytest.mark.parametrize(("wire", "via"), [(Nara, NATS), (Plain, NATS), (Plain, JetStream)])
async def test_one_trace_runs_across_two_hops(spans, nats_server, wire, via):
    order, bill = (Behavior(kind, int, wire=wire(), emit=[via(kind)]) for kind in ("order", "bill"))
    shop, bank = (spans.app(order, bill, name=n, nats=nats_server.url) for n in ("shop", "bank"))
    introduce(shop, bank)
    inbox(shop, bill)

    @bank.on(order)
    async def charge(message):
        await bank.emit(bill, message.payload)

    async with shop, bank:
        sent = [await shop.emit(order, number) for number in range(3)]
        await until(lambda: len(spans.named("receive bill")) == 3)
    ends = spans.named("handle bill")
    assert len({span.context.trace_id for span in ends}) == 3
    for span in ends:
        assert spans.ancestry(span) == [
            *("emit order", "receive order", "handle order"),
            *("emit bill", "receive bill", "handle bill"),
        ]
    emit, receive = spans.named("emit order")[0], spans.named("receive order")[0]
    assert (emit.kind, receive.kind) == (SpanKind.PRODUCER, SpanKind.CONSUMER)
    for span in (emit, receive):
        assert span.attributes["messaging.message.id"] == sent[0].message.id
        assert span.attributes["messaging.destination.name"] == "order"


@pytest.mark.parametrize(("wire", "linked"), [(Nara, True), (Plain, False)])
async def test_over_mqtt_only_an_envelope_carries_the_trace(spans, mqtt_server, wire, linked):
    ping = Behavior("ping", int, wire=wire(), emit=[MQTT("pings")])
    app = spans.app(ping, mqtt=mqtt_server.mqtt_url)
    inbox(app, ping)
    async with app:
        await app.emit(ping, 1)
        [received] = await until(lambda: spans.named("receive ping"))
    assert ("emit ping" in spans.ancestry(received)) is linked


async def test_a_reply_joins_the_trace_of_its_call(spans):
    add = Behavior("add", int, emit=[NATS("add")])
    app = spans.app(add, transports={"nats": MemoryTransport()})
    app.on(add)(lambda message: message.payload + 1)
    async with app:
        assert (await app.call(add, 1)).payload == 2
    [reply] = spans.named("receive add:reply")
    assert spans.ancestry(reply) == ["emit add", "receive add", "emit add:reply", reply.name]


async def test_each_try_is_a_span_that_says_how_it_ended(spans):
    job = Behavior("job", int, wire=Plain(), on_error=ErrorRetry(2, backoff=0.01))
    app = spans.app(job)
    tries = iter([0, 1])
    app.on(job)(lambda message: 1 / next(tries))
    headers = {"Traceparent": TRACEPARENT, "Nats-Msg-Id": "a"}
    async with app:
        await app.receive(b"1", headers=headers)
        await until(lambda: count(app, "ok"))
        await app.receive(b"1", headers=headers)
    failed, passed, dropped = found = spans.named("receive job")
    assert {span.context.trace_id for span in found} == {TRACE}
    assert failed.status.status_code is StatusCode.ERROR
    assert (
        spans.named("handle job")[0].events[0].attributes["exception.type"] == "ZeroDivisionError"
    )
    assert passed.attributes["stagewire.outcome"] == "ok"
    assert dropped.attributes["stagewire.reason"] == "duplicate_id"
    assert dropped.status.is_ok


async def test_an_atomic_handlers_emit_is_its_child(spans):
    job = Behavior("job", int, wire=Plain(), receive=[DefaultStore(2)])
    done = Behavior("done", int, emit=[DefaultStore(2)])
    app = spans.app(job, done)

    @app.on(job, atomic=True)
    async def work(message):
        await app.emit(done, 1)

    async with app:
        await app.receive(b"1", job, headers={"traceparent": "not one"})
    assert spans.ancestry(*spans.named("emit done")) == ["receive job", "handle job", "emit done"]


async def test_a_log_line_is_json_and_names_its_span(spans):
    # A logger apart from pytest's, whose report cannot carry a lone surrogate.
    log, handler = logging.Logger("shop"), logging.StreamHandler(io.StringIO())
    handler.setFormatter(JsonFormatter())
    log.addHandler(handler)
    note = Local("note")
    app = spans.app(note)

    @app.on(note)
    def complain(message):
        extra = {"order": 7, "odd": {(1, 2): object()}, "ratio": float("nan"), "level": "mine"}
        log.error("%s", "a\nb\ud800", exc_info=KeyError(3), extra=extra)

    async with app:
        await app.emit(note, 1)
    line = json.loads(handler.stream.getvalue(), parse_constant=pytest.fail)
    [span] = spans.named("handle note")
    assert int(line["trace_id"], 16) == span.context.trace_id
    assert int(line["span_id"], 16) == span.context.span_id
    assert (line["level"], line["logger"], line["message"]) == ("error", "shop", "a\nb\ud800")
    assert (line["order"], line["exception"]) == (7, "KeyError: 3")


SCRIPT = """
import asyncio, sys
from stagewire import Runtime
from stagewire.behaviors import Local
from stagewire.telemetry import trace

note = Local("note")
app = Runtime("shop", [note])
if "on" in sys.argv:
    trace(app)

async def main():
    async with app:
        print((await app.emit(note, 1)).message.headers.get("traceparent"))

asyncio.run(main())
print("opentelemetry" in sys.modules, "prometheus_client" in sys.modules)
"""


def test_when_off_nothing_is_imported_or_added():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT]) == b"None\nFalse False\n"


async def test_with_no_provider_spans_leave_by_otlp():
    batches = []

    async def collect(request):
        batches.extend(ExportTraceServiceRequest.FromString(await request.read()).resource_spans)
        return web.Response()

    collector = web.Application()
    collector.router.add_post("/v1/traces", collect)
    async with LocalServer(collector) as server:
        env = {name: value for name, value in os.environ.items() if not name.startswith("OTEL_")}
        env |= {"OTEL_EXPORTER_OTLP_ENDPOINT": str(server.make_url("")), "no_proxy": "*"}
        await asyncio.to_thread(subprocess.run, [sys.executable, "-c", SCRIPT, "on"], env=env)
    [batch] = batches
    assert {span.name for span in batch.scope_spans[0].spans} == {"emit note", "receive note"}
    assert {a.key: a.value.string_value for a in batch.resource.attributes}[
        "service.name"
    ] == "shop"


async def test_a_trace_runs_through_named_handlers_a_delay_and_a_batch(spans, network):
    order, due = (Behavior(kind, int, emit=[NATS(kind)]) for kind in ("order", "due"))
    app = spans.app(order, due)
    app.on(order, name="mail")(lambda message: None)
    app.on(order, name="remind")(lambda message: app.blocking.emit(due, 1, delay=600))
    app.on(due, batch=10)(lambda messages: None)
    app.every(500, name="job")(lambda: app.blocking.emit_many(order, [1, 2]))
    await network.start(app)
    await network.advance(510)
    assert len(spans.named("handle order mail")) == 2
    await network.advance(600)
    story = ["receive every:job", "handle every:job", "emit order", "receive order"]
    story += ["handle order remind", "emit due", "receive due", "handle due"]
    assert [spans.ancestry(span) for span in spans.named("handle due")] == [story] * 2
