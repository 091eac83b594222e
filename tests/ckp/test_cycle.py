"""Bad requests, bad handlers, slow handlers, and stages of a user's own."""

import asyncio
import json
import ssl
import sys
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire import Continue, Drop, Limits
from stagewire.behaviors import RateLimit
from stagewire.protocols.ckp import Client, KernelError, NatsKernelLoop, on
from stagewire.protocols.ckp.wire.envelope import encode_object
from support import free_port, until
from support.kernels import Echo, World, actions, instances, json_lines
from support.servers import NatsServer

ECHO = {"action": "echo", "data": {}}


async def test_each_bad_request_gets_a_400_and_no_event(world):
    await world.start(world.folder(), limits=Limits(message_size=50_000))
    bodies = [
        b"",
        b"\xff",
        b'{"action":"echo","data":{"n":NaN}}',
        b'{"action":"echo","data":{"s":"\\ud800"}}',
        b'{"action":"echo","data":{"deep":' + b"[" * 5000 + b"]" * 5000 + b"}}",
        {"action": "echo", "data": {"large": "x" * 50_000}},
        {"action": "a" * 1000, "data": {}},
        {"action": ["echo"], "data": {}},
        {"action": "echo", "data": None},
    ]
    for body in bodies:
        result = await world.next("result.K", await world.send("input.K", body))
        assert (result["code"], result["data"]) == (400, {}), body
        assert result["error"].startswith("bad_request: ")
    for header in ("Trace-Id", "X-Kernel-ID", "X-User-ID"):
        since = len(world.seen)
        await world.send("input.K", ECHO, **{header: None})
        assert header in (await world.next("result.K", since=since))["error"]
    assert world.on("event.K") == []
    assert await world.code("echo") == 200


async def test_each_bad_handler_gives_a_500_and_no_instance(world):
    def stop(*_):
        raise StopIteration

    async def cancelled():
        raise asyncio.CancelledError

    async def leave():
        sys.exit(3)

    faults = [
        *(lambda value=value: value for value in (None, [], {"x": float("nan")}, {"x": b""})),
        lambda: {"x": "\ud800"},
        lambda: {"x": "x" * (1 << 20)},
        lambda: 1 / 0,
        sys.exit,
        stop,
        cancelled,
        leave,
    ]
    folder = world.folder()
    await world.start(folder, lambda body: faults[body["data"]["n"]]())
    for n in range(len(faults)):
        for action in ("echo", "note.create"):
            result = await world.ask(action, {"n": n})
            assert (result["code"], result["error"].partition(":")[0]) == (500, "handler_error")
            assert (await world.next("event.K", result["trace_id"]))["code"] == 500
    assert instances(folder) == []


async def test_an_answer_over_the_brokers_limit_is_a_500(tmp_path, issuer):
    with NatsServer(tmp_path / "nats", "max_payload: 4096") as server:
        async with World(tmp_path, server, issuer) as world:
            await world.watch()
            await world.start(world.folder(), lambda body: {"x": "x" * 5000})
            assert "max_payload" in (await world.ask("echo"))["error"]


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@settings(max_examples=40)
@given(json_values)
def test_answers_mean_what_the_standard_encoder_would_make_them(value):
    assert json.loads(encode_object({"v": value}, "it")) == json.loads(json.dumps({"v": value}))


async def test_slow_handlers_block_no_other_request(world):
    release, started = threading.Event(), []

    class Slow(Echo):
        @on("plain")
        def plain(self, data):
            started.append(1)
            return {"released": release.wait(30)}

        @on("waits")
        async def waits(self, data):
            started.append(1)
            return {"released": await until(release.is_set)}

    await world.start(world.folder("K", actions("echo", "note.create", "plain", "waits")), Slow)
    for action in ["plain", "waits"] * 50:
        await world.send("input.K", {"action": action, "data": {}})
    assert (await world.code("echo"), await world.code("note.create")) == (200, 200)
    await until(lambda: len(started) == 100)
    release.set()
    await until(lambda: sum("released" in r["data"] for r in world.on("result.K")) == 100)


async def test_a_handler_gets_what_it_names_and_may_answer_with_a_code(world):
    class Curious(Echo):
        @on("echo")
        def plain(self, data, stream, trace_id, user):
            stream("tool_use", {"name": "search"})
            return {"trace": trace_id, "user": user}

        @on("note.create")
        def refuse(self, data):
            raise KernelError("conflict", "it exists")

    await world.start(world.folder("K", actions("echo", "note.create", "idle")), Curious)
    result = await world.ask("echo", token=world.issuer.token())
    assert result["data"] == {"trace": result["trace_id"], "user": "alice"}
    assert world.on("stream.K")[0]["type"] == "tool_use"
    assert (await world.ask("note.create"))["error"] == "conflict: it exists"
    assert await world.code("idle") == 404
    assert await world.code("secret.show") == 404
    ontology = await world.ask("ontology", token=world.issuer.token())
    assert ontology["data"]["data"]["kernel_class"] == "K"


@pytest.mark.parametrize("type", ["node:hot", "node:cold"])
async def test_a_users_stages_run_in_the_cycle(world, type):
    def no_secrets(message, context):
        return Drop("secret_inside") if "password" in message.payload.data else Continue(message)

    def stamp(message, context):
        message.payload.answer["by"] = message.payload.caller.user
        return Continue(message)

    class Guarded(Echo):
        before_handler = (no_secrets, RateLimit(max=2, window=3600))
        after_handler = (stamp,)

    await world.start(world.folder(type=type), Guarded)
    assert (await world.ask("echo", {"password": 1}))["error"] == "forbidden: secret_inside"
    assert (await world.ask("note.create"))["data"]["by"] == "anonymous"
    assert [await world.code("echo") for _ in range(2)] == [200, 429]


async def test_a_request_cut_short_by_a_stop_is_answered(world):
    started = asyncio.Event()

    async def never(body):
        started.set()
        await asyncio.Event().wait()

    async with world.loop(world.folder(), never, drain_timeout=0.01):
        trace = await world.send("input.K", ECHO)
        await started.wait()
    assert (await world.next("result.K", trace))["code"] == 500


async def test_log_files_rotate_daily(world, clock):
    folder = world.folder()
    (logs := folder / "storage/logs").mkdir(parents=True)
    for year in range(1970, 2000):
        (logs / f"{year}-01-01.jsonl").touch()
    async with world.loop(folder, clock=clock):
        await world.ask("echo")
        clock.skipped = 86400
        await world.ask("status")
    files = sorted(logs.iterdir())
    assert (len(files), files[0].name) == (30, "1972-01-01.jsonl")
    assert json_lines(files[-1])[-1]["action"] == "status"
    assert all(line["ts"].startswith(file.stem) for file in files for line in json_lines(file))


async def test_over_wss(tmp_path, issuer):
    trustme = pytest.importorskip("trustme")
    authority, port, pem = trustme.CA(), free_port(), tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.configure_trust(tls := ssl.create_default_context())
    files = f'cert_file: "{pem}", key_file: "{pem}"'
    config = f'websocket {{ listen: "127.0.0.1:{port}", tls {{ {files} }} }}'
    with NatsServer(tmp_path / "nats", config) as server:
        folder = World(tmp_path, server, issuer).folder()
        url, options = f"wss://user:secret@127.0.0.1:{port}", {"nats_options": {"tls": tls}}
        async with (
            NatsKernelLoop(folder, Echo, nats=url, **options),
            Client(url, **options) as client,
        ):
            assert (await client.call("K", "echo", {"n": 1}))["data"] == {"echo": {"n": 1}}
    log = json_lines(next((folder / "storage/logs").iterdir()))
    assert [x["endpoint"] for x in log if "endpoint" in x] == [f"wss://127.0.0.1:{port}"]


async def test_every_result_and_event_has_an_outcome(world):
    async with world.loop(world.folder()) as loop:
        for action in ("echo", "note.create", "no such action"):
            await world.ask(action)
    sent = {t.kind: n for t, n in loop.outcomes().items() if t[1:3] == ("emit", "ok")}
    assert sent == {"ckp.result": 3, "ckp.event": 2, "ckp.written": 1}


async def test_an_empty_body_is_said_to_be_no_json(world):
    await world.start(world.folder())
    result = await world.next("result.K", await world.send("input.K", b""))
    assert result["error"].startswith("bad_request: the body cannot be read as JSON")
