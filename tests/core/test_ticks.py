"""`app.every`."""

import asyncio
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from stagewire import Behavior, Clock, ConfigError, Limits, Router, Runtime
from support import count, until


def ticking(network, when, times, takes=0, **options):
    app = Runtime("app", **options)

    @app.every(when)
    async def job():
        times.append(round(network.clock.monotonic() - began))
        await network.clock.sleep(takes)
        assert len(times) != 2

    began = network.clock.monotonic()
    return app


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("takes", "expected"), [(0, [10, 20, 30, 40]), (12, [10, 30])])
async def test_once_a_tick_with_no_overlap(network, tmp_path, workers, takes, expected):
    times = []
    apps = [ticking(network, 10, times, takes, data_dir=tmp_path) for _ in range(workers)]
    await network.start(*apps)
    await network.advance(45)
    assert (times, sum(count(app, "failed") for app in apps)) == (expected, 1)


@pytest.mark.parametrize("end", ["stop", "crash"])
async def test_after_downtime_a_missed_tick_runs_once(network, tmp_path, end):
    app = ticking(network, 10, times := [], data_dir=tmp_path)
    await network.start(app)
    await network.advance(15)
    await getattr(network, end)(app)
    await network.advance(100)
    await network.start(app)
    await network.advance(10)
    assert times == [10, 115, 120]


async def test_a_changed_schedule_and_a_removed_job_leave_nothing_behind(network, tmp_path):
    times, last = [], Runtime("app", data_dir=tmp_path)
    for app in [ticking(network, when, times, data_dir=tmp_path) for when in (20, 7)]:
        await network.start(app)
        await network.advance(15)
        await network.stop(app)
    await network.start(last)
    assert (times, last.ledger.totals().waiting) == ([22, 29], 0)


async def test_a_changed_schedule_leaves_only_its_own_tick_waiting(network, tmp_path):
    for when in (20, 3600, 3600):
        await network.start(app := ticking(network, when, [], data_dir=tmp_path))
        assert app.ledger.totals().waiting == 1
        await network.stop(app)


async def test_hosts_that_share_nats_run_each_tick_once(nats_server):
    apps, times = [Runtime("app", nats=nats_server.url, shared="nats") for _ in range(2)], []
    for app in apps:
        app.every(0.2, name="job")(lambda: times.append(1))
    async with apps[0], apps[1]:
        await until(lambda: len(times) >= 4)
    assert sum(count(app, "dropped", reason="outdated") for app in apps) >= 2
    assert sum(count(app, "ok") for app in apps) == len(times)


@pytest.mark.parametrize("day", ["2027-03-27", "2027-10-30"])
async def test_cron_runs_once_on_the_days_when_clocks_change(tmp_path, day):
    oslo, times = ZoneInfo("Europe/Oslo"), []

    class Set(Clock):
        now = int(datetime.fromisoformat(day).replace(tzinfo=oslo).timestamp()) * 10**9

        def now_ns(self):
            return self.now

    app = Runtime("app", data_dir=tmp_path, clock=Set())
    app.every("30 2 * * *", tz="Europe/Oslo")(lambda: times.append(Set.now))
    for ticks in range(4):
        async with app:
            await until(lambda n=ticks: len(times) == n)
            await until(lambda: app.ledger.work.due())
            await asyncio.sleep(0)
            [due] = app.ledger.work.due()
        Set.now = due.next_ns
    days = [datetime.fromtimestamp(t / 1e9, oslo) for t in times]
    assert [b.toordinal() - a.toordinal() for a, b in pairwise(days)] == [1, 1]
    assert [(d.hour, d.minute) for d in (days[0], days[2])] == [(2, 30), (2, 30)]


@pytest.mark.parametrize(
    ("when", "tz", "fault"),
    [
        (0, None, "above 0"),
        (True, None, "above 0"),
        (5, "UTC", "goes with a cron line"),
        ("61 * * * *", None, "no cron line"),
        ("* * * * *", "Mars/Base", "takes a zone"),
        (5, None, "takes no arguments"),
    ],
)
def test_what_cannot_work_is_refused(when, tz, fault):
    with pytest.raises(ConfigError, match=fault):
        Runtime("app").every(when, tz=tz)(lambda message: None)


async def test_a_shorthand_and_a_zone_object(network):
    app, hours = Runtime("app"), []
    daily = app.every("@daily", tz=ZoneInfo("Europe/Oslo"))
    daily(lambda: hours.append(round(network.clock.monotonic() / 3600)))
    await network.start(app)
    await network.advance(48 * 3600)
    assert hours == [23, 47]


async def test_ticks_and_a_start_go_on_at_the_waiting_limit(network, tmp_path):
    app = ticking(network, 10, times := [], data_dir=tmp_path, limits=Limits(waiting=2))
    app.include(Router([note := Behavior("note", int, local=True)]))
    await network.start(app)
    await app.emit(note, 1, delay=100)
    assert (await app.emit(note, 2, delay=100)).reason == "LimitExceeded"
    await network.advance(25)
    await network.restart(app)
    await network.advance(10)
    assert times == [10, 20, 30]


async def test_a_job_goes_on_after_a_tick_that_is_blamed_for_crashes(network, tmp_path):
    app, began = Runtime("app", data_dir=tmp_path), []

    @app.every(100)
    async def job():
        began.append(1)
        await network.clock.sleep(50)

    await network.start(app)
    await network.advance(101)
    while not count(app, "failed", reason="WorkerDied"):
        assert len(began) < 10
        await network.crash(app)
        await network.start(app)
        await network.advance(1)
    began.clear()
    await network.advance(250)
    assert len(began) == 2
