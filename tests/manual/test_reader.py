"""The reader notices a page that is wrong."""

import pytest

from support import reader
from support.reader import Reader, sessions

RIGHT = """
```python
# hello.py
import os
print("hello,  ", os.environ["WHO"], "and all")
```
```console
$ WHO=$(echo you)
$ python hello.py
hello, you ...
$ false  # fails
```
"""

WRONG = {
    "a program raises": "```python\n1 / 0\n```",
    "a command fails": "```sh\nfalse | cat\n```",
    "a command does not fail": "```sh\ntrue  # fails\n```",
    "other output": "```console\n$ echo one\ntwo\n```",
    "another order": "```console\n$ echo one; echo two\ntwo\none\n```",
    "output that never comes": "```output\none\n```",
    "a server that ends": "```sh\ntrue  # keeps running\n```",
    "a file that nothing uses": "```python\n# idle.py\n```",
    "a block that nothing runs": "```yaml\na: 1\n```",
    "a test that does not read it": "<!-- run by tests/conftest.py -->\n```yaml\na: 1\n```",
    "a package that is not ours": "```sh\npip install 'stagewire[all]'\n```",
    "an extra that we lack": "```sh\npip install '.[kafka]'\n```",
}


def follow(folder, text):
    (folder / "page.md").write_text(text)
    for steps in sessions(folder / "page.md"):
        Reader(folder).follow(steps)


def test_a_right_page(tmp_path):
    follow(tmp_path, RIGHT)
    assert (tmp_path / "hello.py").exists()


@pytest.mark.parametrize("text", WRONG.values(), ids=WRONG)
def test_a_wrong_page(tmp_path, monkeypatch, text):
    if text.startswith("```output"):
        monkeypatch.setattr(reader, "PATIENCE", 0.05)
    with pytest.raises(AssertionError):
        follow(tmp_path, text)
