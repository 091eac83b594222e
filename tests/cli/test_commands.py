import json
import re
import subprocess

import pytest

from support import shared_file
from support.command import COMMAND, running, stagewire, wait_for

APP = """
import os, pathlib, msgspec
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry

class Order(msgspec.Struct):
    item: str

order = Behavior("order", Order, emit=[NATS("orders")], receive=[DefaultStore()],
                 on_error=ErrorRetry(2, [0.01]))
app = Runtime("shop", [order], data_dir="var")

@app.on(order)
async def take(message):
    if message.payload.item == "anvil" and not pathlib.Path("crane").exists():
        raise ValueError("too heavy \\x1b[31m")
    print(f"took {message.payload.item} in {os.getpid()}\\n", end="", flush=True)
"""


@pytest.fixture
def shop(tmp_path):
    (tmp_path / "shop.py").write_text(APP)
    return tmp_path


def test_find_a_failed_message_and_replay_it(shop):
    def listed():
        return json.loads(stagewire(shop, "dlq", "list", "shop:app", "--json"))

    with running(shop, "run", "shop:app") as output:
        assert "private nats-server" in output()
        sent = stagewire(
            shop, "emit", "shop:app", "order", stdin=b'{"item":"anvil"}\n{"item":"pin"}'
        )
        anvil, pin = sent.split()[:2]
        [letter] = wait_for(listed)
        assert (letter["id"], letter["attempts"], letter["stage"]) == (anvil, 2, "handler")
        story = stagewire(shop, "why", "shop:app", anvil)
        assert "attempt 1: retrying at handler: ValueError" in story
        assert "Now: a dead letter" in story
        assert "\x1b" not in story + stagewire(shop, "dlq", "show", "shop:app", anvil)
        assert "no dead letters" in stagewire(shop, "dlq", "list", "shop:app", "--kind", "other")
        (shop / "crane").touch()
        assert "1 dead letter" in stagewire(shop, "dlq", "replay", "shop:app", anvil)
        wait_for(lambda: "took anvil" in output())
    assert "Now: handled" in stagewire(shop, "why", "shop:app", anvil)
    stats = json.loads(stagewire(shop, "ledger", "stats", "shop:app", "--json"))
    assert stats == {
        "messages": 2,
        "waiting": 0,
        "dead_letters": 0,
        "parked": 0,
        "due": [],
        "kinds": {"order": 2},
    }
    assert '"item":"pin"' in stagewire(shop, "ledger", "show", "shop:app", pin)
    assert "pruned 1 message" in stagewire(shop, "ledger", "prune", "shop:app", "--keep", "1")
    assert len(json.loads(stagewire(shop, "ledger", "list", "shop:app", "--json"))) == 1


def test_workers_share_the_work_and_a_purge_needs_to_be_meant(shop):
    lines = [json.dumps({"item": item}) for item in ["anvil", *map(str, range(200))]]
    with running(shop, "run", "shop:app", "--workers", "2") as output:
        wait_for(lambda: output().count("is running") == 2)
        stagewire(shop, "emit", "shop:app", "order", stdin="\n".join(lines).encode())
        wait_for(lambda: output().count("took") == 200 and "dead letter" in output())
    taken = re.findall(r"took (\d+) in (\d+)", output())
    assert sorted(int(item) for item, _ in taken) == list(range(200))
    assert len({pid for _, pid in taken}) == 2
    assert "--all" in stagewire(shop, "dlq", "purge", "shop:app", status=1)
    assert "purged 1" in stagewire(shop, "dlq", "purge", "shop:app", "--all")


@pytest.mark.parametrize("error", ["LookupError", "SystemExit"])
def test_workers_that_cannot_start_are_not_restarted(tmp_path, error):
    (tmp_path / "svc.py").write_text(
        "import contextlib, stagewire\n"
        f"async def lifespan(app):\n    raise {error}('no database')\n    yield\n"
        "app = stagewire.Runtime('svc', lifespan=contextlib.asynccontextmanager(lifespan))"
    )
    command = [*COMMAND, "run", "svc:app", "--workers", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1 and "no database" in done.stderr


def test_reload_takes_up_new_code(shop):
    with running(shop, "run", "shop:app", "--reload") as output:
        (shop / "shop.py").write_text(APP.replace("took", "grabbed"))
        wait_for(lambda: output().count("is running") == 2)
        stagewire(shop, "emit", "shop:app", "order", stdin=b'{"item":"pin"}')
        wait_for(lambda: "grabbed pin" in output())


def test_cards_are_shown_trusted_and_revoked(shop):
    card = stagewire(shop, "id", "shop:app", "--data-dir", "other")
    stagewire(shop, "trust", "shop:app", stdin=card.replace("\n", "\r\n").encode("utf-16"))
    assert json.loads(stagewire(shop, "trust", "shop:app", "--json")) == [json.loads(card)]
    stagewire(shop, "trust", "shop:app", "--revoke", json.loads(card)["id"])
    assert json.loads(stagewire(shop, "trust", "shop:app", "--json")) == []


def test_explain(shop):
    assert "ID -> DefaultSign -> NATS -> Notify" in stagewire(shop, "explain", "shop:app")
    assert json.loads(stagewire(shop, "explain", "shop.py", "--json"))[0]["route"] == "nats orders"
    assert '["NATS"] --> ' in stagewire(shop, "explain", "shop", "--mermaid")


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ("run nowhere:app", "no module nowhere"),
        ("run shop:nothing", "try shop:app"),
        ("run broken:app", "broken.py, line 2: ZeroDivisionError"),
        ("run shop:app --nats http://x", "URL needs"),
        ("run shop:app --workers 2 --nats http://x", "URL needs"),
        ("emit shop:app refund", "only order"),
        ("emit shop:app order missing.json", "cannot read missing.json"),
        ("emit shop:app order good.json", "start it with `stagewire run`"),
        ("why shop:app x", "no ledger in var"),
        ("trust shop:app good.json", "no card"),
    ],
)
def test_a_mistake_gets_one_clear_line(shop, arguments, says):
    (shop / "broken.py").write_text("\n1 / 0\n")
    (shop / "good.json").write_text('{"item": "pin"}')
    assert says in stagewire(shop, *arguments.split(), status=1).splitlines()[-1]


def test_the_demo_needs_no_set_up(tmp_path):
    printed = stagewire(tmp_path, "demo")
    assert len(re.findall(r"demo:\w+ +1,000 +1,000 ", printed)) == 4
    for reason in ("invalid_signature", "duplicate_id", "unknown_sender"):
        assert printed.count(reason) == 4


def test_the_demo_delivers_every_earthquake_once(tmp_path):
    printed = stagewire(tmp_path, "demo", str(shared_file("data/earthquakes.jsonl")))
    assert len(re.findall(r"demo:\w+ +1,707 +1,707 ", printed)) == 4
