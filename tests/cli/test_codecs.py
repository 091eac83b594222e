"""The commands, the inspector and AsyncAPI, with payloads that are not JSON."""

import base64
import importlib
import json
import sys
import urllib.request

import pytest
from jsonschema import Draft7Validator

from stagewire import ConfigError
from stagewire.cli.records import read_payloads
from stagewire.telemetry import asyncapi_document
from support import free_port
from support.command import running, stagewire, wait_for

APP = """
import msgspec, pydantic
from google.protobuf.type_pb2 import Field
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, Plain

class Point(msgspec.Struct):
    x: int

class Hex:
    content_type = "text/x-hex"
    def encode(self, point): return b"0x%x" % point.x
    def decode(self, data, type): return type(int(data, 16))

class Cat(pydantic.BaseModel):
    lives: int

@pydantic.dataclasses.dataclass
class Dog:
    tricks: list[str]

class Home(msgspec.Struct):
    pet: Cat | Dog
    next_door: "Home | None" = None

def kind(name, declared, codec, **options):
    return Behavior(name, declared, wire=Plain(codec), emit=[NATS(name + ".{room}")],
                    receive=[DefaultStore()], on_error=ErrorQueue(), **options)

KINDS = {each.kind: each for each in [
    kind("text", str, "text"), kind("heat", float, "text"),
    kind("bytes", bytes, "bytes", reply=Point),
    kind("msgpack", Point, "msgpack"), kind("protobuf", Field, "protobuf"),
    kind("own", Point, Hex()), kind("home", Home, "json"),
]}
app = Runtime("home", KINDS.values(), data_dir="var")
for each in KINDS.values():
    app.on(each)(lambda message: 1 / 0)
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "home.py").write_text(APP)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "home", raising=False)
    return importlib.import_module("home")


@pytest.mark.parametrize(
    ("kind", "data", "raw", "bodies"),
    [
        ("text", b"ON\r\n\r\n21.5\n", False, ["ON", "21.5"]),
        ("text", b'"ON"\n"two\\nlines"', False, ["ON", "two\nlines"]),
        ("text", b'"ON"\n', True, ['"ON"\n']),
        ("heat", b"1.5\n+2\n", False, [1.5, 2.0]),
        ("bytes", b"\xff\xd8\r\n", False, [b"\xff\xd8\r\n"]),
        ("bytes", b'{"a": 1}', False, [b'{"a": 1}']),
        ("bytes", b'"/w=="\n""', False, [b"\xff", b""]),
        ("bytes", b"", True, [b""]),
        ("msgpack", b'{"x": 1}', False, [{"x": 1}]),
        ("msgpack", b"\x81\xa1x\x01", True, [{"x": 1}]),
        ("own", b'[{"x": 1}, {"x": 2}]', False, [{"x": 1}, {"x": 2}]),
        ("own", b"0xff", False, [{"x": 255}]),
    ],
)
def test_record_files(home, tmp_path, kind, data, raw, bodies):
    (tmp_path / "f").write_bytes(data)
    found = read_payloads(str(tmp_path / "f"), home.KINDS[kind], raw=raw)
    assert [each for _, each in found] == [
        home.Point(**b) if type(b) is dict else b for b in bodies
    ]


@pytest.mark.parametrize(
    ("kind", "data", "says"),
    [
        ("heat", b"1.5\nwarm\n", "line 2: 'warm'"),
        ("bytes", b'"/w=="\n5', "line 2: Expected `bytes`"),
        ("bytes", b"", "no records"),
        ("protobuf", b'{"nme": "a"}', 'line 1: .*no field named "nme"'),
        ("own", b'{"y": 1}', "no JSON records that fit, and is no payload either"),
    ],
)
def test_bad_record_files(home, tmp_path, kind, data, says):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(ConfigError, match=says):
        read_payloads(str(tmp_path / "f"), home.KINDS[kind])


def test_what_is_emitted_can_be_read_in_the_ledger_and_the_inspector(home, tmp_path):
    sent = {  # what is typed, the bytes on the wire, and how they are shown
        "bytes": (b"\xff\\\x1b", b"\xff\\\x1b", r"\xff\\\x1b"),
        "msgpack": (b'{"x": 1}', b"\x81\xa1x\x01", '{"x": 1}'),
        "protobuf": (b'{"number": 150}', b"\x18\x96\x01", '{"number": 150}'),
    }
    where = f"127.0.0.1:{free_port()}"
    with running(tmp_path, "run", "home:app", "--http", where, "--http-token", "t") as output:
        for kind, (typed, _, _) in sent.items():
            stagewire(tmp_path, "emit", "home:app", kind, "--param", "room=a=b", stdin=typed)
        wait_for(lambda: output().count("is a dead letter") == len(sent))
        login = {"Authorization": "Bearer t"}
        request = urllib.request.Request(f"http://{where}/api/dead-letters", headers=login)
        with urllib.request.urlopen(request) as page:
            texts = {each["kind"]: " ".join(each["text"].split()) for each in json.load(page)}
    assert texts == {
        "bytes": r"\xff\\\x1b",
        "msgpack": '{ "x": 1 }',
        "protobuf": '{ "number": 150 }',
    }
    letters = json.loads(stagewire(tmp_path, "dlq", "show", "home:app", "--json"))
    assert {
        each["kind"]: (each["address"], base64.b64decode(each["base64"]), each["data"])
        for each in letters
    } == {kind: (f"{kind}.a=b", data, shown) for kind, (_, data, shown) in sent.items()}
    letter = letters[0]
    assert stagewire(tmp_path, "ledger", "show", "home:app", letter["id"]).strip() == letter["data"]
    story = json.loads(stagewire(tmp_path, "why", "home:app", letter["id"], "--json"))
    assert story["stored"][0]["base64"] == letter["base64"]


def test_a_parameter_that_the_route_lacks_is_refused(home, tmp_path):
    said = stagewire(tmp_path, "emit", "home:app", "text", "--param", "rom=a", status=1)
    assert "no parameter 'rom', only room" in said


def test_asyncapi_names_parameters_content_types_and_fields(home):
    document = asyncapi_document(home.app)
    channel, messages = document["channels"]["heat"], document["components"]["messages"]
    assert (channel["address"], list(channel["parameters"])) == ("heat.{room}", ["room"])
    assert {name[:-3]: message["contentType"] for name, message in messages.items()} == {
        **dict.fromkeys(["text", "heat"], "text/plain; charset=utf-8"),
        **dict.fromkeys(["bytes_reply", "home"], "application/json"),
        "bytes": "application/octet-stream",
        "msgpack": "application/msgpack",
        "protobuf": "application/x-protobuf",
        "own": "text/x-hex",
    }
    assert messages["bytes.v1"]["payload"] == {"type": "string", "format": "binary"}

    def fits(kind, value):
        schema = {"allOf": [messages[f"{kind}.v1"]["payload"]], **document}
        return Draft7Validator(schema).is_valid(value)

    assert fits("protobuf", {"number": 1, "kind": "TYPE_BOOL", "options": [{"name": "a"}]})
    assert not fits("protobuf", {"options": [{"name": 1}]})
    assert fits("home", {"pet": {"lives": 9}, "next_door": {"pet": {"tricks": []}}})
    assert not fits("home", {"pet": {"lives": 9}, "next_door": {"pet": {"tricks": 1}}})
