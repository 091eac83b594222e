"""What the commands say of messages that did not get through."""

import asyncio
from contextlib import suppress

import pytest

from stagewire import Behavior, Continue, Drop, Fail, Limits, Panic, Runtime
from stagewire.behaviors import (
    DefaultStore,
    ErrorLog,
    ErrorPanic,
    ErrorQueue,
    ErrorRetry,
    JetStream,
    NoTransport,
)
from support import count, until
from support.command import stagewire

SERVICE = """
from stagewire import Behavior, Runtime
from stagewire.behaviors import ErrorQueue, JetStream
app = Runtime("svc", [Behavior("job", int, emit=[JetStream("jobs")], on_error=ErrorQueue())])
"""


async def command(folder, *words):
    (folder / "svc.py").write_text(SERVICE)
    return await asyncio.to_thread(stagewire, folder, *words)


class Gate:
    """A stage after the store that ends an emit as told."""

    def __init__(self, ending):
        self.ending = ending

    def process(self, message, context):
        return self.ending or Continue(message)


def gated(ending, on_error, **options):
    gate = Gate(ending)
    note = Behavior("note", int, emit=[DefaultStore(), gate, NoTransport()], on_error=on_error)
    return gate, note, Runtime("svc", [note], **options)


def states(app):
    return [stored.state for stored in app.ledger.messages.find()]


@pytest.mark.parametrize(
    ("ending", "on_error", "state"),
    [
        (None, ErrorLog(), "stored"),
        (Drop("no"), ErrorLog(), "dropped"),
        (Fail("no"), ErrorLog(), "failed"),
        (Fail("no"), ErrorPanic(), "failed"),
        (Fail("no"), ErrorRetry(backoff=[60]), "stored"),
        (Fail("no"), ErrorRetry(attempts=3, backoff=[0.01], then=ErrorLog()), "failed"),
    ],
)
async def test_a_stored_emit_tells_how_it_ended(ending, on_error, state):
    _, note, app = gated(ending, on_error)
    async with app:
        with suppress(Panic):
            await app.emit(note, 1)
        await until(lambda: states(app) == [state])


async def test_a_dead_letter_that_is_replayed_and_sent_has_not_failed(tmp_path):
    gate, note, app = gated(Fail("no"), ErrorQueue(), data_dir=tmp_path)
    async with app:
        await app.emit(note, 1)
        await until(lambda: states(app) == ["failed"])
        gate.ending = None
        await app.ledger.work.replay()
        await until(lambda: count(app, "ok") and states(app) == ["stored"])


async def test_why_knows_of_a_failure_that_the_journal_forgot(tmp_path):
    _, note, app = gated(
        Fail("no"), ErrorLog(), data_dir=tmp_path / "var", limits=Limits(journal=2)
    )
    async with app:
        for number in range(10):
            await app.emit(note, number)
        first = app.ledger.messages.find()[-1].id
    story = await command(tmp_path, "why", "svc:app", first, "--data-dir", "var")
    assert "attempt" not in story and "Now: failed, and is not tried again" in story


@pytest.mark.parametrize("disk", [True, False])
async def test_replay_and_purge_tell_parked_messages_from_dead_letters(disk, nats_server, tmp_path):
    job = Behavior("job", int, emit=[JetStream("jobs")], on_error=ErrorQueue())
    options = {"nats": nats_server.url, "data_dir": tmp_path / "var" if disk else None}
    app, stranger = Runtime("svc", [job], **options), Runtime("other", [job], nats=nats_server.url)
    app.on(job)(lambda message: Fail("no"))
    async with app, stranger:
        first, *_ = await stranger.emit_many(job, [1, 2, 3])
        await app.emit(job, 4)
        await until(lambda: count(app, "dropped") == 3 and count(app, "dead_lettered"))
    where = ["--data-dir", "var"] if disk else ["--nats", nats_server.url]
    said = await command(tmp_path, "dlq", "replay", "svc:app", first.message.id, *where)
    assert "queued 1 parked message for" in said
    said = await command(tmp_path, "dlq", "purge", "svc:app", "--all", *where)
    assert "purged 1 dead letter and 2 parked messages" in said


async def test_an_app_that_never_ran_has_nothing_to_purge(nats_server, tmp_path):
    said = await command(tmp_path, "dlq", "purge", "svc:app", "--all", "--nats", nats_server.url)
    assert "purged 0 dead letters" in said
