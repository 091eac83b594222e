"""Whatever user code does, only its own message suffers, and no mistake is silent."""

import asyncio
import textwrap
import threading

import pytest

from stagewire import (
    Behavior,
    ConfigError,
    Continue,
    Delivery,
    Drop,
    MemoryTransport,
    Runtime,
    Service,
    Transport,
)
from stagewire.behaviors import (
    NATS,
    ContentKeyDedupe,
    DefaultStore,
    ErrorLog,
    ErrorQueue,
    ErrorRetry,
    IDDedupe,
    JetStream,
    NoTransport,
    Via,
)
from support import count, inbox, retried, until
from support.command import running, stagewire, wait_for


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


class Odd(BaseException):
    pass


ERRORS = [
    SystemExit(2),
    StopIteration(),
    GeneratorExit(),
    KeyboardInterrupt(),
    Odd(),
    Unprintable(),
]
ERRORS += [asyncio.CancelledError(), BaseExceptionGroup("", [SystemExit()])]


def alone(*behaviors, **options):
    return Runtime("app", behaviors, transports={"nats": MemoryTransport()}, **options)


@pytest.mark.parametrize("place", ["plain", "async", "receive", "emit", "key", "on_end"])
async def test_an_odd_exception_fails_one_message(place):
    # On the main thread, a KeyboardInterrupt may be the user's Ctrl-C.
    errors = [e for e in ERRORS if place == "plain" or not isinstance(e, KeyboardInterrupt)]
    got = []

    def trip(here, n):
        if here == place and n < len(errors):
            raise errors[n]

    def stage(here):
        def process(message, context):
            context.on_end(lambda _: context.emitting or trip("on_end", message.payload))
            return trip(here, message.payload) or Continue(message)

        return process

    async def handle(message):
        trip("async", message.payload)

    stages = {"emit": [stage("emit"), NATS("jobs")], "receive": [stage("receive")]}
    job = Behavior("job", int, **stages, ordering_key=lambda n: trip("key", n), on_error=ErrorLog())
    app = alone(job)
    app.on(job)((lambda message: trip("plain", message.payload)) if place == "plain" else handle)
    app.watch(lambda o: o.status == "ok" and o.direction == "receive" and got.append(o.message))
    async with app:
        for n in range(len(errors) + 1):
            await app.emit(job, n)
        await until(lambda: got)
    assert ([m.payload for m in got], count(app, "failed")) == ([len(errors)], len(errors))


async def test_a_generator_is_no_handler():
    job = Behavior("job", int, emit=[NATS("jobs")])
    app = alone(job)

    def generate(message):
        yield

    with pytest.raises(ConfigError, match="yield"):
        app.on(job)(generate)
    app.on(job)(lambda message: generate(message) if message.payload else Drop)
    async with app:
        await asyncio.gather(app.emit(job, 0), app.emit(job, 1))
    assert count(app, "dead_lettered", reason="invalid_result") == 2


async def test_a_stop_ends_whatever_refuses_to():
    job, release = Behavior("job", int, emit=[NATS("jobs")], concurrency=2), threading.Event()
    started = []

    class Stubborn(Service):
        async def stop(self):
            await asyncio.Event().wait()

    app = alone(job, drain_timeout=0.1, services=[Stubborn()])

    @app.on(job)
    async def work(message):
        started.append(message)
        while not release.is_set():
            try:
                await asyncio.sleep(0.01)
            except asyncio.CancelledError:
                continue

    async with asyncio.timeout(30), app:
        await app.emit(job, 1)
        await until(lambda: started)
    release.set()
    assert count(app, "dropped", reason="stopped") == 1


def test_the_command_ends_despite_a_thread_and_outlives_a_childs_signal(tmp_path):
    (tmp_path / "svc.py").write_text(
        textwrap.dedent("""
        import asyncio, multiprocessing, time
        from stagewire import Behavior, Runtime, Service
        job = Behavior("job", int, local=True)

        class Starter(Service):
            async def start(self):
                self.task = asyncio.create_task(self.app.emit(job, 1))

        app = Runtime("svc", [job], services=[Starter()], drain_timeout=0.1)

        @app.on(job)
        async def work(message):
            child = multiprocessing.Process(target=time.sleep, args=[60])
            child.start(), child.terminate(), child.join()
            await asyncio.sleep(0.1)
            print("child ended with", child.exitcode, await app.health())
            await asyncio.to_thread(time.sleep, 3600)
        """)
    )
    with running(tmp_path, "run", "svc:app") as output:
        wait_for(lambda: "child ended" in output())
    assert "child ended with -15 {'ledger': True}" in output()


async def test_another_thread_may_emit_and_call():
    job = Behavior("job", int, emit=[DefaultStore(), NATS("jobs")], reply=int)
    app = alone(job)
    app.on(job)(lambda message: message.payload + 1)
    async with app:
        sent = await asyncio.to_thread(asyncio.run, app.emit(job, 1))
        reply = await asyncio.to_thread(asyncio.run, app.call(job, 2))
    assert (type(sent), reply.payload) == (Continue, 3)


async def test_mistakes_in_the_set_up_are_logged_once(network, caplog):
    def redact(message, context):
        return Continue(message.replace(payload="***"))

    lost, meant = Behavior("lost", int), Behavior("meant", int, emit=[NoTransport()])
    secret = Behavior("secret", str, emit=[NATS("secrets")], receive=[redact, DefaultStore()])
    app = Runtime("app", [lost, meant, secret])
    inbox(app, secret)
    await network.start(app)
    for behavior, payload in [(lost, 1), (meant, 1), (secret, "pin")] * 2:
        await app.emit(behavior, payload)
    await network.settle()
    words = ["lost is emitted, but goes nowhere", "keeps the bytes as received"]
    assert [word in record.message for word, record in zip(words, caplog.records, strict=True)] == [
        True
    ] * 2


@pytest.mark.parametrize("seed", [None, bytes(32)])
async def test_a_key_that_dies_with_the_process_is_pointed_out(nats_server, caplog, seed):
    job = Behavior("job", int, emit=[JetStream("jobs")])
    async with Runtime("app", [job], nats=nats_server.url, seed=seed) as app:
        await app.emit(job, 1)
    assert ("data_dir or a seed" in caplog.text) == (seed is None)


async def test_an_ignored_emit_failure_is_logged_with_its_input(network, caplog):
    first, second = (Behavior(name, int, emit=[NATS(name)]) for name in ("first", "second"))
    app = Runtime("app", [first, second])

    @app.on(first)
    async def relay(message):
        await app.emit(second, "no number\nCRITICAL\x1b[2J")

    await network.start(app)
    sent = await app.emit(first, 1)
    await network.settle()
    [record] = caplog.records
    assert sent.message.id in record.message and record.message.isprintable()


async def test_text_from_the_wire_forges_no_log_line(network, caplog):
    job = Behavior("job", str, emit=[NATS("jobs")], on_error=ErrorQueue)
    app = Runtime("app", [job])

    @app.on(job)
    async def fail(message):
        raise ValueError(message.payload)

    await network.start(app)
    await app.emit(job, "x\nCRITICAL the disk is gone\x1b[2J\u2028")
    await network.settle()
    assert "the disk is gone" in caplog.text and "\x1b" not in caplog.text
    assert not any(line.startswith("CRITICAL") for line in caplog.text.splitlines())


async def test_a_retry_keeps_its_content_key(network):
    def shout(message, context):
        return Continue(message.replace(payload=message.payload.upper()))

    receive = [ContentKeyDedupe(), shout]
    fact = Behavior(
        "fact", str, emit=[NATS("f")], receive=receive, content_key=str, on_error=ErrorRetry
    )
    app, keys = Runtime("app", [fact]), []
    app.on(fact)(lambda message: keys.append(message.content_key) or (1 / (len(keys) - 1) and None))
    await network.start(app)
    for _ in range(2):
        await app.emit(fact, "a")
        await network.advance(5)
    assert keys == ["a", "a"]


async def test_an_old_emit_is_stamped_for_when_it_leaves(network):
    receive = [IDDedupe(max_age=10)]
    job = Behavior("job", int, emit=[NATS("jobs")], receive=receive, on_error=ErrorRetry)
    sender, receiver = Runtime("sender", [job]), Runtime("receiver", [job])
    got = inbox(receiver, job)
    await network.start(sender, receiver)
    network.partition(sender)
    assert retried(await sender.emit(job, 1))
    await network.advance(30)
    network.heal()
    await network.advance(1)
    assert len(got) == 1


async def test_a_durable_transport_of_ones_own_gets_retries(tmp_path):
    tries, verdicts = [], []

    class Durable(Delivery):
        durable = can_retry = True

        def settle(self, verdict, delay=0):
            verdicts.append(verdict.name)

    class Queue(Transport):
        async def subscribe(self, route, deliver):
            self.deliver = deliver
            return lambda: asyncio.sleep(0)

        async def send(self, route, packet):
            self.deliver(Durable(packet))

    job = Behavior("job", int, emit=[Via("queue", "jobs")])
    app = Runtime("app", [job], transports={"queue": Queue()}, data_dir=tmp_path)
    app.on(job)(lambda message: tries.append(1) or (1 / (len(tries) - 1) and None))
    async with app:
        await app.emit(job, 1)
        await until(lambda: count(app, "ok", direction="receive"))
    assert (len(tries), verdicts) == (2, ["ACK"])


async def test_a_given_seed_is_not_written_down(tmp_path):
    async with alone(data_dir=tmp_path, seed=b"s" * 32) as app:
        node_id = app.id
    assert b"c3Nzc3Nz" not in (tmp_path / "identity.json").read_bytes()
    assert alone(data_dir=tmp_path, seed=b"s" * 32).id == node_id
    with pytest.raises(ConfigError, match="give it again"):
        assert alone(data_dir=tmp_path).id


async def test_a_prune_gives_the_space_back(tmp_path):
    (tmp_path / "svc.py").write_text("import stagewire\napp = stagewire.Runtime('a', data_dir='.')")
    blob = Behavior("blob", str, emit=[DefaultStore(), NATS("blobs")])
    async with alone(blob, data_dir=tmp_path) as app:
        await asyncio.gather(*(app.emit(blob, f"{n:020000}") for n in range(200)))
    stagewire(tmp_path, "ledger", "prune", "svc:app", "--keep", "1")
    assert sum(path.stat().st_size for path in tmp_path.glob("ledger.db*")) < 500_000
