"""`make lint` and `make docs` fail when they should. Each check runs on a copy without git."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT

FOLDERS = ("behaviors", "pipeline", "protocols", "runtime", "stages")


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def copy_source(to):
    for folder in ("api", "lint", *FOLDERS):
        shutil.copytree(ROOT / folder, to / folder)
    for file in ("pyproject.toml", "CHANGELOG.md"):
        shutil.copy(ROOT / file, to)


def test_the_reference_check_names_what_is_unexplained_or_out_of_date(tmp_path):
    copy_source(tmp_path)
    edit(tmp_path / "api/__init__.py", "__all__ = [", 'def new(): "The new."\n__all__ = ["new",')
    edit(tmp_path / "runtime/app.py", "    def revoke(", "    def ban(self): ...\n    def revoke(")
    edit(tmp_path / "runtime/settings.py", "    json_depth:", "    width: int = 1\n    json_depth:")
    edit(tmp_path / "stages/timeout.py", "self, limit: Duration", "self, limit: Duration, grace=0")
    (tmp_path / "docs/reference").mkdir(parents=True)
    (tmp_path / "docs/reference/settings.md").write_text("# Settings\n")

    command = [sys.executable, "lint/reference.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    for what in ("stagewire.new", "stagewire.Runtime.ban", "the setting width"):
        assert f"Nothing explains {what}" in done.stderr.splitlines(), done.stderr
    assert "Nothing explains stagewire.behaviors.Timeout(grace)" in done.stderr
    assert "settings.md" in done.stderr.partition("Out of date")[2]


def test_the_site_is_built_only_with_whole_links(tmp_path):
    pytest.importorskip("zensical")
    shutil.copytree(ROOT / "lint", tmp_path / "lint")
    config = tmp_path / "lint/zensical.toml"
    nav = 'nav = ["README.md", "docs/guide.md"]'
    config.write_text(re.sub(r"(?ms)^nav = .*?^\]", nav, config.read_text()))
    for name, text in {
        "README.md": "# Home\n[a](docs/guide.md#a-b) [b](examples/app.py) [c](examples/)\n",
        "docs/guide.md": "# Guide\n## `A` b?\n`[code](is/no/link)`\n",
        "examples/app.py": "print('<b>')\n",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    def build():
        command = [sys.executable, "lint/manual.py"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr

    assert (whole := build())[0] == 0, whole
    site = tmp_path / "build/manual/site"
    home = (site / "index.html").read_text()
    for page in ("examples/app.py.html", "examples.html"):
        assert f'{page}"' in home and "&lt;b&gt;" in (site / page).read_text()
    assert not re.search(r'<(link|script|img) [^>]*="(https?:)?//', home)

    edit(tmp_path / "README.md", "#a-b", "#gone")
    status, printed = build()
    assert status == 1 and "#gone" in printed

    edit(tmp_path / "README.md", "guide.md#gone) [b](examples/app.py", "lost.md) [b](old.py")
    (tmp_path / "docs/new.md").write_text("# New\n")
    status, printed = build()
    assert status == 1
    for fault in ("links to docs/lost.md", "links to old.py", "docs/new.md is not in the nav"):
        assert fault in printed


def test_the_surface_check_names_each_break(tmp_path):
    copy_source(tmp_path)
    edit(tmp_path / "api/__init__.py", '    "Panic",\n', "")
    edit(tmp_path / "behaviors/__init__.py", "Via = ViaStage\n", "")
    edit(tmp_path / "runtime/app.py", "def revoke(", "def refuse(")
    edit(tmp_path / "runtime/app.py", "def watch(self, watcher", "def watch(self, new, watcher")
    edit(tmp_path / "runtime/settings.py", "    gossip_fanout: int\n", "")
    edit(tmp_path / "stages/timeout.py", "self, limit: Duration", "self")
    edit(tmp_path / "pipeline/message.py", "    sequence: str", "    number: str")
    edit(tmp_path / "runtime/app.py", "def trust(", "def accept(")
    edit(tmp_path / "CHANGELOG.md", "# Changelog", "# Changelog\n`Runtime.trust` is now `accept`.")

    command = [sys.executable, "lint/surface.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1
    for line in (
        "stagewire.Panic: Public object was removed",
        "stagewire.behaviors.Via: Public object was removed",
        "stagewire.Runtime.revoke: Public object was removed",
        "stagewire.Runtime.watch(new): Parameter was added as required",
        "stagewire.Runtime.__init__(gossip_fanout): Parameter was removed",
        "stagewire.behaviors.Timeout.__init__(limit): Parameter was removed",
        "stagewire.Packet.__init__(sequence): Parameter was removed",
    ):
        assert line in done.stderr.splitlines(), done.stderr
    assert "Runtime.trust" not in done.stderr


def test_the_import_contracts_see_annotations_and_packages(tmp_path):
    package = shutil.copytree(ROOT / "api", tmp_path / "stagewire")
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, package / folder)
    shutil.copytree(ROOT / "lint", tmp_path / "lint")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for file, imported in {
        "runtime/ledger/new.py": "stagewire.runtime.keys.peers",
        "testing/new.py": "stagewire.runtime.node",
        "behaviors/templates.py": "stagewire.behaviors",
    }.items():
        with (package / file).open("a") as source:
            source.write(f"from typing import TYPE_CHECKING\nif TYPE_CHECKING: import {imported}\n")

    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    wide = os.environ | {"COLUMNS": "200"}
    done = subprocess.run(command, cwd=tmp_path, env=wide, capture_output=True, text=True)
    assert done.returncode == 1
    for line in (
        "No import circles, but Runtime with Service BROKEN",
        "stagewire.behaviors.templates ->",
        "stagewire.runtime.ledger.new -> stagewire.runtime.keys.peers",
        "stagewire.testing.new -> stagewire.runtime.node",
    ):
        assert line in done.stdout, done.stdout
