"""Each sort of payload, by each way of emitting it."""

import dataclasses
from typing import Any, TypedDict

import msgspec
import pydantic
import pytest

from stagewire import Behavior, Continue, Fail, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry, Nara, Plain
from support import inbox


class Row(TypedDict):
    n: int


class Struct(msgspec.Struct):
    n: int


class Model(pydantic.BaseModel):
    n: int


@dataclasses.dataclass
class Data:
    n: int


ONE = {"n": 1}
PAYLOADS = [
    *((declared, ONE, ONE) for declared in (Any, dict, dict[str, int], Row, Row | None)),
    *((cls, given, cls(n=1)) for cls in (Struct, Model, Data) for given in (ONE, cls(n=1))),
    (list[Row], [ONE], [ONE]),
]


@pytest.mark.parametrize("wire", [Nara(), Plain(), Plain("msgpack")], ids=["nara", "json", "pack"])
@pytest.mark.parametrize(("declared", "given", "expected"), PAYLOADS)
async def test_it_arrives_by_every_way(network, tmp_path, wire, declared, given, expected):
    failed = []

    def fails_once(message, context):
        if message.headers["way"] == "retry" and not failed:
            failed.append(message)
            return Fail("not yet")
        return Continue(message)

    stages = [DefaultStore(), fails_once, NATS("rows")]
    row = Behavior("row", declared, wire=wire, emit=stages, on_error=ErrorRetry())
    job = Behavior("job", int, emit=[NATS("jobs")], receive=[DefaultStore()])
    app = Runtime("app", [row, job], data_dir=tmp_path)
    got = inbox(app, row)

    async def emit_each_way(prefix):
        await app.emit(row, given, headers={"way": f"{prefix}emit"})
        await app.emit_many(row, [given], headers={"way": f"{prefix}many"})
        await app.emit(row, given, headers={"way": f"{prefix}delay"}, delay=1)

    app.on(job, atomic=True)(lambda message: emit_each_way("atomic "))
    await network.start(app)
    await emit_each_way("")
    await app.emit(row, given, headers={"way": "retry"})
    await app.emit(job, 1)
    await network.advance(20)
    ways = [prefix + way for prefix in ("", "atomic ") for way in ("emit", "many", "delay")]
    assert {m.headers["way"]: m.payload for m in got} == dict.fromkeys([*ways, "retry"], expected)
