import asyncio
import json
from base64 import b64encode

import pytest
from aiohttp import web
from mesh.rig import GoPeer, Network, http_node, post, running

from stagewire import Behavior, ConfigError, Continue, Drop, Fail, Limits, Runtime
from stagewire.behaviors import ErrorQueue, ErrorRetry, MeshOnly, MeshRequest
from support import count, inbox, introduce, retried, until

note = MeshRequest("note", concurrency=1)


def pair(behavior=note, **options):
    apps = [http_node(name, [behavior], **options) for name in ("zoë 🌱", " bob ")]
    introduce(*apps)
    return apps


def doubling(app):
    @app.on(note)
    async def double(message):
        return message.payload * 2


@pytest.mark.parametrize("over", ["http", "memory"])
async def test_emit_returns_after_the_handler_and_a_call_gets_its_reply(over):
    a, b = pair() if over == "http" else Network().nodes("ab", [note])
    doubling(b)
    async with a, b:
        assert isinstance(await a.emit(note, 1, to=b.id), Continue)
        assert count(b, "ok", direction="receive") == 1
        assert (await a.call(note, 21, to=b.id)).payload == 42
        assert (await b.call(note, 4, to=b.id)).payload == 8


@pytest.mark.parametrize("options", [{"mesh": None}, {"listen": False}, {"worker": 1}, {}])
async def test_a_caller_that_cannot_be_posted_to_still_gets_its_reply(options):
    a, b = http_node("a", [note], **options), http_node("b", [note])
    a.trust(b.id, b.public_key, b.settings.mesh)
    b.trust(a.id, a.public_key, a.settings.mesh if options else None)
    doubling(b)
    async with a, b:
        replies = await asyncio.gather(*(a.call(note, n, b.id, 10) for n in range(5)))
    assert [reply.payload for reply in replies] == [0, 2, 4, 6, 8]


async def test_a_failed_send_names_the_cause_and_liveness_follows():
    a, b = pair()
    inbox(b, note)
    a.trust("nowhere", b"k" * 32)
    async with a:
        assert a.peers[0].online is None
        assert "connection refused" in str((await a.emit(note, 1, to=b.id)).cause)
        assert "address is unknown" in str((await a.emit(note, 1, to="nowhere")).cause)
        assert "not trusted" in str((await a.emit(note, 1, to="stranger")).cause)
        assert a.peers[0].online is False
        async with b:
            assert isinstance(await a.emit(note, 1, to=b.id), Continue)
            assert a.peers[0].online and b.peers[0].online
            b.revoke(a.id)
            assert "does not trust this node" in str((await a.emit(note, 1, to=b.id)).cause)


async def test_quiet_peers_are_pinged():
    a, b = pair(gossip_interval=0.1)
    a.trust("impostor", b"k" * 32, b.settings.mesh)
    async with a, b:
        await until(lambda: [peer.online for peer in a.peers] == [True, False])


@pytest.mark.parametrize(
    ("on_error", "ending", "has_disk", "taken"),
    [
        (None, Drop("no"), False, True),
        (ErrorQueue(), Fail("no"), True, True),
        (ErrorQueue(), Fail("no"), False, False),
        (ErrorRetry(backoff=[60]), Fail("no"), True, True),
        (ErrorRetry(backoff=[60]), Fail("no"), False, False),
        (None, Fail("no"), False, False),
    ],
)
async def test_the_answer_is_200_where_a_broker_would_be_acked(
    on_error, ending, has_disk, taken, tmp_path
):
    sent, received = MeshRequest("job"), MeshRequest("job", on_error=on_error)
    a = http_node("a", [sent])
    b = http_node("b", [received], data_dir=tmp_path if has_disk else None)
    introduce(a, b)
    b.on(received)(lambda message: ending)
    async with a, b:
        result = await a.emit(sent, 1, to=b.id)
    assert isinstance(result, Continue) if taken else "(503)" in str(result.cause)


async def test_retries_to_a_dead_peer_are_counted_and_end_in_a_dead_letter():
    job = MeshRequest("job", on_error=ErrorRetry(attempts=3, backoff=[0.01], then=ErrorQueue()))
    a, b = pair(job)
    async with a:
        assert retried(await a.emit(job, 1, to=b.id))
        await until(lambda: count(a, "dead_lettered"))
    assert count(a, "retrying") == 2


async def test_a_handler_may_outlast_the_connect_timeout():
    a, b = pair(connect_timeout=0.5)

    @b.on(note)
    async def slowly(message):
        await asyncio.sleep(1.2)
        return "done"

    async with a, b:
        assert (await a.call(note, 1, to=b.id)).payload == "done"


async def test_a_frozen_peer_fails_all_its_sends_at_once_and_delays_no_other():
    a, b = pair(connect_timeout=0.5)
    frozen, posts = GoPeer().trusted_by(a, address=True), []
    inbox(b, note)

    async def hang(request):
        posts.append(request.method)
        await asyncio.Event().wait()

    async with frozen.serving(hang), a, b:
        stuck = asyncio.gather(*(a.emit(note, n, to=frozen.id) for n in range(100)))
        assert isinstance(await a.emit(note, 1, to=b.id), Continue)
        assert not stuck.done()
        assert all("does not answer" in str(result.cause) for result in await stuck)
    assert posts.count("POST") <= 32


async def test_handlers_that_send_to_each_other_do_not_deadlock():
    a, b = pair()
    ended = []
    for app in (a, b):

        @app.on(note)
        async def bounce(message, app=app):
            if message.payload:
                return await app.emit(note, message.payload - 1, to=message.from_id)
            ended.append(message)

    async with a, b, asyncio.timeout(60):
        sends = [x.emit(note, 2, to=y.id) for x, y in [(a, b), (b, a)] * 50]
        assert all(isinstance(result, Continue) for result in await asyncio.gather(*sends))
    assert len(ended) == 100


async def test_a_stop_finishes_the_message_in_hand():
    a, b = pair()
    started, leaving = asyncio.Event(), asyncio.Event()

    @b.on(note)
    async def wait(message):
        started.set()
        await leaving.wait()

    async with a:
        async with b:
            sending = asyncio.create_task(a.emit(note, 1, to=b.id))
            await started.wait()
            asyncio.get_running_loop().call_soon(leaving.set)
        assert isinstance(await sending, Continue)


async def test_bad_bodies_are_counted_and_the_next_message_is_handled():
    a, b = pair(limits=Limits(message_size=2_000, gossip_body=10_000))
    go, got = GoPeer().trusted_by(b), inbox(b, note)
    async with a, b:
        for body in (b"", b"\xff{", b"[" * 1_500, b"x" * 3_000):
            assert await go.post(b, "/mesh/message", body) == (200, b"")
        status, text = await go.post(b, "/mesh/message", b"x" * 10_001)
        assert (status, b"gossip_body" in text) == (413, True)
        await a.emit(note, 1, to=b.id)
    assert (count(b, "dropped"), count(b, "dropped", reason="too_large"), len(got)) == (4, 1, 1)


async def test_ping_needs_no_headers_and_other_requests_are_told_apart():
    app = http_node("zoë")
    async with app:
        pong = json.loads((await post(app, "/ping", None, {}, "GET"))[1])
        assert pong.pop("t") > 10**18
        key = b64encode(app.public_key).decode()
        assert pong == {"from": "zoë", "public_key": key, "mesh_ip": "127.0.0.1"}
        for path in ("/mesh/message", "/gossip/zine", "/events/sync"):
            assert (await post(app, path, None, {}, "GET"))[0] == 405
        assert (await post(app, "/other", b"", {}))[0] == 404


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (lambda go: go.response(), None),
        (lambda go: web.Response(), "header is missing"),
        (lambda go: GoPeer(seed=b"x" * 32).response(), "another key"),
        (lambda go: web.Response(status=307, headers={"Location": "/other"}), "(307)"),
        (lambda go: go.response(b"x" * 5_000), "gossip_body"),
    ],
)
async def test_only_a_signed_200_counts_as_sent(answer, complaint):
    app = http_node("a", [note], limits=Limits(message_size=4_000, gossip_body=4_000))
    go = GoPeer().trusted_by(app, address=True)

    async def respond(request):
        return answer(go)

    async with go.serving(respond), app:
        result = await app.emit(note, 1, to=go.id)
    assert complaint in str(result.cause) if complaint else isinstance(result, Continue)


async def test_a_bad_or_taken_address_is_named():
    first = http_node("first")
    with pytest.raises(ConfigError, match="host:port"):
        async with Runtime("x", [note], mesh="nonsense"):
            pass
    with pytest.raises(ConfigError, match=f"cannot listen on {first.settings.mesh}"):
        async with running(first, http_node("second", mesh=first.settings.mesh)):
            pass


@pytest.mark.parametrize("listens", [True, False])
@pytest.mark.parametrize("knows_batches", [True, False])
async def test_a_burst_gives_each_emit_and_call_its_own_result(monkeypatch, listens, knows_batches):
    if not knows_batches:  # as a released node
        monkeypatch.setattr("stagewire.runtime.transports.mesh.batching.BATCH_PATH", "/unknown")
    ask = Behavior("ask", int, emit=[MeshOnly()], reply=int)
    a, b = http_node("a", [ask], listen=listens), http_node("b", [ask])
    introduce(a, b)

    @b.on(ask)
    async def invert(message):
        return 1000 // (message.payload % 50)

    async with a, b:
        results = await asyncio.gather(*(a.emit(ask, n, b.id) for n in range(200)))
        replies = await asyncio.gather(*(a.call(ask, 1 + n % 49, b.id) for n in range(100)))
    assert [isinstance(result, Continue) for result in results] == [n % 50 > 0 for n in range(200)]
    assert [reply.payload for reply in replies] == [1000 // (1 + n % 49) for n in range(100)]


async def test_replies_that_each_fit_an_answer_also_fit_that_of_a_burst():
    ask = Behavior("ask", int, emit=[MeshOnly()], reply=str)
    limits = Limits(message_size=4_000, gossip_body=10_000)
    a, b = http_node("a", [ask], limits=limits, listen=False), http_node("b", [ask], limits=limits)
    introduce(a, b)
    b.on(ask)(lambda message: "x" * 3_000)
    async with a, b:
        replies = await asyncio.gather(*(a.call(ask, n, b.id) for n in range(45)))
    assert [len(reply.payload) for reply in replies] == [3_000] * 45


async def test_a_go_peer_gets_a_burst_one_message_at_a_time():
    app = http_node("a", [note])
    go, posts = GoPeer().trusted_by(app, address=True), []

    async def respond(request):
        posts.append((request.path, (await request.json())["payload"]))
        return go.response()

    async with go.serving(respond), app:
        results = await asyncio.gather(*(app.emit(note, n, to=go.id) for n in range(100)))
    assert all(isinstance(result, Continue) for result in results)
    assert sorted(posts) == [("/mesh/message", n) for n in range(100)]
