"""The manual's own examples."""

import re

from stagewire.protocols.beamline.config import Config
from support import ROOT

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


def test_it_names_every_setting():
    shortened = ("_group_acks", "_group_results")
    names = [name for name in Config.__struct_fields__ if not name.endswith(shortened)]
    assert [name for name in names if f"`{name}`" not in PAGE] == []
