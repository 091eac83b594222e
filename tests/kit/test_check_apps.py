"""`check_apps` and `check --handlers`: whole apps, with their real handlers.

STAGEWIRE_FAULTS=long tries all the reported bugs and the shared apps, with five seeds.
"""

import asyncio
import json
import os
import sqlite3
import subprocess
import sys
import uuid
from collections import Counter
from contextlib import asynccontextmanager, closing

import pytest
from msgspec import Struct
from sqlalchemy import create_engine, text
from sqlalchemy.ext.asyncio import create_async_engine

from stagewire import Behavior, ConfigError, Runtime
from stagewire.behaviors import NATS, JetStream
from stagewire.testing import LawBroken, check_apps, laws
from support import SHARED
from support.reported_bugs import REPORTED, Table, round_trip, streamed

LONG = os.environ.get("STAGEWIRE_FAULTS") == "long"
long_form = pytest.mark.skipif(not LONG, reason="`make faults` runs it")
WHOLE = SHARED / "cases" / "whole"
SECOND_RUNS = "second_runs_change_nothing"
STORIES = {
    "shipping": (SECOND_RUNS, ("order:placed", {"number": 1})),
    "clicks": (SECOND_RUNS, ("page:clicked", {"page": "a"})),
    "cancellations": ("failures_are_not_hidden", ("mail:cancel", {"mail": 1})),
    "exports": ("it_settles", ("export:asked", {"team": "a"})),
    "cluster": ("it_settles", ("east:edited", {"layer": "a"})),
    "dialogs": ("overlaps_are_serial", *(("dialog:opened", {"name": n}) for n in "ab")),
    "plans": (
        "retries_keep_their_place",
        *(("plan:changed", {"account": "a", "plan": plan}) for plan in ("free", "team")),
    ),
}
NEEDS_AN_INVARIANT = {"resends"}  # It is wrong in the same way on every run.


def broken(*apps, **options):
    with pytest.raises(LawBroken) as caught:
        check_apps(*apps, **options)
    return caught.value


def one_handler(handler, payload_type=int, **options):
    app = Runtime("app", [kind := streamed("n", payload_type)])
    app.on(kind, **options)(handler)
    return app


def stagewire(*arguments, cwd):
    command = [sys.executable, "-B", "-m", "stagewire", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize("name", STORIES)
def test_the_story_of_a_reported_bug_passes_once_it_is_mended(name):
    law, *messages = STORIES[name]
    assert broken(*REPORTED[name](mended=False), messages=messages).law == law
    assert check_apps(*REPORTED[name](mended=True), messages=messages).compared


@pytest.mark.parametrize(
    ("name", "law", "length"),
    [("donations", "kinds_commute", 2), ("alarms", "no_handler_raises", 1)],
)
def test_a_short_story_is_found_with_no_help(name, law, length):
    found = broken(*REPORTED[name](mended=False))
    assert (found.law, len(found.breach.play.scenario.inputs)) == (law, length)


@pytest.mark.parametrize("options", [{"name": "save"}, {"batch": 10}])
def test_named_batch_and_plain_handlers_run(options):
    def save(message):
        raise KeyError("EUR")

    assert "save raised KeyError: 'EUR'" in str(
        broken(one_handler(save, **options), messages=[("n", 1)])
    )


def test_a_handler_that_refuses_some_messages_on_purpose_is_only_noted():
    async def book(message):
        if message.payload > 100:
            raise PermissionError("needs approval")

    report = check_apps(one_handler(book), messages=[("n", 1), ("n", 101)])
    assert report.refusals == ["book (PermissionError)"]


def test_a_message_that_a_dead_letter_holds_back_is_no_excuse_for_it():
    app, rows = Runtime("app", [kind := streamed("n", int, ordering_key=abs)]), {}
    app.on(kind)(lambda message: rows[message.payload])
    assert "it raised on every message" in str(broken(app, messages=[("n", 1)]))


def test_the_handler_of_an_older_version_runs():
    app = Runtime("app", [kind := streamed("n", int, version=2, versions={1: str})])
    app.on(kind)(lambda message: None)
    app.on(kind, version=1)(lambda message: int(message.payload))
    assert "ValueError" in str(broken(app, messages=[("n", "x", 1)]))


def test_luck_and_time_are_no_difference_and_the_state_is_put_back():
    rows = {}

    async def note(message):
        await round_trip()
        rows[message.id] = (uuid.uuid4(), asyncio.get_running_loop().time())

    assert check_apps(one_handler(note), messages=[("n", 1)]).compared == ["rows"]
    assert rows == {}


def test_a_law_is_waived_where_it_is_meant():
    tries = Counter()

    async def count(message):
        tries["all"] += 1

    app = one_handler(count)
    assert 'count.waives = ["second_runs_change_nothing"]' in str(broken(app, messages=[("n", 1)]))
    count.waives = ["second_runs_change_nothing"]
    assert "second_runs_change_nothing" not in check_apps(app, messages=[("n", 1)]).laws
    count.waives = ["second_run"]
    with pytest.raises(ConfigError, match="no law 'second_run'"):
        check_apps(app)


class Order(Struct):
    order_id: int


@pytest.mark.parametrize("durable", [None, "view"])
def test_kinds_that_share_a_consumer_may_lean_on_their_order(durable):
    vias = {name: JetStream(f"o.{name}", stream="O", durable=durable) for name in ("open", "shut")}
    app = Runtime("app", [Behavior(name, Order, emit=[via]) for name, via in vias.items()])
    status = {}
    for behavior in app.behaviors:
        app.on(behavior)(lambda message: status.update({message.payload.order_id: message.kind}))
    messages = [("open", {"order_id": 1}), ("shut", {"order_id": 1})]
    if durable:
        assert "kinds_commute" not in check_apps(app, messages=messages).laws
    else:
        assert broken(app, messages=messages).law == "kinds_commute"


def test_a_message_that_is_retried_until_its_order_comes_is_no_fault():
    placed, paid, orders = streamed("placed", Order), streamed("paid", Order), {}
    app = Runtime("app", [placed, paid])
    app.on(placed)(lambda message: orders.setdefault(message.payload.order_id, set()) and None)
    app.on(paid)(lambda message: orders[message.payload.order_id].add("paid"))
    messages = [("paid", {"order_id": 1}), ("placed", {"order_id": 1})]
    assert "no_handler_raises" in check_apps(app, messages=messages).laws


def test_what_no_stream_would_bring_again_is_not_blamed_on_its_handler():
    app, total = Runtime("app", [kind := Behavior("n", int, emit=[NATS("n")])]), []
    app.on(kind)(total.append)
    assert "second_runs_change_nothing" not in check_apps(app, messages=[("n", 1)]).laws


def test_an_invariant_finds_what_is_wrong_on_every_run():
    sold = set()

    async def sell(message):
        if len(sold) <= 3:
            sold.add(message.id)

    @laws.always
    def never_oversold():
        """We have three seats."""
        assert len(sold) <= 3, f"{len(sold)} are sold"

    found = broken(one_handler(sell))
    assert (found.law, len(found.breach.play.scenario.inputs)) == ("never_oversold", 4)
    assert "We have three seats." in str(found)
    assert "4 are sold" in str(found)
    assert "never_oversold" not in check_apps(one_handler(print), examples=1).laws


@pytest.mark.parametrize("form", ["pair", "decorators", "class"])
def test_state_outside_the_process_is_read_and_reset(form, tmp_path, monkeypatch):
    monkeypatch.setattr("stagewire.testing.service.invariants.OUTSIDE_STATES", states := [])
    monkeypatch.setattr("stagewire.testing.service.apps_under_test.OUTSIDE_STATES", states)
    files = [tmp_path / "log"]

    def append(message):
        with files[0].open("a") as file:
            print(message.payload, file=file)

    def lines():
        return files[0].read_text().split()

    def empty():
        files[0].write_text("")

    app = one_handler(append)
    assert check_apps(app, messages=[("n", 1)]).compared == []
    if form == "pair":
        laws.state(lines, empty)
    elif form == "decorators":
        laws.state(lines).reset(empty)
    else:
        laws.state(type("Log", (), {"read": staticmethod(lines), "reset": staticmethod(empty)}))
    assert "['1', '1']" in str(broken(app, messages=[("n", 1)]))


def test_a_bucket_is_compared():
    async def count(message):
        bucket = await app.bucket("counts")
        entry = await bucket.get("all")
        await bucket.put("all", (entry.value if entry else b"") + b"|")

    app = one_handler(count)
    assert "{'all': b'||'}" in str(broken(app, messages=[("n", 1)]))


def test_a_fake_that_the_lifespan_makes_anew_is_not_blamed_on_a_second_run():
    fakes = {}

    @asynccontextmanager
    async def lifespan(app):
        fakes["table"] = Table()
        yield

    async def save(message):
        await fakes["table"].put(message.id, message.payload)

    app = one_handler(save).configure(lifespan=lifespan)
    assert "second_runs_change_nothing" in check_apps(app, messages=[("n", 1), ("n", 2)]).laws


def test_a_sqlite_connection_in_memory_is_read_and_reset():
    connection = sqlite3.connect(":memory:")
    connection.execute("CREATE TABLE hits (id INTEGER PRIMARY KEY, n)")

    async def insert(message):
        connection.execute("INSERT INTO hits (n) VALUES (?)", [message.payload])

    with closing(connection):
        assert "connection.hits" in str(broken(one_handler(insert), messages=[("n", 1)]))
        assert connection.execute("SELECT * FROM hits").fetchall() == []


@pytest.mark.parametrize("way", ["session", "plain session", "own transaction"])
def test_the_tables_of_a_database_are_compared_in_a_copy(way, tmp_path):
    with closing(sqlite3.connect(file := tmp_path / "shop.db")) as connection:
        connection.executescript("CREATE TABLE stock (units); INSERT INTO stock VALUES (7);")
    real, add = file.read_bytes(), text("UPDATE stock SET units = units + 1")
    if way == "plain session":
        engine = create_engine(f"sqlite:///{file}")
    else:
        engine = create_async_engine(f"sqlite+aiosqlite:///{file}")
    kind, told = streamed("n", int), streamed("told", int)
    app = Runtime("app", [kind, told], database=engine)

    async def in_session(message, session):
        await session.execute(add)
        await app.emit(told, 1)
        await app.emit(told, 2, delay=86_400)

    def in_plain_session(message, session):
        session.execute(add)
        app.blocking.emit(told, 1)

    async def by_itself(message):
        async with engine.begin() as connection:
            await connection.execute(add)

    if way == "own transaction":
        app.on(kind)(by_itself)
        assert "[(9)]" in str(broken(app, messages=[("n", 1)]))
    else:
        app.on(kind, atomic=True)(in_session if way == "session" else in_plain_session)
        assert check_apps(app, messages=[("n", 1)]).compared == ["table stock", "emitted told"]
    assert file.read_bytes() == real


def test_two_kinds_that_one_message_sets_off_may_come_in_either_order():
    placed, billed, packed = (streamed(kind, Order) for kind in ("placed", "billed", "packed"))
    app, status = Runtime("app", [placed, billed, packed]), Table()

    @app.on(placed, atomic=True)
    async def start(message):
        await app.emit(billed, message.payload)
        await app.emit(packed, message.payload)

    async def note(message):
        status.rows[message.payload.order_id] = message.kind

    app.on(billed)(note)
    app.on(packed)(note)
    note.waives = ["second_runs_change_nothing"]
    assert broken(app, messages=[("placed", {"order_id": 1})]).law == "kinds_commute"


SERVICES = """
from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream

asked, due = (Behavior(kind, int, emit=[JetStream(kind)]) for kind in ("asked", "due"))
front, back, bills = Runtime("front", [asked, due]), Runtime("back", [due]), {}

@front.on(asked, atomic=ATOMIC)
async def forward(message):
    await front.emit(due, message.payload)

@back.on(due)
async def bill(message):
    bills[message.id] = message.payload
"""


def test_the_command_checks_two_apps_and_offers_a_test_that_fails_until_the_cure(tmp_path):
    (tmp_path / "two.py").write_text(SERVICES.replace("ATOMIC", "False"))
    options = ("--handlers", "--json", "--seed", "0", "--examples", "12")
    done = stagewire("check", "two:front", "two:back", *options, cwd=tmp_path)
    found = json.loads(done.stdout)[0]
    assert (done.returncode, found["kind"], found["status"]) == (1, "front and back", "broken")
    assert "give forward `atomic=True`" in found["text"]
    kept = [sys.executable, "-B", "-c", f"{found['test']}\ntest_{found['law']}()"]
    assert b"breaks the law" in subprocess.run(kept, cwd=tmp_path, capture_output=True).stderr
    (tmp_path / "two.py").write_text(SERVICES.replace("ATOMIC", "True"))
    subprocess.run(kept, cwd=tmp_path, check=True)


@long_form
@pytest.mark.timeout(600)
@pytest.mark.parametrize("name", REPORTED)
def test_five_seeds_find_each_reported_bug_and_pass_its_twin(name):
    for seed in range(5):
        if name not in NEEDS_AN_INVARIANT:
            broken(*REPORTED[name](mended=False), seed=seed)
        assert check_apps(*REPORTED[name](mended=True), seed=seed).compared


@long_form
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", sorted(file.stem for file in WHOLE.glob("flawed/*.py")))
def test_five_seeds_judge_each_shared_service(name):
    for seed in "01234":
        options = (name, "--handlers", "--json", "--seed", seed)
        assert stagewire("check", *options, cwd=WHOLE / "mended").returncode == 0
        if name == "telehealth":  # Its stages are in the wrong order, the same on every run.
            assert "vendor_feed" in stagewire("orders", *options, cwd=WHOLE / "flawed").stdout
        else:
            assert '"broken"' in stagewire("check", *options, cwd=WHOLE / "flawed").stdout
