import json

import pytest

from support import free_port
from support.command import stagewire

APP = f"""
import pathlib, time, msgspec
from stagewire import Behavior, Continue, Drop, Runtime
from stagewire.behaviors import *

class Job(msgspec.Struct):
    size: int

def sluggish(message, context):
    time.sleep(0.02)
    return Continue(message) if message.payload.size else Drop("empty")

job = Behavior("job", Job, emit=[JetStream("jobs.*")], receive=[sluggish, DefaultStore()])
others = [MeshRequest("ask"), Local("tick"), StoredEvent("news", "", 2), Protocol("hi", "", "t")]
app = Runtime("works", [job, *others], data_dir="var", nats="nats://127.0.0.1:{free_port()}")
app.on(job)(lambda message: pathlib.Path("handled").touch())
"""


@pytest.fixture
def works(tmp_path):
    (tmp_path / "works.py").write_text(APP)
    (tmp_path / "jobs.jsonl").write_text('{"size": 1}\n{"size": 0}\n')
    return tmp_path


@pytest.mark.parametrize("way", [[], ["--broker"]])
def test_every_behavior_is_measured_and_nothing_real_is_touched(works, way):
    runs = json.loads(stagewire(works, "bench", "works:app", "--count", "10", *way, "--json"))
    assert [run["kind"] for run in runs] == ["job", "ask", "tick", "news", "hi"]
    assert all(sum(run["outcomes"].values()) == 10 for run in runs)
    assert runs[0]["stage_us"]["receive sluggish"] >= 20_000
    assert not (works / "var").exists()
    assert not (works / "handled").exists()


def test_a_run_on_a_file_is_saved_and_compared(works):
    command = ["bench", "works:app", "jobs.jsonl", "--kind", "job", "--count", "10"]
    assert "5 dropped at sluggish (empty)" in stagewire(works, *command, "--json", "before.json")
    assert "x the rate" in stagewire(works, *command, "--handlers", "--compare", "before.json")
    assert (works / "handled").exists()
    assert not (works / "var").exists()
