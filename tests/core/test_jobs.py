"""Repeating jobs among the copies of an app, through deploys and steps of the clock."""

from datetime import UTC, datetime

import pytest

from stagewire import Clock, Runtime
from stagewire.runtime.transports.nats.server.embedded import find_binary
from support import free_port, until
from support.servers import Server


def copy_of(network, when, times, each_host=False, **options):
    app, began = Runtime("app", **options), network.clock.monotonic()

    @app.every(when, each_host=each_host)
    async def job():
        times.append(round(network.clock.monotonic() - began))

    return app


@pytest.mark.parametrize("disks", [False, True])
@pytest.mark.parametrize(("each_host", "runs"), [(False, 1), (True, 3)])
async def test_hosts_run_a_tick_once_or_each(network, tmp_path, disks, each_host, runs):
    times, folders = [], [tmp_path / name if disks else None for name in "abc"]
    await network.start(*(copy_of(network, 10, times, each_host, data_dir=f) for f in folders))
    await network.advance(35)
    assert times == sorted([10, 20, 30] * runs)


@pytest.mark.parametrize("older_schedule", [None, 3600])
async def test_an_older_worker_does_not_end_a_job(network, tmp_path, older_schedule):
    await network.start(copy_of(network, 10, times := [], data_dir=tmp_path))
    older = Runtime("app", data_dir=tmp_path)
    if older_schedule:
        older = copy_of(network, older_schedule, [], data_dir=tmp_path)
    await network.advance(15)
    await network.start(older)
    await network.stop(older)
    await network.advance(20)
    assert times == [10, 20, 30]


async def test_two_schedules_do_not_cancel_each_other_out(network):
    times = []
    await network.start(*(copy_of(network, f"0 {hour} * * *", times) for hour in (2, 3)))
    await network.advance(28 * 3600)
    assert [time // 3600 for time in times] == [2, 3, 26, 27]


async def test_a_missed_tick_outlives_the_adding_of_a_broker(tmp_path, nats_server):
    class Tomorrow(Clock):
        def now_ns(self):
            return super().now_ns() + 86_401 * 10**9

    app, runs = Runtime("app", data_dir=tmp_path), []
    app.every(86_400, name="daily")(lambda: runs.append(1))
    async with app:
        pass
    async with app.configure(nats=nats_server.url, clock=Tomorrow()):
        await until(lambda: runs)


async def test_a_server_with_no_jetstream_still_runs_jobs(tmp_path, caplog):
    port, runs = free_port(), []
    with Server(tmp_path, [find_binary(), "-a", "127.0.0.1", "-p", str(port)], [port]):
        app = Runtime("app", nats=f"nats://127.0.0.1:{port}")
        app.every(0.01, name="job")(lambda: runs.append(1))
        async with app:
            await until(lambda: runs)
    assert "each host runs the repeating jobs for itself" in caplog.text


async def times_of_day(network, start, line, hours, step=0, **options):
    """When a job runs from `start` on, if the wall clock is moved by `step` after five seconds."""
    app, runs, clock = Runtime("app"), [], network.clock
    ahead = datetime(*start, tzinfo=UTC).timestamp()
    clock.now_ns = lambda: round((ahead + clock.monotonic()) * 1e3) * 10**6

    @app.every(line, **options)
    async def job():
        runs.append(f"{datetime.fromtimestamp(clock.now_ns() // 10**9, UTC):%H:%M:%S}")

    await network.start(app)
    await network.advance(5)
    ahead += step
    await network.advance(hours * 3600)
    return runs


@pytest.mark.parametrize(
    ("step", "expected"),
    [(40 * 60, "02:00:00"), (-40 * 60, "02:00:00"), (59 * 60 + 50, "02:00:50"), (7200, "03:01:00")],
)
async def test_cron_follows_a_step_of_the_clock(network, step, expected):
    assert await times_of_day(network, (2030, 1, 1, 1), "0 2 * * *", 3, step) == [expected]


@pytest.mark.parametrize(
    ("day", "expected"),
    [((2027, 10, 30), ["00:30:15", "00:30:45"]), ((2027, 3, 27), ["01:00:15", "01:00:45"])],
)
async def test_a_line_with_seconds_runs_once_when_clocks_change(network, day, expected):
    runs = await times_of_day(network, (*day, 23), "15,45 30 2 * * *", 4, tz="Europe/Oslo")
    assert runs == expected
