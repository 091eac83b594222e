import struct
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import msgspec
import pytest

from stagewire import Behavior, Context, Continue, Message, Runtime
from stagewire.behaviors import Nara, NoDedupe
from stagewire.behaviors.wires.go_json import encode_payload, format_time
from stagewire.pipeline.schema import Schema
from stagewire.runtime.keys.identity import Identity
from support import shared_json


@pytest.mark.parametrize(
    ("value", "spelled"),
    [
        (1.0, "1"),
        (-0.0, "-0"),
        (0.00001, "0.00001"),
        (1e-7, "1e-7"),
        (1.5e21, "1.5e+21"),
        (1e20, "100000000000000000000"),
        ("<a>&\u2028\x01\x7f/é", '"\\u003ca\\u003e\\u0026\\u2028\\u0001\x7f/é"'),
        ({"b": 1, "a": {10: 0, 9: 0}}, '{"a":{"10":0,"9":0},"b":1}'),
        (b"\xff", '"/w=="'),
        (datetime(2024, 1, 2, 3, 4, 5, 120000, UTC), '"2024-01-02T03:04:05.12Z"'),
        (datetime(2024, 1, 2, tzinfo=timezone(timedelta(hours=-3))), '"2024-01-02T00:00:00-03:00"'),
    ],
)
def test_values_are_spelled_as_go_spells_them(value, spelled):
    assert encode_payload(value).decode() == spelled


def untag(value):
    """The Python value for one of the vectors' tagged values."""
    if isinstance(value, list):
        return [untag(item) for item in value]
    if not isinstance(value, dict):
        return value
    [(tag, content)] = value.items()
    match tag:
        case "int":
            return int(content)
        case "f64":
            return struct.unpack(">d", bytes.fromhex(content))[0]
        case "bytes":
            return bytes.fromhex(content)
        case "time":
            zone = timezone(timedelta(seconds=content["offset_s"]))
            whole = datetime.fromtimestamp(content["unix_s"], zone)
            return whole.replace(microsecond=content["nanos"] // 1000)
        case "map":
            return {untag(key): untag(item) for key, item in content}
    fields = {name: untag(item) for name, item, omit in content if untag(item) or not omit}
    return msgspec.defstruct("Payload", list(fields))(**fields)


async def test_every_vector_gives_the_same_id_signature_and_bytes():
    wire = Nara()
    vectors = shared_json("vectors/nara-messages.json")["messages"]
    for vector in vectors:
        given, time = vector["input"], vector["input"]["timestamp"]
        message = Message(
            kind=given["kind"],
            payload=untag(given["payload"]),
            version=given["version"],
            from_id="" if vector["id_omits_from_id"] else given["from_id"],
            from_name=given["from"],
            to_id=given["to_id"],
            to_name=given["to"],
            content_key=given["content_key"],
            in_reply_to=given["in_reply_to"],
            timestamp=format_time(time["unix_s"] * 10**9 + time["nanos"], time["offset_s"]),
        )
        context = Context(schema=Schema(message.kind, {message.version: Any}))
        message = wire.identify(message, context).replace(from_id=given["from_id"])
        signable = wire.signable(message)
        signature = Identity(given["from"], bytes.fromhex(vector["seed_hex"])).sign(signable)
        made = wire.encode(message.replace(signature=signature)).data
        assert (message.id, signable.decode(), signature.hex(), made.decode()) == (
            vector["id"],
            vector["signable"],
            vector["signature_hex"],
            vector["wire"],
        ), vector["name"]
    assert len(vectors) == 21


async def test_every_vector_is_accepted_as_go_wrote_it():
    vectors = shared_json("vectors/nara-messages.json")
    owners = {identity["nara_id"]: identity for identity in vectors["identities"]}
    for vector in vectors["messages"]:
        given = vector["input"]
        me = owners.get(given["to_id"], vectors["identities"][0])
        behavior = Behavior(given["kind"], Any, version=given["version"], receive=[NoDedupe()])
        async with Runtime(me["name"], [behavior], seed=bytes.fromhex(me["seed_hex"])) as app:
            app.trust(given["from_id"], bytes.fromhex(vector["public_key_hex"]))
            result = await app.receive(vector["wire"].encode())
        assert isinstance(result, Continue), (vector["name"], result)
        assert result.message.id == vector["id"]
