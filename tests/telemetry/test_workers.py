"""`stagewire run --workers --http`, with real processes."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import aiohttp

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, JetStream, Plain
from stagewire.telemetry import Console
from support import free_port, until

APP = """
from prometheus_client import Counter, Gauge
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, Plain
from stagewire.telemetry import metrics_registry

job = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")])
app = Runtime("crew", [job], data_dir="var")
done = Counter("done", "Jobs done.", registry=metrics_registry(app))
Gauge("level", "A level.", registry=metrics_registry(app)).set(7)

@app.on(job)
async def work(message):
    done.inc()
"""


@contextmanager
def running(folder, *options):
    """Yields a function that lists the pids of the log lines that hold a text."""
    command = [sys.executable, "-m", "stagewire", "run", "crew:app", "--log-json", *options]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stderr=log)

    def logged(text):
        lines = map(json.loads, (folder / "log").read_text().split("\n")[:-1])
        return [line["pid"] for line in lines if text in line["message"]]

    try:
        yield logged
    finally:
        process.terminate()
        process.wait(30)


async def test_totals_hold_across_workers_and_their_restarts(http, nats_server, tmp_path):
    (tmp_path / "crew.py").write_text(APP)
    address = f"127.0.0.1:{free_port()}"
    url, options = (
        f"http://{address}",
        ("--workers=2", "--http", address, "--nats", nats_server.url),
    )
    job = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")])
    handled = {"name": "stagewire_messages_total", "direction": "receive", "outcome": "ok"}

    async def send(how_many):
        async with Runtime("sender", [job], nats=nats_server.url) as sender:
            return [(await sender.emit(job, n)).message.id for n in range(how_many)]

    with running(tmp_path, *options) as logged:
        await until(lambda: len(logged("is running")) == 2, 60)
        ids = await send(40)
        await until(lambda: http.shows(40, url, **handled))
        http.log_in((tmp_path / "var" / "inspector.token").read_text().strip())
        for message_id in ids:
            assert await http.json(f"{url}/api/search?q={message_id}")
        levels = await http.samples(url, "level")
        assert {(s.labels["worker"], s.value) for s in levels} == {("0", 7), ("1", 7)}

        [listener] = logged("the inspector is at")
        os.kill(listener, signal.SIGKILL)
        await until(lambda: len(logged("the inspector is at")) == 2)
        assert await http.metric(url, **handled) == 40
        await until(lambda: len(logged("is running")) == 3, 60)
        await send(60)
        await until(lambda: http.shows(100, url, **handled))
        assert await http.metric(url, "done_total") == 100
        assert await http.metric(url, "stagewire_workers") == 2

    with running(tmp_path, *options) as logged:
        await until(lambda: logged("is running") and logged("the inspector is at"), 60)
        await until(lambda: http.shows(0, url, **handled))


async def test_a_worker_that_hangs_makes_the_one_that_listens_say_so(nats_server, tmp_path):
    job = Behavior("job", int, wire=Plain(), emit=[JetStream("jobs", ack_wait=0.1)])
    listens, hangs = (Runtime("crew", [job], nats=nats_server.url, data_dir=tmp_path) for _ in "ab")
    address, released = f"127.0.0.1:{free_port()}", asyncio.Event()
    hangs.on(job)(lambda message: released.wait())

    async def says(ready):
        async with aiohttp.request("GET", f"http://{address}/readyz") as answer:
            return answer.status == (200 if ready else 503)

    async with Console(listens, address), listens, Console(hangs, address), hangs:
        assert await says(ready=True)
        await listens.emit(job, 1)
        await until(lambda: says(ready=False))
        released.set()
        await until(lambda: says(ready=True))
