"""`app.blocking`."""

import asyncio
import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from stagewire import (
    Behavior,
    ConfigError,
    Continue,
    MemoryTransport,
    Runtime,
    Service,
    Unavailable,
)
from stagewire.behaviors import NATS, DefaultStore
from support import count, inbox, until
from support.command import wait_for

ORDER = Behavior("order", int, emit=[NATS("orders")], receive=[DefaultStore()], reply=int)
BILL = Behavior("bill", int, emit=[DefaultStore(), NATS("bills")])


def shop(**options):
    return Runtime("app", [ORDER, BILL], transports={"nats": MemoryTransport()}, **options)


def test_many_threads_share_one_run_of_the_app():
    app = shop()
    bills = inbox(app, BILL)
    app.on(ORDER)(lambda message: message.payload + 1)

    def work(n):
        with app.blocking as client:
            assert isinstance(client.emit(BILL, n), Continue)
            return client.call(ORDER, n).payload

    with app.blocking as client, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(100))) == list(range(1, 101))
        assert [len(client.emit_many(BILL, iter(range(n)))) for n in (0, 50)] == [0, 50]
    assert len(bills) == 150
    with pytest.raises(ConfigError, match="not running"):
        app.blocking.emit(BILL, 1)


def test_a_start_that_fails_raises_to_the_caller():
    app = Runtime("app", [BILL], nats="nats://127.0.0.1:1", connect_timeout=0.1)
    with pytest.raises(Unavailable), app.blocking:
        pass


async def test_it_is_part_of_a_plain_atomic_handler_and_refuses_the_loop(tmp_path):
    app = shop(data_dir=tmp_path)
    bills = inbox(app, BILL)

    @app.on(ORDER, atomic=True)
    def charge(message):
        app.blocking.emit(BILL, message.payload)
        assert message.payload

    async with app:
        with pytest.raises(ConfigError, match="its own event loop"):
            app.blocking.emit(BILL, 9)
        await app.emit_many(ORDER, [0, 1])
        await until(lambda: bills and count(app, "dropped", reason="rolled_back"))
    assert [message.payload for message in bills] == [1]


def test_many_leave_as_a_slow_iterator_gives_them():
    app, here = shop(), threading.current_thread()
    got = inbox(app, BILL)

    def bills():
        for number in range(3):
            yield number
            wait_for(lambda number=number: len(got) > number, 20)
            assert threading.current_thread() is here
        yield from range(3, 5000)
        raise EOFError

    with app.blocking as client:
        with pytest.raises(EOFError):
            client.emit_many(BILL, bills())
        wait_for(lambda: len(got) == 5000)
        with pytest.raises(ConfigError, match="not among the behaviors"):
            client.emit_many(Behavior("other", int), itertools.count())
    assert [message.payload for message in got] == list(range(5000))


def test_the_apps_own_code_may_use_with_during_the_start_and_the_stop():
    sent, began, stopping = [], threading.Event(), threading.Event()

    class Sentry(Service):
        async def stop(self):
            stopping.set()

    def helper():
        with app.blocking as client:
            sent.append(type(client.emit(BILL, 1)))

    async def lifespan(app):
        await asyncio.to_thread(helper)
        yield
        await asyncio.to_thread(helper)

    app = shop(lifespan=lifespan, services=[Sentry()])

    @app.on(ORDER)
    def late(message):
        began.set()
        stopping.wait()
        helper()

    with app.blocking as client:
        client.emit(ORDER, 1)
        began.wait()
    assert sent == [Continue] * 3


def test_ctrl_c_during_the_start_leaves_nothing_running():
    ended = []

    async def lifespan(app):
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            await asyncio.sleep(30)
            yield
        finally:
            ended.append(True)

    app = shop(lifespan=lifespan)
    with pytest.raises(KeyboardInterrupt), app.blocking:
        pass
    assert ended
    with pytest.raises(ConfigError, match="not running"):
        app.blocking.emit(BILL, 1)
