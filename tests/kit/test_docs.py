"""tests/manual follows the pages on testing as their reader would. This checks their table."""

from stagewire.testing import laws
from stagewire.testing.service.judging import LAWS
from support import ROOT


def test_the_page_lists_every_law():
    page = (ROOT / "docs" / "checking.md").read_text()
    assert all(f"| `{law.__name__}` |" in page for law in laws.ALL)
    assert all(f"| `{name}` |" in page for name in LAWS)
