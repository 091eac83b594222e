"""Workers of one `data_dir` handle the copies of a message once, though it is not stored."""

import asyncio

import pytest

from stagewire import Behavior, Continue, Runtime
from stagewire.behaviors import NATS, Plain
from support import count

JOB = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")])


async def workers(network, folder, first_run):
    """Two workers, and the runs of their handler. The first of all runs awaits `first_run`."""
    apps, runs = [Runtime("app", [JOB], data_dir=folder, shared="ledger") for _ in "ab"], []
    for app in apps:

        @app.on(JOB)
        async def handle(message):
            runs.append(message.payload)
            if len(runs) == 1:
                await first_run()

    await network.start(*apps)
    return apps, runs


def give(app, number=1):
    packet = app.receive(b"%d" % number, JOB, headers={"Nats-Msg-Id": f"id{number}"})
    return asyncio.ensure_future(packet)


async def test_many_copies_at_once(network, tmp_path):
    apps, runs = await workers(network, tmp_path, lambda: asyncio.sleep(1))
    await asyncio.gather(*(give(app, n) for n in range(600) for app in apps))
    assert sorted(runs) == list(range(600))
    assert sum(count(app, "dropped", reason="duplicate_id") for app in apps) == 600


@pytest.mark.parametrize("end", ["failure", "crash", "cancel"])
async def test_a_copy_waits_and_runs_if_the_first_does_not_finish(network, tmp_path, end):
    async def fail_in_a_minute():
        await asyncio.sleep(60)
        raise ConnectionError

    (first, second), runs = await workers(network, tmp_path, fail_in_a_minute)
    began = give(first)
    await network.advance(1)
    copy = give(second)
    await network.advance(30)
    assert runs == [1]
    if end == "crash":
        await network.crash(first)
    if end != "failure":
        began.cancel()
    assert (type(await copy), runs) == (Continue, [1, 1])
    await asyncio.gather(began, return_exceptions=True)
