"""What a seal proves, and what a receiver does about one that is missing."""

import asyncio
import json
from base64 import b64decode
from hashlib import sha256
from typing import Any

import msgspec
import nats
import pytest
from nacl.signing import VerifyKey

from stagewire import Behavior, CallError, Continue, Drop, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, JetStream, NoDedupe
from stagewire.runtime.keys import ed25519
from support import ROOT, count, inbox, letters, until

NOTE = Behavior("note", int)
DOOR = Behavior(
    "door", str, version=2, versions={1: str}, emit=[NATS("door.{door}")], receive=[NoDedupe()]
)


def changed(raw, **fields):
    """The envelope with other members. None leaves one out."""
    members = json.loads(raw) | fields
    return json.dumps({k: v for k, v in members.items() if v is not None}).encode()


async def pair(network, behavior, **options):
    till, office = Runtime("till", [behavior]), Runtime("office", [behavior], **options)
    await network.start(till, office)
    return till, office


async def opening(app, **how):
    return (await app.emit(DOOR, "open", params={"door": "lobby"}, **how)).message.raw


@pytest.mark.parametrize(
    "fields",
    [
        {"version": 1},
        {"headers": {"Role": "admin"}},
        {"headers": None},
        {"in_reply_to": "another"},
        {"to_id": "another"},
    ],
    ids=str,
)
async def test_no_part_of_a_message_can_be_changed(network, fields):
    till, office = await pair(network, DOOR)
    raw = await opening(till, headers={"Role": "guest"}, id="first")
    assert isinstance(await office.receive(changed(raw)), Continue)
    assert await office.receive(changed(raw, **fields)) == Drop("invalid_signature")
    reason = "invalid_signature" if "to_id" in fields else "seal_missing"
    assert await office.receive(changed(raw, seal=None, **fields)) == Drop(reason)


@pytest.mark.parametrize(
    ("route", "subject", "params"),
    [
        ("door.{door}", "door.lobby", {"door": "lobby"}),
        ("door.{door}", "", {"door": "lobby"}),  # as by gossip
        ("door.{door}", "door.vault", None),
        ("door.*", "door.vault", None),
        ("door.>", "door.lobby.lobby", None),
        ("{site}.{door}", "lobby.door", None),
        ("copy.{door}", "copy.lobby", {"door": "lobby"}),  # a stream's subject transform
        ("copy.*.{door}", "copy.7.lobby", {"door": "lobby"}),
        ("copy.{door}", "copy.door", None),
        ("copy.*", "copy.vault", None),
    ],
)
async def test_wildcards_hold_only_what_the_sender_chose(network, route, subject, params):
    ours = Behavior("door", str, version=2, versions={1: str}, emit=[NATS(route)])
    till, office = Runtime("till", [DOOR]), Runtime("office", [ours])
    await network.start(till, office)
    result = await office.receive(await opening(till), subject=subject)
    assert result == Drop("wrong_subject") if params is None else result.message.params == params


async def test_a_brokers_headers_do_not_pass_for_the_senders(network):
    till, office = await pair(network, DOOR)
    raw = await opening(till, headers={"Role": "guest"})
    message = (await office.receive(raw, headers={"Role": "admin", "Via": "relay"})).message
    assert message.headers == {"Role": "guest"}
    assert message.broker_headers == {"Role": "admin", "Via": "relay"}


async def test_a_reply_answers_only_its_own_call(nats_server):
    may = Behavior("may", str, emit=[NATS("may")], reply=bool)
    app, replies = Runtime("door", [may], nats=nats_server.url), []
    client = await nats.connect(nats_server.url)
    repeated = asyncio.Event()

    @app.on(may)
    async def decide(message):
        if message.payload == "eve":
            await until(lambda: count(app, "dropped", reason="invalid_signature"))
        return message.payload == "ada"

    async def keep(reply):
        replies.extend([reply.data] * (b"in_reply_to" in reply.data))

    async def repeat(request):
        if replies and json.loads(request.data)["payload"] == "eve":
            again = changed(replies[0], in_reply_to=json.loads(request.data)["id"])
            await client.publish(request.reply, again)
            repeated.set()

    await client.subscribe("_INBOX.>", cb=keep)
    await client.subscribe("may", cb=repeat)
    await client.flush()
    async with app:
        assert (await app.call(may, "ada")).payload is True
        await until(lambda: replies)
        assert (await app.call(may, "eve")).payload is False
    await client.close()
    assert repeated.is_set()


async def test_a_request_that_cannot_be_read_is_still_refused_at_once(network):
    asked, answered = (Behavior("may", kind, emit=[NATS("may")], reply=bool) for kind in (str, int))
    door, guard = Runtime("door", [asked]), Runtime("guard", [answered])
    guard.on(answered)(lambda message: True)
    await network.start(door, guard)
    with pytest.raises(CallError, match="invalid_payload"):
        await door.call(asked, "ada")


async def test_a_peer_is_held_to_its_seal_from_its_first_one_on(tmp_path):
    till, office = Runtime("till", [NOTE]), Runtime("office", [NOTE], data_dir=tmp_path)
    office.trust(till.id, till.public_key)
    async with till:
        old, first, new = [(await till.emit(NOTE, n)).message.raw for n in range(3)]
    async with office:
        assert isinstance(await office.receive(first), Continue)
    async with Runtime("office", [NOTE], data_dir=tmp_path) as office:
        assert await office.receive(changed(new, seal=None)) == Drop("seal_missing")
        # This one may be from before its sender was upgraded.
        assert isinstance(await office.receive(changed(old, seal=None)), Continue)
        got = inbox(office, NOTE)
        office.trust(till.id, till.public_key, seals=False)
        await until(lambda: [message.payload for message in got] == [2])


async def test_a_card_can_ask_for_a_seal_from_the_start():
    async with Runtime("till", [NOTE]) as till, Runtime("office", [NOTE]) as office:
        office.trust(till.id, till.public_key, seals=True)
        raw = (await till.emit(NOTE, 1)).message.raw
        assert await office.receive(changed(raw, seal=None)) == Drop("seal_missing")


async def test_a_batch_costs_its_receiver_few_checks(network, monkeypatch):
    till, office = await pair(network, NOTE)
    raws = [result.message.raw for result in await till.emit_many(NOTE, range(150))]
    checks, do = [], ed25519.do
    monkeypatch.setattr(ed25519, "do", lambda *job: checks.append(job) or do(*job))
    assert [(await office.receive(raw)).message.payload for raw in raws] == list(range(150))
    assert 0 < len(checks) <= 5
    swapped = changed(raws[10], seal=json.loads(raws[11])["seal"])
    assert await office.receive(swapped) == Drop("invalid_signature")


async def test_a_header_that_a_stage_adds_after_signing_is_sealed_too(network):
    def stamp(message, context):
        message.headers["In-Place"] = "1"
        return Continue(message.replace(headers=message.headers | {"Late": "1"}))

    late = Behavior("late", int, emit=[DefaultStore(), stamp, JetStream("late")])
    till, office = await pair(network, late)
    got = inbox(office, late)
    await till.emit(late, 1)
    network.partition(till)
    await till.emit(late, 2)
    network.heal()
    await network.advance(30)
    assert [message.headers for message in got] == [{"In-Place": "1", "Late": "1"}] * 2


@pytest.mark.parametrize("disk", [True, False])
async def test_a_dead_letter_keeps_its_seal_and_gets_its_token_back(nats_server, tmp_path, disk):
    order = Behavior("order", int, emit=[JetStream("orders")], on_error=ErrorQueue())
    app = Runtime("app", [order], nats=nats_server.url, data_dir=tmp_path if disk else None)
    seen = []

    @app.on(order)
    async def fail_twice(message):
        seen.append(message.headers)
        assert len(seen) == 3

    async with app:
        await app.emit(order, 1, headers={"Authorization": "Bearer TOPSECRET"})
        for deaths in (1, 2):
            await until(lambda deaths=deaths: count(app, "dead_lettered") == deaths)
            [letter] = await until(lambda: letters(app))
            assert "TOPSECRET" not in repr(letter)
            assert await app.replay() == 1
        await until(lambda: len(seen) == 3)
    assert seen == [{"Authorization": "Bearer TOPSECRET"}] * 3


def is_sealed(raw, public_key):
    """The check as docs/seal.md gives it, with none of our code."""
    members = msgspec.json.decode(raw, type=dict[str, msgspec.Raw])
    envelope = json.loads(raw)
    seal, text = envelope["seal"], lambda name: envelope.get(name, "")
    fields = [
        *(text("id"), text("kind"), envelope["version"], text("from_id"), text("to_id")),
        *(text("timestamp"), text("in_reply_to"), envelope.get("headers", {})),
        *(seal.get("subject", ""), seal.get("params", {}), b64decode(seal.get("key", ""))),
    ]
    packed = msgspec.msgpack.encode(fields, order="sorted")
    node = sha256(b"\0" + b64decode(envelope["signature"]) + packed + members["payload"]).digest()
    proof = b64decode(seal["proof"])
    for at in range(64, len(proof), 32):
        node = sha256(b"\1" + b"".join(sorted([node, proof[at : at + 32]]))).digest()
    return bool(VerifyKey(public_key).verify(b"stagewire seal 1\0" + node, proof[:64]))


@pytest.mark.parametrize("number", [1, 2, 3, 4, 6, 70])
async def test_the_manuals_steps_verify_each_message_of_a_batch(network, number):
    till, _ = await pair(network, DOOR)
    how = {"params": {"door": "é"}, "headers": {"b": "<", "a": "2"}}
    results = await till.emit_many(DOOR, ["open"] * number, **how)
    assert [is_sealed(each.message.raw, till.public_key) for each in results] == [True] * number


async def test_the_manuals_vectors_are_accepted_by_its_steps_and_by_a_node():
    page = (ROOT / "docs/seal.md").read_text()
    vectors = json.loads(page.partition("```json")[2].partition("```")[0])
    key = bytes.fromhex(vectors["public_key"])
    door = Behavior("door", Any, version=2, versions={1: Any}, receive=[NoDedupe()])
    async with Runtime("office", [door]) as office:
        for vector in vectors["messages"]:
            raw = changed(json.dumps(vector["envelope"]))
            office.trust(vector["envelope"]["from_id"], key, seals=True)
            assert is_sealed(raw, key)
            message = (await office.receive(raw)).message
            assert door.wire.sealable(message, message.seal).hex() == vector["fields"]
