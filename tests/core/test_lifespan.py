"""What is open while handlers run."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from stagewire import Behavior, ConfigError, Runtime, Service
from stagewire.behaviors import JetStream
from support import inbox, until

JOB = Behavior("job", str, emit=[JetStream("jobs")])


async def test_it_spans_every_handler_and_may_emit_at_both_ends(nats_server):
    story = []

    @asynccontextmanager
    async def lifespan(app):
        await app.emit(JOB, "hello")
        await until(lambda: app.backlog()["job"])
        story.append("open")
        yield
        story.append("closed")
        await app.emit(JOB, "goodbye")

    class Pool(Service):
        async def lifespan(self):
            story.append("pool")
            yield
            story.append("no pool")

    options = {"nats": nats_server.url, "seed": bytes(32)}
    app = Runtime("app", [JOB], lifespan=lifespan, services=[Pool()], **options)

    @app.on(JOB)
    async def work(message):
        story.append(message.payload)
        await until(lambda: stopping)
        story.append("done")

    stopping = False
    async with app:
        await until(lambda: "hello" in story)
        stopping = True
    assert story == ["open", "pool", "hello", "done", "no pool", "closed"]
    got = inbox(later := Runtime("app", [JOB], **options), JOB)
    async with later:
        assert (await until(lambda: got))[0].payload == "goodbye"


async def test_one_that_fails_or_hangs_runs_no_handler_and_holds_up_no_stop(network, caplog):
    async def failing(app):
        await app.emit(JOB, "early")
        raise LookupError("no database")
        yield

    async def hanging(app):
        yield
        await asyncio.Event().wait()

    app = Runtime("app", [JOB], lifespan=failing, drain_timeout=0.1)
    got = inbox(app, JOB)
    with pytest.raises(LookupError):
        await network.start(app)
    with pytest.raises(ConfigError, match="async context manager"):
        await network.start(app.configure(lifespan=lambda app: None))
    assert got == []
    await network.start(app.configure(lifespan=hanging))
    await network.advance(2)
    await network.stop(app)
    assert len(got) == 1 and "did not end" in caplog.text


async def test_local_messages_wait_for_it_too(network):
    note, story = Behavior("note", str, local=True), []

    async def lifespan(app):
        await app.emit_many(note, ["hello"])
        await asyncio.sleep(1)
        story.append("open")
        yield
        story.append("closed")
        await app.emit(note, "goodbye")

    app = Runtime("app", [note], lifespan=lifespan, data_dir="var")
    app.on(note)(lambda message: story.append(message.payload))
    await network.start(app)
    await network.settle()
    await app.emit(note, "due", delay=5)
    await network.stop(app)
    await network.advance(10)
    await network.start(app)
    await network.settle()
    assert story == ["open", "hello", "closed", "open", "goodbye", "due", "hello"]


async def test_a_process_that_only_emits_runs_no_delayed_local_message(network):
    note = Behavior("note", str, local=True)
    script, service = (Runtime("app", [note], data_dir="var", listen=on) for on in (False, True))
    got = [inbox(app, note) for app in (script, service)]
    await network.start(script)
    await script.emit(note, "due", delay=1)
    await network.advance(5)
    await network.start(service)
    await network.settle()
    assert list(map(len, got)) == [0, 1]
