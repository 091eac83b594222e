"""Drops that a change on the receiver can cure are kept, and run again."""

import asyncio
import json

import nats
import pytest

from stagewire import Behavior, Limits, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, JetStream, Plain
from support import count, inbox, letters, until
from support.command import stagewire

STORE = [DefaultStore()]


def payloads(messages):
    return [message.payload for message in messages]


@pytest.mark.parametrize(
    ("via", "receive"),
    [
        (JetStream("jobs"), []),
        (JetStream("jobs"), STORE),
        (MQTT("jobs"), []),
        (NATS("jobs"), STORE),
    ],
)
async def test_a_sender_is_trusted_late(via, receive, nats_server, mqtt_server, tmp_path, caplog):
    job, hooked = Behavior("job", int, emit=[via], receive=receive), []
    urls = {"nats": nats_server.url, "mqtt": mqtt_server.mqtt_url}
    shop, office = (Runtime(n, [job], data_dir=tmp_path / n, **urls) for n in ("shop", "office"))
    got = inbox(office, job)
    office.on_dead_letter(job, hooked.append)
    async with office, shop:
        for n in range(20):
            await shop.emit(job, n)
        await until(lambda: count(office, "dropped", reason="unknown_sender") == 20)
        office.trust(shop.id, shop.public_key)
        await shop.emit(job, 20)
        await until(lambda: len(got) == 21)
    assert (payloads(got), hooked) == (list(range(21)), [])
    assert caplog.text.count("parked a message as unknown_sender (") == 1


@pytest.mark.parametrize(
    ("before", "limits", "reason"),
    [
        ({"payload_type": str}, Limits(), "unknown_version"),
        ({"payload_type": int, "version": 2}, Limits(), "invalid_payload"),
        ({"payload_type": str, "version": 2}, Limits(message_size=100), "too_large"),
    ],
)
async def test_the_next_start_cures_it(network, tmp_path, before, limits, reason):
    old = Behavior("job", emit=[JetStream("jobs")], **before)
    new = Behavior("job", str, version=2, emit=[JetStream("jobs")])
    shop = Runtime("shop", [new])
    first = Runtime("office", [old], data_dir=tmp_path, limits=limits)
    second = Runtime("office", [new], data_dir=tmp_path)
    _, got = inbox(first, old), inbox(second, new)
    await network.start(shop, first)
    for text in "abc":
        await shop.emit(new, text)
    await network.settle()
    assert count(first, "dropped", reason=reason) == 3
    await network.stop(first)
    await network.start(second)
    await network.settle()
    assert payloads(got) == list("abc")


async def test_a_parked_forgery_shadows_nothing_and_a_proven_one_is_not_kept(network):
    job = Behavior("job", int, emit=[NATS("jobs")], receive=STORE)
    shop, office = Runtime("shop", [job]), Runtime("office", [job])
    got = inbox(office, job)
    await network.start(shop, trusted=False)
    raw = (await shop.emit(job, 1)).message.raw
    await network.start(office)
    await office.receive(raw.replace(b'"payload":1', b'"payload":2'))
    await office.receive(raw)
    assert len(await letters(office)) == 2
    office.trust(shop.id, shop.public_key)
    await network.advance(1)
    assert (payloads(got), (await letters(office))) == ([1], [])
    assert count(office, "dropped", reason="invalid_signature") == 1


@pytest.mark.parametrize("limits", [Limits(parked=5), Limits(parked_bytes=3_000)])
async def test_strangers_are_pushed_out_first(network, limits, caplog):
    sent, taken = (Behavior("job", t, emit=[JetStream("jobs")]) for t in (str, int))
    friend, stranger = Runtime("friend", [sent]), Runtime("stranger", [sent])
    office = Runtime("office", [taken], limits=limits)
    inbox(office, taken)
    await network.start(friend, office)
    await network.start(stranger, trusted=False)
    kept = (await friend.emit(sent, "the oldest")).message
    for n in range(30):
        await stranger.emit(sent, str(n))
    await network.advance(1)
    parked = [work.id for work in (await letters(office))]
    assert kept.id in parked and 1 < len(parked) < 10
    assert count(office, "dropped", reason="pushed_out") == 31 - len(parked)
    assert "pushed_out" in caplog.text


async def test_what_need_not_last_is_only_dropped(network, caplog):
    job = Behavior("job", int, emit=[NATS("jobs")])
    shop, office = Runtime("shop", [job]), Runtime("office", [job])
    inbox(office, job)
    await network.start(shop, office, trusted=False)
    await shop.emit(job, 1)
    await network.settle()
    assert (await letters(office)) == []
    assert "dropped a message as unknown_sender" in caplog.text


SERVICE = """
from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream, Plain
app = Runtime("svc", [Behavior("n", int, wire=Plain(), emit=[JetStream("n")])], data_dir="var")
"""


async def test_the_commands_show_it_as_parked_and_without_its_token(nats_server, tmp_path):
    (tmp_path / "svc.py").write_text(SERVICE)
    number = Behavior("n", int, wire=Plain(), emit=[JetStream("n")])
    app = Runtime("svc", [number], nats=nats_server.url, data_dir=tmp_path / "var")
    inbox(app, number)
    async with app, await nats.connect(nats_server.url) as client:
        headers = {"Authorization": "Bearer hush", "Nats-Msg-Id": "twelve"}
        await client.jetstream().publish("n", b"twelve\x1b[2J", headers=headers)
        await until(lambda: count(app, "dropped"))
    commands = [("dlq", "show", "svc:app", "--json"), ("why", "svc:app", "twelve")]
    shown, why = [await asyncio.to_thread(stagewire, tmp_path, *each) for each in commands]
    [letter] = json.loads(shown)
    assert (letter["parked"], letter["reason"]) == (True, "malformed")
    assert "parked" in why and "hush" not in shown + why and "\x1b" not in shown + why
