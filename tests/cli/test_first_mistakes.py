"""What a newcomer is told after an ordinary mistake."""

import re

import pytest

from stagewire import Behavior, ConfigError, Runtime
from stagewire.behaviors import JetStream
from support.command import running, stagewire

BRIDGE = """
from contextlib import asynccontextmanager
import msgspec
from stagewire import Behavior, Drop, Runtime
from stagewire.behaviors import NATS, DefaultStore

class Reading(msgspec.Struct):
    room: str

reading = Behavior("reading", Reading, emit=[DefaultStore(), NATS("readings.{room}")])
note = Behavior("note", str, local=True, receive=[DefaultStore()])

async def lifespan(app):
    print("note is", (await app.emit(note, "spam")).message.id)
    for room in ("hall", "living room"):
        result = await app.emit(reading, Reading(room))
        print(room, "is", result.message.id)
    yield

app = Runtime("bridge", [reading, note], data_dir="var", lifespan=asynccontextmanager(lifespan))
app.on(note)(lambda message: Drop("spam"))
diskless = Runtime("bridge", [reading])
"""


@pytest.fixture
def bridge(tmp_path):
    (tmp_path / "bridge.py").write_text(BRIDGE)
    return tmp_path


def test_why_tells_how_a_stored_message_ended(bridge):
    with running(bridge, "run", "bridge:app") as output:
        ids = dict(re.findall(r"^(hall|living room|note) is (\w+)$", output(), re.MULTILINE))
    assert "Now: sent" in stagewire(bridge, "why", "bridge:app", ids["hall"])
    assert "Now: failed" in stagewire(bridge, "why", "bridge:app", ids["living room"])
    assert "Now: dropped" in stagewire(bridge, "why", "bridge:app", ids["note"])


@pytest.mark.parametrize(("command", "variable"), [("id", "SEED"), ("trust", "TRUST")])
def test_an_app_with_no_disk_is_pointed_to_the_environment(bridge, command, variable):
    assert f"STAGEWIRE_{variable}" in stagewire(bridge, command, "bridge:diskless", status=1)


def test_a_behavior_that_is_not_listed_or_is_given_by_name():
    note = Behavior("note", str)
    with pytest.raises(ConfigError, match=r"list it in Runtime\("):
        Runtime("desk").on(note)(print)
    with pytest.raises(ConfigError, match="needs a Behavior here, and got 'note'"):
        Runtime("desk", [note]).on("note")(print)


def test_emit_warns_of_a_passing_key_only_without_a_seed(bridge, nats_server, monkeypatch):
    command = ("emit", "bridge:diskless", "reading", "--nats", nats_server.url)
    assert "new key" in stagewire(bridge, *command, stdin=b'{"room": "hall"}')
    monkeypatch.setenv("STAGEWIRE_SEED", "ab" * 32)
    assert "new key" not in stagewire(bridge, *command, stdin=b'{"room": "hall"}')


async def test_a_failure_that_is_retried_is_logged_at_once_and_only_once(network, caplog):
    job = Behavior("job", int, emit=[JetStream("jobs")])
    app = Runtime("app", [job], seed=bytes(32))
    app.on(job)(lambda message: 1 / 0)
    await network.start(app)
    await app.emit_many(job, range(3))
    await network.advance(0.1)
    [told] = caplog.messages
    assert "job: will retry a message after ZeroDivisionError at handler" in told
