"""`Plain(codec=...)`, wherever a payload goes."""

import asyncio
import enum
import struct
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec
import nats
import pydantic
import pytest
from google.protobuf.descriptor_pb2 import UninterpretedOption
from google.protobuf.source_context_pb2 import SourceContext
from google.protobuf.type_pb2 import Field
from paho.mqtt import publish

from stagewire import Behavior, CallError, ConfigError, Continue, MemoryTransport, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, ErrorQueue, ErrorRetry, JetStream, Plain
from support import count, inbox, letters, until

STORE = [DefaultStore()]


class Mode(enum.Enum):
    HEAT = "heat"


class Speed(enum.IntEnum):
    LOW = 1


@dataclass
class Point:
    x: int
    y: int


class Packed:
    def encode(self, point):
        return struct.pack(">hh", point.x, point.y)

    def decode(self, data, type):
        return type(*struct.unpack(">hh", data))


# The codec, a type, a payload and its bytes, another payload, and bytes that do not decode.
CASES = {
    "text": ("text", float, 21.5, b"21.5", -3.0, b"warm"),
    "bytes": (
        *("bytes", Annotated[bytes, msgspec.Meta(max_length=600)]),
        *(b"\xff\x00" + b"[" * 500, b"\xff\x00" + b"[" * 500, b"", b"x" * 601),
    ),
    "msgpack": ("msgpack", Point, Point(1, 2), b"\x82\xa1x\x01\xa1y\x02", Point(3, 4), b"\xc1"),
    "protobuf": ("protobuf", Field, Field(number=150), b"\x18\x96\x01", Field(), b"\x18\x96"),
    "own": (Packed(), Point, Point(1, -1), b"\x00\x01\xff\xff", Point(3, 4), b"\x00"),
}


@dataclass
class Case:
    codec: Any
    type: Any
    payload: Any
    data: bytes
    other: Any
    bad: bytes

    def behavior(self, **options):
        return Behavior("job", self.type, wire=Plain(self.codec), **options)


@pytest.fixture(params=CASES)
def case(request):
    return Case(*CASES[request.param])


def alone(behavior):
    return Runtime("app", [behavior], transports={"nats": MemoryTransport()})


async def received(codec, declared, data):
    kind = Behavior("kind", declared, wire=Plain(codec), emit=[NATS("kind")])
    inbox(app := alone(kind), kind)
    async with app:
        result = await app.receive(data, kind)
    return result.message.payload if isinstance(result, Continue) else result


async def test_a_bare_client_sends_hears_and_calls(case, nats_server, tmp_path):
    job = case.behavior(emit=[*STORE, JetStream("jobs")], receive=STORE)
    echo = Behavior("echo", case.type, wire=job.wire, emit=[NATS("echo")], reply=case.type)
    app = Runtime("app", [job, echo], nats=nats_server.url, data_dir=tmp_path / "app")
    got = inbox(app, job)
    app.on(echo)(lambda message: message.payload)
    async with app, await nats.connect(nats_server.url) as client:
        await client.jetstream().publish("jobs", case.bad)
        await client.jetstream().publish("jobs", case.data)
        assert (await until(lambda: got))[0].payload == case.payload
        [parked] = await until(lambda: letters(app))
        assert parked.parked and parked.packet.data == case.bad
        assert parked.reason in ("malformed", "invalid_payload")
        heard = await client.subscribe("jobs")
        await client.flush()
        await app.emit(job, case.payload)
        assert (await heard.next_msg(5)).data == case.data
        assert (await client.request("echo", case.data, 5)).data == case.data
        refusal = await client.request("echo", case.bad, 5)
        assert msgspec.json.decode(refusal.data) == {"stage": "decode", "reason": parked.reason}


async def test_a_device_sends_text_over_mqtt(mqtt_server):
    heat = Behavior("heat", float, wire=Plain("text"), emit=[MQTT("home/{room}/celsius")])
    app = Runtime("home", [heat], mqtt=mqtt_server.mqtt_url)
    got = inbox(app, heat)
    async with app:
        port = int(mqtt_server.mqtt_url.rpartition(":")[2])
        where = {"hostname": "127.0.0.1", "port": port}
        await asyncio.to_thread(publish.single, "home/cellar/celsius", "12.5\r\n", 1, **where)
        [message] = await until(lambda: got)
    assert (message.params, message.payload) == ({"room": "cellar"}, 12.5)


async def test_the_outbox_and_delays_last_through_a_restart(case, network, tmp_path):
    job = case.behavior(emit=[*STORE, NATS("jobs")])
    shop, office = Runtime("shop", [job], data_dir=tmp_path), Runtime("office", [job])
    got = inbox(office, job)
    await network.start(shop, office)
    network.partition(shop)
    await shop.emit(job, case.other, delay=60)
    await shop.emit(job, case.payload)
    await network.restart(shop)
    network.heal()
    await network.advance(90)
    assert [message.payload for message in got] == [case.payload, case.other]


async def test_a_retry_changes_the_payload_anew_and_ends_as_a_dead_letter(case, network):
    changed, seen = [], []

    def change(message, context):
        changed.append(message.payload)
        return Continue(message.replace(payload=case.other))

    on_error = ErrorRetry(3, [1], then=ErrorQueue("dead"))
    job = case.behavior(emit=[NATS("jobs")], receive=[change], on_error=on_error)
    notice = Behavior("notice", dict, wire=Plain(), emit=[NATS("dead")])
    app = Runtime("app", [job, notice])
    app.on(job)(lambda message: seen.append(message.payload) or 1 / 0)
    notices = inbox(app, notice)
    await network.start(app)
    await app.emit(job, case.payload)
    await network.advance(10)
    assert (changed, seen) == ([case.payload] * 3, [case.other] * 3)
    assert msgspec.convert(notices[0].payload["data"], bytes) == case.data
    assert app.ledger.work.dead_letters()[0].packet.data == case.data


async def test_calls_get_replies_nothing_and_refusals(case, network):
    ask = case.behavior(emit=[NATS("ask")], reply=case.type)
    tell = Behavior("tell", case.type, wire=ask.wire, emit=[NATS("tell")])
    shop, office = Runtime("shop", [ask, tell]), Runtime("office", [ask, tell])
    answers = [case.other, object()]
    office.on(ask)(lambda message: answers.pop(0))
    office.on(tell)(lambda message: None)
    await network.start(shop, office)
    assert (await shop.call(ask, case.payload)).payload == case.other
    assert (await shop.call(tell, case.payload)).payload is None
    for reason in ("reply_invalid_payload", "IndexError"):
        with pytest.raises(CallError, match=reason):
            await shop.call(ask, case.payload)


async def test_a_reply_that_the_codec_cannot_carry_is_json(network):
    find = Behavior("find", bytes, wire=Plain("bytes"), emit=[NATS("find")], reply=Point)
    app = Runtime("app", [find])
    app.on(find)(lambda message: Point(len(message.payload), 0))
    await network.start(app)
    reply = await app.call(find, b"\xff")
    assert (reply.payload, reply.raw) == (Point(1, 0), b'{"x":1,"y":0}')


@pytest.mark.parametrize(
    ("declared", "data", "value"),
    [
        (str, b" ON\r\n", " ON\r\n"),
        (str, b"", ""),
        (Any, b"21.5", "21.5"),
        (float, b" +021.50\r\n", 21.5),
        (float, b"-.5\0", -0.5),
        (float, b"7", 7.0),
        (int, b"007", 7),
        (int, b"0", 0),
        (int, b"21.0", 21),
        (Decimal, b"0.10000000000000000001", Decimal("0.10000000000000000001")),
        (bool, b"ON", True),
        (bool, b"False", False),
        (bool, b"0", False),
        (Mode, b"heat\n", Mode.HEAT),
        (Speed, b"1", Speed.LOW),
        (Literal["ON", "1"], b"1", "1"),
        (float | Literal["unavailable"], b"unavailable", "unavailable"),
        (float | str, b"1.5", 1.5),
        (float | None, b"", None),
        (datetime, b"2024-01-02T00:00:00Z", datetime(2024, 1, 2, tzinfo=UTC)),
        (pydantic.RootModel[float], b"1.5", pydantic.RootModel[float](1.5)),
    ],
)
async def test_text_is_read_as_the_type(declared, data, value):
    got = await received("text", declared, data)
    assert (got, type(got)) == (value, type(value))
    kind = Behavior("kind", declared, wire=Plain("text"), emit=[NATS("kind")])
    again = inbox(app := alone(kind), kind)
    async with app:
        await app.emit(kind, value)
    assert [message.payload for message in again] == [value]


@pytest.mark.parametrize(
    ("codec", "declared", "data", "reason", "says"),
    [
        ("text", str, b"\xff", "malformed", "utf-8"),
        *(
            ("text", float, data, "invalid_payload", "")
            for data in (b"", b"nan", b"inf", b"1e999", b"1_0", b"21,5", b".", "٣".encode())
        ),
        ("text", int, b"1.5", "invalid_payload", "'1.5': Expected `int`"),
        ("text", int, b"9" * 5000, "invalid_payload", ""),
        ("text", int, b"0" * 500_000 + b"x", "invalid_payload", ""),
        ("text", Annotated[int, msgspec.Meta(le=100)], b"101", "invalid_payload", "<= 100"),
        ("text", bool, b"2", "invalid_payload", "bool"),
        ("text", Mode, b"cool", "invalid_payload", "Invalid enum value"),
        ("msgpack", Point, b"\x80", "invalid_payload", "`x`"),
        ("msgpack", Any, b"\x91", "malformed", "truncated"),
        ("msgpack", Any, b"\x01\x02", "malformed", "trailing"),
        ("msgpack", Any, b"\x91" * 100_000, "malformed", "recursion"),
        ("msgpack", Any, b"\xdd\xff\xff\xff\xff", "malformed", "truncated"),
        ("protobuf", UninterpretedOption.NamePart, b"", "invalid_payload", "name_part"),
    ],
    ids=lambda value: repr(value)[:20],
)
async def test_what_does_not_decode_is_dropped_with_a_reason(codec, declared, data, reason, says):
    drop = await received(codec, declared, data)
    assert drop.reason == reason and says in drop.detail


async def test_a_model_takes_bytes_from_msgpack_as_they_are():
    class Upload(pydantic.BaseModel, strict=True):
        body: bytes
        at: datetime

    upload = Upload(body=b"\xff", at=datetime(2024, 1, 2, tzinfo=UTC))
    assert await received("msgpack", Upload, msgspec.msgpack.encode(dict(upload))) == upload


@pytest.mark.parametrize(
    ("codec", "declared", "payload"),
    [
        ("text", float, float("nan")),
        ("text", float, "21.5"),
        ("text", str, 5),
        ("text", str, b"ON"),
        ("text", str, "\ud800"),
        ("text", Any, [1]),
        ("bytes", bytes, "text"),
        ("bytes", bytes, 5),
        ("msgpack", int, 2**64),
        ("msgpack", Point, Point("1", 2)),
        ("protobuf", Field, SourceContext()),
        ("protobuf", Field, {"no_such": 1}),
        (Packed(), Point, Point(2**20, 0)),
    ],
)
async def test_what_does_not_encode_fails_the_emit(codec, declared, payload):
    kind = Behavior("kind", declared, wire=Plain(codec), emit=[NATS("kind")])
    async with alone(kind) as app:
        assert (await app.emit(kind, payload)).reason == "invalid_payload"


@pytest.mark.parametrize(
    "error", [KeyError("k"), SystemExit(3), StopIteration(), asyncio.CancelledError()], ids=repr
)
async def test_whatever_a_codec_raises_ends_one_message(error):
    class Touchy:
        def encode(self, payload):
            if payload == "!":
                raise error
            return payload.encode()

        def decode(self, data, type):
            if data == b"?":
                raise error
            return data.decode()

    kind = Behavior("kind", str, wire=Plain(Touchy()), emit=[NATS("kind")])
    got = inbox(app := alone(kind), kind)
    async with app:
        assert type(error).__name__ in str((await app.emit(kind, "!")).cause)
        assert type(error).__name__ in (await app.receive(b"?", kind)).detail
        await app.emit(kind, "fine")
    assert [message.payload for message in got] == ["fine"]
    assert count(app, "dropped", reason="malformed") == 1


async def test_your_own_codec_may_use_types_that_json_cannot():
    class Numbers:
        def encode(self, payload):
            return repr(payload).encode()

        def decode(self, data, type):
            return complex(data.decode())

    assert await received(Numbers(), complex | range, b"1j") == 1j


@pytest.mark.parametrize(
    ("codec", "declared", "says"),
    [
        ("yaml", Any, "codec= takes json, text"),
        (object(), Any, "codec= takes"),
        ("text", Point, "text codec carries"),
        ("text", list[int], "text codec carries"),
        ("text", bytes, "text codec carries"),
        ("bytes", str, "bytes codec carries"),
        ("protobuf", Any, "message class"),
        ("msgpack", list[int] | set[int], "cannot be used"),
        ("json", list[int] | set[int], "cannot be used"),
    ],
)
def test_a_type_that_the_codec_cannot_carry_is_refused(codec, declared, says):
    with pytest.raises(ConfigError, match=says):
        Behavior("kind", declared, wire=Plain(codec))
