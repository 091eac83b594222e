"""Named handlers and batches."""

import asyncio
import threading

import pytest

from stagewire import (
    Behavior,
    ConfigError,
    Continue,
    Drop,
    Fail,
    MemoryTransport,
    Runtime,
    Unavailable,
)
from stagewire.behaviors import (
    NATS,
    CircuitBreaker,
    DefaultStore,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    Timeout,
)
from support import count, inbox, letters, until


def noting(message, context):
    context.notes["seen"] = True  # So a retry must start from the top.
    return Continue(message)


@pytest.mark.parametrize("receive", [[], [DefaultStore()], [noting]])
@pytest.mark.parametrize("via", [NATS("orders"), JetStream("orders")])
async def test_a_retry_and_a_replay_skip_the_handlers_that_succeeded(network, via, receive):
    order = Behavior("order", int, emit=[via], receive=receive, on_error=ErrorRetry(attempts=2))
    app, ran = Runtime("app", [order]), []
    for name in ("mail", "bill", "ship"):

        @app.on(order, name=name)
        def work(message, name=name):
            ran.append(name)
            assert name != "bill" or ran.count(name) > 2

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(5)
    assert [letter.stage for letter in await letters(app)] == ["bill"]
    await app.replay()
    await network.advance(1)
    assert ran == ["mail", "bill", "bill", "bill", "ship"]


async def test_an_atomic_handler_commits_though_a_later_one_fails(network, tmp_path):
    order = Behavior("order", int, emit=[NATS("orders")], receive=[DefaultStore()])
    bill = Behavior("bill", int, emit=[DefaultStore(), NATS("bills")])
    app, mails = Runtime("app", [order, bill], data_dir=tmp_path), []
    bills = inbox(app, bill)
    app.on(order, name="bill", atomic=True)(lambda message: app.emit(bill, 1))
    app.on(order, name="mail")(lambda message: mails.append(1) or 1 / (len(mails) - 1))
    await network.start(app)
    await app.emit(order, 1)
    await network.advance(5)
    assert (len(bills), len(mails), count(app, "ok", kind="order", direction="receive")) == (
        1,
        2,
        1,
    )


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"batch": 0}, "batch is a number"),
        ({"concurrency": 0}, "1 or more"),
        ({"name": ""}, "name is text"),
        ({"name": "DefaultStore"}, "another name"),
        ({"name": "later"}, "only the last"),
    ],
)
def test_what_cannot_work_is_refused(options, fault):
    row = Behavior("row", int, emit=[NATS("rows")], receive=[DefaultStore()])
    app = Runtime("app", [row])
    app.on(row, batch=2)(print)
    with pytest.raises(ConfigError, match=fault):
        app.on(row, **options)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("rows", [1, 300])
async def test_only_the_guilty_message_of_a_batch_fails(nats_server, plain, rows):
    row = Behavior("row", int, emit=[JetStream("rows")], on_error=ErrorQueue())
    app, saved, sizes = Runtime("app", [row], nats=nats_server.url), [], []
    async with app:
        await app.emit_many(row, range(rows))

    def insert(messages):
        assert all(message.payload not in (150, 151) for message in messages)
        sizes.append(len(messages))
        saved.extend(message.payload for message in messages)

    async def insert_async(messages):
        insert(messages)

    app.on(row, batch=100)(insert if plain else insert_async)
    async with app:
        await until(lambda: rows - 1 in saved)
    assert saved == [n for n in range(rows) if n not in (150, 151)]
    assert count(app, "dead_lettered") == rows - len(saved)
    assert min(rows, 10) <= max(sizes) <= 100


async def test_a_batch_keeps_the_order_of_keys_through_a_retry(network):
    step = Behavior("step", str, emit=[JetStream("steps")], ordering_key=lambda s: s[0])
    app, got = Runtime("app", [step]), []

    @app.on(step, batch=10)
    async def apply(messages):
        names = [message.payload for message in messages]
        assert "a1" not in names or count(app, "retrying")
        got.extend(names)

    await network.start(app)
    await app.emit_many(step, ["a1", "a2", "b1", "b2"])
    await network.advance(5)
    assert got == ["b1", "b2", "a1", "a2"]


async def test_a_batch_that_hangs_times_out_and_the_next_runs(network):
    row = Behavior("row", int, emit=[NATS("rows")], receive=[Timeout(1)])
    app, got = Runtime("app", [row]), []

    @app.on(row, batch=10)
    async def insert(messages):
        if messages[0].payload < 3:
            await asyncio.Event().wait()
        got.extend(message.payload for message in messages)

    await network.start(app)
    await app.emit_many(row, range(3))
    await network.advance(2)
    await app.emit(row, 3)
    await network.settle()
    assert (got, count(app, "dead_lettered", reason="TimeoutError")) == ([3], 3)


async def test_a_plain_handler_runs_one_at_a_time_and_in_order_and_may_call_itself():
    job = Behavior("job", int, emit=[NATS("jobs")], reply=int)
    app, got, alone = (
        Runtime("app", [job], transports={"nats": MemoryTransport()}),
        [],
        threading.Lock(),
    )

    @app.on(job)
    def work(message):
        if message.payload < 0:
            return 7
        assert alone.acquire(blocking=False)
        if message.payload == 250:
            assert asyncio.run(app.call(job, -1, timeout=20)).payload == 7
        got.append(message.payload)
        alone.release()
        return 1 / (message.payload % 100)

    async with app:
        await app.emit_many(job, range(500))
        await until(lambda: len(got) == 500)
    assert (got, count(app, "dead_lettered", reason="ZeroDivisionError")) == (list(range(500)), 5)


def test_all_versions_take_a_batch_or_none_does():
    row = Behavior("row", int, emit=[NATS("rows")], version=2, versions={1: str})
    (app := Runtime("app", [row])).on(row, version=1)(print)
    with pytest.raises(ConfigError, match="all versions of a handler take a batch"):
        app.on(row, batch=10)


async def test_a_timeout_is_for_one_call_of_a_batch_handler(network):
    row = Behavior("row", int, emit=[NATS("rows")], receive=[Timeout(1)])
    app = Runtime("app", [row])

    @app.on(row, batch=10)
    async def insert(messages):
        await asyncio.sleep(0.8)
        assert 17 not in [message.payload for message in messages]

    await network.start(app)
    await app.emit_many(row, range(50))
    await network.settle()
    assert {message.payload for message in network.handled(row)} == set(range(50)) - {17}
    assert count(app, "dead_lettered") == count(app, "dead_lettered", reason="AssertionError") == 1


async def test_a_batch_handler_may_return_a_result_for_each_message(network):
    half = Behavior("half", int, emit=[NATS("half")], reply=int)
    app, sizes = Runtime("app", [half]), []

    @app.on(half, batch=10)
    async def halve(messages):
        sizes.append(len(messages))
        return [Drop("odd") if m.payload % 2 else m.payload // 2 for m in messages]

    await network.start(app)
    two, odd, four = await asyncio.gather(
        *(app.call(half, n) for n in (4, 5, 8)), return_exceptions=True
    )
    assert (two.payload, four.payload, sizes) == (2, 4, [3]) and "odd" in str(odd)


@pytest.mark.parametrize("options", [{"ordering_key": lambda n: n % 20}, {"concurrency": 64}])
async def test_what_comes_together_is_one_batch_though_many_may_run(network, options):
    row = Behavior("row", int, emit=[NATS("rows")], **options)
    app, sizes = Runtime("app", [row]), []

    @app.on(row, batch=10)
    async def insert(messages):
        sizes.append(len(messages))
        await asyncio.sleep(1)

    await network.start(app)
    await app.emit_many(row, range(20))
    await network.advance(0.5)
    assert sizes == [10, 10]


@pytest.mark.parametrize("batch", [5, None])
async def test_an_observer_that_comes_later_lets_nothing_overtake(batch):
    row, got, go_on = Behavior("row", int, emit=[NATS("rows")]), [], threading.Event()
    app = Runtime("app", [row], transports={"nats": MemoryTransport()})

    @app.on(row, batch=batch)
    def insert(given):
        numbers = [message.payload for message in (given if batch else [given])]
        if 1 in numbers:
            go_on.wait(20)
        got.extend(numbers)

    async with app:
        await app.emit(row, 0)
        await until(lambda: count(app, "ok", direction="receive"))
        await app.emit_many(row, range(1, 10))
        await until(lambda: not app.backlog()["row"])
        app.subscribe(row, lambda message: None)
        await app.emit_many(row, range(10, 20))
        await asyncio.sleep(0.1)  # the time that overtaking would need
        go_on.set()
        await until(lambda: len(got) == 20)
    assert got == list(range(20))


@pytest.mark.parametrize("via", [NATS, JetStream])
async def test_an_open_circuit_does_not_undo_how_far_a_message_has_come(network, via):
    def double(message, context):
        return Continue(message.replace(payload=message.payload * 2))

    stages, retry = [CircuitBreaker(1, reset_after=5), double], ErrorRetry(backoff=1)
    order = Behavior("order", int, emit=[via("orders")], receive=stages, on_error=retry)
    app, mailed, billed = Runtime("app", [order]), [], []
    app.on(order, name="mail")(lambda message: mailed.append(message.payload))

    @app.on(order, name="bill")
    async def bill(message):
        billed.append(message.payload)
        if len(billed) == 1:
            raise OSError("no bank")

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(20)
    assert (mailed, billed) == ([2], [2, 2])


@pytest.mark.parametrize("later", [Fail(Unavailable("no bank", 1)), Drop("busy", retry_after=1)])
async def test_one_that_asks_for_time_does_not_repeat_those_before_it(network, later):
    order = Behavior("order", int, emit=[JetStream("orders")])
    app, ran = Runtime("app", [order]), []
    app.on(order, name="mail")(lambda message: ran.append("mail"))

    @app.on(order, name="bill")
    async def bill(message):
        ran.append("bill")
        return later if ran.count("bill") == 1 else None

    await network.start(app)
    await app.emit(order, 1)
    await network.advance(20)
    assert ran == ["mail", "bill", "bill"]
