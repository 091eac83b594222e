import asyncio
import dataclasses
import threading
from typing import TypedDict

import msgspec
import pydantic
import pytest

from stagewire import Behavior, Continue, Drop, Fail, Limits, MemoryTransport, Panic, Runtime
from stagewire.behaviors import (
    NATS,
    CircuitBreaker,
    ContentKeyDedupe,
    DefaultStore,
    ErrorDrop,
    ErrorLog,
    ErrorPanic,
    IDDedupe,
    Local,
    Plain,
    RateLimit,
    Timeout,
)
from support import count, inbox, until


def alone(behavior, **options):
    return Runtime("a", [behavior], transports={"nats": MemoryTransport()}, **options)


def numbers(**options):
    return Behavior("n", int, emit=[NATS("n")], **options)


async def raw_of(app, behavior, payload):
    return (await app.emit(behavior, payload)).message.raw


async def test_handlers_run_in_arrival_order_though_stages_finish_out_of_order():
    async def jitter(message, context):
        for _ in range(message.payload * 7 % 11):
            await asyncio.sleep(0)
        return Continue(message)

    behavior = numbers(receive=[jitter])
    app = alone(behavior)
    handled = inbox(app, behavior)
    async with app:
        for number in range(1500):
            await app.emit(behavior, number)
    assert [message.payload for message in handled] == list(range(1500))


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 1), ({"concurrency": 5}, 5), ({"ordering_key": lambda n: n % 3}, 3)],
)
async def test_concurrency_and_ordering_keys(options, most):
    behavior = numbers(**options)
    app, running, peak, order = alone(behavior), set(), [], []

    @app.on(behavior)
    async def handle(message):
        running.add(message.payload)
        peak.append(len(running))
        for _ in range(30 - message.payload % 7):
            await asyncio.sleep(0)
        running.remove(message.payload)
        order.append(message.payload)

    async with app:
        for number in range(60):
            await app.emit(behavior, number)
    assert (max(peak), len(order)) == (most, 60)
    if "concurrency" not in options:
        assert all(
            [n for n in order if n % 3 == key] == list(range(key, 60, 3)) for key in range(3)
        )


async def test_copies_that_race_are_handled_once_and_a_failure_frees_the_id():
    behavior = Behavior("n", int, concurrency=8, on_error=ErrorDrop())
    app, tries = Runtime("a", [behavior]), []

    @app.on(behavior)
    async def handle(message):
        tries.append(message.id)
        await asyncio.sleep(0)
        if len(tries) == 1:
            raise ValueError

    async with app:
        raw = await raw_of(app, behavior, 1)
        results = await asyncio.gather(*(app.receive(raw) for _ in range(5)))
    assert isinstance(results[0], Fail)
    assert sorted(type(result).__name__ for result in results[1:]) == ["Continue"] + ["Drop"] * 3
    assert len(tries) == 2


async def test_content_keys_dedupe_across_ids():
    behavior = Behavior("n", int, content_key=str, receive=[ContentKeyDedupe()])
    async with Runtime("a", [behavior]) as app:
        results = [await app.receive(await raw_of(app, behavior, n)) for n in (1, 2, 1)]
    assert results[2] == Drop("duplicate_content")
    assert count(app, "ok", direction="receive") == 2


async def test_the_rate_limit_slides_and_refusals_cost_nothing():
    behavior = Behavior("n", int, receive=[RateLimit(window=10, max=2)])
    app, passed = Runtime("a", [behavior]), []
    async with app:
        for now in (0, 5, 6, 9, 10, 11, 15):
            app.settings.clock.monotonic = lambda now=now: now
            if isinstance(await app.receive(await raw_of(app, behavior, now)), Continue):
                passed.append(now)
    assert passed == [0, 5, 10, 15]
    assert count(app, "dropped", reason="rate_limited") == 3


async def test_each_version_has_its_type_and_handler():
    old, new = Behavior("v", int), Behavior("v", str, version=2, versions={1: int})
    sender, app, seen = Runtime("old", [old]), Runtime("new", [new]), []
    app.trust(sender.id, sender.public_key)
    new.WithHandler(1, lambda message, payload: seen.append((1, payload)))
    app.on(new)(lambda message: seen.append((2, message.payload)))
    async with sender, app:
        await app.receive(await raw_of(sender, old, 7))
        await app.receive(await raw_of(app, new, "seven"))
    assert seen == [(1, 7), (2, "seven")]


@dataclasses.dataclass
class AsDataclass:
    n: int


class AsTypedDict(TypedDict):
    n: int


class AsModel(pydantic.BaseModel):
    n: int


class AsStruct(msgspec.Struct):
    n: int


@pytest.mark.parametrize("payload_type", [AsDataclass, AsTypedDict, AsModel, AsStruct])
async def test_payload_types(payload_type):
    behavior = Behavior("p", payload_type)
    async with Runtime("a", [behavior]) as app:
        result = await app.receive(await raw_of(app, behavior, payload_type(n=1)))
        assert result.message.payload == payload_type(n=1)
        assert (await app.emit(behavior, {"n": "one"})).reason == "invalid_payload"


async def test_a_plain_handler_does_not_block_the_loop():
    behavior = numbers()
    app, entered, go_on = alone(behavior), threading.Event(), threading.Event()

    @app.on(behavior)
    def handle(message):
        entered.set()
        assert go_on.wait(20)

    async with app:
        await app.emit(behavior, 1)
        await until(entered.is_set)
        go_on.set()
    assert count(app, "ok", direction="receive") == 1


async def test_observers_hear_both_ways_and_change_nothing():
    behavior = numbers()
    app, heard = alone(behavior), []
    app.subscribe(behavior, lambda message: 1 / 0)
    app.subscribe(behavior, heard.append)
    async with app:
        assert isinstance(await app.emit(behavior, 1), Continue)
    assert [message.payload for message in heard] == [1, 1]
    assert count(app, "ok") == 2
    assert heard[0].id == heard[1].id != ""


async def test_a_handler_may_emit_its_own_local_kind():
    countdown = Local("countdown").WithPayload(int)
    app, seen = Runtime("a", [countdown]), []

    @app.on(countdown)
    async def handle(message):
        seen.append(message.payload)
        if message.payload:
            await app.emit(countdown, message.payload - 1)

    async with app:
        await app.emit(countdown, 3)
    assert seen == [3, 2, 1, 0]


async def test_a_cancelled_await_in_a_handler_is_only_a_failure():
    behavior = numbers()
    app = alone(behavior)

    @app.on(behavior)
    async def handle(message):
        if message.payload == 0:
            raise asyncio.CancelledError

    async with app:
        await app.emit(behavior, 0)
        await app.emit(behavior, 1)
    assert (count(app, "dead_lettered"), count(app, "ok", direction="receive")) == (1, 1)


async def test_error_log_warns_and_error_drop_does_not(caplog):
    for strategy, lines in ((ErrorDrop(), 0), (ErrorLog(), 1)):
        behavior = numbers(on_error=strategy)
        app = alone(behavior)
        app.on(behavior)(lambda message: 1 / 0)
        async with app:
            await app.emit(behavior, 1)
        assert (count(app, "failed", stage="handler"), len(caplog.records)) == (1, lines)


async def test_a_panic_is_raised_to_the_caller_or_stops_the_runtime():
    behavior = numbers(on_error=ErrorPanic())
    app = alone(behavior)
    app.on(behavior)(lambda message: 1 / 0)
    with pytest.raises(Panic, match="ZeroDivisionError"):
        async with app:
            with pytest.raises(Panic, match="invalid_payload"):
                await app.emit(behavior, "text")
            await app.emit(behavior, 1)
            await app.wait()


async def test_a_timeout_ends_a_handler_that_hangs():
    behavior = Behavior("n", int, receive=[Timeout(0.01)])
    app = Runtime("a", [behavior])

    @app.on(behavior)
    async def hang(message):
        await asyncio.Event().wait()

    async with app:
        result = await app.receive(await raw_of(app, behavior, 1))
    assert (result.stage, result.reason) == ("handler", "TimeoutError")


async def test_a_breaker_opens_and_closes():
    behavior = Behavior("n", int, receive=[CircuitBreaker(2, reset_after=30)], on_error=ErrorDrop())
    app, ends = Runtime("a", [behavior]), []
    app.on(behavior)(lambda message: 1 / message.payload)
    async with app:
        for now, payload in [(1, 0), (2, 0), (3, 1), (40, 1), (41, 1)]:
            app.settings.clock.monotonic = lambda now=now: now
            result = await app.receive(await raw_of(app, behavior, payload))
            ends.append(getattr(result, "reason", "ok"))
    assert ends == ["ZeroDivisionError", "ZeroDivisionError", "CircuitOpen", "ok", "ok"]


async def test_overload_is_shed_and_counted():
    behavior = numbers(wire=Plain())
    app = alone(behavior, limits=Limits(backlog=10))
    handled = inbox(app, behavior)
    async with app:
        for number in range(100):
            await app.emit(behavior, number)
    assert (len(handled), count(app, "dropped", reason="overloaded")) == (10, 90)


@pytest.mark.parametrize("receive", [[], [DefaultStore()]])
async def test_what_is_in_hand_at_the_deadline_is_handled_at_the_next_start(tmp_path, receive):
    behavior = numbers(receive=receive)
    app = alone(behavior, data_dir=tmp_path, drain_timeout=0.05)

    @app.on(behavior)
    async def hang(message):
        await asyncio.Event().wait()

    async with app:
        for number in range(2300):
            await app.emit(behavior, number)
    handled = inbox(app, behavior)
    async with app:
        await until(lambda: len(handled) == 2300)
    assert [message.payload for message in handled] == list(range(2300))


async def test_identity_and_peers_last(tmp_path):
    first, peer = Runtime("a", data_dir=tmp_path), Runtime("b")
    first.trust(peer.id, peer.public_key, "127.0.0.1:1")
    key = first.public_key
    second = Runtime("renamed", data_dir=tmp_path)
    assert (second.id, second.public_key) == (first.id, key)
    assert [(p.id, p.url) for p in second.peers] == [(peer.id, "http://127.0.0.1:1")]
    assert (tmp_path / "identity.json").stat().st_mode & 0o777 == 0o600


async def test_behaviors_come_and_go_while_running():
    behavior, seen = numbers(), []
    network = {"nats": MemoryTransport()}
    async with Runtime("a", transports=network) as app:
        for number in range(3):
            await app.add(behavior, lambda message: seen.append(message.payload))
            await app.emit(behavior, number)
            await app.remove(behavior)
        assert (seen, app.behaviors) == ([0, 1, 2], [])


async def test_stages_after_verify_see_a_burst_in_order():
    seen = []
    behavior = numbers(
        receive=[lambda m, context: seen.append(m.payload) or Continue(m)], listen=True
    )
    async with alone(behavior) as app:
        for number in range(1031):
            await app.emit(behavior, number)
    assert seen == list(range(1031))


async def test_time_in_our_own_backlog_does_not_age_a_message():
    behavior = numbers(receive=[IDDedupe(max_age=60)], listen=True)
    async with alone(behavior) as app:
        await app.emit(behavior, 1)
        later = app.settings.clock.now_ns() + 100 * 10**9
        app.settings.clock.now_ns = lambda: later
    assert count(app, "ok", direction="receive") == 1


async def test_plain_handlers_get_their_concurrency():
    behavior = numbers(concurrency=40)
    app, barrier = alone(behavior), threading.Barrier(40, timeout=20)
    app.on(behavior)(lambda message: barrier.wait() and None)
    async with app:
        for number in range(40):
            await app.emit(behavior, number)
    assert count(app, "ok", direction="receive") == 40


async def test_the_byte_limit_covers_messages_in_flight():
    behavior = Behavior("n", str, wire=Plain(), emit=[NATS("n")])
    app, release = alone(behavior, limits=Limits(backlog_bytes=1_000_000)), asyncio.Event()
    app.on(behavior)(lambda message: release.wait())
    async with app:
        for _ in range(30):
            await app.emit(behavior, "x" * 100_000)
            await asyncio.sleep(0)
        release.set()
    assert count(app, "dropped", reason="overloaded") == 20
