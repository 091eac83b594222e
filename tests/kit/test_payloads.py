"""Payloads made from a type are valid, varied, and come through the wire unchanged."""

import dataclasses
import datetime as dt
import enum
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, TypedDict, get_args
from uuid import UUID

import msgspec
import pydantic
import pytest
from google.protobuf.descriptor_pb2 import EnumDescriptorProto
from msgspec import Meta

from stagewire import Behavior, ConfigError
from stagewire.behaviors import Plain
from stagewire.behaviors.wires.go_json import encode_payload
from stagewire.pipeline.schema import Schema
from stagewire.testing import check
from stagewire.testing.payloads.generator import as_json
from stagewire.testing.strategies import examples


class Color(enum.Enum):
    RED = "red"
    BLUE = "blue"


class Narrow(msgspec.Struct, rename="camel", forbid_unknown_fields=True):
    """Each constraint is too tight to be met by luck."""

    big_number: Annotated[int, Meta(gt=10**6, le=10**6 + 50, multiple_of=7)]
    share: Annotated[float, Meta(gt=0.25, lt=0.26)]
    step: Annotated[float, Meta(ge=100, le=200, multiple_of=0.5)]
    code: Annotated[str, Meta(pattern=r"^[A-Z]{3}-\d{4}$")]
    long: Annotated[str, Meta(min_length=20, max_length=21)]
    key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    tags: Annotated[set[int], Meta(min_length=6)]
    at: Annotated[dt.datetime, Meta(tz=True)]


class Leaf(msgspec.Struct, tag=True):
    color: Color


class Branch(msgspec.Struct, tag=True):
    children: "list[Branch | Leaf]"


class Row(msgspec.Struct, array_like=True, tag="row"):
    cells: tuple[int, str]
    note: str | None = None


class Span(msgspec.Struct):
    start: int
    end: int

    def __post_init__(self):
        if self.start > self.end:
            raise ValueError("it ends before it starts")


class Point(NamedTuple):
    x: float
    y: float


class Options(TypedDict):
    mode: Literal["a", "b"]
    by_number: NotRequired[dict[int, bool]]


@dataclasses.dataclass
class Scalars:
    values: tuple[dt.date, dt.time, dt.timedelta, UUID, Decimal]


class Model(pydantic.BaseModel):
    count: int = pydantic.Field(ge=1000, lt=1010, alias="n")
    name: str = pydantic.Field(pattern="^x[0-9]{5}$")
    parts: "list[Model]" = []


@pytest.mark.parametrize(
    "declared", [Narrow, Branch, Row, Span, Point, Options, Scalars, Model, Any]
)
def test_payloads_fit_their_type_and_survive_the_wire(declared):
    made = examples(declared, 15)
    assert len(set(map(repr, made))) > 3
    for payload in made:
        assert Schema("kind", {1: declared}).decode(encode_payload(payload), 1) == payload


def test_examples_repeat_by_seed_and_fill_the_count():
    assert examples(int, 10, seed=1) == examples(int, 10, seed=1) != examples(int, 10, seed=2)
    assert sorted(examples(bool, 4)) == [False, False, True, True]


class Never(msgspec.Struct):
    def __post_init__(self):
        raise ValueError


@pytest.mark.parametrize("declared", [Never, complex])
def test_a_type_that_nothing_fits_is_a_clear_error(declared):
    with pytest.raises(ConfigError, match="payloads="):
        examples(declared, 5)


class Person(pydantic.BaseModel):
    kind: Literal["person"]
    email: pydantic.EmailStr
    born: pydantic.PastDate
    site: pydantic.HttpUrl | None = None

    @pydantic.field_validator("email")
    @classmethod
    def at_work(cls, email):
        if not email.endswith("@works.example.com"):
            raise ValueError("that is no address of ours")
        return email


class Device(pydantic.BaseModel):
    kind: Literal["device"]
    id: pydantic.UUID4
    address: pydantic.IPvAnyAddress
    seen: pydantic.AwareDatetime
    price: Annotated[Decimal, pydantic.Field(gt=0, max_digits=6, decimal_places=2)]


@pytest.mark.parametrize(
    ("declared", "codec"),
    [
        (Person | Device, None),
        (Annotated[Person | Device, pydantic.Field(discriminator="kind")], "json"),
        (list[Device], None),
        (Narrow, "msgpack"),
        (Device, "msgpack"),
        (Color, "text"),
        (float, "text"),
        (Any, "text"),
        (bytes, "bytes"),
        (EnumDescriptorProto, "protobuf"),
    ],
)
def test_each_codec_and_pydantics_own_types_can_be_checked(declared, codec):
    behavior = Behavior("kind", declared, **({"wire": Plain(codec)} if codec else {}))
    made = examples(behavior, 30)
    assert len(set(map(repr, made))) > 1
    if Person in get_args(declared):
        assert set(map(type, made)) == {Person, Device}
    assert check(behavior, examples=2).handled > 10


def test_a_dataclass_is_compared_with_the_defaults_that_its_sender_left_out():
    @dataclasses.dataclass
    class Line:
        unit: str = "kg"

    assert as_json(msgspec.json.decode(b'{"a": [{}]}', type=dict[str, list[Line]])) == {
        "a": [{"unit": "kg"}]
    }
