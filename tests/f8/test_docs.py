"""The code on the docs page runs."""

import re

from stagewire.protocols.f8 import Tick
from support import ROOT
from support.quickstart import pasted

PAGE = (ROOT / "docs" / "f8.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


async def test_the_page_runs(nats_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lamps.yaml").write_text(*blocks("yaml"))
    (tmp_path / "service.json").write_text(*blocks("json"))
    handlers, service, operators = modules = [{}, {}, {}]
    for code, names in zip(blocks("python"), modules, strict=True):
        exec(code, names)
    await handlers["main"](nats_server.url)
    await service["main"](nats_server.url)
    assert operators["scale"].function(Tick("n", {"by": 2}, {"in": 3})) == {"out": 6}
    assert operators["scale"].handlers["double"](Tick("n", {"by": 2}), {}) == 4


def test_the_quickstart_runs_as_written(tmp_path):
    with pasted("docs/f8.md", tmp_path) as (shell, log):
        assert shell.wait(60) == 0, log.read_text()
        assert '"state/g/gain": 2' in log.read_text()
