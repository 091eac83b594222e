import asyncio
import json

import nats
import pytest

from stagewire import Behavior, CallError, Drop, MemoryTransport, NoResponders, Runtime
from stagewire.behaviors import MQTT, NATS, JetStream, MeshOnly, Plain
from support import count, free_port, introduce, until


@pytest.fixture(params=["nats", "plain", "jetstream", "mqtt", "mesh", "memory"])
def pair(request):
    """A caller, a server and their behavior, on each transport."""
    name = request.param
    via = {"jetstream": JetStream("ask"), "mqtt": MQTT("ask"), "mesh": MeshOnly()}.get(
        name, NATS("ask")
    )
    ask = Behavior(
        "ask", int, emit=[via], reply=str, **({"wire": Plain()} if name == "plain" else {})
    )
    if name == "mqtt":
        options = {"mqtt": request.getfixturevalue("mqtt_server").mqtt_url}
    elif name in ("mesh", "memory"):
        options = {"transports": {"nats": MemoryTransport()}}
    else:
        options = {"nats": request.getfixturevalue("nats_server").url}
    apps = [
        Runtime(who, [ask], mesh=f"127.0.0.1:{free_port()}", **options)
        for who in ("caller", "server")
    ]
    introduce(*apps)
    return *apps, ask


async def test_each_call_gets_its_own_reply(pair):
    caller, server, ask = pair
    server.on(ask)(lambda message: f"got {message.payload}")
    async with server, caller:
        replies = await asyncio.gather(
            *(caller.call(ask, n, server.id, timeout=20) for n in range(40))
        )
    assert [reply.payload for reply in replies] == [f"got {n}" for n in range(40)]


async def test_a_handler_may_call_its_own_kind(pair):
    _, server, ask = pair
    server.trust(server.id, server.public_key, server.settings.mesh)

    @server.on(ask)
    async def count_down(message):
        if not message.payload:
            return "0"
        return (
            f"{message.payload}"
            + (await server.call(ask, message.payload - 1, server.id, 20)).payload
        )

    async with server:
        assert (await server.call(ask, 3, server.id, timeout=20)).payload == "3210"


async def test_a_refusal_and_a_silence(pair):
    caller, server, ask = pair
    release = asyncio.Event()

    @server.on(ask)
    async def handle(message):
        if message.payload:
            return Drop("not_today")
        await release.wait()
        return "late"

    async with server, caller:
        with pytest.raises(CallError, match="not_today"):
            await caller.call(ask, 1, server.id, timeout=20)
        with pytest.raises(TimeoutError, match="no reply to ask"):
            await caller.call(ask, 0, server.id, timeout=0.1)
        release.set()


async def test_nobody_listening_is_known_at_once(nats_server):
    ask = Behavior("ask", int, emit=[NATS("ask")])
    async with Runtime("caller", [ask], nats=nats_server.url) as caller:
        with pytest.raises(NoResponders):
            await caller.call(ask, 1)


async def test_a_bare_client_can_call_a_plain_behavior(nats_server):
    double = Behavior("double", int, wire=Plain(), emit=[NATS("double")])
    app = Runtime("server", [double], nats=nats_server.url)
    app.on(double)(lambda message: {"twice": message.payload * 2})
    async with app, await nats.connect(nats_server.url) as client:
        assert json.loads((await client.request("double", b"21", 20)).data) == {"twice": 42}
        refused = await client.request("double", b"junk", 20)
        assert refused.headers["Nats-Service-Error"] == "malformed"


async def test_only_the_called_peer_can_answer():
    ask = Behavior("ask", int, emit=[NATS("ask")], reply=str)
    network = {"nats": MemoryTransport()}
    caller, server, other, stranger = (Runtime(name, [ask], transports=network) for name in "csox")
    introduce(caller, server, other)

    @server.on(ask)
    async def handle(message):
        for impostor in (other, stranger):
            await impostor._node.replies.reply(ask, message, "forged")
        await until(lambda: count(caller, "dropped") == 2)
        return "true"

    async with caller, server, other, stranger:
        assert (await caller.call(ask, 1, server.id, timeout=20)).payload == "true"
    assert count(caller, "dropped", reason="unknown_sender") == 1
    assert count(caller, "dropped", reason="unexpected_reply") == 1


def in_memory(*kinds, **options):
    behaviors = [Behavior(kind, int, emit=[NATS(kind)], **options.get(kind, {})) for kind in kinds]
    return Runtime("a", behaviors, transports={"nats": MemoryTransport()}), *behaviors


async def test_a_handler_in_the_middle_of_a_chain_still_runs_one_at_a_time():
    (app, first, middle, last), balance = in_memory("a", "b", "c", a={"concurrency": 8}), [0]
    app.on(last)(lambda message: 1)

    @app.on(middle)
    async def add(message):
        before = balance[0]
        balance[0] = before + (await app.call(last, 0)).payload

    @app.on(first)
    async def start(message):
        for _ in range(message.payload * 5):
            await asyncio.sleep(0)
        await app.call(middle, 0)

    async with app:
        await asyncio.gather(*(app.call(first, number) for number in range(8)))
    assert balance == [8]


async def test_two_kinds_may_call_each_other_at_once_behind_a_backlog():
    app, one, two = in_memory("one", "two")
    both = asyncio.Barrier(2)

    def calling(other):
        async def handle(message):
            if message.payload:
                await both.wait()
                await app.call(other, 0, timeout=20)

        return handle

    app.on(one)(calling(two))
    app.on(two)(calling(one))
    async with app:
        for payload in [1] + [0] * 2200:
            await app.emit(one, payload)
            await app.emit(two, payload)
        await until(lambda: count(app, "ok", direction="receive", kind="one") == 2202)
    assert count(app, "failed") == 0


async def test_an_observer_does_not_answer_and_a_stop_ends_the_call():
    (app, ask), heard = in_memory("ask"), []
    app.subscribe(ask, heard.append)
    async with app:
        call = asyncio.create_task(app.call(ask, 1))
        await until(lambda: count(app, "ok", direction="receive"))
    with pytest.raises(CallError, match="runtime stopped"):
        await call


async def test_a_late_handler_and_a_reply_that_is_too_large():
    app, ask = in_memory("ask")
    async with app:
        app.on(ask)(lambda message: "x" * (1 << 20))
        with pytest.raises(CallError, match="reply_too_large"):
            await app.call(ask, 1)


async def test_passed_on_headers_do_not_redirect_the_reply():
    app, ask, tell = in_memory("ask", "tell")
    app.on(tell)(lambda message: "from tell")

    @app.on(ask)
    async def handle(message):
        await app.emit(tell, 1, headers=message.headers)
        await until(lambda: count(app, "ok", kind="tell") == 2)

    async with app:
        await app.call(ask, 1)
    assert count(app, "ok", kind="tell:reply") == 0


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("options", [{}, {"wire": Plain()}])
async def test_a_ring_of_kinds_that_all_start_at_once(network, nodes, options):
    kinds = [Behavior(k, int, emit=[NATS(k)], reply=int, **options) for k in ("a", "b", "c", "d")]
    apps, all_in = [Runtime(f"n{n}", kinds) for n in range(nodes)], asyncio.Barrier(len(kinds))
    for n, kind in enumerate(kinds):

        async def pass_on(message, app=apps[n % nodes], following=kinds[n - 1]):
            if message.payload:
                await all_in.wait()
                return 1 + (await app.call(following, 0)).payload
            return 0

        apps[n % nodes].on(kind)(pass_on)
    await network.start(*apps)
    replies = await asyncio.gather(*(apps[0].call(kind, 1, timeout=5) for kind in kinds))
    assert [reply.payload for reply in replies] == [1] * len(kinds)


@pytest.mark.parametrize("options", [{}, {"wire": Plain()}])
async def test_a_stream_handler_calls_its_own_kind_behind_a_backlog(nats_server, options):
    job = Behavior("job", int, emit=[JetStream("jobs")], reply=int, **options)
    app, answers, asked = Runtime("app", [job], nats=nats_server.url), [], []
    async with app:
        for n in range(1, 101):
            await app.emit(job, n)

    @app.on(job)
    async def work(message):
        if message.payload < 0:
            asked.append(message.payload)
            return -message.payload
        answers.append((await app.call(job, -message.payload, timeout=10)).payload)

    async with app:
        await until(lambda: count(app, "dropped", reason="duplicate_id") == 100)
    assert (answers, len(asked)) == (list(range(1, 101)), 100)
