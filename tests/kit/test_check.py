"""`check`, `commute` and `stagewire check`, beyond the bugs that they find."""

import json
import subprocess
import sys
import threading

import msgspec
import pytest
from click.testing import CliRunner
from hypothesis import strategies as st

from stagewire import Behavior, ConfigError, Continue, Drop, Runtime
from stagewire import behaviors as dsl
from stagewire.cli.check import check as command
from stagewire.testing import LawBroken, Send, Traffic, Trial, check, commute, laws


class Quake(msgspec.Struct):
    id: str
    mag: float


def felt(message, context):
    return Continue(message) if message.payload.mag >= 2 else Drop("too_small")


def doubled(message, context):
    return Continue(message.replace(payload=Quake(message.payload.id, message.payload.mag * 2)))


def named(message, context):
    return Continue(message) if message.payload.id else Drop("nameless")


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def process(self, message, context):
        return Continue(message)


QUAKE = Behavior(
    "quake",
    Quake,
    content_key=lambda quake: quake.id,
    emit=[dsl.DefaultStore(), dsl.Gossip(), dsl.NATS("quakes")],
    receive=[dsl.ContentKeyDedupe(), dsl.RateLimit(), felt, dsl.Critical(), dsl.DefaultStore()],
)
SOUND = [
    dsl.Ephemeral("ephemeral", "", "a/+"),
    dsl.MeshRequest("mesh"),
    dsl.StoredEvent("stored", "", 1),
    dsl.Local("local"),
    Behavior("plain", int, wire=dsl.Plain(), emit=[dsl.MQTTPerNara("a/%s")], receive=[Locked()]),
    Behavior("panics", int, wire=dsl.Plain(), emit=[dsl.JetStream("a.>")], on_error=dsl.ErrorPanic),
]


def test_a_sound_behavior_keeps_all_the_laws():
    report = check(QUAKE, examples=40)
    assert report.laws == [law.__name__ for law in laws.ALL]
    assert report.handled > 0


@pytest.mark.parametrize("behavior", SOUND, ids=lambda behavior: behavior.kind)
async def test_every_sort_of_behavior_can_be_checked_even_from_a_running_loop(behavior):
    assert check(behavior, examples=12).handled > 0


def test_each_sort_of_traffic_meets_its_own_end():
    quake = Quake("a", 3)
    sends = [
        Send("forged", quake),
        Send("tampered", Quake("a", 9), about=3),
        Send("stranger", quake),
        Send("honest", quake, fails=True),
        Send("copied", about=3, pause=30),
    ]
    trial = Trial(QUAKE, Traffic(tuple(sends)))
    assert [(run.line, run.outcome.status, run.outcome.reason) for run in trial.runs] == [
        (0, "dropped", "invalid_signature"),
        (1, "dropped", "invalid_signature"),
        (2, "dropped", "unknown_sender"),
        (3, "retrying", "PlannedFailure"),
        (3, "ok", ""),
        (4, "dropped", "duplicate_id"),
    ]


def test_a_users_law_is_shrunk_told_and_repeatable():
    def below_ten(trial):
        """No quake reaches ten."""
        for message in trial.handled:
            assert message.payload.mag < 10, "too strong"

    def story():
        quakes = st.builds(Quake, st.just("a"), st.integers(0, 99))
        with pytest.raises(LawBroken) as caught:
            check(QUAKE, [below_ten], payloads=quakes, seed=7)
        return str(caught.value)

    told = story()
    for part in ("No quake reaches ten.", "1. alice sends Quake(id='a', mag=10)", "too strong"):
        assert part in told
    assert "seed 7" in told
    assert "2. " not in told
    assert story() == told


def test_stages_that_commute_and_stages_that_do_not():
    assert commute(felt, named, Quake, examples=20)
    quakes = st.builds(Quake, st.just(""), st.integers(0, 3))
    answer = commute(felt, doubled, Quake, payloads=quakes)
    assert not answer
    assert answer.traffic.sends == (Send("honest", Quake("", 1)),)
    assert "dropped by felt (too_small)" in str(answer)
    assert "The handler got [Quake(id='', mag=2.0)]" in str(answer)


def test_commuting_within_a_behavior_sees_what_is_stored():
    store = QUAKE.emit[3]
    behavior = Behavior("quake", Quake, emit=[felt, store])
    assert not commute(felt, store, behavior)
    with pytest.raises(ConfigError, match="not two stages in one list"):
        commute(felt, named, behavior)


class Opaque:
    pass


def run(app, monkeypatch, *arguments):
    monkeypatch.setattr("stagewire.cli.options.load_app", lambda target: app)
    monkeypatch.setattr("stagewire.testing.search.keep_files_in", lambda folder: None)
    done = CliRunner().invoke(command, ["app", "--json", "--examples", "8", *arguments])
    return done.exit_code, [(f["status"], f.get("stage")) for f in json.loads(done.stdout)]


def test_handlers_run_only_when_asked(monkeypatch):
    ping, pong = Behavior("ping", int), Behavior("pong", float, emit=[dsl.NATS("pong")])
    app, calls = Runtime("app", [ping, pong]), []

    @app.on(ping)
    async def invert(message):
        calls.append(await app.emit(pong, 1))
        return 1 / max(0, message.payload)

    assert run(app, monkeypatch, "--kind", "ping") == (0, [("ok", None)])
    assert calls == []
    assert run(app, monkeypatch, "--kind", "ping", "--handlers") == (1, [("broken", "handler")])
    assert isinstance(calls[0], Continue)
    skipping = ("--kind", "ping", "--handlers", "--skip", "no_stage_raises")
    assert run(app, monkeypatch, *skipping)[0] == 0


def test_what_was_not_tried_is_not_called_ok(monkeypatch):
    walled = Behavior("walled", int, receive=[lambda message, context: Drop("no")])
    app = Runtime("app", [walled, Behavior("opaque", Opaque)])
    assert run(app, monkeypatch) == (1, [("partial", None), ("unchecked", None)])


def test_only_the_search_needs_hypothesis():
    program = """
import sys, stagewire, stagewire.testing, stagewire.testing.conformance
assert not {"pytest", "hypothesis"} & set(sys.modules)
sys.modules["hypothesis"] = sys.modules["pytest_asyncio"] = None
import stagewire.testing.plugin
try:
    stagewire.testing.check(stagewire.Behavior("kind"))
except stagewire.ConfigError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "stagewire[testing]" in done.stdout, done.stderr
