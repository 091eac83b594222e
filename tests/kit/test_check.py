"""`check`, `orders`, `commute` and their commands, beyond the bugs that they find."""

import json
import subprocess
import sys
import threading
from datetime import UTC, datetime
from hashlib import sha256

import msgspec
import pytest
from click.testing import CliRunner
from hypothesis import strategies as st

from stagewire import Behavior, ConfigError, Continue, Drop, Runtime
from stagewire import behaviors as dsl
from stagewire.cli.commands.check import check as command
from stagewire.cli.commands.orders import orders as orders_command
from stagewire.testing import LawBroken, Send, Traffic, Trial, check, commute, laws, orders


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
    report = check(QUAKE, examples=16)
    idle = {"spellings_change_nothing"}  # No stage respells.
    assert report.laws == [law.__name__ for law in laws.ALL if law.__name__ not in idle]
    assert report.ignored_by_key == ["mag"]
    assert report.handled > 0


@pytest.mark.parametrize("behavior", SOUND, ids=lambda behavior: behavior.kind)
async def test_every_sort_of_behavior_can_be_checked_even_from_a_running_loop(behavior):
    assert check(behavior, examples=6).handled > 0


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
    assert commute(felt, named, Quake, examples=8)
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


def invoke(app, monkeypatch, command, *arguments):
    monkeypatch.setattr("stagewire.cli.options.load_app", lambda target: app)
    return CliRunner().invoke(command, ["app", "--examples", "4", "--seed", "0", *arguments])


def run(app, monkeypatch, *arguments):
    done = invoke(app, monkeypatch, command, "--json", *arguments)
    return done.exit_code, [(f["status"], f.get("stage")) for f in json.loads(done.stdout)]


def test_handlers_run_only_when_asked(monkeypatch, tmp_path):
    ping, pong = Behavior("ping", int), Behavior("pong", float, emit=[dsl.NATS("pong")])
    app, trace = Runtime("app", [ping, pong]), tmp_path / "ran"

    @app.on(ping)
    async def invert(message):
        trace.touch()
        await app.emit(pong, 1 / max(0, message.payload))

    said = invoke(app, monkeypatch, command, "--kind", "ping")
    assert (said.exit_code, trace.exists()) == (0, False)
    assert "Your handlers were left out" in said.stdout
    asked = ("--kind", "ping", "--handlers")
    assert run(app, monkeypatch, *asked) == (1, [("broken", "invert"), ("ok", None)])
    assert run(app, monkeypatch, *asked, "--skip", "no_handler_raises")[0] == 0


def test_a_law_with_nothing_to_judge_is_not_counted():
    held = check(Behavior("count", int), examples=4).laws
    assert "copies_are_handled_once" in held
    assert not {"drops_change_nothing", "sends_are_recorded"} & set(held)


def test_a_message_behind_its_keys_retry_is_not_stuck():
    keyed = Behavior("n", int, emit=[dsl.JetStream("n")], ordering_key=lambda n: n)
    sends = (Send("honest", 1, fails=True, for_good=True), Send("honest", 1, times=3))
    trial = Trial(keyed, Traffic(sends))
    laws.every_message_has_one_outcome(trial)
    assert (len(trial.handled), trial.unfinished) == (3, False)


def test_a_time_with_no_zone_is_tried():
    def recent(message, context):
        return Continue(message) if message.payload > datetime.now(UTC) else Drop("old")

    with pytest.raises(LawBroken, match="offset-naive"):
        check(Behavior("at", datetime, receive=[recent]))


def test_the_stage_that_wrote_a_wrong_note_is_blamed_and_not_its_reader():
    def stamp(message, context):
        last = context.memory("last", dict)
        context.notes["team"] = last["team"] = message.payload or last.get("team", "ours")
        return Continue(message)

    def apply(message, context):
        return Continue(message.replace(payload=context.notes["team"]))

    teams = st.sampled_from(["", "red"])
    with pytest.raises(LawBroken, match="stamp wrote a different note, by which apply"):
        check(Behavior("team", str, receive=[stamp, apply]), payloads=teams)


def test_no_part_that_the_seal_covers_can_be_changed():
    behavior = Behavior("n", int, version=2, versions={1: int}, emit=[dsl.NATS("n")])
    trial = Trial(behavior, Traffic((Send("altered", about=1, times=3), Send("honest", 1))))
    assert [run.outcome.reason for run in trial.runs] == [*["invalid_signature"] * 3, ""]


def test_orders_sees_what_stages_write_outside_the_message():
    vendor = []

    def redact(message, context):
        return Continue(message.replace(payload="***"))

    def share(message, context):
        vendor.append(message.payload)
        return Continue(message)

    rows = orders(Behavior("note", str, receive=[redact, share]), examples=1)
    assert (rows[-1].verdict, rows[-1].reason) == (
        "matters",
        "it changes what is written to vendor",
    )
    assert "vendor holds ['***']" in rows[-1].story


def test_what_was_not_tried_is_not_called_ok(monkeypatch):
    walled = Behavior("walled", int, receive=[lambda message, context: Drop("no")])
    app = Runtime("app", [walled, Behavior("opaque", Opaque)])
    assert run(app, monkeypatch) == (1, [("partial", None), ("unchecked", None)])


def test_what_was_never_reached_is_reported():
    def gate(message, context):
        if message.payload.id == str(hash(message.payload.id)):
            return Drop("never")
        return Drop("closed")

    report = check(Behavior("quake", Quake, receive=[gate, felt]), examples=4)
    assert (report.unreached, report.unseen_drops) == (["felt"], ["never", "too_small"])


class Ticket(msgspec.Struct):
    code: str
    seats: int

    def __post_init__(self):
        if not sha256(self.code.encode()).hexdigest().startswith("41ef4bb0b236"):
            raise ValueError("that is no code of ours")


def test_samples_are_varied_where_no_payload_can_be_made(monkeypatch, tmp_path):
    def per_seat(message, context):
        return Continue(message) if 100 / message.payload.seats else Drop("free")

    app = Runtime("app", [Behavior("ticket", Ticket, receive=[per_seat])])
    refused = invoke(app, monkeypatch, command)
    assert refused.exit_code == 1
    assert "Ticket.code" in refused.stdout
    assert "--samples FILE" in refused.stdout
    (tmp_path / "real.jsonl").write_text('{"code": "open sesame", "seats": 2}\n')
    samples = ("--samples", str(tmp_path / "real.jsonl"))
    assert run(app, monkeypatch, *samples) == (1, [("broken", "per_seat")])
    (tmp_path / "real.jsonl").write_text('{"code": "guess", "seats": 2}\n')
    assert "no code of ours" in str(invoke(app, monkeypatch, command, *samples).exception)


def test_a_stage_that_does_io_can_be_replaced(monkeypatch):
    def geocode(message, context):
        print("calling out")
        raise ConnectionError

    behavior = Behavior("quake", Quake, receive=[geocode])
    assert check(behavior, replace={geocode: felt}, examples=4).handled > 0
    with pytest.raises(ConfigError, match="no stage geocoder to replace"):
        check(behavior, replace={"geocoder": felt})
    app = Runtime("app", [behavior])
    warning = invoke(app, monkeypatch, command).stderr
    assert "really run, with any I/O that they do: geocode." in warning
    assert run(app, monkeypatch) == (1, [("broken", "geocode")])
    assert run(app, monkeypatch, "--without", "geocode") == (0, [("ok", None)])


def test_a_guard_that_is_left_out_is_not_missed(monkeypatch):
    app = Runtime("app", [Behavior("count", int)])
    without = ("--without", "DefaultVerify", "--without", "IDDedupe", "--examples", "8")
    assert run(app, monkeypatch, *without) == (0, [("ok", None)])


def test_the_command_finds_a_behaviors_own_laws(monkeypatch):
    behavior = Behavior("count", int)

    @laws.of(behavior)
    def nothing_comes(trial):
        assert not trial.handled

    app = Runtime("app", [behavior])
    assert "breaks the law nothing_comes" in invoke(app, monkeypatch, command).stdout
    assert run(app, monkeypatch, "--skip", "nothing_comes") == (0, [("ok", None)])
    assert invoke(app, monkeypatch, command, "--skip", "nothing_goes").exit_code == 2
    with pytest.raises(LawBroken, match="nothing_comes"):
        check(behavior)


def test_a_budget_that_is_shared_on_purpose_is_waived():
    def three_in_all(message, context):
        taken = context.memory("taken", list)
        taken.append(message.id)
        return Continue(message) if len(taken) <= 3 else Drop("sold_out")

    behavior = Behavior("seat", int, receive=[three_in_all])
    with pytest.raises(LawBroken, match=r'waives = \["senders_are_independent"\]'):
        check(behavior, [laws.senders_are_independent])
    three_in_all.waives = ["senders_are_independent"]
    check(behavior, [laws.senders_are_independent], examples=6)
    three_in_all.waives = ["sender_is_independent"]
    with pytest.raises(ConfigError, match="cannot waive 'sender_is_independent'"):
        check(behavior)


def test_the_order_that_mends_a_law_is_given_and_does_pass():
    store = dsl.DefaultStore()
    with pytest.raises(LawBroken, match="felt moved before DefaultStore") as caught:
        check(Behavior("quake", Quake, receive=[store, felt]))
    assert (caught.value.stage, caught.value.guilty) == ("DefaultStore", "felt")
    assert caught.value.order[-2:] == ["felt", "DefaultStore"]


def test_orders_maps_each_pair_of_neighbours(monkeypatch):
    stages = [doubled, felt, named, dsl.DefaultStore()]
    behavior = Behavior("quake", Quake, wire=dsl.Plain(), emit=[dsl.NATS("q")], receive=stages)
    rows = {row.stages: row for row in orders(behavior, examples=6, built_in=True)}
    assert {pair: row.verdict for pair, row in rows.items()} == {
        ("ID", "NATS"): "refused",
        ("IDDedupe", "doubled"): "free",
        ("doubled", "felt"): "matters",
        ("felt", "named"): "free",
        ("named", "DefaultStore"): "matters",
    }
    assert "no identity" in rows["ID", "NATS"].reason
    assert "what is stored" in rows["named", "DefaultStore"].reason
    assert "dropped by felt (too_small)" in rows["doubled", "felt"].story
    assert "2. " not in rows["doubled", "felt"].story
    app = Runtime("app", [Behavior("count", int, wire=dsl.Plain(), emit=[dsl.NATS("n")])])
    assert json.loads(invoke(app, monkeypatch, orders_command, "--json").stdout) == []
    (row,) = json.loads(invoke(app, monkeypatch, orders_command, "--json", "--built-in").stdout)
    assert row.items() >= {"kind": "count", "direction": "emit", "stages": ["ID", "NATS"]}.items()


@pytest.mark.parametrize("seed", range(3))
def test_orders_sees_that_a_budget_must_not_pay_for_copies(seed):
    def charge(message, context):
        spent = context.memory("spent", list)
        if len(spent) >= 5:
            return Drop("no_credit")
        spent.append(message.id)
        return Continue(message)

    behavior = Behavior("job", int, emit=[dsl.NATS("jobs")], receive=[charge])
    verdicts = {row.stages: row.verdict for row in orders(behavior, examples=2, seed=seed)}
    assert verdicts["IDDedupe", "charge"] == "matters"


def test_only_strategies_need_hypothesis():
    program = """
import sys, stagewire, stagewire.testing, stagewire.testing.conformance
assert not {"pytest", "hypothesis"} & set(sys.modules)
sys.modules["hypothesis"] = sys.modules["pytest_asyncio"] = None
import stagewire.testing.plugin
assert stagewire.testing.check(stagewire.Behavior("kind"), examples=1).handled
try:
    import stagewire.testing.strategies
except stagewire.ConfigError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install '.[testing]'" in done.stdout, done.stderr
