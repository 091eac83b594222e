"""Stagewire is not on PyPI, so whatever tells of an install must give the path."""

import re
import subprocess
import sys
import tomllib

import pytest

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
EXTRAS = PROJECT["project"]["optional-dependencies"]


@pytest.mark.parametrize(
    ("missing", "extra", "program"),
    [
        ("jwt", "jwt", "import stagewire.behaviors as b; b.JWT('https://127.0.0.1')"),
        ("yaml", "ckp", "import stagewire.protocols.ckp"),
        ("jsonschema_rs", "f8", "import stagewire.protocols.f8"),
        ("prometheus_client", "beamline", "import stagewire.protocols.beamline"),
        ("rich.cells", "all", "from stagewire.cli.main import main; sys.argv += ['id']; main()"),
    ],
)
def test_a_missing_library_names_its_extra(missing, extra, program):
    program = f"import sys; sys.modules[{missing!r}] = None; {program}"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert f"run `pip install '.[{extra}]'` in Stagewire's source folder" in done.stderr


def test_nothing_installs_by_name_or_names_an_unknown_extra():
    folders = [*PROJECT["tool"]["setuptools"]["package-dir"].values(), "docs", "examples"]
    files = [*ROOT.glob("*.md"), *(file for name in folders for file in (ROOT / name).rglob("*"))]
    texts = {f: f.read_text() for f in files if f.suffix in (".py", ".md", ".html", ".js", ".txt")}
    by_name = re.compile(r"stagewire\[[\w,]+\](?! @ )|install ['\"]?stagewire\b(?!\S* @ )")
    assert [str(file) for file, text in texts.items() if by_name.search(text)] == []
    named = re.findall(r"(?:install '\S*\[|how_to_install\(['\"])([\w,]+)", "".join(texts.values()))
    assert {"all", "jwt"} < set(",".join(named).split(",")) <= set(EXTRAS)
