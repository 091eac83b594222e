"""The pages for contributors name files, floors and targets that exist."""

import re
import tomllib

import pytest

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_each_path_is_there(page):
    paths = re.findall(r"`(\w+/[\w./-]*)`", (ROOT / page).read_text())
    assert len(paths) > 20
    assert [p for p in paths if not ((ROOT / p).exists() or p.startswith("build/"))] == []


def test_the_diagram_has_the_floors_that_lint_checks():
    diagram = (ROOT / "docs/architecture.md").read_text().split("```")[1]
    drawn = [re.findall(r"(\w+)(?:/|\.py)", line[:28]) for line in diagram.split("\n    ")[1:]]
    contracts = PROJECT["tool"]["importlinter"]["contracts"]
    (floors,) = [it["layers"] for it in contracts if it.get("containers") == ["stagewire.runtime"]]
    assert drawn == [re.findall(r"\w+", floor) for floor in floors]


def test_each_make_target_is_listed():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M)
    listed = re.findall(r"^\| `make (\w+)`", (ROOT / "CONTRIBUTING.md").read_text(), re.M)
    assert sorted(listed) == sorted(targets)
