"""examples/shop, run as its README says."""

import json
import re
import shlex
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from support import ROOT, free_port
from support.command import running, wait_for


def test_the_shop_confirms_cancels_and_rebuilds(tmp_path, monkeypatch):
    readme, port = (ROOT / "examples/shop/README.md").read_text(), str(free_port())
    run, curls = re.findall(r"```sh\n(.*?)```", readme.replace("8000", port), re.S)
    (tmp_path / "shop").symlink_to(ROOT / "examples/shop")
    monkeypatch.setenv("SHOP_PORT", port)

    def ask(line):
        _, url, flag, value = [*shlex.split(line), "", ""][:4]
        try:
            with urlopen(Request(f"http://{url}", value.encode() if flag else None)) as answer:
                return json.load(answer)
        except HTTPError as error:
            return error.code

    place, pay, reserve, look = curls.splitlines()
    confirmed = ["placed", "paid", "reserved", "confirmed"]
    with running(tmp_path, *run.split()[1:], "--workers=2") as output:
        wait_for(lambda: output().count("is running") == 2)
        assert ask(look) == ask(pay) == 404
        assert ask(place.replace("tea", "")) == 400
        assert (ask(place), ask(place)) == ({"number": 1}, 409)
        ask(pay), ask(reserve)
        wait_for(lambda: ask(look) == confirmed)
    assert "Traceback" not in output() and "WARNING" not in output()

    monkeypatch.setenv("SHOP_EDITION", "2")
    monkeypatch.setenv("SHOP_SECONDS_TO_WAIT", "0.1")
    with running(tmp_path, *run.split()[1:]):
        wait_for(lambda: ask(look) == confirmed)
        ask(place.replace(": 1", ": 2"))
        wait_for(lambda: ask(look[:-1] + "2") == ["placed", "overdue", "cancelled"])
