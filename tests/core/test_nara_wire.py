from datetime import UTC, datetime, timedelta, timezone

import pytest

from stagewire.behaviors.wires.go_json import encode_payload


@pytest.mark.parametrize(
    ("value", "spelled"),
    [
        (1.0, "1"),
        (-0.0, "-0"),
        (0.00001, "0.00001"),
        (1e-7, "1e-7"),
        (1.5e21, "1.5e+21"),
        (1e20, "100000000000000000000"),
        ("<a>&\u2028\x01\x7f/é", '"\\u003ca\\u003e\\u0026\\u2028\\u0001\x7f/é"'),
        ({"b": 1, "a": {10: 0, 9: 0}}, '{"a":{"10":0,"9":0},"b":1}'),
        (b"\xff", '"/w=="'),
        (datetime(2024, 1, 2, 3, 4, 5, 120000, UTC), '"2024-01-02T03:04:05.12Z"'),
        (datetime(2024, 1, 2, tzinfo=timezone(timedelta(hours=-3))), '"2024-01-02T00:00:00-03:00"'),
    ],
)
def test_values_are_spelled_as_go_spells_them(value, spelled):
    assert encode_payload(value).decode() == spelled
