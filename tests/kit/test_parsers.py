"""No input makes a parser raise what it does not promise, and encoders can be read back."""

import asyncio
import json
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire import (
    Behavior,
    ConfigError,
    Continue,
    Drop,
    InvalidMessage,
    Message,
    Packet,
    Runtime,
)
from stagewire.behaviors import DefaultStore, Nara, NoVerify, Plain
from stagewire.behaviors.wires.base58 import base58
from stagewire.behaviors.wires.go_json import encode_payload, format_time, parse_time
from stagewire.cli.records import _records
from stagewire.pipeline.schema import UNREADABLE, Schema
from stagewire.protocols.beamline.config import Config
from stagewire.protocols.beamline.errors import RouterError
from stagewire.protocols.beamline.policies.policy import parse_policy
from stagewire.protocols.beamline.policies.registry import parse_extensions
from stagewire.protocols.beamline.wire.framing import BeamLine
from stagewire.protocols.beamline.wire.messages import Ack, Result
from stagewire.protocols.beamline.wire.protobuf import from_protobuf
from stagewire.protocols.beamline.wire.validation import read_decide
from stagewire.protocols.ckp.definition.actions import skill_actions
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.wire.envelope import RequestEnvelope, encode_object, error_in
from stagewire.protocols.f8.documents import parse_json
from stagewire.protocols.f8.graph.diffs import Diff, patched
from stagewire.protocols.f8.graph.model import Graph
from stagewire.protocols.f8.graph.profiles import read_profile, read_templates
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error
from stagewire.protocols.f8.rpc.wire import EnvelopeWire, encode
from stagewire.runtime.gossip import envelopes
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.support.files import decode_text
from stagewire.runtime.support.http import host_and_port
from stagewire.runtime.transports.nats.connection.parser import parse_headers
from stagewire.runtime.transports.nats.connection.transport import header_block
from stagewire.runtime.transports.urls import parse_broker
from stagewire.stages.addresses import SUBJECT, TOPIC
from stagewire.testing.strategies import payloads

QUICK = settings(max_examples=60)
JSON = payloads(Any)
ME = Identity("me", bytes(32))
NASTY = st.sampled_from(
    [
        *(b"[" * 3000, b"9" * 5000, b"1e999", b"NaN", b'"\\ud800"', b'"\xff"', b'"\\u0000"'),
        *(b"null", b"-1", b'""', b"{}", b"[]", b"18446744073709551616", b'{"a":1,"a":2}'),
        *(b'"0001-01-01T00:00:00+23:59"', b'"9999-12-31T23:59:60Z"', b"[" * 500 + b"]" * 500),
    ]
)


@st.composite
def damaged(draw, sound):
    """Noise seldom gets past the first byte, so most of these are a sound message, spoiled."""
    how = draw(st.sampled_from(["field", "field", "splice", "noise"]))
    junk = draw(NASTY | JSON.map(msgspec.json.encode) | st.binary(max_size=20))
    if how == "field":
        fields = msgspec.json.decode(sound, type=dict[str, msgspec.Raw])
        name = draw(st.sampled_from([*fields, "headers", "in_reply_to", "to_id", "msg_id"]))
        return msgspec.json.encode(fields | {name: msgspec.Raw(junk or b" ")})
    at = draw(st.integers(0, len(sound)))
    return sound[:at] + junk + sound[at + draw(st.integers(0, 9)) :] if how == "splice" else junk


@pytest.mark.parametrize(
    ("wire", "receive", "sound"),
    [
        (Nara(), [], None),
        (Nara(), [NoVerify()], None),
        (Plain(), [], b'{"a":1}'),
        (BeamLine(), [], b'{"version":"1","msg_id":"m"}'),
        (RequestEnvelope(1 << 20), [], b'{"action":"status","data":{}}'),
        (EnvelopeWire(), [], encode(Envelope.new("client"))),
    ],
    ids=["nara", "nara unverified", "plain", "beamline", "ckp", "f8"],
)
def test_no_bytes_raise_out_of_receive_and_each_has_one_outcome(wire, receive, sound):
    behavior = Behavior("kind", Any, wire=wire, receive=[*receive, DefaultStore()], reply=False)
    app = Runtime("app", [behavior], threads=False)
    with asyncio.Runner() as runner:
        runner.run(app.__aenter__())
        sound = sound or runner.run(app.emit(behavior, {"a": 1})).message.raw
        assert isinstance(runner.run(app.receive(sound)), Continue)

        @QUICK
        @given(damaged(sound))
        def receives(data):
            before = sum(app.outcomes().values())
            assert isinstance(runner.run(app.receive(data)), Continue | Drop)
            assert sum(app.outcomes().values()) == before + 1
            assert isinstance(wire.redact(Packet(data)), Packet)

        try:
            receives()
        finally:
            runner.run(app.__aexit__())


@QUICK
@given(JSON)
def test_encoded_payloads_read_back_with_the_standard_parser(value):
    data = encode_payload(value)
    assert json.loads(data) == value == json.loads(encode_object({"v": value}, "it"))["v"]
    assert not set(data) & set(b"<>&")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_floats_keep_every_bit(number):
    assert float(encode_payload(number)).hex() == number.hex()


@given(st.integers(-(2**63), 2**63), st.integers(-23 * 60, 23 * 60))
def test_times_keep_every_nanosecond(unix_ns, offset_minutes):
    assert parse_time(format_time(unix_ns, offset_minutes * 60)) == unix_ns


@given(st.binary(max_size=64), st.integers(1, 90))
def test_base58_agrees_with_long_division(data, digits):
    number, text = int.from_bytes(data), ""
    while number:
        number, digit = divmod(number, 58)
        text = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"[digit] + text
    assert base58(data, digits) == ("1" * (len(data) - len(data.lstrip(b"\0"))) + text)[:digits]


@QUICK
@given(st.text('[]{}"\\a'), st.integers(0, 6))
def test_depth_counts_brackets_outside_strings_only(text, depth):
    data = b"[" * depth + json.dumps(text).encode() + b"]" * depth
    try:
        Schema("kind", {1: Any}, max_depth=3).check_depth(data)
    except InvalidMessage:
        assert depth > 3
    else:
        assert depth <= 3


@QUICK
@given(st.dictionaries(st.text("aZ-: \r\n", max_size=3), st.text(max_size=5), max_size=2))
def test_nats_headers_are_refused_or_read_back(headers):
    with suppress(InvalidMessage):
        assert parse_headers(header_block(headers)) == {k: v.strip() for k, v in headers.items()}


@QUICK
@given(st.text(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]))
def test_text_reads_back_in_each_encoding(text, encoding):
    text = "a" + text.replace("\0", "")
    expected = text.replace("\r\n", "\n").replace("\r", "\n")
    assert decode_text(text.encode(encoding), "file") == expected


@given(st.sampled_from([SUBJECT, TOPIC]), st.text("ab./*>+# \0\ud800", max_size=6))
def test_an_accepted_address_is_plain_and_matches_itself_and_the_widest_pattern(syntax, address):
    with suppress(InvalidMessage):
        syntax.check(address)
        assert not set(address) & {syntax.one, syntax.rest, "\0", *" " * (syntax is SUBJECT)}
        assert syntax.matches(address, address) and syntax.matches(syntax.rest, address)


PEER = Peer(ME.id, ME.public_key, name=ME.name)
EVENTS = [b'{"id":"a","kind":"k"}']
ADDRESSES = st.lists(st.sampled_from([*"a1:/@[]%.²", "nats://", "99999", "::1"])).map("".join)
DOCUMENTS = JSON | st.dictionaries(
    st.sampled_from(["id", "policy_id", "providers", "subject", "type", "version", "name"]), JSON
)
DECIDE = b'{"version":"1","request_id":"r","tenant_id":"t","task":{"type":"chat","payload":{}}}'
KERNEL = b'{"metadata":{"name":"A.B"},"spec":{"actions":{}},"grants":[],"edges":[],"auth":{}}'
DIFF = b'{"ops":[{"op":"removeNode","id":"a"},{"op":"removeEdge","edgeId":"e"}]}'


def read_kernel(data):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "conceptkernel.yaml").write_bytes(data)
        return Kernel(folder)


PARSERS = {
    "time": (parse_time, ValueError, st.from_regex(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d\d:\d\d")),
    "text": (lambda data: decode_text(data, "file"), ConfigError, st.binary()),
    "headers": (parse_headers, (), st.binary()),
    "records": (
        lambda data: _records(data.decode(errors="replace"), "file"),
        ConfigError,
        st.text('[]{}",:1a \n\\').map(str.encode),
    ),
    "url": (lambda url: parse_broker(url, {"nats": 1}), ConfigError, ADDRESSES),
    "host": (lambda text: host_and_port(text, "mesh"), ConfigError, ADDRESSES),
    "zine": (
        lambda body: envelopes.read_zine(body, PEER),
        InvalidMessage,
        damaged(envelopes.write_zine(ME, 1, EVENTS, None)),
    ),
    "sync": (
        lambda body: envelopes.read_sync(body, PEER),
        InvalidMessage,
        damaged(envelopes.write_sync(ME, 1, EVENTS, "")),
    ),
    "protobuf": (lambda data: [from_protobuf(data, k) for k in (Ack, Result)], (), st.binary()),
    "policy": (lambda document: parse_policy(document, "file"), ConfigError, DOCUMENTS),
    "extensions": (lambda document: parse_extensions(document, "file"), ConfigError, DOCUMENTS),
    "beamline decide": (
        lambda data: read_decide(Message(payload=data, body=data, raw=data), Config()),
        (RouterError, InvalidMessage),
        damaged(DECIDE),
    ),
    "ckp kernel": (
        read_kernel,
        ConfigError,
        damaged(KERNEL) | st.text("a: -[]{}&*!|\n\t'").map(str.encode),
    ),
    "ckp skill": (lambda text: list(skill_actions(text)), (), st.text("#|`a. -\n")),
    "f8 diff": (
        lambda data: patched(
            Graph(nodes=[], edges=[]), msgspec.json.decode(data, type=Diff), ["a"]
        ),
        (F8Error, *UNREADABLE),
        damaged(DIFF),
    ),
    "ckp error": (
        error_in,
        (),
        st.dictionaries(st.sampled_from(["data", "error", "code", "status"]), JSON),
    ),
    "f8 json": (
        lambda data: parse_json(data.decode(errors="replace"), "file"),
        ConfigError,
        damaged(b'{"a":1}'),
    ),
    "f8 profile": (lambda document: read_profile(document, "file"), F8Error, DOCUMENTS),
    "f8 operators": (lambda document: read_templates([document], "file"), F8Error, DOCUMENTS),
}


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=30)
@given(data=st.data())
def test_a_parser_raises_only_its_own_error(name, data):
    parse, promised, inputs = PARSERS[name]
    with suppress(promised):
        parse(data.draw(inputs))
