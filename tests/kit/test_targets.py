"""A kernel, the router and an f8 service load as apps, and take the messages made for them."""

from itertools import islice

import pytest

from stagewire.cli.targets import load_target
from stagewire.testing import Network
from support import ROOT


@pytest.mark.parametrize(
    ("folder", "name", "kinds"),
    [("ckp", "Quake.Intake", 1), ("beamline", "config", 5), ("f8", "service:app", 10)],
)
async def test_made_up_messages_get_through(folder, name, kinds, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / folder)
    monkeypatch.syspath_prepend(".")
    target = load_target(name)
    app = target.fresh(tmp_path, handlers=False)
    assert len(target.behaviors) == kinds
    async with Network(app) as network:
        for behavior in target.behaviors:
            for payload, subject, headers in islice(target.messages(behavior), 5):
                await app.emit(behavior, payload, subject=subject, headers=headers)
            await network.advance(5)
            ends = [(o.status, o.stage, o.reason) for o in network.outcomes(behavior)]
            assert len(network.handled(behavior)) == 5, (behavior, ends)
