"""One pipeline, behind NATS, the HTTP adapter and the gateway."""

import asyncio
import json
from copy import deepcopy
from uuid import UUID, uuid4

import pytest
from f8.rig import JumpingClock, envelope, refused

from stagewire import ConfigError
from stagewire.behaviors import RateLimit
from stagewire.protocols.f8 import Client, Contract, F8Error, Gateway, Server
from support import count, shared_file, until


def operation(name, subject, schema=None, **more):
    hints = {"x-nats-subject": subject, "x-nats-timeout-ms": 5000, **more}
    body = {"content": {"application/json": {"schema": schema or {}}}}
    return {"post": {"operationId": name, "requestBody": body, **hints}}


LEVEL = {"properties": {"level": {"type": "integer", "maximum": 10, "nullable": True}}}
DOCUMENT = {
    "openapi": "3.0.3",
    "paths": {
        "/lamps/{lamp}/dim": operation("dim", "lamps.{lamp}.dim", LEVEL),
        "/lamps/all/dim": operation("dimAll", "lamps.all.dim"),
        "/slow": operation("slow", "lamps.slow", **{"x-nats-timeout-ms": 50}),
        "/shared": operation("shared", "lamps.shared", **{"x-nats-queue": "lamps"}),
    },
}
LAMPS = Contract(DOCUMENT)
DIM = "lamps.hall.dim"


def lamps(**options):
    server = Server(LAMPS, http="127.0.0.1:0", **options)
    server.seen, server.release = [], asyncio.Event()

    @server.handler("dim")
    async def dim(context, request):
        server.seen.append((context, request))
        if code := request.payload.get("fail"):
            raise F8Error(code, "as asked")
        if request.payload.get("crash"):
            raise RuntimeError("hunter2")
        if request.payload.get("wait"):
            await server.release.wait()
        return request.ok({"n": len(server.seen), "fill": "x" * request.payload.get("fill", 0)})

    @server.handler("dimAll")
    def dim_all(context, request):
        return {"all": True}

    @server.handler("slow")
    async def slow(context, request):
        server.seen.append((context, request))
        await server.release.wait()

    return server


async def test_one_handler_serves_nats_http_and_the_gateway(rig):
    server, gateway = await rig.run(lamps()), await rig.run(Gateway("127.0.0.1:0", LAMPS))
    sent = envelope({"level": None}, hop=2, somethingNew=1)
    reply = await rig.request(DIM, sent)
    for name in ("msgId", "traceId", "clientId", "hop", "apiVersion"):
        assert reply[name] == sent[name]
    assert (reply["status"], reply["payload"]["n"]) == ("ok", 1)

    trace, message = str(uuid4()), str(uuid4())
    headers = {
        "x-trace-id": trace,
        "msg-id": message,
        "client-id": "h",
        "Authorization": "Bearer T",
    }
    status, reply = await rig.post(f"{server.url}/lamps/hall/dim", {"level": 3}, headers=headers)
    assert (status, reply["traceId"], reply["msgId"], reply["clientId"]) == (
        200,
        trace,
        message,
        "h",
    )
    partial = {"payload": {"level": 4}, "clientId": "body"}
    await rig.post(f"{gateway.url}/lamps/hall/dim", partial, headers=headers)
    await rig.post(f"{gateway.url}/lamps/hall/dim")

    assert [
        (c.transport, c.params, c.caller, r.hop, r.bearer, r.payload) for c, r in server.seen
    ] == [
        ("nats", {"lamp": "hall"}, "ui", 2, "", {"level": None}),
        ("http", {"lamp": "hall"}, "h", 0, "T", {"level": 3}),
        ("nats", {"lamp": "hall"}, "body", 1, "T", {"level": 4}),
        ("nats", {"lamp": "hall"}, "http-gateway", 1, "", {}),
    ]
    assert (await rig.request("lamps.all.dim", envelope()))["payload"] == {"all": True}
    assert (await rig.post(f"{server.url}/lamps/all/dim"))[1]["payload"] == {"all": True}
    assert len(server.seen) == 4


async def test_a_bad_request_is_invalid_and_names_its_field(rig):
    server = await rig.run(lamps())
    for name, value in [
        ("hop", 9),
        ("hop", True),
        ("apiVersion", "v2"),
        ("msgId", "7"),
        ("ts", "2026-01-01T00:00:00"),
        ("payload", []),
        ("headers", {"a": 1}),
        ("clientId", ""),
    ]:
        sent = {**envelope(), name: value}
        reply = await rig.request(DIM, sent)
        assert (reply["errorCode"], reply["traceId"]) == ("invalid", sent["traceId"])
        assert reply["errorMessage"].startswith(f"envelope.{name}")
    deep = json.dumps(envelope({"a": "?"})).replace('"?"', "[" * 5000 + "]" * 5000).encode()
    for data in (b"", b"{", b"[]", b"\xff", b'{"hop": 1e999}', b'{"clientId": "\\ud800"}', deep):
        reply = await rig.request(DIM, data)
        assert (reply["status"], reply["errorCode"]) == ("error", "invalid")
        assert UUID(reply["msgId"])
    reply = await rig.request(DIM, envelope({"level": "hunter2"}))
    assert reply["errorMessage"].startswith("payload.level: ")
    assert "hunter2" not in reply["errorMessage"]
    assert not server.seen


async def test_errors_have_their_http_status(rig):
    server, gateway = await rig.run(lamps()), await rig.run(Gateway("127.0.0.1:0", LAMPS))
    codes = (
        "invalid",
        "unauthorized",
        "not-found",
        "conflict",
        "internal",
        "unavailable",
        "timeout",
    )
    for url in (server.url, gateway.url):
        dim = f"{url}/lamps/hall/dim"
        for code, expected in zip(codes, (400, 401, 404, 409, 500, 503, 504), strict=True):
            status, reply = await rig.post(dim, {"fail": code})
            assert (status, reply["errorCode"], reply["errorMessage"]) == (
                expected,
                code,
                "as asked",
            )
        status, reply = await rig.post(dim, {"crash": True})
        assert status == 500 and "hunter2" not in str(reply)
        for data in (b"{", b"[]", b"[" * 9999, b" " * (1 << 20) + b"{}", b'{"payload": 1}'):
            assert (await rig.post(dim, data=aiter_of(data)))[0] == 400
        for unfit in ("a.b", "*", "%3E", "a%20b", "a%0D%0APUB"):
            status, reply = await rig.post(f"{url}/lamps/{unfit}/dim")
            assert status == 400 and reply["errorMessage"].startswith("lamp: ")
        assert (await rig.post(dim, headers={"Origin": "http://other.example"}))[0] == 401
        assert (await rig.post(f"{url}/nowhere"))[1]["errorCode"] == "not-found"
        assert (await rig.http.get(f"{url}/healthz")).status == 200
    assert (await rig.post(f"{gateway.url}/shared"))[0] == 503
    assert (await rig.post(f"{server.url}/shared"))[0] == 404
    assert (await rig.post(f"{gateway.url}/slow"))[0] == 504
    assert (await rig.post(f"{gateway.url}/lamps/hall/dim", envelope(hop=8)))[0] == 400
    too_much = await rig.request(DIM, envelope({"fill": 2 << 20}))
    assert too_much["errorCode"] == "internal" and "max_payload" in too_much["errorMessage"]
    server.release.set()


async def aiter_of(data):
    yield data


async def test_a_copy_gets_the_first_reply(rig):
    clock = JumpingClock()
    server = await rig.run(lamps(), clock=clock)
    sent = envelope({"wait": True, "level": 1})
    copies = [asyncio.create_task(rig.request(DIM, sent)) for _ in range(3)]
    copies.append(asyncio.create_task(rig.post(f"{server.url}/lamps/hall/dim", sent)))
    await until(lambda: server.seen)
    server.release.set()
    first, second, third, (_, by_http) = await asyncio.gather(*copies)
    assert first == second == third == by_http
    assert await rig.request(DIM, {**sent, "payload": {"level": 1, "wait": True}}) == first
    assert (await rig.request(DIM, {**sent, "payload": {}}))["errorCode"] == "conflict"
    assert len(server.seen) == 1

    await rig.request(DIM, {**sent, "clientId": "other"})
    await rig.request(DIM, {**sent, "headers": {"Authorization": "Bearer T"}})
    await rig.request("lamps.porch.dim", sent)
    clock.ahead = 121
    assert (await rig.request(DIM, sent))["payload"]["n"] == 5


async def test_the_client_retries_two_errors_and_only_those_are_not_kept(rig):
    server, client = await rig.run(lamps()), await rig.run(Client("ui", contract=LAMPS))
    for code in ("invalid", "unauthorized", "not-found", "conflict", "internal"):
        server.seen.clear()
        with refused(code):
            await client.call("dim", {"fail": code}, params={"lamp": "hall"})
        [(_, request)] = server.seen
        again = envelope({"fail": code}, msgId=request.msg_id)
        assert (await rig.request(DIM, again))["errorCode"] == code
        assert len(server.seen) == 1

    async def tries(code):
        with refused(code):
            await client.call(DIM, {"fail": code})
        return [request.msg_id for _, request in server.seen if request.payload["fail"] == code]

    for ids in await asyncio.gather(tries("timeout"), tries("unavailable")):
        assert ids == [ids[0]] * 4


async def test_a_slow_handler_runs_once_for_a_client_that_retries(rig):
    server, client = await rig.run(lamps()), await rig.run(Client("ui", contract=LAMPS))
    heard = await rig.overhear("lamps.slow")
    call = asyncio.create_task(client.call("slow"))
    await until(lambda: len(heard) >= 2)
    server.release.set()
    assert await call == {}
    assert len(server.seen) == 1


async def test_auth_precedes_the_payload_and_generic_stages_fit_in(rig):
    limit = RateLimit(window=60, max=1)
    server = await rig.run(lamps(authorize=lambda _, r: r.bearer == "T", stages=[limit]))
    assert (await rig.request(DIM, envelope({"level": 99})))["errorCode"] == "unauthorized"
    assert (await rig.request(DIM, envelope({"level": 99}, "T")))["errorCode"] == "invalid"
    assert (await rig.request(DIM, envelope(token="T")))["status"] == "ok"
    limited = await rig.request(DIM, envelope(token="T"))
    assert limited["errorCode"] == "unavailable" and limited["payload"]["retryAfterMs"] > 0
    assert count(server.app, "dropped", stage="Authorize") == 1


async def test_a_queue_hint_shares_the_work(rig):
    seen = []
    for _ in range(2):
        server = Server(LAMPS)
        server.handler("shared")(lambda context, request: seen.append(request.msg_id))
        await rig.run(server)
    for _ in range(20):
        await rig.request("lamps.shared", envelope())
    assert len(seen) == 20


async def test_no_reply_goes_to_a_bus_or_a_bucket(rig):
    server, heard = await rig.run(lamps()), await rig.overhear("f8.bus.e1")
    await rig.nats.publish(DIM, json.dumps(envelope()).encode(), reply="f8.bus.e1")
    await rig.request(DIM, envelope())
    await rig.nats.flush()
    assert len(server.seen) == 2 and not heard


async def test_the_upstream_contract_is_served(rig):
    contract = Contract(shared_file("vectors/f8/master.openapi.yaml"))
    ours = Contract()
    assert len(contract.operations) == 4
    for name, theirs in contract.operations.items():
        assert (theirs.route, theirs.subject) == (ours[name].route, ours[name].subject)
        assert theirs.timeout == ours[name].timeout
    server = Server(contract)
    server.handler("registerService")(lambda context, request: {"instanceId": "x"})
    await rig.run(server)
    assert await rig.call("registerService", {"manifest": {}}) == {"instanceId": "x"}
    with refused("invalid", "manifest"):
        await rig.call("registerService")


@pytest.mark.parametrize(
    ("change", "naming"),
    [
        ({"x-nats-subject": "a b"}, "white space"),
        ({"x-nats-subject": "a.*"}, "wildcard"),
        ({"x-nats-subject": "a.{who}"}, "is in the path too"),
        ({"x-nats-subject": "lamps.shared"}, "same operationId or subject"),
        ({"x-nats-subject": None}, "x-nats-subject"),
        ({"x-nats-timeout-ms": 0}, "x-nats-timeout-ms"),
        ({"requestBody": {"$ref": "#/nowhere"}}, "nowhere"),
        (operation("slow", "a", {"type": "thing"})["post"], "not a usable schema"),
    ],
)
def test_a_bad_contract_says_where(change, naming):
    document = deepcopy(DOCUMENT)
    document["paths"]["/slow"]["post"] |= change
    with pytest.raises(ConfigError, match=naming) as caught:
        Contract(document)
    assert "/slow" in str(caught.value)


async def test_a_request_written_by_hand(rig):
    url = f"{(await rig.run(lamps())).url}/lamps/hall/dim"
    assert (await rig.post(url, data='{"level": 3}'.encode("utf-8-sig")))[0] == 200
    status, reply = await rig.post(url, headers={"trace-id": "abc"})
    assert (status, reply["errorMessage"]) == (400, "envelope.traceId: Expected a UUID")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [('{"paths": {}, "paths": {}}', "paths: it is given twice"), ("[1e999]", "not a JSON number")],
)
def test_a_slip_in_a_json_file_is_named(tmp_path, text, complaint):
    (file := tmp_path / "api.json").write_text(text)
    with pytest.raises(ConfigError, match=f"api.json: .*{complaint}"):
        Contract(file)
