"""What the commands print."""

import json

from stagewire.cli.output import print_json


def test_json_keeps_its_value_and_holds_no_terminal_codes(capsys):
    value = {"\x9b2J": ["blå\x1b\x7f\u202e\n\U000e0001"]}
    print_json(value)
    printed = capsys.readouterr().out
    assert json.loads(printed) == value
    assert "blå" in printed
    assert printed.replace("\n", "").isprintable()
