import asyncio
import base64
import json

import nats
import pytest

from stagewire import Behavior, Continue, Drop, Limits, MemoryTransport, Runtime, Unavailable
from stagewire.behaviors import (
    MQTT,
    NATS,
    DefaultStore,
    ErrorLog,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    Local,
    MeshOnly,
    Plain,
    RateLimit,
)
from support import count, free_port, inbox, introduce, retried, until
from support.servers import MOSQUITTO, Mosquitto

QUICKLY = ErrorRetry(3, [0.01])


@pytest.fixture(params=["nats", "jetstream", "mqtt", "mesh"])
def route(request, tmp_path):
    """A transport stage, and the options of a node that sends to itself by it."""
    via = {"nats": NATS("n"), "jetstream": JetStream("n"), "mqtt": MQTT("n"), "mesh": MeshOnly()}
    options = {"data_dir": tmp_path / "app", "mesh": f"127.0.0.1:{free_port()}"}
    if request.param == "mqtt":
        options["mqtt"] = request.getfixturevalue("mqtt_server").mqtt_url
    elif request.param != "mesh":
        options["nats"] = request.getfixturevalue("nats_server").url
    return via[request.param], options


def node(behaviors, **options):
    app = Runtime("a", behaviors, **options)
    app.trust(app.id, app.public_key, app.settings.mesh)
    return app


async def test_a_retry_skips_the_stages_that_left_no_trace(route):
    via, options = route
    ran = []

    def look(message, context):
        ran.append("look")
        return Continue(message)

    def double(message, context):
        ran.append("double")
        return Continue(message.replace(payload=message.payload * 2))

    stages = [look, double, DefaultStore()]
    behavior = Behavior("n", int, emit=[via], receive=stages, on_error=QUICKLY)
    app = node([behavior], **options)

    @app.on(behavior)
    async def flaky(message):
        ran.append(message.payload)
        if ran.count(42) < 3:
            raise ValueError

    async with app:
        await app.emit(behavior, 21, app.id)
        await until(lambda: count(app, "ok", direction="receive"))
        await until(lambda: app.ledger.totals().waiting == 0)
    assert ran == ["look", *["double", 42] * 3]


async def test_a_message_that_always_fails_is_one_dead_letter_and_can_be_replayed(route):
    via, options = route
    behavior = Behavior("n", int, emit=[via], on_error=QUICKLY)
    app = node([behavior], **options)
    app.on(behavior)(lambda message: 1 / message.payload)
    async with app:
        bad = (await app.emit(behavior, 0, app.id)).message
        await app.emit(behavior, 1, app.id)
        await until(lambda: count(app, "dead_lettered"))
        [letter] = app.ledger.work.dead_letters()
        assert (letter.id, letter.stage, letter.attempts) == (bad.id, "handler", 3)
        assert (letter.error, letter.packet.data) == (
            "ZeroDivisionError: division by zero",
            bad.raw,
        )
        handled = inbox(app, behavior)
        assert await app.replay() == 1
        await until(lambda: handled and app.ledger.totals() == (0, 0, 0))
    assert [message.id for message in handled] == [bad.id]
    assert count(app, "ok", direction="receive") == 2


async def test_a_retry_survives_a_restart(route):
    via, options = route
    behavior = Behavior("n", int, emit=[via], on_error=ErrorRetry(3, [0.5]))
    first, second = node([behavior], **options), node([behavior], **options)
    first.on(behavior)(lambda message: 1 / 0)
    async with first:
        await first.emit(behavior, 7, first.id)
        await until(lambda: count(first, "retrying"))
    handled = inbox(second, behavior)
    async with second:
        await until(lambda: handled)
    assert [message.payload for message in handled] == [7]


@pytest.mark.parametrize("on", [KeyError, [KeyError], lambda error: error.args[0] + 1])
async def test_only_the_chosen_errors_are_retried(on):
    behavior = Behavior("n", int, on_error=ErrorRetry(5, [0], on=on, then=ErrorLog()))
    app = Runtime("a", [behavior])
    app.on(behavior)(lambda message: {}[0] if message.payload else 1 / 0)
    async with app:
        for payload in (0, 1):
            await app.receive((await app.emit(behavior, payload)).message.raw)
        await until(lambda: count(app, "failed") == 2)
    assert count(app, "retrying") == count(app, "retrying", reason="KeyError") == 4


async def test_a_dead_letter_is_published_without_its_token(nats_server):
    behavior = Behavior("n", int, wire=Plain(), emit=[NATS("n")], on_error=ErrorQueue("dead"))
    app = Runtime("a", [behavior], nats=nats_server.url)
    app.on(behavior)(lambda message: 1 / 0)
    async with app, await nats.connect(nats_server.url) as client:
        letters = await client.subscribe("dead")
        await client.publish("n", b"5", headers={"Authorization": "secret", "Colour": "red"})
        notice = json.loads((await letters.next_msg(20)).data)
        kept = app.ledger.work.dead_letters()[0].packet.headers
        assert kept.keys() == {"Colour", "Stagewire-Locked"} and "secret" not in str(kept)
    assert (notice["stage"], notice["headers"]) == ("handler", {"Colour": "red"})
    assert base64.b64decode(notice["data"]) == b"5"


async def test_an_emit_stage_is_retried_without_signing_again():
    seen = []

    def flaky(message, context):
        seen.append((message.id, message.signature))
        return Continue(message) if len(seen) == 3 else 1 / 0

    behavior = Behavior("n", int, emit=[DefaultStore(), flaky, NATS("n")], on_error=QUICKLY)
    app = Runtime("a", [behavior], transports={"nats": MemoryTransport()})
    handled = inbox(app, behavior)
    async with app:
        result = await app.emit(behavior, 1)
        assert retried(result) and not result.kept
        assert "retried only until the app stops" in str(result.error)
        await until(lambda: handled)
    assert seen == [(handled[0].id, handled[0].signature)] * 3


class Switch(MemoryTransport):
    on = False

    async def send(self, route, packet):
        if not self.on:
            raise Unavailable("switched off", 0.01)
        await super().send(route, packet)


async def test_the_outbox_is_bounded_and_no_new_emit_overtakes_it(tmp_path):
    behavior, broker = Behavior("n", int, emit=[NATS("n")], on_error=QUICKLY), Switch()
    app = Runtime(
        "a", [behavior], data_dir=tmp_path, transports={"nats": broker}, limits=Limits(waiting=600)
    )
    handled = inbox(app, behavior)
    async with app:
        assert all(
            r.kept for r in await asyncio.gather(*(app.emit(behavior, n) for n in range(600)))
        )
        refused = await app.emit(behavior, -1)
        assert not refused.kept
        assert "waiting limit" in str(refused.error)
    async with app:
        broker.on = True
        await until(lambda: handled and app.ledger.totals().waiting < 600)
        for number in range(600, 700):
            await app.emit(behavior, number)
        await until(lambda: len(handled) == 700)
    assert [message.payload for message in handled] == list(range(700))


@pytest.mark.parametrize("via", [NATS("n"), JetStream("n"), MQTT("n")])
async def test_emits_wait_on_disk_for_a_broker_that_is_down(
    via, nats_server, mqtt_server, tmp_path
):
    broker = mqtt_server if via.route.transport == "mqtt" else nats_server
    behavior = Behavior("n", int, emit=[DefaultStore(), via])
    app = Runtime(
        "a", [behavior], data_dir=tmp_path, nats=nats_server.url, mqtt=mqtt_server.mqtt_url
    )
    handled = inbox(app, behavior)
    async with app:
        broker.stop()
        assert all([(await app.emit(behavior, n)).kept for n in range(50)])
        assert not all((await app.health()).values())
        broker.start()
        await until(lambda: len(handled) == 50)
    assert [message.payload for message in handled] == list(range(50))


async def test_a_peer_that_never_returns_costs_attempts_and_ends_in_a_dead_letter():
    behavior = Behavior("n", int, emit=[MeshOnly()], on_error=QUICKLY)
    app, gone = Runtime("a", [behavior]), Runtime("b", mesh=f"127.0.0.1:{free_port()}")
    introduce(app, gone)
    async with app:
        assert retried(await app.emit(behavior, 1, gone.id))
        await until(lambda: app.ledger.totals() == (0, 0, 1))
        assert app.ledger.work.dead_letters()[0].attempts == 3


async def test_stored_work_resumes_after_a_crash(tmp_path):
    hang = True

    async def stall(message, context):
        if hang and message.payload == 2:
            await asyncio.Event().wait()
        return Continue(message)

    behavior = Behavior("n", int, emit=[DefaultStore(), stall, NATS("n")], receive=[DefaultStore()])
    first, second = (
        Runtime("a", [behavior], data_dir=tmp_path, transports={"nats": MemoryTransport()})
        for _ in range(2)
    )
    first.on(behavior)(lambda message: asyncio.Event().wait())
    await first.__aenter__()
    await first.emit(behavior, 1)
    unsent = asyncio.create_task(first.emit(behavior, 2))
    states = lambda: {m.state for m in first.ledger.messages.find()}  # noqa: E731
    await until(lambda: states() == {"handling", "sending"})
    await first._node.crash()
    hang, handled = False, inbox(second, behavior)
    async with second:
        await until(lambda: len(handled) == 2)
    unsent.cancel()
    assert sorted(message.payload for message in handled) == [1, 2]


async def test_an_atomic_handlers_emits_leave_only_if_it_succeeds():
    store = DefaultStore()
    order = Behavior("order", int, emit=[NATS("o")], receive=[store], on_error=QUICKLY)
    bill = Behavior("bill", int, emit=[store, NATS("b")])
    app, tries = Runtime("a", [order, bill], transports={"nats": MemoryTransport()}), []
    bills = inbox(app, bill)

    @app.on(order, atomic=True)
    async def handle(message):
        tries.append(message)
        await app.emit(bill, len(tries))
        assert app.ledger.messages.count_by_kind() == {"order": 1}
        if len(tries) < 3:
            raise ValueError

    async with app:
        await app.emit(order, 1)
        await until(lambda: bills)
    assert [message.payload for message in bills] == [3]


async def test_a_local_message_is_retried_too():
    tick = Local("tick", on_error=QUICKLY)
    app, tries = Runtime("a", [tick]), []
    app.on(tick)(lambda message: tries.append(1) or 1 / (len(tries) - 1))
    async with app:
        assert retried(await app.emit(tick, None))
        await until(lambda: count(app, "ok", direction="receive"))
    assert len(tries) == 2


@pytest.mark.parametrize("via", [JetStream("n"), MQTT("n")])
async def test_a_durable_source_loses_nothing_to_the_rate_limit(
    via, nats_server, mqtt_server, tmp_path
):
    behavior = Behavior("n", int, emit=[via], receive=[RateLimit(0.1, 2)], on_error=ErrorQueue())
    app = Runtime(
        "a", [behavior], data_dir=tmp_path, nats=nats_server.url, mqtt=mqtt_server.mqtt_url
    )
    handled = inbox(app, behavior)
    async with app:
        await asyncio.gather(*(app.emit(behavior, number) for number in range(8)))
        await until(lambda: len(handled) == 8)
    assert count(app, "retrying", reason="rate_limited") > 0


@pytest.mark.parametrize("shared", ["ledger", "nats"])
async def test_workers_share_claims_and_budgets(shared, nats_server, tmp_path):
    behavior = Behavior("n", int, receive=[RateLimit(60, 5)])
    folders = [tmp_path / (str(n) if shared == "nats" else "both") for n in range(2)]
    one, two = (
        Runtime(
            "a", [behavior], data_dir=folder, seed=bytes(32), nats=nats_server.url, shared=shared
        )
        for folder in folders
    )
    async with one, two:
        raws = [(await one.emit(behavior, n)).message.raw for n in range(8)]
        first = await asyncio.gather(*(app.receive(raw) for raw in raws[:3] for app in (one, two)))
        assert first.count(Drop("duplicate_id")) == 3
        rest = await asyncio.gather(*((one, two)[n % 2].receive(raws[n]) for n in range(3, 8)))
        assert rest.count(Drop("rate_limited")) == 3


async def test_a_change_in_place_is_made_once_for_each_try():
    def grow(message, context):
        message.payload.append("stage")
        return Continue(message)

    behavior = Behavior("n", list[str], receive=[grow], on_error=QUICKLY)
    app, seen = Runtime("a", [behavior]), []
    app.on(behavior)(lambda message: seen.append(list(message.payload)) or 1 / 0)
    async with app:
        await app.receive((await app.emit(behavior, [])).message.raw)
        await until(lambda: count(app, "dead_lettered"))
    assert seen == [["stage"]] * 3


async def test_a_failing_copy_does_not_revive_a_dead_letter():
    behavior = Behavior("n", int, on_error=QUICKLY)
    app = Runtime("a", [behavior])
    app.on(behavior)(lambda message: 1 / 0)
    async with app:
        raw = (await app.emit(behavior, 1)).message.raw
        await app.receive(raw)
        await until(lambda: count(app, "dead_lettered"))
        await app.receive(raw)
        assert [(w.dead, w.attempts) for w in app.ledger.work.dead_letters()] == [(True, 3)]


async def test_a_forgery_that_breaks_the_ordering_key_is_only_dropped():
    behavior = Behavior("n", int, ordering_key=lambda n: 1 / n, on_error=ErrorQueue())
    async with Runtime("a", [behavior]) as app, Runtime("x", [behavior]) as stranger:
        forged, own = [(await who.emit(behavior, 0)).message.raw for who in (stranger, app)]
        assert await app.receive(forged) == Drop("unknown_sender")
        assert (await app.receive(own)).stage == "ordering_key"


@pytest.mark.parametrize(
    "routes",
    [(MQTT("e/b"), MQTT("e/b")), (MQTT("e/#"), MQTT("e/b")), (JetStream("e", durable="d"),) * 2],
)
async def test_kinds_that_share_a_route_all_get_what_waited(
    routes, nats_server, mqtt_server, tmp_path
):
    first = Behavior("a", int, emit=[routes[0]])
    second = Behavior("b", int, emit=[routes[1]], concurrency=20)
    kinds = [first, Behavior("between", int, emit=[JetStream("x")], listen=True), second]
    options = {"data_dir": tmp_path, "nats": nats_server.url, "mqtt": mqtt_server.mqtt_url}
    app = Runtime("a", kinds, **options)
    handled, _ = inbox(app, second), inbox(app, first)
    async with app:
        pass
    async with Runtime("a", kinds, listen=False, **options) as sender:
        await asyncio.gather(*(sender.emit(second, number) for number in range(100)))
    async with app:
        await until(lambda: len(handled) == 100)


async def test_a_full_stream_holds_up_no_other(nats_server):
    config = {"max_msgs": 1, "discard": "new"}
    full = Behavior("full", int, emit=[JetStream("full", stream_config=config)], on_error=QUICKLY)
    other = Behavior("other", int, emit=[JetStream("other")])
    async with Runtime("a", [full, other], nats=nats_server.url) as app:
        await app.emit(full, 1)
        assert retried(await app.emit(full, 2))
        assert isinstance(await app.emit(other, 1), Continue)
        await until(lambda: count(app, "dead_lettered"))


@pytest.mark.skipif(not MOSQUITTO, reason="Mosquitto is not installed")
async def test_a_message_that_makes_the_broker_hang_up_becomes_a_dead_letter(tmp_path):
    behavior = Behavior("n", str, emit=[MQTT("n")], on_error=QUICKLY)
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 2000") as broker:
        app = Runtime("a", [behavior], mqtt=broker.mqtt_url)
        handled = inbox(app, behavior)
        async with app:
            await app.emit(behavior, "x" * 5000)
            await app.emit(behavior, "small")
            await until(lambda: handled and count(app, "dead_lettered"))
            assert "size limit" in app.ledger.work.dead_letters()[0].error


async def test_an_atomic_emit_that_cannot_be_sent_is_a_dead_letter():
    order = Behavior("order", int, receive=[DefaultStore()])
    bill = Behavior("bill", int, emit=[DefaultStore(), NATS("city.*")])
    app = Runtime("a", [order, bill], transports={"nats": MemoryTransport()})
    app.on(order, atomic=True)(lambda message: app.emit(bill, 1, subject="city.New York"))
    async with app:
        await app.receive((await app.emit(order, 1)).message.raw)
        assert [letter.reason for letter in app.ledger.work.dead_letters()] == ["invalid_subject"]


async def test_an_emit_cancelled_during_its_commit_is_still_sent(tmp_path):
    behavior = Behavior("n", int, emit=[DefaultStore(), NATS("n")])
    app = Runtime("a", [behavior], data_dir=tmp_path, transports={"nats": MemoryTransport()})
    handled = inbox(app, behavior)
    async with app:
        emit = asyncio.create_task(app.emit(behavior, 1))
        await asyncio.sleep(0)
        emit.cancel()
        await until(lambda: handled and app.ledger.messages.find()[0].state == "stored")


async def test_a_handler_that_returns_a_kept_emit_has_succeeded():
    first, second = (
        Behavior("a", int, on_error=QUICKLY),
        Behavior("b", int, emit=[NATS("b")], on_error=QUICKLY),
    )
    app = Runtime("a", [first, second], transports={"nats": Switch()})
    app.on(first)(lambda message: app.emit(second, 1))
    async with app:
        result = await app.receive((await app.emit(first, 1)).message.raw)
        assert (result.message.kind, app.ledger.totals().waiting) == ("a", 1)
