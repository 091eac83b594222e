"""The code and commands in the README and the general pages, run as they are written."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support import ROOT, free_port
from support.command import running, stagewire, wait_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


class Reader(ExitStack):
    """Types a page's commands into a shell. One that keeps running gets a terminal of its own."""

    def __init__(self, page, folder):
        super().__init__()
        self.folder = folder
        self.variables = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        self.ports = {port: str(free_port()) for port in ("4222", "1883")}
        source = blocks(page, "python")[0]
        (folder / source.split()[1]).write_text(source)

    def types(self, block):
        printed = ""
        for line in re.sub("4222|1883", lambda port: self.ports[port[0]], block).splitlines():
            if "keeps running" in line:
                words = shlex.split(line, comments=True)[1:]
                ready = "serving" if words[0] == "broker" else "is running"
                self.output = self.enter_context(running(self.folder, *words, ready=ready))
                continue
            name, command = re.fullmatch(r"(?:(\w+)=\$\((?=.*\)$))?(.*)", line).groups()
            printed = subprocess.check_output(
                ["bash", "-o", "pipefail", "-c", command[:-1] if name else command],
                cwd=self.folder,
                env=os.environ | self.variables,
                text=True,
            )
            if name:
                self.variables[name] = printed.strip()
                wait_for(lambda: "dead letter" in self.output())
        return printed


@pytest.mark.parametrize(("block", "place"), [(1, "Castaic"), (2, "Anza")])
def test_the_readme(tmp_path, block, place):
    with Reader("README.md", tmp_path) as reader:
        reader.types(blocks("README.md", "sh")[block])
        wait_for(lambda: f"felt in {place}" in reader.output())


def test_the_tutorial(tmp_path):
    explain, run, break_it, fix_it, measure = blocks("docs/tutorial.md", "sh")
    with Reader("docs/tutorial.md", tmp_path) as reader:
        assert "IDDedupe -> not_too_many -> DefaultStore" in reader.types(explain)
        dropped = reader.types(run).strip()
        assert "too heavy to lift" in reader.types(break_it)
        reader.types(fix_it)
        wait_for(lambda: "packed anvil" in reader.output())
        assert reader.output().count("packed pin") == 1
        assert "too_many" in stagewire(tmp_path, "why", "shop:app", dropped)
    assert "messages a second" in reader.types(measure)


@pytest.mark.parametrize("page", ["behaviors", "payloads", "runtime", "extending"])
def test_each_program_runs(tmp_path, page):
    programs = blocks(f"docs/{page}.md", "python")
    assert programs
    for program in programs:
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
