"""examples/shop, run as its README says."""

import json
import re
import shlex
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest

from support import ROOT, free_port
from support.command import running, stagewire, wait_for


@pytest.mark.parametrize("workers", [1, 2])
def test_the_shop_serves_and_reminds(tmp_path, monkeypatch, workers):
    readme, port = (ROOT / "examples/shop/README.md").read_text(), str(free_port())
    run, curls = re.findall(r"```sh\n(.*?)```", readme.replace("8000", port), re.S)
    (tmp_path / "shop").symlink_to(ROOT / "examples/shop")
    monkeypatch.setenv("SHOP_PORT", port)
    monkeypatch.setenv("SHOP_SECONDS_TO_PAY", "0.2")

    def ask(line):
        _, url, flag, value = [*shlex.split(line), "", ""][:4]
        try:
            with urlopen(Request(f"http://{url}", value.encode() if flag else None)) as answer:
                return json.load(answer)
        except HTTPError as error:
            return {"status": error.code}

    place, look, pay, view, popular = curls.splitlines()
    with running(tmp_path, *run.split()[1:], f"--workers={workers}") as output:
        wait_for(lambda: output().count("is running") == workers)
        assert ask(look) == ask(pay) == {"status": 404}
        assert ask(place.replace("@", "")) == {"status": 400}
        assert ask(place) == {"number": 1}
        wait_for(lambda: sorted(ask(look).get("mails", [])) == ["Please pay", "Thank you"])
        assert ask(pay)["paid"] == 1
        for _ in range(20):
            ask(view)
        wait_for(lambda: ask(popular) == {"tea": 20})
    assert "Traceback" not in output() and "WARNING" not in output()


def test_explain_names_the_handlers():
    assert "Notify -> record -> thank\n" in stagewire(ROOT / "examples", "explain", "shop.main:app")
