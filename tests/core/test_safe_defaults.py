"""With no option given, nothing that was accepted is thrown away, and mistakes are refused."""

import time

import pytest

from stagewire import Behavior, Clock, ConfigError, Fail, Limits, MemoryTransport, Runtime
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    Ephemeral,
    ErrorLog,
    ErrorRetry,
    JetStream,
    MeshOnly,
    Nara,
    Plain,
    RateLimit,
)
from support import count, inbox, letters, until

ORDER = Behavior("order", str, emit=[JetStream("orders")])


def payloads(messages):
    return [message.payload for message in messages]


@pytest.mark.parametrize(
    ("job", "ends_as"),
    [
        (Behavior("job", int, emit=[NATS("jobs")]), {"dead_lettered": 1}),
        (Behavior("job", int, emit=[MQTT("jobs")]), {"retrying": 4, "dead_lettered": 1}),
        (Behavior("job", int, emit=[NATS("jobs")], on_error=ErrorLog()), {"failed": 1}),
        (Ephemeral("job", "", "jobs"), {"failed": 1}),
    ],
)
async def test_a_failure_is_kept_unless_the_kind_opts_out(network, job, ends_as):
    (app := Runtime("app", [job], data_dir="var")).on(job)(lambda message: 1 / 0)
    await network.start(app)
    await app.emit(job, 1)
    await network.advance(30)
    assert {t.status: n for t, n in app.outcomes().items() if t.direction == "receive"} == ends_as


@pytest.mark.parametrize("limits", [Limits(dead_letters=3), Limits(dead_letter_bytes=35_000)])
async def test_dead_letters_that_nobody_asked_for_have_a_bound(network, limits):
    job = Behavior("job", str, wire=Plain(), emit=[NATS("jobs")])
    (app := Runtime("app", [job], limits=limits)).on(job)(lambda message: 1 / 0)
    await network.start(app)
    await app.emit_many(job, ["x" * 10_000] * 5)
    await network.settle()
    assert (count(app, "dead_lettered"), count(app, "failed")) == (3, 2)


@pytest.mark.parametrize(("data_dir", "kept"), [("var", "label"), (None, "order")])
@pytest.mark.parametrize("fault", [{"params": {"city": "New York"}}, {"payload": object()}])
async def test_an_emit_that_fails_in_a_handler_is_not_forgotten(network, data_dir, kept, fault):
    label = Behavior("label", str, emit=[JetStream("labels.{city}")])
    app = Runtime("app", [ORDER, label], data_dir=data_dir)

    @app.on(ORDER)
    async def ship(message):
        await app.emit(label, **({"payload": "an anvil", "params": {"city": "Oslo"}} | fault))

    await network.start(app)
    await app.emit(ORDER, "one")
    await network.advance(20)
    assert [letter.kind for letter in await letters(app)] == [kept]


async def test_with_no_disk_an_input_is_not_acked_before_its_handlers_emit_is_out(network):
    note = Behavior("note", str, emit=[MeshOnly()], on_error=ErrorRetry(100, 1))
    app, peer = Runtime("app", [ORDER, note], seed=bytes(32)), Runtime("peer", [note])
    app.on(ORDER)(lambda message: app.emit(note, message.payload, to=peer.id))
    got = inbox(peer, note)
    await network.start(app, peer)
    await network.stop(peer)
    await app.emit(ORDER, "one")
    await network.advance(1)
    await network.restart(app)
    await network.start(peer)
    await network.advance(20)
    assert payloads(got) == ["one"]


@pytest.mark.parametrize("data_dir", [None, "var"])
async def test_memory_is_never_called_kept(network, data_dir):
    await network.start(app := Runtime("app", [ORDER], data_dir=data_dir))
    network.partition(app)
    assert (await app.emit(ORDER, "one")).kept is bool(data_dir)


async def test_a_curable_drop_from_core_nats_is_parked_if_there_is_a_disk(network):
    job = Behavior("job", int, emit=[NATS("jobs")])
    stranger, office = Runtime("stranger", [job]), Runtime("office", [job], data_dir="var")
    got = inbox(office, job)
    await network.start(stranger, office, trusted=False)
    await stranger.emit(job, 1)
    await network.settle()
    office.trust(stranger.id, stranger.public_key)
    await network.advance(1)
    assert payloads(got) == [1]


async def test_a_mesh_peer_that_lacks_the_kind_leaves_it_with_its_sender(network):
    ping, order = (Behavior(k, int, emit=[DefaultStore(), MeshOnly()]) for k in ("ping", "order"))
    ada, bob = Runtime("ada", [ping, order], data_dir="a"), Runtime("bob", [ping], data_dir="b")
    inbox(bob, ping)
    await network.start(ada, bob)
    assert (await ada.emit(order, 1, to=bob.id)).kept
    await network.stop(bob)
    got = inbox(upgraded := Runtime("bob", [ping, order], data_dir="b"), order)
    await network.start(upgraded)
    await network.advance(20)
    assert payloads(got) == [1]


@pytest.mark.parametrize("wire", [Plain(), Nara()])
@pytest.mark.parametrize("atomic", [False, True])
async def test_with_no_disk_another_host_sends_a_delayed_emit(network, wire, atomic):
    reminder = Behavior("reminder", str, wire=wire, emit=[NATS("reminders")])
    first, second = (Runtime("app", [ORDER, reminder], seed=bytes(32)) for _ in "ab")
    first.on(ORDER, atomic=atomic)(lambda message: first.emit(reminder, "due", delay=600))
    got = inbox(second, reminder)
    await network.start(first, second)
    await first.emit(ORDER, "one")
    await network.advance(1)
    await network.crash(first)
    await network.advance(590)
    assert got == []
    await network.advance(20)
    assert payloads(got) == ["due"]


async def test_a_delayed_emit_on_a_real_broker_outlives_a_restart(nats_server):
    class Later(Clock):
        def now_ns(self):
            return time.time_ns() + 10**10

    got = inbox(app := Runtime("app", [ORDER], nats=nats_server.url, seed=bytes(32)), ORDER)
    async with app:
        await app.emit(ORDER, "due", delay=0.5)
    async with app.configure(clock=Later()):
        assert payloads(await until(lambda: got)) == ["due"]


async def test_a_host_does_not_sign_what_another_key_has_left_on_the_broker(network):
    forger, host = (Runtime("app", [ORDER], seed=bytes([n]) * 32) for n in (1, 2))
    got = inbox(host, ORDER)
    await network.start(forger, trusted=False)
    await forger.emit(ORDER, "forged", delay=5)
    await network.stop(forger)
    await network.start(host)
    await network.advance(20)
    assert (got, count(host, "dropped", reason="unknown_sender")) == ([], 1)


async def test_a_ledger_in_memory_lets_go_of_finished_messages(network):
    scan = Behavior("scan", bytes, wire=Plain("bytes"), emit=[NATS("s")], receive=[DefaultStore(0)])
    (app := Runtime("app", [scan])).on(scan)(lambda message: None)
    await network.start(app)
    for _ in range(120):
        await app.emit(scan, bytes(1_000_000))
        await network.advance(0.1)
    assert count(app, "ok", direction="receive") == 120 > 75 > app.ledger.totals().messages


@pytest.mark.parametrize("delay", [None, 5])
async def test_work_of_a_kind_that_is_gone_is_a_dead_letter_until_it_is_back(network, delay):
    mail = Behavior("mail", int, wire=Plain(), emit=[NATS("post")], on_error=ErrorRetry(backoff=5))
    old, without, back = (Runtime("app", b, data_dir="var") for b in ([mail], [], [mail]))
    old.on(mail)(lambda message: 1 / 0)
    await network.start(old)
    await old.emit(mail, 1, delay=delay)
    await network.advance(1)
    await network.stop(old)
    await network.start(without)
    await network.advance(70)
    assert [(letter.kind, letter.reason) for letter in await letters(without)] == [
        ("mail", "unknown_kind")
    ]
    await network.stop(without)
    got = inbox(back, mail)
    await network.start(back)
    await network.advance(1)
    assert payloads(got) == [1]


@pytest.mark.parametrize(
    ("handlers", "ran", "dead"),
    [
        ([("save", 2), ("save", 1), ("bill", 2)], ["save"], 1),
        ([("save", 2), ("save", 1), ("bill", 2), ("bill", 1)], ["save", "bill"], 0),
        ([("new", 2), ("legacy", 1)], ["legacy"], 0),
    ],
)
async def test_an_old_version_reaches_every_handler_or_is_kept(network, handlers, ran, dead):
    new = Behavior("order", str, version=2, versions={1: str}, emit=[JetStream("orders")])
    shop, office, seen = Runtime("shop", [ORDER]), Runtime("office", [new]), []
    for name, version in handlers:
        office.on(new, name=name, version=version)(lambda _, name=name: seen.append(name))
    await network.start(shop, office)
    await shop.emit(ORDER, "one")
    await network.advance(1)
    assert (seen, count(office, "dead_lettered", reason="no_handler")) == (ran, dead)


async def test_a_second_handler_is_refused_unless_it_is_to_replace_the_first(network):
    app, ran = Runtime("app", [ORDER]), []
    app.on(ORDER)(lambda message: ran.append("first"))
    with pytest.raises(ConfigError, match="replace=True"):
        app.on(ORDER)(lambda message: ran.append("refused"))
    app.on(ORDER, replace=True)(lambda message: ran.append("second"))
    await network.start(app)
    await app.emit(ORDER, "one")
    await network.settle()
    assert ran == ["second"]


@pytest.mark.parametrize("handler", [lambda: None, lambda message, db: None, lambda *, m: None])
def test_a_handler_that_cannot_be_called_is_refused(handler):
    with pytest.raises(ConfigError, match="called with"):
        Runtime("app", [ORDER]).on(ORDER)(handler)


async def test_a_runtime_with_no_url_reads_the_environment(nats_server, monkeypatch):
    got = inbox(app := Runtime("app", [ORDER]), ORDER)
    monkeypatch.setenv("STAGEWIRE_NATS", nats_server.url)
    async with app:
        await app.emit(ORDER, "one")
        await until(lambda: got)


async def test_a_reached_rate_limit_slows_the_stream_down(network):
    job = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs")], receive=[RateLimit(1, 50)])
    app, times = Runtime("app", [job]), []
    app.on(job)(lambda message: times.append((network.clock.monotonic(), message.payload)))
    await network.start(app)
    await app.emit_many(job, range(120))
    await network.advance(10)
    assert [number for _, number in times] == list(range(120)) and not count(app, "retrying")
    assert all(later[0] - first[0] > 0.999 for first, later in zip(times, times[50:], strict=False))


async def test_a_plain_atomic_handler_collects_its_emits_on_its_thread():
    stages = {"receive": [DefaultStore()]}
    job, bill = (
        Behavior(k, int, emit=[DefaultStore(), NATS(k)], **stages) for k in ("job", "bill")
    )
    app, results = Runtime("app", [job, bill], transports={"nats": MemoryTransport()}), []
    got = inbox(app, bill)

    @app.on(job, atomic=True)
    def charge(message):
        results.append(app.blocking.emit(bill, message.payload))
        results.append(app.blocking.emit(bill, "no number" if message.payload == 3 else -1))

    async with app:
        await app.emit_many(job, range(50))
        await until(lambda: len(got) >= 98)
    assert [n for n in payloads(got) if n >= 0] == [n for n in range(50) if n != 3]
    assert sum(isinstance(result, Fail) for result in results) == count(app, "dead_lettered") == 1
