"""The manual's own examples."""

import re
import subprocess
import sys

from stagewire.protocols.beamline.config import Config
from support import ROOT, until
from support.quickstart import pasted

PAGE = (ROOT / "docs/beamline.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


async def test_its_request_policy_registry_and_code_work_together(site):
    request, policy, registry = blocks("json")
    site.write("policies/acme/default.json", policy)
    site.write("extensions/guard.json", registry)
    await site.extension("normalize", "pre", {})
    await site.start()
    usage, names = await site.hear("beamline.usage.v1.metered"), {}
    exec(*blocks("python"), names)
    async with names["app"].configure(nats=site.server.url):
        assert (await names["ask"]()).provider_id in ("small", "large")
        assert (await site.ask("beamline.router.v1.decide", request.encode()))["ok"]
        assert [event["cost"] for event in await usage.wait(2)] == [0.01, 0.01]
        for payload in ("a@b.c", {"text": "a@b.c"}, [{"content": "a@b.c"}]):
            reply = await site.decide(task={"type": "chat", "payload": payload})
            assert reply["error"]["details"]["reason"] == "pii_detected"


def test_it_names_every_setting():
    shortened = ("_group_acks", "_group_results")
    names = [name for name in Config.__struct_fields__ if not name.endswith(shortened)]
    assert [name for name in names if f"`{name}`" not in PAGE] == []


async def test_the_quickstart_runs_as_written(tmp_path):
    with pasted("docs/beamline.md", tmp_path) as (shell, log):
        await until(lambda: "is running" in log.read_text() or shell.poll() is not None, 60)
        assert shell.poll() is None, log.read_text()
        assert "(sticky): success, cost 0.003" in log.read_text()
        assert "the worker got 'hello world'" in log.read_text()
        assert "refused: validator_blocked: pii_guard" in log.read_text()
        for line in blocks("sh")[1].splitlines():
            command = [sys.executable, "-m", *line.split()]
            assert b"dead letters" in subprocess.check_output(command, cwd=tmp_path)
