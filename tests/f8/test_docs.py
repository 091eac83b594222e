"""The code on the docs page runs."""

import re

from stagewire.protocols.f8 import Tick
from support import ROOT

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
