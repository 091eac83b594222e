"""Zines from and to a peer that knows only nara's envelopes."""

import json

import pytest
from mesh.rig import GoPeer, Network, SetClock, event, held, http_node, rounds, signed_events

from stagewire.behaviors import Local, MeshRequest
from support import count, inbox, introduce

ZINE = "/gossip/zine"


@pytest.fixture
def author():
    return Network().node("author")


async def test_a_forged_event_reaches_no_ledger_and_does_not_shadow_the_real_one(author):
    a, b = http_node("a"), http_node("b")
    introduce(a, b, author)
    go, got = GoPeer().trusted_by(a), inbox(b, event)
    good, real = await signed_events(author, ["good", "real"])
    [strange] = await signed_events(Network().node("stranger"), ["strange"])
    spaced = good.replace(b'"version":1', b'"version": 1, "extra": 1.0')
    forged, old_record = real.replace(b'"real"', b'"fake"'), b'{"id": "x", "ts": 1, "svc": "ping"}'
    async with a, b:
        assert (await go.post(a, ZINE, go.envelope([forged, strange, old_record, spaced])))[
            0
        ] == 200
        await rounds([a, b])
        assert list(held(a).values()) == list(held(b).values()) == [spaced]
        await go.post(a, ZINE, go.envelope([real]))
        await rounds([a, b])
    assert [message.payload for message in got] == ["good", "real"]
    reasons = ("invalid_signature", "unknown_sender", "malformed")
    assert [count(a, "dropped", reason=reason) for reason in reasons] == [1, 1, 1]
    assert count(b, "dropped") == 0


async def test_a_kind_that_does_not_gossip_cannot_come_by_zine():
    direct, local = MeshRequest("direct"), Local("local")
    author = Network().node("author", [direct, local])
    app = http_node("a", [event, direct, local])
    introduce(app, author)
    go, got, sent = GoPeer().trusted_by(app), inbox(app, direct), inbox(author, direct)
    async with author:
        await author.emit(direct, 1, to=author.id)
        raws = [sent[0].raw, (await author.emit(local, 1)).message.raw]
    async with app:
        await go.post(app, ZINE, go.envelope(raws))
    assert (got, count(app, "dropped", reason="unknown_kind")) == ([], 2)


async def test_bad_envelopes_are_refused(author):
    app = http_node("a")
    introduce(app, author)
    go, events = GoPeer().trusted_by(app), await signed_events(author, [1])
    deep = b'{"from": "x", "events": [' + b"[" * 50_000 + b"]" * 50_000 + b"]}"
    async with app:
        for path in (ZINE, "/events/sync"):
            for body in (b"", b"{", b"[]", b"{}", b'{"from": ""}', b'{"from": "\xff"}', deep):
                assert (await go.post(app, path, body))[0] == 400, body[:20]
        assert (await go.post(app, ZINE, GoPeer(seed=b"x" * 32).envelope(events)))[0] == 403
        assert (await go.post(app, ZINE, b'{"from": "gopher", "events": null}'))[0] == 403
        assert held(app) == {}


async def test_the_answer_holds_the_last_five_minutes(author):
    app, clock = http_node("a"), SetClock()
    clock.ns -= 301 * 10**9
    introduce(app, author.configure(clock=clock))
    go, [old] = GoPeer().trusted_by(app), await signed_events(author, ["old"])
    async with app:
        assert json.loads((await go.post(app, ZINE, go.envelope([old])))[1])["events"] == []
        await app.emit(event, "new")
        zine = json.loads((await go.post(app, ZINE, go.envelope([])))[1])
        assert len(held(app)) == 2
    assert [each["payload"] for each in zine["events"]] == ["new"]


async def test_such_a_peer_is_sent_each_event_once_and_synced_from(author):
    app = http_node("a")
    introduce(app, author)
    go, posted = GoPeer().trusted_by(app, address=True), []
    older, newer = await signed_events(author, ["older", "newer"])

    async def answer(request):
        if request.path == ZINE:
            posted.extend(each["payload"] for each in (await request.json())["events"])
            return go.response(go.envelope([newer]))
        return go.response(go.envelope([older], "ts", "sig"))

    async with go.serving(answer), app:
        await app.emit(event, "ours")
        await rounds([app], 3)
        assert len(held(app)) == 3
    assert posted.count("ours") == 1
