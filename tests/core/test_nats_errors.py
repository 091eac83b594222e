"""What JetStream's errors lead to, and servers of other versions."""

import asyncio
import json

import nats
import pytest

from stagewire import Behavior, ConfigError, Continue, Runtime
from stagewire.behaviors import NATS, ErrorRetry, JetStream, Plain
from support import count, until
from support.servers import NATS_VERSION, NatsServer

ORDER = Behavior("order", int, wire=Plain(), emit=[JetStream("s")], on_error=ErrorRetry(2, [0.01]))


def error(code, err_code, description="so it says"):
    return {"error": {"code": code, "err_code": err_code, "description": description}}


@pytest.mark.parametrize(
    ("answer", "outcome", "tries"),
    [
        (error(500, 10009), "ok", 3),
        (error(500, 10118), "ok", 3),
        (error(409, 10158), "ok", 3),
        (error(429, 10167), "ok", 3),
        (error(503, 19999), "ok", 3),
        (error(503, 10077, "store is closed"), "ok", 3),
        ({"stream": "S", "seq": 0, "duplicate": True}, "ok", 3),
        (error(503, 10077, "maximum bytes exceeded"), "dead_lettered", 2),
        (error(400, 10002), "dead_lettered", 2),
        (error(500, 19999), "dead_lettered", 2),
        (error(400, 10054), "failed", 1),
        (error(503, 10063), "failed", 1),
    ],
    ids=lambda value: str(value.get("error", {}).get("err_code", 0)) if type(value) is dict else "",
)
async def test_wait_retry_or_never(tmp_path, answer, outcome, tries):
    """A stand-in for JetStream gives the answer twice, which is all the attempts, then works."""
    heard = []

    async def respond(request):
        body = {"streams": ["S"], "config": {"name": "S", "subjects": ["s"]}}
        if "stagewire-" in request.subject:
            body = {"error": {"code": 404, "err_code": 10059}}
        elif request.subject == "s":
            heard.append(request.headers["Nats-Msg-Id"])
            body = answer if len(heard) <= 2 else {"stream": "S", "seq": 1}
        await request.respond(json.dumps(body).encode())

    with NatsServer(tmp_path, jetstream="enabled: false") as server:
        async with await nats.connect(server.url) as other:
            for subject in ("$JS.API.>", "s"):
                await other.subscribe(subject, cb=respond)
            await other.flush()
            async with Runtime("a", [ORDER], nats=server.url) as app:
                await app.emit(ORDER, 1)
                await until(lambda: count(app, outcome))
    assert heard == heard[:1] * tries


async def test_an_expectation_that_does_not_hold_is_not_tried_again(nats_server):
    async with Runtime("a", [ORDER], nats=nats_server.url) as app:
        result = await app.emit(ORDER, 1, headers={"Nats-Expected-Last-Sequence": "5"})
        assert (result.kept, result.error.reason) == (False, "stream_refused")
        assert isinstance(await app.emit(ORDER, 2), Continue)


async def test_a_server_that_is_too_old_is_refused_by_name():
    async def old_server(reader, writer):
        writer.write(b'INFO {"version": "2.9.25", "max_payload": 1024, "headers": true}\r\n')
        async for line in reader:
            if line == b"PING\r\n":
                writer.write(b"PONG\r\n")
        writer.close()

    async with await asyncio.start_server(old_server, "127.0.0.1") as server:
        url = f"nats://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        app = Runtime("a", [Behavior("n", int, emit=[NATS("n")])], nats=url)
        with pytest.raises(ConfigError, match=r"nats-server 2\.9\.25, and Stagewire needs 2\.10"):
            await app.__aenter__()


async def test_a_ttl_that_a_bucket_cannot_keep_is_reported(nats_server, caplog):
    async with Runtime("a", [], nats=nats_server.url) as app:
        for name, config in (("plain", {}), ("timed", {"allow_msg_ttl": True})):
            bucket = await app.bucket(name, **config)
            for key in "ab":
                await bucket.put(key, b"", ttl=5)
    assert caplog.text.count("bucket plain outlive their ttl") == 1
    assert caplog.text.count("bucket timed outlive their ttl") == (NATS_VERSION < (2, 11))


async def test_shared_state_is_cleared_where_keys_have_no_lifetime(nats_server, caplog):
    """The bucket is as 2.10 makes it, and as it stays when the server is upgraded."""
    async with await nats.connect(nats_server.url) as client:
        await (js := client.jetstream()).create_key_value(bucket="stagewire-a")
        async with Runtime("a", [], nats=nats_server.url, shared="nats") as app:
            state = app._node.transports.state
            await state.put("lasting", b"1")
            await state.put("long", b"2", ttl=10**6)
            for number in range(300):
                await state.put(f"brief{number}", b"", ttl=0)
                if number % 3 == 0:
                    await state.delete(f"brief{number}")

            async def is_small():
                return (await js.stream_info("KV_stagewire-a")).state.messages < 40

            await until(is_small)
            assert [(await state.get(key)).value for key in ("lasting", "long")] == [b"1", b"2"]
    assert not caplog.text
