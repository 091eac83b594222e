import pytest

from stagewire import Behavior, ConfigError
from stagewire.cli.records import read_payloads

BEHAVIOR = Behavior("k", dict[str, str])
LINES = '{"a": "é"}\n{"a": "x\u2028y"}\n'


def read(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    return read_payloads(str(tmp_path / "f"), BEHAVIOR)


@pytest.mark.parametrize(
    "data",
    [
        *(LINES.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        LINES.replace("\n", "\r\n").encode(),
        LINES.replace("\n", "\r").encode(),
        LINES.replace("\n", "\n \n\n").encode(),
        LINES.strip().encode(),
        '[\n  {"a": "é"},\n  {\n    "a": "x\u2028y"\n  }\n]\n'.encode(),
    ],
)
def test_files_are_read_as_people_save_them(tmp_path, data):
    assert [payload for _, payload in read(tmp_path, data)] == [{"a": "é"}, {"a": "x\u2028y"}]


@pytest.mark.parametrize(
    ("data", "says"),
    [
        (b'{"a": "1"}\n\n{"a": "2"\n{"a": "3"}\n', "line 3: not JSON"),
        (b'{"a": "1"}\n{"a": 2}\n', r"line 2: Expected `str`"),
        (b'[\n{"a": "1"},\n{"a": 2}\n]', r"line 3: Expected `str`"),
        (b'[\n{"a": "1"},\n{"a" 2}\n]', "line 3: not JSON"),
        (b'{"a": "1"}\n{"a": "\xe9"}', "line 2: not UTF-8"),
        pytest.param(b"[" * 500_000, "line 1: the JSON nests too deep", id="deep"),
        (b"\n", "holds no records"),
    ],
)
def test_a_bad_line_is_reported_with_its_number(tmp_path, data, says):
    with pytest.raises(ConfigError, match=says):
        read(tmp_path, data)


def test_a_whole_number_may_have_a_point(tmp_path):
    (file := tmp_path / "f").write_text('{"a": 3.0}\n{"a": 9007199254740993.00, "b": 1e2}\n')
    counts = Behavior("k", dict[str, int])
    assert read_payloads(str(file), counts) == [(1, {"a": 3}), (2, {"a": 2**53 + 1, "b": 100})]
    file.write_text('{"a": 3.0}\n{"a": 3.0, "b": 3.5}\n')
    with pytest.raises(ConfigError, match="line 2: Expected `int`, got `float`"):
        read_payloads(str(file), counts)
