"""The AsyncAPI document, against the official schema and against real messages."""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, TypedDict

import msgspec
import pydantic
import pytest
import yaml
from jsonschema import Draft7Validator

from stagewire import Behavior, ConfigError, MemoryTransport, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    ErrorQueue,
    JetStream,
    Local,
    MeshRequest,
    Plain,
    StoredEvent,
)
from stagewire.pipeline.wire import Wire
from stagewire.telemetry import asyncapi_document
from support import inbox

OFFICIAL = Path(sys.prefix, "node_modules/@asyncapi/specs/schemas/3.0.0-without-$id.json")


class Cat(msgspec.Struct, tag=True):
    place: tuple[float, str]
    discriminator: str = ""


class Dog(msgspec.Struct, tag=True):
    friend: "Dog | None" = None


@dataclass
class Point:
    x: int


class Reading(TypedDict):
    level: float


class Line(pydantic.BaseModel):
    size: tuple[int, int]


class Order(pydantic.BaseModel):
    lines: list[Line]


pet = Behavior("pet:seen", Cat | Dog, emit=[NATS("pets.*.>", queue="vets")], description="A pet.")
order = Behavior("order", Order, wire=Plain(), emit=[JetStream("o")], on_error=ErrorQueue("dead"))
point = Behavior("pet/seen", Point, emit=[NATS("p")], version=2, versions={1: int}, reply=Reading)
reading = Behavior("reading", Reading, emit=[MQTT("sensors/+")], reply=point)
others = [MeshRequest("ask"), StoredEvent("news", "", 2), Local("tick"), Behavior("quiet", Any)]


@pytest.fixture(scope="module")
def document():
    app = Runtime(
        "zoo",
        [pet, order, point, reading, *others],
        nats="nats://keeper:hush@127.0.0.1:4222,tls://hush@[::1]",
        mqtt="mqtt://127.0.0.1",
        mesh="127.0.0.1:7433",
    )
    for behavior in (pet, point):
        inbox(app, behavior)
    return asyncapi_document(app)


def references(value):
    if isinstance(value, dict):
        yield from [value["$ref"]] if "$ref" in value else []
        value = list(value.values())
    for each in value if isinstance(value, list) else ():
        yield from references(each)


def test_it_is_valid_against_the_official_schema(document):
    if not OFFICIAL.exists():
        pytest.skip(f"run `npm install --prefix {sys.prefix} @asyncapi/specs` for the schema")
    official = Draft7Validator(json.loads(OFFICIAL.read_text()))
    official.validate(document)
    official.validate(asyncapi_document(Runtime("empty")))
    assert not official.is_valid(document | {"operations": {"a": {"action": "publish"}}})


def test_every_reference_leads_somewhere(document):
    found = list(references(document))
    assert len(found) > 30
    for reference in found:
        assert reduce(dict.get, reference.split("/")[1:], document), reference


def test_channels_and_operations_say_what_the_app_does(document):
    channels, operations = document["channels"], document["operations"]
    assert {key: channel["address"] for key, channel in channels.items()} == {
        "pet_seen": "pets.{token1}.{rest}",
        "order": "o",
        "order_dead": "dead",
        "pet_seen_": "p",
        "pet_seen_reply": None,
        "reading": "sensors/{token1}",
        "ask": "/mesh/message",
        "news": None,
    }
    assert "receive.order" not in operations
    assert operations["receive.pet_seen"]["bindings"] == {"nats": {"queue": "vets"}}
    assert [len(operations[f"{way}.pet_seen_"]["messages"]) for way in ("send", "receive")] == [
        1,
        2,
    ]
    assert operations["send.reading"]["reply"]["channel"] == {"$ref": "#/channels/pet_seen_"}
    assert document["servers"]["nats-2"] == {"host": "[::1]:4222", "protocol": "nats"}
    assert "hush" not in json.dumps(document)


@pytest.mark.parametrize(
    ("behavior", "name", "payload", "subject"),
    [
        (pet, "pet_seen.v1", Cat((7777, "roof")), "pets.a.b"),
        (order, "order.v1", Order(lines=[Line(size=(1, 7777))]), ""),
        (point, "pet_seen_.v2", Point(7777), ""),
        (reading, "reading.v1", {"level": 7777}, "sensors/a"),
    ],
)
async def test_a_schema_fits_the_bytes_on_the_wire(document, behavior, name, payload, subject):
    brokers = {"nats": MemoryTransport(), "mqtt": MemoryTransport()}
    async with Runtime("zoo", [behavior], transports=brokers) as app:
        raw = (await app.emit(behavior, payload, subject=subject)).message.raw
    schema = Draft7Validator(document | {"$ref": f"#/components/messages/{name}/payload"})
    schema.validate(json.loads(raw))
    assert not schema.is_valid(json.loads(raw.replace(b"7777", b'"x"')))


def test_a_type_with_no_schema_is_refused_unless_a_wire_of_its_own_builds_it():
    class Opaque:
        pass

    with pytest.raises(ConfigError, match="Opaque has no JSON Schema"):
        asyncapi_document(Runtime("zoo", [Behavior("odd", Opaque, emit=[NATS("odd")])]))
    odd = Behavior("odd", Opaque, wire=Wire(), emit=[NATS("odd")])
    message = asyncapi_document(Runtime("zoo", [odd]))["components"]["messages"]["odd.v1"]
    assert message["payload"] == {} and "contentType" not in message


def test_the_command_prints_json_or_yaml_and_starts_nothing(tmp_path):
    (tmp_path / "zoo.py").write_text(
        "from stagewire import *\nfrom stagewire.behaviors import NATS\n"
        "app = Runtime('zoo', [Behavior('pet', int, emit=[NATS('pets')])], data_dir='var')"
    )
    command = [sys.executable, "-m", "stagewire", "asyncapi", "zoo:app", "--api-version", "2.1"]
    printed = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert printed["info"] == {"title": "zoo", "version": "2.1"}
    assert printed["channels"]["pet"]["address"] == "pets"
    assert yaml.safe_load(subprocess.check_output([*command, "--yaml"], cwd=tmp_path)) == printed
    assert not (tmp_path / "var").exists()
