"""`check`, `orders` and `bench` work on each app of the manual and of examples/.

test_targets.py and tests/cli/test_bench.py do the same for the protocols' examples.
"""

import os
import re
import shutil
import subprocess
import sys

import pytest

from support import ROOT
from support.reader import sessions

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
SHOWS_A_BUG = {"checking"}

# All the commands share one process, as its start costs more than they do.
PROGRAM = """
import sys
from click.testing import CliRunner
from stagewire.cli.commands.bench import bench
from stagewire.cli.commands.check import check
from stagewire.cli.commands.orders import orders

examples, may_break, *apps = sys.argv[1:]
search = ["--seed", "0", "--examples", examples]
for app in apps:
    for command, options in [
        (check, search), (orders, search), (bench, ["--count", "12", "--rounds", "1"])
    ]:
        done = CliRunner().invoke(command, [app, *options])
        if not (may_break == "True" and "breaks the law" in done.output):
            assert done.exit_code == 0, (app, command.name, done.exception, done.output)
"""


def run_tools(folder, apps, *, may_break=False):
    command = [sys.executable, "-c", PROGRAM, "40" if LONG else "1", str(may_break), *apps]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def folders():
    for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]):
        for steps in sessions(page):
            files = {step.name: step.text for step in steps if step.action == "save"}
            apps = [
                f"{name.removesuffix('.py')}:{app}"
                for name, text in files.items()
                for app in re.findall(r"^(\w+) = Runtime\([^,]+, \[", text, re.M)
            ]
            if apps:
                yield pytest.param(files, apps, page.stem in SHOWS_A_BUG, id=page.stem)


@pytest.mark.timeout(600)
@pytest.mark.parametrize(("files", "apps", "may_break"), list(folders()))
def test_the_apps_of_the_manual(files, apps, may_break, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    run_tools(tmp_path, apps, may_break=may_break)


@pytest.mark.timeout(600)
def test_the_examples(tmp_path):
    shutil.copytree(ROOT / "examples", folder := tmp_path / "examples")
    run_tools(folder, ["bridge", "fastapi_app", "shop.main"])
