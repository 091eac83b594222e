"""Pydantic models travel as Pydantic writes them, and TypedDicts in declared order."""

import dataclasses
import ipaddress
import json
from collections import OrderedDict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import PurePosixPath
from typing import Annotated, Generic, Literal, NamedTuple, NotRequired, TypeVar
from uuid import UUID

import msgspec
import nats
import pydantic
import pytest
from core.released import models as released
from pydantic import BaseModel, ConfigDict, Field, RootModel
from typing_extensions import TypeAliasType, TypedDict

from stagewire import Behavior, Continue, MemoryTransport, Runtime
from stagewire.behaviors import NATS, Plain
from support import count, inbox, until

T = TypeVar("T")
NOON = datetime(2024, 1, 2, 12, 0, 0, 120000, UTC)
WIRES = {"nara": {}, "json": {"wire": Plain()}, "msgpack": {"wire": Plain("msgpack")}}


class Upload(BaseModel):
    name: str = "a"
    body: bytes


class Odd(BaseModel):
    url: pydantic.HttpUrl
    host: ipaddress.IPv4Address
    path: PurePosixPath
    naive: datetime
    span: timedelta
    price: Decimal
    big: int
    by_number: dict[int, set[str]]
    nothing: None = None


class Strict(BaseModel, strict=True):
    at: datetime
    id: UUID
    pair: tuple[int, float]
    body: bytes


class Binary(BaseModel, ser_json_bytes="base64", val_json_bytes="base64"):
    body: bytes
    twice: pydantic.Base64Bytes


class Aliased(BaseModel):
    user_name: str = Field(alias="userName")


class AliasedOneWay(BaseModel):
    user_name: str = Field("nobody", serialization_alias="userName")


class Square(BaseModel):
    side: int

    @pydantic.computed_field
    def area(self) -> int:
        return self.side**2


class ClosedSquare(Square, extra="forbid"):
    pass


class Embedded(BaseModel):
    inner: pydantic.Json[list[int]]


class Login(BaseModel):
    password: pydantic.SecretStr


class OpenLogin(Login):
    @pydantic.field_serializer("password", when_used="json")
    def reveal(self, password):
        return password.get_secret_value()


class Unbounded(BaseModel, ser_json_inf_nan="constants"):
    limit: float


class Cat(BaseModel):
    type: Literal["cat"] = "cat"
    purr: bytes = b"rrr"


class Tag(BaseModel, frozen=True):
    name: str


class Dog(BaseModel):
    type: Literal["dog"] = "dog"


@pydantic.dataclasses.dataclass(config=ConfigDict(strict=True))
class Host:
    address: ipaddress.IPv4Address
    port: int = Field(gt=0, alias="Port")


@pydantic.dataclasses.dataclass
class Blob:
    data: bytes
    size: int = Field(0, ge=0)


class Tree(msgspec.Struct, rename="camel", tag=True, frozen=True):
    the_pet: Cat | Dog
    raw: bytes = b"\xff"
    children: list["Tree"] = []


class Plus(msgspec.Struct, tag=True):
    left: "Plus | Times | Dog"


class Times(Plus):
    pass


class Box(msgspec.Struct, Generic[T]):
    item: T


@dataclasses.dataclass(frozen=True)
class Rack:
    hosts: dict[str, Host]
    spare: Host | None = None


class Pair(NamedTuple):
    pet: Cat | Dog
    host: Host


class Line(TypedDict):
    text: str
    author: str
    tags: NotRequired[dict[str, int]]
    pet: NotRequired[Cat | Dog]


class Page(BaseModel):
    title: str
    lines: list[Line]
    counts: dict[str, float]
    at: datetime
    seen: set[int]


Pet = Annotated[Cat | Dog, Field(discriminator="type")]
HOST = Host(ipaddress.IPv4Address("10.0.0.1"), Port=80)
ODD = Odd(
    url="https://example.org/a",
    host="10.0.0.1",
    path="/a/b",
    naive=datetime(2024, 1, 2),
    span=timedelta(days=400, microseconds=1),
    price="1.10",
    big=2**63,
    by_number={2: {"b", "a"}},
)
STRICT = Strict(at=NOON, id=UUID(int=1), pair=(1, 2.0), body=b"hello")
MODELS = [
    Upload(body=b"hello"),
    ODD,
    STRICT,
    Binary(body=b"\xff\x00", twice=b"/w=="),
    Aliased(userName="ada"),
    AliasedOneWay(user_name="ada"),
    Square(side=2),
    ClosedSquare(side=2),
    Embedded(inner="[1]"),
    OpenLogin(password="sesame"),
    Unbounded(limit=float("inf")),
    RootModel[list[bytes]]([b"hello"]),
    RootModel[OrderedDict[str, int]](OrderedDict(b=1, a=2)),
    HOST,
    Blob(b"\xff"),
]
NESTED = [
    (list[Strict], [STRICT]),
    (dict[str, Upload | None], {"a": Upload(body=b"hello"), "b": None}),
    (Cat | Dog, Dog()),
    (Pet, Cat()),
    (Annotated[Dog, ["unhashable"]], Dog()),
    (list[Login] | list[Square] | list[Upload] | int, [Upload(body=b"hello")]),
    (list[Cat] | list[Tag], [Tag(name="a")]),
    (frozenset[Tag], frozenset({Tag(name="a"), Tag(name="b")})),
    (list[TypeAliasType("Pets", Cat | Dog)], [Dog(), Cat()]),
    (list[Cat | Dog | int | None], [1, Dog(), None, Cat()]),
    (tuple[Host, ...], (HOST,)),
    (Tree, Tree(Dog(), children=[Tree(Cat())])),
    (Tree | Rack, Rack({"a": HOST}, HOST)),
    (Box[Host], Box(HOST)),
    (Box[Odd], Box(ODD)),
    (Pair, Pair(Cat(), HOST)),
    (Line, {"text": "a", "author": "b", "pet": Dog()}),
]


async def send(declared, payload, **options):
    """The emit's result, and the payloads that arrived."""
    kind = Behavior("kind", declared, emit=[NATS("kind")], **options)
    app = Runtime("app", [kind], transports={"nats": MemoryTransport()})
    got = inbox(app, kind)
    async with app:
        result = await app.emit(kind, payload)
    return result, [message.payload for message in got]


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize(("declared", "value"), [*((type(m), m) for m in MODELS), *NESTED])
async def test_it_arrives_as_it_was_sent(wire, declared, value):
    result, got = await send(declared, value, **WIRES[wire])
    assert got == [value], result


@pytest.mark.parametrize("value", [*MODELS[:5], Square(side=2), OpenLogin(password="a"), HOST])
async def test_a_bare_client_shares_the_model(nats_server, value):
    adapter = pydantic.TypeAdapter(type(value))
    written = adapter.dump_json(value, by_alias=True)
    kind = Behavior("kind", type(value), wire=Plain(), emit=[NATS("kind.{way}")])
    app = Runtime("app", [kind], nats=nats_server.url)
    got = inbox(app, kind)
    async with app, await nats.connect(nats_server.url) as client:
        heard = await client.subscribe("kind.out")
        await client.publish("kind.in", written)
        await client.flush()
        assert (await until(lambda: got))[0].payload == adapter.validate_json(written)
        await app.emit(kind, value, params={"way": "out"})
        assert (await heard.next_msg(5)).data == written


async def test_fields_keep_their_order_and_the_rest_is_spelled_as_go_spells_it():
    line = {"tags": {"z": 1, "a": 2}, "author": "<b>", "text": "a"}
    spelled = b'{"text":"a","author":"\\u003cb\\u003e","tags":{"a":2,"z":1}}'
    assert (await send(Line, line))[0].message.body == spelled
    assert (await send(Box[list[Line]], Box([line])))[0].message.body == b'{"item":[%b]}' % spelled
    assert (await send(dict[str, Line], {"k": line}))[0].message.body == b'{"k":%b}' % spelled
    bare = (await send(Line, line, wire=Plain()))[0].message.body
    assert list(json.loads(bare)) == ["text", "author", "tags"]
    page = Page(title="t", lines=[line], counts={"z": 1.0, "a": 1e-7}, at=NOON, seen={10, 9, 64})
    assert (await send(Page, page))[0].message.body == (
        b'{"title":"t","lines":[%b],"counts":{"a":1e-7,"z":1},' % spelled
        + b'"at":"2024-01-02T12:00:00.12Z","seen":[9,10,64]}'
    )


@pytest.mark.parametrize(
    ("declared", "given", "arrives"),
    [
        (Upload, {"body": b"hello"}, Upload(body=b"hello")),
        (Cat | Dog, {"type": "dog"}, Dog()),
        (Tree, {"thePet": Cat(), "children": [Tree(Dog())]}, Tree(Cat(), children=[Tree(Dog())])),
        (Host, {"address": "10.0.0.1", "Port": 80}, HOST),
    ],
)
async def test_a_dict_is_made_into_the_declared_type(declared, given, arrives):
    result, got = await send(declared, given)
    assert got == [arrives], result


async def test_a_model_may_override_how_it_is_dumped():
    class Sparse(BaseModel):
        note: str | None = None

        def model_dump(self, **options):
            return super().model_dump(exclude_none=True, **options)

    assert (await send(Sparse, Sparse()))[0].message.body == b"{}"


@pytest.mark.parametrize("wire", ["nara", "json"])
@pytest.mark.parametrize(
    "value", [RootModel[float | None](float("nan")), Upload(body=b"\xff")], ids=["nan", "bytes"]
)
async def test_what_its_json_cannot_hold_fails_the_emit(wire, value):
    result, got = await send(type(value), value, **WIRES[wire])
    assert (result.reason, got) == ("invalid_payload", [])


@pytest.mark.parametrize(
    ("declared", "data", "reason"),
    [
        (Square, b'{"side": "x"}', "invalid_payload"),
        (Square, b'{"side"', "malformed"),
        (Square, b'{"side": "\xff"}', "malformed"),
        (Embedded, b'{"inner": "["}', "invalid_payload"),
        (list[Host], b'[{"address": "10.0.0.1", "Port": 0}]', "invalid_payload"),
        (Host, b'{"address": "10.0.0.1", "Port": "80"}', "invalid_payload"),
        (Blob, b'{"data": "", "size": -1}', "invalid_payload"),
        (Tree, b'{"thePet": {"type": "eel"}}', "invalid_payload"),
        (Tree, b"{}", "invalid_payload"),
        (Rack, b"{}", "invalid_payload"),
        (Line, b'{"text": ""}', "invalid_payload"),
        (Pet | int, b'"x"', "invalid_payload"),
        (Annotated[list[Pet], msgspec.Meta(min_length=1)], b"[]", "invalid_payload"),
    ],
)
async def test_what_does_not_fit_is_dropped(declared, data, reason):
    kind = Behavior("kind", declared, wire=Plain(), emit=[NATS("kind")])
    app = Runtime("app", [kind], transports={"nats": MemoryTransport()})
    inbox(app, kind)
    async with app:
        assert not isinstance(await app.receive(data, kind), Continue)
    assert count(app, "dropped", reason=reason) == 1


async def test_what_the_first_release_signed_still_verifies_and_reads_the_same():
    old = json.loads(released.FILE.read_text())
    app = Runtime("new", released.BEHAVIORS.values(), transports={"nats": MemoryTransport()})
    app.trust(old["id"], bytes.fromhex(old["key"]))
    inboxes = [inbox(app, behavior) for behavior in released.BEHAVIORS.values()]
    async with app:
        for raw in old["messages"]:
            assert isinstance(await app.receive(raw.encode()), Continue)
    assert [got[0].payload for got in inboxes] == list(released.PAYLOADS.values())


async def test_a_deep_tree_of_unions_is_read_once():
    inner = {"type": "dog"}
    for _ in range(60):
        inner = {"left": inner, "type": "Times"}
    result, [got] = await send(Plus | Times, inner)
    assert type(got.left.left) is Times, result
