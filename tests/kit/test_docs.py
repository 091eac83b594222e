"""docs/testing.md does what it says, run as its reader would run it."""

import re
import subprocess
import sys
from importlib.metadata import entry_points

from stagewire.pipeline.order import RULES
from stagewire.testing import laws
from support import ROOT
from support.command import stagewire

PAGE = (ROOT / "docs" / "testing.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def run_as_shown(block, folder, status):
    command, shown = block.split("\n", 1)
    printed = stagewire(folder, *command.split()[2:], status=status)
    for line in shown.splitlines():
        # Which fake is found first, and its numbers, can change with the release of Hypothesis.
        if not re.match(r" +\d\. ", line):
            assert line.removesuffix("...") in printed


def test_the_page_leads_from_a_bug_to_its_fix(tmp_path):
    for block in blocks("python"):
        with (tmp_path / block.split()[1]).open("a") as file:
            file.write(block)
    broken, fixed = blocks("console")
    run_as_shown(broken, tmp_path, status=1)
    before, after = (line[1:] for line in blocks("diff")[0].splitlines())
    app = tmp_path / "meters.py"
    app.write_text(app.read_text().replace(before, after))
    run_as_shown(fixed.replace("--seed", "--examples 20 --seed"), tmp_path, status=0)
    assert not {"var", ".hypothesis"} & {path.name for path in tmp_path.iterdir()}

    installed = entry_points(group="pytest11", name="stagewire")
    plugin = [] if installed else ["-p", "stagewire.testing.plugin"]
    command = [sys.executable, "-m", "pytest", "-q", *plugin]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "skipped" not in done.stdout


def test_the_page_lists_every_law_and_rule():
    assert all(f"`{law.__name__}`" in PAGE for law in laws.ALL)
    assert all(rule.harm.lower() in PAGE.lower() for rule in RULES)
