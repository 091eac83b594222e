"""A value arrives as it was sent, or the emit fails and names the field."""

import dataclasses
import enum
import json
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import msgspec
import pydantic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, Field
from typing_extensions import TypedDict

from stagewire import Behavior, Context, InvalidMessage, Message, Runtime
from stagewire.behaviors import NATS, CloudEvents, Nara, Plain
from stagewire.extend import encode_payload
from stagewire.pipeline.schema import Schema
from support import inbox

JSON_WIRES = {"nara": Nara(), "json": Plain(), "cloudevents": CloudEvents("tests")}
WIRES = {**JSON_WIRES, "msgpack": Plain("msgpack")}
OSLO = ZoneInfo("Europe/Oslo")


class Colour(enum.Enum):
    RED = "red"


def carry(wire, declared, payload):
    """What arrives. Raises `InvalidMessage` where the emit would fail."""
    schema = Schema("kind", {1: declared})
    message = Message(kind="kind", payload=payload, from_id="me", timestamp_ns=1)
    return wire.decode(wire.encode(wire.identify(message, Context(schema=schema))), schema).payload


@cache
def record(style, declared):
    fields = {"field": declared}
    return {
        "struct": lambda: msgspec.defstruct("Record", fields.items()),
        "dataclass": lambda: dataclasses.make_dataclass("Record", fields.items()),
        "typed dict": lambda: TypedDict("Record", fields),
        "named tuple": lambda: NamedTuple("Record", fields.items()),
        "model": lambda: pydantic.create_model("Record", field=(declared, ...)),
    }[style]()


ZONES = st.sampled_from([UTC, OSLO, None])
# Each type with its values, and whether every format can carry them all.
LEAVES = [
    (int, st.integers(-(2**63), 2**63 - 1), True),
    (int, st.integers(), False),
    (float, st.floats(allow_nan=False, allow_infinity=False), True),
    (float | None, st.floats() | st.none(), False),
    (int | float, st.floats() | st.integers(), False),
    (str, st.text(), True),
    (str | None, st.text() | st.none(), True),
    (int | str, st.integers(0, 9) | st.sampled_from(["5", "five"]), True),
    (bool, st.booleans(), True),
    (bytes, st.binary(), False),
    (Decimal, st.decimals(allow_nan=False, allow_infinity=False), True),
    (UUID, st.uuids(), True),
    (date, st.dates(), True),
    (time, st.times(), True),
    (
        datetime,
        st.datetimes(datetime(1971, 1, 1), datetime(2200, 1, 1), timezones=st.just(UTC)),
        True,
    ),
    (datetime, st.datetimes(timezones=ZONES), False),
    (timedelta, st.timedeltas(timedelta(-999), timedelta(999)), True),
    (Colour, st.just(Colour.RED), True),
    (Literal["a", 1], st.sampled_from(["a", 1]), True),
    (frozenset[int], st.frozensets(st.integers(0, 9)), True),
]
STYLES = ["struct", "dataclass", "typed dict", "named tuple", "model"]


@st.composite
def typed_values(draw):
    declared, values, always = draw(st.sampled_from(LEAVES))
    value = draw(values)
    wraps = draw(st.lists(st.sampled_from(["list", "tuple", "dict", *STYLES]), max_size=3))
    for wrap in sorted(wraps, key=lambda each: each == "struct"):  # A model holds no Struct.
        if wrap == "list":
            declared, value = list[declared], [value, value]
        elif wrap == "tuple":
            declared, value = tuple[declared, str], (value, "<")
        elif wrap == "dict":
            declared, value = dict[int, declared], {10: value, 9: value}
        else:
            declared = record(wrap, declared)
            make = declared.model_construct if wrap == "model" else declared
            value = make(field=value)
    return declared, value, always


def essence(value):
    """What two values must have in common, worked out apart from the product's own comparison."""
    if isinstance(value, dict):
        return {key: essence(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value), [essence(item) for item in value]
    if hasattr(value, "field"):
        return type(value), essence(value.field)
    if isinstance(value, datetime) and value.tzinfo:
        return value - datetime(1970, 1, 1, tzinfo=UTC)
    return "nan" if value != value else value


@pytest.mark.parametrize("wire", WIRES)
@settings(max_examples=150)
@given(typed_values())
def test_any_typed_value_arrives_or_is_refused(wire, case):
    declared, value, always = case
    try:
        arrived = carry(WIRES[wire], declared, value)
    except InvalidMessage as error:
        assert not always, error
        assert "field" in error.detail or "field" not in repr(value)
    else:
        assert essence(arrived) == essence(value)


@settings(max_examples=150)
@given(st.data())
def test_any_value_arrives_as_text_or_is_refused(data):
    declared, values, always = data.draw(st.sampled_from(LEAVES[:9] + LEAVES[10:-1]))
    value = data.draw(values)
    try:
        arrived = carry(Plain("text"), declared, value)
    except InvalidMessage:
        assert not always or declared in (str | None, int | str)
    else:
        assert essence(arrived) == essence(value)


class Login(BaseModel):
    password: pydantic.SecretStr


class Pet(BaseModel):
    name: str = "Rex"


class Twin(BaseModel):
    name: str = "Rex"


class Dog(Pet):
    tricks: int = 3


class Home(BaseModel):
    pets: list[Pet] = []
    either: Pet | Twin | None = None
    note: str = Field("", exclude=True)
    when: datetime | str = ""
    weight: float | None = None
    shout: Annotated[str, pydantic.AfterValidator(lambda text: text and f"{text}!")] = ""


class Reading(msgspec.Struct):
    level: float | None = None
    extra: Any = None


class Detailed(Reading):
    unit: str = "C"


class Row(TypedDict):
    n: int


LOGIN = Login(password="hunter2")


@pytest.mark.parametrize("wire", WIRES)
@pytest.mark.parametrize(
    ("declared", "value", "named"),
    [
        (Login, LOGIN, "$.password` is a secret"),
        (Any, {"users": [LOGIN]}, "$.users[0].password` is a secret"),
        (Reading, Reading(extra=LOGIN), "$.extra.password` is a secret"),
        (Home, Home(pets=[Pet(), Dog()]), "$.pets[1].tricks` would be lost"),
        (Home, Home(either=Twin()), "$.either` is of type Twin, and would arrive as Pet"),
        (Home, Home(note="kept back"), "$.note` would arrive with another value"),
        (Home, Home(shout="hey"), "$.shout` would arrive with another value"),
        (Home, Home(weight=float("inf")), "$.weight` is inf"),
        (Reading, Detailed(), "$.unit` would be lost"),
        (list[Reading], [{"levle": 1}], "$[0].levle` would be lost"),
        (list[Row], [{"n": 1, "m": 2}], "$[0].m` would be lost"),
        (Reading, Reading(level=2**53 + 1), "$.level` would arrive with another value"),
        (Reading, Reading(extra=[1, {"a": object()}]), "$.extra[1].a`"),
    ],
)
def test_what_would_change_is_refused_by_name(wire, declared, value, named):
    with pytest.raises(InvalidMessage) as refusal:
        carry(WIRES[wire], declared, value)
    assert named in refusal.value.detail
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("wire", JSON_WIRES)
@pytest.mark.parametrize("declared", [Reading, Any])
def test_json_has_no_nan(wire, declared):
    with pytest.raises(InvalidMessage, match=r"\$\.level"):
        carry(WIRES[wire], declared, Reading(float("nan")))


@pytest.mark.parametrize("wire", WIRES)
def test_what_is_only_converted_goes_through(wire):
    repeated_hour = datetime(2027, 10, 31, 2, 30, fold=1, tzinfo=OSLO)
    assert carry(WIRES[wire], datetime, repeated_hour).timestamp() == repeated_hour.timestamp()
    assert carry(WIRES[wire], list[UUID], (str(UUID(int=1)),)) == [UUID(int=1)]
    assert carry(WIRES[wire], Any, Reading(extra={1})) == {"level": None, "extra": [1]}


class Item(BaseModel):
    name: str = "x" * 3000
    weight: float | None = None
    made: list[datetime] = []


class Limited(Item):
    count: int = Field(1, gt=0)


class Crate(BaseModel):
    items: list[Item]
    spare: Item | None = None


@pytest.mark.parametrize("wire", JSON_WIRES)
@pytest.mark.filterwarnings("ignore:Pydantic serializer")
@pytest.mark.parametrize(
    ("value", "named"),
    [
        (Crate(items=[Item(), Item(weight=float("nan"))]), "weight"),
        (Crate(items=[Item.model_construct(weight="heavy")]), "weight"),
        (Crate(items=[Item(made=[datetime(1900, 1, 1, tzinfo=ZoneInfo("Asia/Tokyo"))])]), ""),
        (
            Crate(items=[Item(made=[datetime(1900, 1, 1, tzinfo=timezone(timedelta(0, 61)))])]),
            "made",
        ),
        (Crate(items=[], spare=Limited()), "count"),
        (Crate.model_construct(spare=Item()), "items"),
        (Limited.model_construct(count=0), "count"),
    ],
)
def test_a_large_model_is_checked_as_well_as_a_small_one(wire, value, named):
    if named:
        with pytest.raises(InvalidMessage, match=named):
            carry(WIRES[wire], type(value), value)
    else:
        assert carry(WIRES[wire], type(value), value) == value


class Series(BaseModel):
    padding: str
    last: float
    points: list[tuple[str, float]]
    by_name: dict[str, float]


FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9, 9).map(float)
TEXTS = st.lists(
    st.sampled_from(["1.0,", ".0]", "é<", "\n\x1f\x7f", "\\", '"', "1e5,"]), max_size=2
)


@given(st.lists(st.tuples(TEXTS.map("".join), FLOATS), max_size=3), FLOATS)
def test_a_large_model_is_spelled_as_a_struct_is(points, last):
    fields = {"padding": "x" * 5000, "last": last, "points": points, "by_name": dict(points)}
    twin = msgspec.defstruct("Twin", list(fields))
    assert encode_payload(Series(**fields)) == encode_payload(twin(**fields))


@dataclasses.dataclass(frozen=True)
class Price:
    cents: int
    currency: str = "EUR"


@dataclasses.dataclass
class Tagged:
    type: str = dataclasses.field(default="tagged", init=False)


async def test_defaults_are_sent_and_a_misspelled_key_is_not(network):
    prices = Behavior("prices", dict[str, list[Price]], wire=Plain(), emit=[NATS("prices")])
    passed = Behavior("passed", Any, wire=Plain(), emit=[NATS("passed")])
    tagged = Behavior("tagged", Tagged, wire=Plain(), emit=[NATS("tagged")])
    app = Runtime("app", [prices, passed, tagged])
    app.on(prices)(lambda message: app.emit(passed, message.payload))
    got = inbox(app, passed)
    await network.start(app)
    await app.receive(b'{"tea": [{"cents": 5}]}', prices)
    await network.settle()
    assert got[0].payload == {"tea": [{"cents": 5, "currency": "EUR"}]}
    assert json.loads((await app.emit(tagged, Tagged())).message.body) == {"type": "tagged"}
    refused = await app.emit(prices, {"tea": [{"cents": 5, "curency": "NOK"}]})
    assert "$.tea[0].curency" in str(refused.cause)


@given(st.text('[]{}"\\a', max_size=6), st.integers(0, 24), st.integers(1, 40))
def test_depth_of_wide_json_is_exact(text, depth, width):
    value = text
    for level in range(depth):
        value = {text: value} if level % 2 else [text, value]
    data = json.dumps([value] * width).encode()
    try:
        Schema("kind", {1: Any}, max_depth=16).check_depth(data)
    except InvalidMessage:
        assert depth >= 16
    else:
        assert depth < 16
