"""What a newcomer is told after an ordinary mistake."""

import re

import pytest

from stagewire import Behavior, ConfigError, Runtime
from support.command import running, stagewire

BRIDGE = """
from contextlib import asynccontextmanager
import msgspec
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, DefaultStore

class Reading(msgspec.Struct):
    room: str

reading = Behavior("reading", Reading, emit=[DefaultStore(), NATS("readings.{room}")])

async def lifespan(app):
    for room in ("hall", "living room"):
        result = await app.emit(reading, Reading(room))
        print(room, "is", result.message.id)
    yield

app = Runtime("bridge", [reading], data_dir="var", lifespan=asynccontextmanager(lifespan))
diskless = Runtime("bridge", [reading])
"""


@pytest.fixture
def bridge(tmp_path):
    (tmp_path / "bridge.py").write_text(BRIDGE)
    return tmp_path


def test_why_does_not_call_a_failed_emit_sent(bridge):
    with running(bridge, "run", "bridge:app") as output:
        ids = dict(re.findall(r"^(hall|living room) is (\w+)$", output(), re.MULTILINE))
    assert "Now: sent" in stagewire(bridge, "why", "bridge:app", ids["hall"])
    assert "Now: failed" in stagewire(bridge, "why", "bridge:app", ids["living room"])


@pytest.mark.parametrize(("command", "variable"), [("id", "SEED"), ("trust", "TRUST")])
def test_an_app_with_no_disk_is_pointed_to_the_environment(bridge, command, variable):
    assert f"STAGEWIRE_{variable}" in stagewire(bridge, command, "bridge:diskless", status=1)


def test_a_behavior_that_is_not_listed_or_is_given_by_name():
    note = Behavior("note", str)
    with pytest.raises(ConfigError, match=r"list it in Runtime\("):
        Runtime("desk").on(note)(print)
    with pytest.raises(ConfigError, match="needs a Behavior here, and got 'note'"):
        Runtime("desk", [note]).on("note")(print)
