"""Each page of the manual, followed as its reader would. support/reader.py has the conventions."""

import re
from contextlib import suppress

import pytest

from support import ROOT
from support.reader import Reader, sessions

PAGES = {
    str(page.relative_to(ROOT)): page
    for page in sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
}


def all_sessions():
    for name in PAGES:
        with suppress(AssertionError, ValueError, OSError):  # The next test tells of it.
            for number, steps in enumerate(sessions(PAGES[name]), 1):
                yield pytest.param(steps, id=f"{PAGES[name].stem}-{number}")


def test_no_block_is_left_out():
    for name in PAGES:
        sessions(PAGES[name])


@pytest.mark.timeout(600)
@pytest.mark.parametrize("steps", list(all_sessions()))
def test_the_page_works(tmp_path, steps):
    Reader(tmp_path).follow(steps)


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
