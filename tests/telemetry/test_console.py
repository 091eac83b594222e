"""Health, metrics and the inspector's data, over real HTTP."""

import asyncio
import logging
import socket
import sqlite3
import sys
from contextlib import closing

import pytest
from prometheus_client import Counter

from stagewire import Behavior, ConfigError, Continue, Drop, MemoryTransport, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, ErrorRetry, Plain
from stagewire.runtime.delivery.lane import WINDOW
from stagewire.telemetry import Console, metrics_registry
from support import count, inbox, until

MESSAGES = "stagewire_messages_total"
TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
TRACED = {"traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}


def picky(message, context):
    return Drop(message.payload["drop"]) if "drop" in message.payload else Continue(message)


def service(address="127.0.0.1:0", token=None, **options):
    """An app whose handler fails on `{"fail": ...}` for as long as `app.broken` is true."""
    options = {"wire": Plain(), "receive": [picky], "on_error": ErrorQueue()} | options
    job = Behavior("job", dict, emit=[NATS("jobs")], **options)
    app = Runtime("worker", [job], transports={"nats": MemoryTransport()})
    app.broken = True

    @app.on(job)
    async def work(message):
        if app.broken and "fail" in message.payload:
            raise ValueError(message.payload["fail"])

    return app, job, Console(app, address, token=token)


async def test_alive_but_not_ready_until_the_app_runs(http):
    app, _, console = service()
    async with console:
        assert await http.status(f"{console.url}/healthz") == 200
        assert await http.status(f"{console.url}/readyz") == 503
        assert await http.status(f"{console.url}/metrics") == 200
        async with app:
            assert await http.status(f"{console.url}/readyz") == 200
        assert await http.status(f"{console.url}/readyz") == 503
    assert await http.status(f"{console.url}/healthz") is None


async def test_not_ready_while_the_transport_still_connects(http):
    class Slow(MemoryTransport):
        async def start(self):
            self.readiness = await http.status(f"{console.url}/readyz")

    app, _, console = service()
    async with console, app.configure(transports={"nats": (slow := Slow())}):
        assert slow.readiness == 503


async def test_readiness_and_the_outbox_follow_the_broker(http, nats_server):
    job = Behavior("job", dict, emit=[NATS("jobs")], on_error=ErrorRetry())
    app = Runtime("worker", [job], nats=nats_server.url)
    async with Console(app, ":0") as console, app:
        nats_server.freeze()
        answer = await http.ask(f"{console.url}/readyz")
        assert answer.status == 503
        assert (await answer.json())["checks"] == {"ledger": True, "nats": False}
        nats_server.kill()
        await app.emit(job, {})
        assert await http.metric(console.url, "stagewire_outbox_depth") == 1
        assert await http.metric(console.url, "stagewire_retry_depth") == 0
        nats_server.start()
        await until(lambda: http.shows(0, console.url, "stagewire_outbox_depth"))
        assert await http.status(f"{console.url}/readyz") == 200


async def test_not_ready_while_the_ledger_is_unusable(http, tmp_path):
    app = Runtime("worker", data_dir=tmp_path)
    async with Console(app, ":0") as console, app:
        with closing(sqlite3.connect(tmp_path / "ledger.db", isolation_level=None)) as database:
            database.execute("ALTER TABLE totals RENAME TO gone")
            assert await http.status(f"{console.url}/readyz") == 503
            assert await http.metric(console.url, "stagewire_workers") == 1
            database.execute("ALTER TABLE gone RENAME TO totals")
        assert await http.status(f"{console.url}/readyz") == 200


async def test_outcomes_are_counted_by_behavior_stage_and_reason(http):
    app, _, console = service()
    async with console, app:
        http.log_in(console.token)
        for raw in (b"{}", b"{}", b'{"drop": "a \\"b\\"\\n"}', b'{"fail": "no"}', b"{"):
            await app.receive(raw)
        found = await http.samples(console.url, MESSAGES, behavior="job", direction="receive")
        assert {(*map(s.labels.get, ("outcome", "stage", "reason")), s.value) for s in found} == {
            ("ok", "", "", 2),
            ("dropped", "picky", 'a "b"\n', 1),
            ("dead_lettered", "handler", "ValueError", 1),
            ("dropped", "decode", "malformed", 1),
        }
        assert await http.metric(console.url, "stagewire_dead_letters") == 1
        _, flow = (await http.json(f"{console.url}/api/overview"))["pipelines"]
    reached = [(stage["name"], stage["reached"]) for stage in flow["stages"]]
    assert reached == [("decode", 5), ("IDDedupe", 4), ("picky", 4), ("handler", 3)]
    assert flow["ok"] == 2


async def test_made_up_reasons_cannot_grow_the_labels(http):
    app, _, console = service()
    async with console, app:
        for number in range(300):
            await app.receive(b'{"drop": "%d%s"}' % (number, b"x" * 400))
        found = await http.samples(console.url, MESSAGES, outcome="dropped")
    assert len(found) == 33
    assert sum(sample.value for sample in found) == 300
    assert max(len(sample.labels["reason"]) for sample in found) == 100


async def test_sampled_latency_stands_for_every_message(http):
    app, job, console = service()
    name, labels = "stagewire_pipeline_seconds", {"direction": "receive"}
    async with console, app:
        for _ in range(3_000):
            await app.receive(b"{}")
        assert 3_000 - 127 < await http.metric(console.url, f"{name}_count", **labels) <= 3_000

        @app.on(job, replace=True)
        async def slowly(message):
            await asyncio.sleep(0.03)

        async def one_more_is_timed():
            await app.receive(b"{}")
            total = count(app, "ok")
            return await http.shows(total, console.url, f"{name}_count", **labels)

        await until(one_more_is_timed)
        quick = await http.metric(console.url, f"{name}_bucket", le="0.025", **labels)
        assert 2_500 < quick < count(app, "ok")


async def test_queue_and_retry_depth(http):
    app, job, console = service(on_error=ErrorRetry(backoff=60))
    async with console, app:
        await app.receive(b'{"fail": "later"}')
        assert await http.metric(console.url, "stagewire_retry_depth") == 1
        opened = asyncio.Event()
        app.on(job, replace=True)(lambda message: opened.wait())
        for _ in range(WINDOW + 88):
            await app.emit(job, {})
        await until(lambda: http.shows(88, console.url, "stagewire_queue_depth", behavior="job"))
        opened.set()
        await until(lambda: http.shows(0, console.url, "stagewire_queue_depth"))


async def test_own_collectors_join_and_a_broken_one_spares_the_rest(http):
    class Broken:
        def describe(self):
            return []

        def collect(self):
            raise RuntimeError("no")

    app, _, console = service()
    Counter("parcels", "Parcels.", ["size"], registry=metrics_registry(app)).labels("big").inc(3)
    metrics_registry(app).register(Broken())
    async with console, app:
        assert await http.metric(console.url, "parcels_total", size="big") == 3
        assert await http.metric(console.url, "process_open_fds") > 0


async def test_without_prometheus_client_only_metrics_are_missing(http, monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    app, _, console = service()
    async with console, app:
        http.log_in(console.token)
        answer = await http.ask(f"{console.url}/metrics")
        assert (answer.status, "'.[metrics]'" in answer.body) == (501, True)
        assert await http.status(f"{console.url}/api/overview") == 200


async def test_search_by_message_and_by_trace(http):
    app, _, console = service()
    async with console, app:
        http.log_in(console.token)
        for name, raw in (("good", b"{}"), ("bad", b'{"fail": "no"}')):
            await app.receive(raw, headers={"Nats-Msg-Id": name, **TRACED})

        async def outcomes(query):
            found = await http.json(f"{console.url}/api/search", params={"q": query})
            return {story["id"]: [e["outcome"] for e in story["events"]] for story in found}

        await until(lambda: app.ledger.journal.find("bad"))
        assert await outcomes(TRACE) == {"good": ["ok"], "bad": ["dead_lettered"]}
        assert await outcomes("good") == {"good": ["ok"]}
        assert await outcomes("' OR 1 --\0") == {}
        assert await http.status(f"{console.url}/api/search") == 400


async def test_replay_takes_only_what_is_named(http):
    app, _, console = service()
    async with console, app:
        http.log_in(console.token)
        url = f"{console.url}/api/replay"
        for name in "ab":
            await app.receive(b'{"fail": "no"}', headers={"Nats-Msg-Id": name})
        app.broken = False
        assert await http.status(url, "POST", json={"ID": "a"}) == 400
        assert await http.json(url, "POST", json={"id": "a"}) == {"replayed": 1}
        await until(lambda: count(app, "ok"))
        [left] = await http.json(f"{console.url}/api/dead-letters")
    assert (left["id"], left["error"]) == ("b", "ValueError: no")


async def test_credentials_in_a_message_are_not_shown(http):
    job = Behavior("job", dict, receive=[DefaultStore(2)], on_error=ErrorRetry(backoff=60))
    app = Runtime("worker", [job])
    app.on(job)(lambda message: 1 / 0)
    async with Console(app, ":0") as console, app:
        http.log_in(console.token)
        sent = await app.emit(job, {"n": 7}, headers={"Authorization": "Bearer hush"})
        await app.receive(sent.message.raw)
        answer = await http.ask(f"{console.url}/api/search", params={"q": sent.message.id})
    [story] = await answer.json()
    assert '"n": 7' in story["stored"][0]["text"] and '"n": 7' in story["work"][0]["text"]
    assert "hush" not in answer.body


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "127.0.0.1.other.example:80"},
    ],
)
async def test_other_pages_can_neither_read_nor_replay(http, headers):
    app, _, console = service()
    async with console, app:
        http.log_in(console.token)
        await app.receive(b'{"fail": "no"}')
        for path in ("metrics", "api/overview", "api/dead-letters", "api/recent", "api/search?q=a"):
            assert await http.status(f"{console.url}/{path}", headers=headers) == 403
        url = f"{console.url}/api/replay"
        assert await http.status(url, "POST", json={}, headers=headers) == 403
        assert await http.status(url, "POST", data="{}") == 415
        assert await http.status(url) == 405
        assert count(app, "dead_lettered") == app.ledger.totals().dead_letters == 1


async def test_a_token_guards_all_but_the_probes_and_is_never_logged(http, caplog):
    caplog.set_level(logging.DEBUG)
    app, _, console = service(token="hush")
    async with console, app:
        for path in ("", "healthz", "readyz"):
            assert await http.status(f"{console.url}/{path}") == 200
        for path in ("metrics", "api/overview"):
            url = f"{console.url}/{path}"
            assert await http.status(url) == 401
            for given, status in (("Bearer hush", 200), ("Bearer hus", 401), ("Bearer é", 401)):
                headers = {"Authorization": given, "Host": "shop.example"}
                assert await http.status(url, headers=headers) == status
        reader, writer = await asyncio.open_connection(*console.url[7:].split(":"))
        writer.write(b"GET / HTTP/1.1\r\nAuthorization: Bearer hush\x00\r\n\r\n")
        assert b" 400 " in await reader.readline()
        writer.close()
    assert "hush" not in caplog.text


@pytest.mark.parametrize(
    ("address", "token", "complaint"),
    [
        ("0.0.0.0:9464", None, "needs a token"),
        ("[::]:9464", "", "needs a token"),
        ("9464x", None, "host:port"),
        (":9464", "two words", "no spaces"),
    ],
)
def test_bad_settings_are_refused_before_anything_listens(address, token, complaint):
    with pytest.raises(ConfigError, match=complaint):
        service(address, token)


async def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(ConfigError, match=f"{port}: Address already in use"):
            await Console(Runtime("worker"), f":{port}").__aenter__()


async def test_a_retry_still_resumes_at_the_stage_that_failed():
    seen = []

    def once(message, context):
        seen.append(message.id)
        return Continue(message)

    app, job, console = service(receive=[once], on_error=ErrorRetry(backoff=0.01))
    async with console, app:
        await app.receive(b'{"fail": "no"}')
        handled = inbox(app, job)
        await until(lambda: handled)
    assert len(seen) == 1
