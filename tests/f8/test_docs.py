"""The code on the docs page runs."""

import json
import re
import subprocess
import sys

from f8.rig import EDGES, NODES

from stagewire.protocols.f8 import Tick
from support import ROOT
from support.quickstart import pasted

PAGE = (ROOT / "docs" / "f8.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


async def test_the_page_runs(nats_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lamps.yaml").write_text(*blocks("yaml"))
    (tmp_path / "service.json").write_text(blocks("json")[0])
    operators, service, handlers = modules = [{}, {}, {}]
    for code, names in zip(blocks("python"), modules, strict=True):
        exec(code, names)
    await handlers["main"](nats_server.url)
    await service["main"](nats_server.url)
    assert operators["scale"].function(Tick("n", {"by": 2}, {"in": 3})) == {"out": 6}
    assert operators["scale"].handlers["double"](Tick("n", {"by": 2}), {}) == 4


async def test_its_patch_and_its_envelope_are_taken(rig):
    _, patch, request = map(json.loads, blocks("json"))
    await rig.engines("a", "b")
    revision = (await rig.apply(NODES, EDGES))["revisions"]["b"]
    await rig.ask("b", "graph.apply", patch | {"expectedRevision": revision})
    assert (await rig.request("f8.f8_engine.a.setState", request))["status"] == "ok"
    assert (await rig.state("b"))["state/h/gain"] == 1


def test_the_accounts_are_written(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    subprocess.run(f"{sys.executable} -m {blocks('sh')[1]}", shell=True, cwd=tmp_path, check=True)
    assert "f8.bus.e1" in (tmp_path / "f8.conf").read_text()


def test_the_quickstart_runs_as_written(tmp_path):
    with pasted("docs/f8.md", tmp_path) as (shell, log):
        assert shell.wait(60) == 0, log.read_text()
        assert '"state/g/gain": 2' in log.read_text()
