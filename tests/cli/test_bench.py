"""`stagewire bench`. Nothing here depends on how fast the machine is."""

import json
import re
import shlex
import subprocess
from html.parser import HTMLParser

import pytest

from stagewire.cli.commands.bench.comparing import change
from stagewire.cli.commands.bench.results import Measured, Round
from support import ROOT, free_port
from support.command import COMMAND, stagewire

HEAD = """
import asyncio, contextlib, pathlib, time, msgspec
from stagewire import Behavior, Continue, Drop, Runtime
from stagewire.behaviors import *

class Job(msgspec.Struct):
    size: int

def on_nats(kind, *stages, **options):
    return Behavior(kind, Job, emit=[NATS("jobs." + kind.strip("</>"))], receive=stages, **options)

def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
"""
WORKS = f"""
def sluggish(message, context):
    time.sleep(0.002)
    return Continue(message) if message.payload.size else Drop("empty")

job = Behavior("job", Job, emit=[JetStream("jobs.*")], receive=[sluggish, DefaultStore()])
others = [MeshRequest("ask"), Local("tick"), StoredEvent("news", "", 2), Protocol("hi", "", "t")]
app = Runtime("works", [job, *others], data_dir="var", nats="nats://127.0.0.1:{free_port()}")
app.on(job)(lambda message: pathlib.Path("handled").touch())
"""
RELEASED_FIELDS = {"kind", "way", "count", "per_second", "p50_us", "p99_us", "outcomes", "stage_us"}


def write(folder, source):
    (folder / "works.py").write_text(HEAD + source)


def measure(folder, *options, app="works:app", count=10, status=0):
    """The rows by kind. Standard output must be JSON and nothing else."""
    options = ["--count", str(count), "--rounds", "1", *options, "--json"]
    done = subprocess.run([*COMMAND, "bench", app, *options], cwd=folder, capture_output=True)
    assert done.returncode == status, done.stderr.decode()
    return {row["kind"]: row for row in json.loads(done.stdout)}


def outcomes(rows):
    return {kind: row["outcomes"] for kind, row in rows.items()}


@pytest.fixture
def works(tmp_path):
    write(tmp_path, WORKS)
    (tmp_path / "jobs.jsonl").write_text('{"size": 1}\n{"size": 0}\n')
    return tmp_path


@pytest.mark.parametrize("way", [[], ["--broker", "--kind", "job", "--kind", "news"]])
def test_behaviors_are_measured_and_nothing_real_is_touched(works, way):
    rows = measure(works, *way)
    assert list(rows) == (["job", "news"] if way else ["job", "ask", "tick", "news", "hi"])
    for row in rows.values():
        assert row.keys() >= RELEASED_FIELDS
        assert sum(row["outcomes"].values()) == 10
        assert row["per_second"] > 0
        assert row["bottleneck"] in {stage["name"] for stage in row["under_load"]}
    assert rows["job"]["stage_us"]["receive sluggish"] >= 2000
    assert not (works / "var").exists()
    assert not (works / "handled").exists()


def test_a_run_on_a_file_is_saved_and_compared(works):
    command = ["bench", "works:app", "jobs.jsonl", "--kind", "job", "--count", "10"]
    printed = stagewire(works, *command, "--rounds", "3", "--json", "before.json")
    assert "5 dropped at sluggish (empty)" in printed
    [row] = json.loads((works / "before.json").read_text())
    assert row["handled"] == 5
    assert row["per_second"] == sorted(each["per_second"] for each in row["rounds"])[1]
    printed = stagewire(works, *command, "--handlers", "--compare", "before.json")
    assert "5 of 10 messages" in printed
    assert "x the rate" in printed
    assert "That run was made without --handlers" in printed
    assert (works / "handled").exists()
    assert not (works / "var").exists()


def test_every_codec_route_and_sort_of_handler(tmp_path):
    source = """
from google.protobuf.timestamp_pb2 import Timestamp

class Digits:
    def encode(self, job): return b"%d" % job.size
    def decode(self, data, type): return type(int(data))

@contextlib.asynccontextmanager
async def lifespan(app):
    print("this is no JSON")
    opened.append(True)
    yield
    opened.clear()

def needs_lifespan(message, context):
    return Continue(message) if opened else Drop("closed")

opened = []
plain = [
    Behavior("text", bool, wire=Plain("text"), emit=[MQTT("home/{room}/power")]),
    Behavior("bytes", bytes, wire=Plain("bytes"), emit=[JetStream("frames.{camera}")]),
    Behavior("msgpack", Job, wire=Plain("msgpack"), emit=[NATS("sizes.{size}")]),
    Behavior("protobuf", Timestamp, wire=Plain("protobuf"), emit=[NATS("times")]),
    Behavior("own", Job, wire=Plain(Digits()), emit=[NATS("digits")]),
]
batch, named, life = on_nats("batch"), on_nats("named"), on_nats("life", needs_lifespan)
app = Runtime("works", [*plain, batch, named, life], lifespan=lifespan)
app.on(batch, batch=4)(lambda messages: pathlib.Path(type(messages).__name__).touch())
app.on(named, name="mail")(lambda message: None)
@app.on(named, name="audit")
async def audit(message): pass
"""
    write(tmp_path, source)
    rows = measure(tmp_path, "--handlers")
    assert list(outcomes(rows).values()) == [{"ok": 10}] * 8
    assert rows["named"]["stage_us"].keys() >= {"receive mail", "receive audit"}
    assert (tmp_path / "list").exists()
    [row] = measure(tmp_path, "--kind", "life", status=1).values()
    assert "lifespan" in row["problem"]
    assert "--handlers" in row["problem"]


@pytest.mark.parametrize(
    ("folder", "app", "options"),
    [
        ("ckp", "Quake.Alerts", ["--handlers"]),
        ("beamline", "config", ["--kind", "beamline:decide", "--broker"]),
        ("f8", "service:app", ["--kind", "f8:f8.f8_engine.a.setState"]),
    ],
)
def test_our_protocols(folder, app, options):
    def files():
        return {path for path in home.rglob("*") if "__pycache__" not in path.parts}

    home = ROOT / "examples" / folder
    before, rows = files(), measure(home, *options, app=app, count=5)
    assert rows
    assert outcomes(rows) == {kind: {"ok": 5} for kind in rows}
    assert files() == before


def test_if_nothing_is_handled_it_says_why_and_goes_on(tmp_path):
    source = """
def door(message, context): return Drop("closed", "come back on Monday")
def leak(message, context): raise SystemExit(3)

class Rare(msgspec.Struct):
    code: str
    def __post_init__(self): raise ValueError("no such code")

unsent, broken = Behavior("unsent", Job, emit=[leak, NATS("unsent")]), on_nats("broken")
shut, rare = on_nats("shut", door), Behavior("rare", Rare)
app = Runtime("works", [shut, unsent, broken, rare, on_nats("fine")])
app.on(broken)(lambda message: 1 / 0)
"""
    write(tmp_path, source)
    options = ["--count", "3", "--rounds", "1", "--handlers", "--json", "run.json"]
    printed = stagewire(tmp_path, "bench", "works:app", *options, status=1)
    assert (
        "shut: no message was handled: 3 dropped at door (closed): come back on Monday" in printed
    )
    assert "unsent: no message was handled: 3 failed at leak (SystemExit)" in printed
    assert re.search(r"broken: no message was handled: 3 \w+ at handler \(ZeroDivision", printed)
    assert re.search("rare: .*--samples", printed)
    assert re.findall(r"(\w+): \S+ messages a second", printed) == ["fine"]
    rows = json.loads((tmp_path / "run.json").read_text())
    assert [row["per_second"] > 0 for row in rows] == [False] * 4 + [True]


def test_a_stage_that_never_returns_is_named(tmp_path):
    source = """
import stagewire.cli.commands.bench.load
stagewire.cli.commands.bench.load.STALL = 1

async def hangs(message, context): await asyncio.Event().wait()

app = Runtime("works", [Behavior("job", Job, wire=Plain(), emit=[hangs, NATS("jobs")])])
"""
    write(tmp_path, source)
    [row] = measure(tmp_path, status=1).values()
    assert "as hangs does not return" in row["problem"]


def test_it_names_the_stage_that_burns_and_not_the_one_that_sleeps(tmp_path):
    source = """
async def sleeps(message, context):
    await asyncio.sleep(0.003)
    return Continue(message)

def burns(message, context):
    burn(0.002)
    return Continue(message)

limit = RateLimit(window=60, max=5)
app = Runtime("works", [on_nats("job", sleeps, burns), on_nats("limited", limit)])
"""
    write(tmp_path, source)
    job, limited = measure(tmp_path, count=30).values()
    assert (job["bottleneck"], job["bound_by"]) == ("burns", "cpu")
    assert "worker" in job["advice"]
    assert (limited["bottleneck"], limited["bound_by"]) == ("RateLimit", "rate_limit")
    assert limited["handled"] == 5


def test_it_says_what_it_left_out_and_keeps_a_keys_order(tmp_path):
    source = """
def burns(message, context):
    burn(0.002)
    return Continue(message)

job = Behavior("job", int, emit=[NATS("jobs")], receive=[burns], ordering_key=abs)
app = Runtime("works", [job])
app.on(job)(print)
"""
    write(tmp_path, source)
    [row] = measure(tmp_path, count=10).values()
    assert row["handlers_left_out"]
    assert "partitions=N" in row["advice"]
    assert "--workers" not in row["advice"]


def test_latency_counts_from_when_a_message_was_due(tmp_path):
    """All are due within 20 ms, and the sender is held up for 5 ms by each."""
    source = """
def holds_up(message, context):
    time.sleep(0.005)
    return Continue(message)

app = Runtime("works", [Behavior("job", Job, wire=Plain(), emit=[holds_up])])
"""
    write(tmp_path, source)
    [row] = measure(tmp_path, "--rate", "1000", count=20).values()
    latency = row["latency"]
    assert (row["rate"], latency["samples"]) == (1000, 20)
    assert latency["p50_us"] <= latency["p99_us"] <= latency["p999_us"] == row["p999_us"]
    assert latency["max_us"] >= 80_000


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    source = """
def stage(message, context): return Continue(message)
def door(message, context): return Drop("closed", "<script>alert(1)</script>")
stage.__name__ = "<img src=x> $body"
app = Runtime("works", [on_nats("<b>", stage), on_nats("shut", door)])
"""
    write(tmp_path, source)
    rows = measure(tmp_path, "--html", "run.html", count=5, status=1)
    page = Page((tmp_path / "run.html").read_text())
    assert not {"b", "img", "script", "link"} & {*page.tags}
    assert page.links == ["#k0", "#k1"]
    for text in ("<b>", "<img src=x> $body", "<script>alert(1)</script>", "Time by stage"):
        assert text in page.text
    assert page.tags.count("circle") == 3 * len(rows["<b>"]["curve"]) == 18


def test_the_manual_s_gate_for_ci(tmp_path):
    page = (ROOT / "docs" / "benchmarking.md").read_text()
    (tmp_path / "photos.py").write_text(re.search("```python\n(.*?)```", page, re.S)[1])
    gate = [*shlex.split(re.search("```sh\n(.*?)```", page, re.S)[1])[1:], "--rounds", "1"]
    row = measure(tmp_path, app="photos:app", count=5)["photo"]

    def save(times, fields):
        rates = ("per_second", "quiet", "quietest")
        rounds = [each | {rate: each[rate] * times for rate in rates} for each in row["rounds"]]
        saved = row | {"per_second": row["per_second"] * times, "rounds": rounds}
        (tmp_path / "before.json").write_text(json.dumps([{key: saved[key] for key in fields}]))

    save(1e6, row)
    printed = stagewire(tmp_path, *gate, status=1)
    assert "1 of 5 messages" in printed
    assert "which is below 0.8" in printed
    save(1e-6, RELEASED_FIELDS)
    assert ": faster" in stagewire(tmp_path, *gate, "--count", "5")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--fail-below 0.8", "needs --compare"),
        ("--compare jobs.jsonl", "is no run saved by"),
        ("--compare empty.json --fail-below 0.8", "nothing could fail"),
        ("--rate nan", "not a number above 0"),
        ("--html nowhere/run.html", "a folder that exists"),
        ("jobs.jsonl", "pick one with --kind"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(works, options, complaint):
    (works / "empty.json").write_text("[]")
    done = subprocess.run(
        [*COMMAND, "bench", "works:app", *options.split()],
        cwd=works,
        capture_output=True,
        text=True,
    )
    assert done.returncode != 0
    assert complaint in done.stderr
    assert not done.stdout


def saved_run(*rounds):
    """Each round is a rate with a core to itself, and the time of the calibration."""
    rounds = [Round(rate / 3, rate, rate, 1e6 / rate, speed) for rate, speed in rounds]
    return Measured("job", "in memory", 1, rounds[0].per_second, 1, 1, {}, {}, rounds=rounds)


def test_a_slower_core_is_told_from_slower_code():
    fast, slow = (24, 26, 30, 25, 34), (44, 50, 41, 52, 38)  # the calibration, round by round
    computes = saved_run(*((50_000 / each, each) for each in fast))
    assert not change(computes, saved_run(*((50_000 / e, e) for e in slow))).is_below(0.95)
    assert change(computes, saved_run(*((25_000 / e, e) for e in slow))).is_below(0.8)
    sleeps = saved_run(*((300, each) for each in fast))
    assert change(sleeps, saved_run(*((300, e) for e in slow))).verdict == "no clear change"
    assert change(sleeps, saved_run(*((150, e) for e in slow))).is_below(0.8)
