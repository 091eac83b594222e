"""CloudEvents as other programs write them."""

import json

import pytest

from stagewire import Behavior, Continue, Drop, Runtime
from stagewire.behaviors import NATS, CloudEvents, JetStream
from support import inbox

EVENT = {"specversion": "1.0", "type": "paid", "source": "/till/1", "id": "a b"}
ON_NATS = {f"CE-{name}": value.replace(" ", "%20") for name, value in EVENT.items()}


def structured(**more):
    return json.dumps(EVENT | more).encode()


async def received(network, declared, data, headers):
    paid = Behavior("paid", declared, wire=CloudEvents(), emit=[NATS("paid")])
    await network.start(app := Runtime("app", [paid]))
    return await app.receive(data, headers=headers)


@pytest.mark.parametrize(
    ("data", "headers", "payload"),
    [
        (structured(data=[1], time="2001-01-01T00:00:00Z", subject=None), {}, [1]),
        (b"\xef\xbb\xbf" + structured(data="x"), {}, "x"),
        (structured(), {"content-type": "Application/CloudEvents+json; charset=utf-8"}, None),
        (structured(data_base64="/wA="), {}, b"\xff\0"),
        (structured(data_base64="WzFd", datacontenttype="application/json"), {}, [1]),
        (b"[1]", ON_NATS, [1]),
        (b"[1]", ON_NATS | {"ce-datacontenttype": "text/plain"}, "[1]"),
        (b"\xff", EVENT | {"Content-Type": "image/png"}, b"\xff"),  # as on MQTT 5
    ],
)
async def test_each_mode_is_read(network, data, headers, payload):
    result = await received(network, type(payload), data, headers)
    assert isinstance(result, Continue), result
    message = result.message
    assert (message.payload, message.id, message.headers["ce-id"]) == (
        payload,
        "/till/1 a b",
        "a b",
    )


@pytest.mark.parametrize(
    ("data", "headers", "why"),
    [
        (structured(id=""), {}, "has no id"),
        (structured(specversion="0.3"), {}, "not 1.0"),
        (structured(data=1, data_base64="AA=="), {}, "both"),
        (structured(data_base64="!"), {}, "base64"),
        (structured(dataversion="x"), {}, "whole number"),
        (b"[]", {"Content-Type": "application/cloudevents-batch+json"}, "is read"),
        (b"[" * 5000, {}, "no CloudEvent"),
    ],
)
async def test_what_is_no_event_is_named(network, data, headers, why):
    result = await received(network, int, data, headers)
    assert isinstance(result, Drop) and why in result.detail


async def test_an_event_that_is_passed_on_is_a_new_one(network):
    wire = CloudEvents("urn:shop")
    first = Behavior("first", int, wire=wire, emit=[JetStream("events")])
    second = Behavior("second", bytes, version=2, wire=wire, emit=[JetStream("events")])
    got = inbox(app := Runtime("app", [first, second]), second)

    @app.on(first, atomic=True)
    async def pass_on(message):
        await app.emit(second, b"\xff", headers=message.headers)

    await network.start(app)
    sent = await app.emit(first, 1, headers={"ce-subject": "tea"})
    await network.settle()
    [message] = got
    event = json.loads(message.raw)
    assert message.payload == b"\xff" and message.id == network.emitted(second)[0].id
    assert message.id != sent.message.id
    wanted = {"source": "urn:shop", "type": "second", "subject": "tea", "dataversion": 2}
    assert wanted.items() <= event.items()
