"""The table of stage orders in docs/behaviors.md says what the rules say."""

import re

from stagewire import Role
from stagewire.pipeline.order import RULES
from support import ROOT


def roles(cell):
    words = {word.lower() for word in re.findall(r"\w+", cell)}
    return [role for role in Role if role.name.replace("_", "").lower() in words]


def test_it_lists_each_rule_and_no_other():
    table = (ROOT / "docs/behaviors.md").read_text().split("| Must come first |")[1]
    rows = [line.split("|")[1:3] for line in table.split("\n\n")[0].splitlines()[2:]]
    listed = {(a, b) for first, then in rows for a in roles(first) for b in roles(then)}
    assert listed == {(a, b) for rule in RULES for a in rule.first for b in rule.then}
