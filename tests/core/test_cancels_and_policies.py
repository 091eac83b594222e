"""Cancelled timers, shared consumers, a policy for one app, and upcasts."""

import asyncio

import pytest

from stagewire import Behavior, ConfigError, Drop, Router, Runtime
from stagewire.behaviors import CloudEvents, ErrorQueue, JetStream, Nara, Plain
from support import count, inbox, letters

SEED = b"s" * 32


def payloads(messages):
    return [message.payload for message in messages]


@pytest.mark.parametrize("wire", [Nara(), Plain(), CloudEvents()], ids=["nara", "plain", "cloud"])
@pytest.mark.parametrize("folder", ["var", None], ids=["ledger", "broker"])
async def test_a_timer_can_be_cancelled_and_set_anew(network, folder, wire):
    due = Behavior("due", int, wire=wire, emit=[JetStream("due")])
    got = inbox(app := Runtime("app", [due], seed=SEED, data_dir=folder), due)
    await network.start(app)
    for n in (1, 2):
        await app.emit(due, n, delay=30, id=f"t{n}")
    await network.restart(app)
    assert [await app.cancel(due, name) for name in ("t1", "t1", "t9")] == [True, False, False]
    await app.emit(due, 3, delay=40, id="t1")
    await network.advance(60)
    assert payloads(got) == [2, 3] and not await app.cancel(due, "t2")


@pytest.mark.parametrize("folder", ["var", None], ids=["ledger", "broker"])
async def test_a_cancel_in_an_atomic_handler_needs_its_success(network, folder):
    due, seen = (Behavior(kind, int, emit=[JetStream(kind)]) for kind in ("due", "seen"))
    got, answers = inbox(app := Runtime("app", [due], seed=SEED, data_dir=folder), due), []
    app.include(router := Router())

    @router.on(seen, atomic=True)
    async def put_off(message):
        answers.append(await app.cancel(due, "timer"))
        await app.emit(due, message.payload, delay=60, id="timer")
        return Drop("no") if message.payload == 3 else None

    await network.start(app)
    for n in (1, 2, 3):
        await app.emit(seen, n)
        await network.advance(10)
    await network.advance(100)
    assert (answers, payloads(got)) == ([False, True, True], [2])


def sharing(wire, **options):
    return [
        Behavior(
            kind,
            int,
            wire=wire,
            emit=[JetStream(f"orders.{kind}", stream="ORDERS", durable="view")],
            ordering_key=lambda n: n,
            **options,
        )
        for kind in ("placed", "shipped")
    ]


@pytest.mark.parametrize("wire", [Nara(), Plain()], ids=["nara", "plain"])
async def test_kinds_of_one_consumer_keep_one_order_through_a_retry(network, wire):
    app, seen = Runtime("view", kinds := sharing(wire), data_dir="var"), []

    async def project(message):
        await asyncio.sleep(1 if message.kind == "placed" else 0)
        if (message.kind, message.payload, message.attempt) == ("placed", 0, 1):
            raise RuntimeError
        seen.append((message.payload, message.kind))

    for kind in kinds:
        app.on(kind)(project)
    await network.start(app)
    for n in range(3):
        for kind in kinds:
            await app.emit(kind, n)
    await network.advance(10)
    assert sorted(seen, key=lambda s: s[0]) == [(n, k.kind) for n in range(3) for k in kinds]
    assert seen[-1] == (0, "shipped")


async def test_kinds_of_one_consumer_must_agree_on_it(network):
    stages = JetStream("a", "S", "both"), JetStream("b", "S", "both", start="new")
    kinds = [Behavior(stage.route.address, emit=[stage], listen=True) for stage in stages]
    with pytest.raises(ConfigError, match="a and b share the consumer both"):
        await network.start(Runtime("app", kinds))


async def test_a_policy_holds_for_one_app_alone(network):
    job = Behavior("job", int, emit=[JetStream("jobs")])
    strict, usual, router = Runtime("strict", [job]), Runtime("usual", [job]), Router()

    async def fail(message):
        await asyncio.sleep(1)
        raise RuntimeError

    router.on(job, on_error=ErrorQueue(), concurrency=3)(fail)
    strict.include(router)
    usual.on(job)(fail)
    await network.start(strict, usual)
    await strict.emit_many(job, range(3))
    await network.advance(1.5)
    assert len(await letters(strict)) == 3
    assert (count(usual, "retrying"), count(usual, "dead_lettered")) == (1, 0)


async def test_an_upcast_comes_before_the_key_and_the_handler(network):
    def from_cents(cents: int) -> dict[str, int]:
        return {"euros": 1000 // cents}

    route = [JetStream("prices")]
    old = Behavior("price", int, emit=route)
    new = Behavior(
        "price",
        dict[str, int],
        version=2,
        versions={1: from_cents},
        emit=route,
        ordering_key=lambda price: price["euros"],
    )
    before, after = Runtime("before", [old]), Runtime("after", [new])
    got = inbox(after, new)
    await network.start(before, after)
    await before.emit_many(old, [0, 500])
    await after.emit(new, {"euros": 2})
    await network.settle()
    assert [(m.version, m.payload) for m in got] == [(1, {"euros": 2}), (2, {"euros": 2})]
    [parked] = await letters(after)
    assert "upcast of version 1 failed: ZeroDivisionError" in parked.error
    with pytest.raises(ConfigError, match="is upcast"):
        after.on(new, version=1)


@pytest.mark.parametrize("folder", ["var", None], ids=["ledger", "broker"])
async def test_a_dead_letter_holds_its_key_across_the_kinds_of_a_consumer(network, folder):
    app, seen = Runtime("view", kinds := sharing(Nara()), seed=SEED, data_dir=folder), []
    broken = {("shipped", 0)}

    async def project(message):
        if (message.kind, message.payload) in broken:
            raise RuntimeError
        seen.append((message.kind, message.payload))

    for kind in kinds:
        app.on(kind, on_error=ErrorQueue())(project)
    await network.start(app)
    placed, shipped = kinds
    for kind, n in ((shipped, 0), (placed, 0), (placed, 1)):
        await app.emit(kind, n)
    await network.advance(5)
    await network.restart(app)
    await app.emit(placed, 0)
    await network.advance(30)
    assert seen == [("placed", 1)]
    broken.clear()
    await app.replay()
    await network.advance(5)
    assert seen[1:] == [("shipped", 0), ("placed", 0), ("placed", 0)]
