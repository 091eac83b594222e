"""Each bad message is stopped with its cause, and the next one is handled."""

import json
from datetime import datetime
from typing import Any

import msgspec
import pytest

from stagewire import Behavior, Continue, Drop, Fail, Limits, Runtime
from stagewire.behaviors import NATS, Local, NoSign, NoVerify, Plain, SelfAttesting
from stagewire.runtime.transports.memory import MemoryTransport
from support import inbox, introduce


class Note(msgspec.Struct):
    text: str


NOTE = Behavior("note", Note)
OTHER = Behavior("other", Any)


@pytest.fixture
async def pair():
    alice, bob = Runtime("alice", [NOTE, OTHER]), Runtime("bob", [NOTE, OTHER])
    introduce(alice, bob)
    async with alice, bob:
        yield alice, bob


async def raw_from(app, payload=None, behavior=NOTE, **options):
    return (await app.emit(behavior, payload or Note("hi"), **options)).message.raw


def changed(**fields):
    return lambda raw: json.dumps(json.loads(raw) | fields, separators=(",", ":")).encode()


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda raw: b"", "malformed"),
        (lambda raw: b"\xff\x00garbage", "malformed"),
        (lambda raw: raw[:-9], "malformed"),
        (lambda raw: b"[]", "malformed"),
        (lambda raw: raw + b" " * (1 << 20), "too_large"),
        (lambda raw: raw.replace(b'"hi"', b"[" * 200 + b"]" * 200), "too_deep"),
        (lambda raw: raw.replace(b'"hi"', b"[" * 9000 + b"]" * 9000), "too_deep"),
        (lambda raw: raw.replace(b'"hi"', b'"hi","text":"ho"'), "malformed"),
        (changed(kind="nope"), "unknown_kind"),
        (changed(version=7), "unknown_version"),
        (changed(payload={"text": 5}), "invalid_payload"),
        (changed(payload={"text": "ho"}), "invalid_signature"),
        (changed(payload={"text": "hi", "extra": 1}), "invalid_signature"),
        (changed(signature="AAAA"), "invalid_signature"),
        (changed(signature=None), "invalid_signature"),
        (changed(from_id="mallory"), "unknown_sender"),
        (changed(timestamp="2026-01-01T00:00:00"), "malformed"),
    ],
)
async def test_bad_bytes_are_dropped_by_cause(pair, spoil, reason):
    alice, bob = pair
    handled = inbox(bob, NOTE)
    raw = await raw_from(alice)
    assert await bob.receive(spoil(raw)) == Drop(reason)
    assert isinstance(await bob.receive(raw), Continue)
    assert [message.payload for message in handled] == [Note("hi")]
    assert sum(n for tally, n in bob.outcomes().items() if tally.reason == reason) == 1


@pytest.mark.parametrize(
    ("behavior", "payload", "reason"),
    [
        (NOTE, Note(5), "invalid_payload"),
        (NOTE, {"txt": "x"}, "invalid_payload"),
        (NOTE, Note("\ud800"), "invalid_payload"),
        (NOTE, Note("x" * (1 << 20)), "too_large"),
        (OTHER, float("nan"), "invalid_payload"),
        (OTHER, 2**70, "invalid_payload"),
        (OTHER, object(), "invalid_payload"),
        (OTHER, datetime(2026, 1, 1), "invalid_payload"),
        (OTHER, json.loads("[" * 200 + "]" * 200), "too_deep"),
    ],
)
async def test_a_payload_that_cannot_travel_fails_at_emit(pair, behavior, payload, reason):
    result = await pair[0].emit(behavior, payload)
    assert isinstance(result, Fail)
    assert (result.reason, result.kept) == (reason, False)


async def test_unsigned_fields_are_not_believed(pair):
    alice, bob = pair
    raw = changed(**{"from": "the bank", "content_key": "stolen", "version": 0})(
        await raw_from(alice)
    )
    message = (await bob.receive(raw)).message
    assert (message.from_name, message.content_key, message.version) == ("alice", "", 1)


async def test_mail_for_another_is_dropped(pair):
    alice, bob = pair
    assert await bob.receive(await raw_from(alice, to="carol")) == Drop("wrong_recipient")


async def test_a_claimed_id_shadows_nothing():
    open_kind = Behavior("note", Note, emit=[NoSign()], receive=[NoVerify()])
    async with Runtime("a", [open_kind]) as app:
        raw = await raw_from(app, behavior=open_kind)
        assert await app.receive(changed(payload={"text": "x"})(raw)) == Drop("invalid_id")
        assert isinstance(await app.receive(raw), Continue)


async def test_an_old_unstored_message_cannot_be_replayed(pair):
    alice, bob = pair
    raw = await raw_from(alice)
    later = bob.settings.clock.now_ns() + 301 * 10**9
    bob.settings.clock.now_ns = lambda: later
    assert await bob.receive(raw) == Drop("too_old")


async def test_a_local_kind_is_handled_here_and_refused_from_outside():
    tick = Local("tick").WithPayload(int)
    async with Runtime("a", [tick]) as app:
        handled = inbox(app, tick)
        raw = await raw_from(app, 1, tick)
        assert await app.receive(raw) == Drop("local_only")
    assert [message.payload for message in handled] == [1]


async def test_self_attesting_pins_the_first_key():
    hello = Behavior("hello", bytes, receive=[SelfAttesting(lambda key: key)])
    alice, bob, mallory = (Runtime(name, [hello]) for name in ("alice", "bob", "mallory"))
    mallory.identity.id = alice.id
    async with alice, bob, mallory:
        assert await bob.receive(await raw_from(alice, b"x", hello)) == Drop(
            "no_public_key_in_payload"
        )
        assert isinstance(
            await bob.receive(await raw_from(alice, alice.public_key, hello)), Continue
        )
        taken = await raw_from(mallory, mallory.public_key, hello)
        assert await bob.receive(taken) == Drop("key_changed")


@pytest.mark.parametrize("subject", ["in.a b", "in..a", "in.*", "out.a", "in.a\r\nPUB x", ""])
async def test_a_subject_from_text_is_checked(subject):
    behavior = Behavior("k", int, wire=Plain(), emit=[NATS("in.*")])
    async with Runtime("a", [behavior], transports={"nats": MemoryTransport()}) as app:
        assert (await app.emit(behavior, 1, subject=subject)).reason == "invalid_subject"
        assert isinstance(await app.emit(behavior, 1, subject="in.a"), Continue)


async def test_a_flood_of_junk_grows_no_journal_and_spares_the_failures():
    app = Runtime("a", [NOTE], limits=Limits(journal=50))
    app.on(NOTE)(lambda message: 1 / 0)
    async with app:
        failed = await app.receive(await raw_from(app))
        for number in range(1000):
            await app.receive(b"junk %d" % number)
            if number % 100 == 99:
                await app.ledger.writer.run(lambda connection: None)
        assert len(app.ledger.journal.recent(10_000)) == 51
        assert app.ledger.story(failed.message.id).events[0].reason == "ZeroDivisionError"
