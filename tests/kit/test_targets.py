"""A kernel, the router and an f8 service load as apps, and take the messages made for them."""

import json
import os
from itertools import islice
from pathlib import Path

import pytest
from click.testing import CliRunner

from stagewire.cli.commands.bench.rig import _unconfirmed
from stagewire.cli.commands.check import check
from stagewire.cli.commands.orders import orders
from stagewire.cli.targets import load_target
from stagewire.testing import Network
from support import ROOT

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"


@pytest.mark.parametrize(
    ("folder", "name", "kinds"),
    [("ckp", "Quake.Intake", 1), ("beamline", "config", 5), ("f8", "service:app", 10)],
)
async def test_made_up_messages_get_through(folder, name, kinds, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / folder)
    monkeypatch.syspath_prepend(".")
    target = load_target(name)
    app = target.fresh(tmp_path, handlers=False).configure(probes=[_unconfirmed])
    assert len(target.behaviors) == kinds
    async with Network(app) as network:
        for behavior in target.behaviors:
            for payload, subject, headers in islice(target.messages(behavior), 5):
                await app.emit(behavior, payload, subject=subject, headers=headers)
            await network.advance(5)
            ends = [(o.status, o.stage, o.reason) for o in network.outcomes(behavior)]
            assert len(network.handled(behavior)) == 5, (behavior, ends)


@pytest.mark.parametrize(
    ("folder", "app", "kind"),
    [
        ("ckp", "Quake.Intake", "ckp.input"),
        ("beamline", "config", "beamline:decide"),
        ("f8", "service:app", "f8:f8.f8_engine.a.setState"),
    ],
)
def test_check_and_orders_run_on_our_protocols(folder, app, kind, monkeypatch):
    monkeypatch.chdir(ROOT / "examples" / folder)
    monkeypatch.syspath_prepend(".")
    before = sorted(Path().rglob("*"))

    def run(command, *brief):
        done = CliRunner().invoke(command, [app, "--json", "--seed", "0", *(() if LONG else brief)])
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    found = [*run(check, "--examples", "1"), *run(check, "--kind", kind, "--examples", "6")]
    assert {finding["status"] for finding in found} == {"ok"}
    rows = run(orders, "--kind", kind, "--examples", "1")
    assert "matters" in {row["verdict"] for row in rows if row["direction"] == "receive"}
    assert [path for path in sorted(Path().rglob("*")) if "__pycache__" not in path.parts] == [
        path for path in before if "__pycache__" not in path.parts
    ]
