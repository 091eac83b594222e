"""Processes that share a data_dir are workers, whoever started them."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from urllib.request import urlopen

import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import MQTT, NATS, MeshOnly, Plain
from support import free_port, inbox, introduce, until
from support.command import wait_for

WEB = """
import os
from contextlib import asynccontextmanager
from fastapi import FastAPI
from stagewire import Behavior, Runtime, Service
from stagewire.behaviors import NATS, DefaultStore, JetStream
from stagewire.telemetry import Console

def note(name, text):
    with open(name, "a") as file:
        file.write(f"{text}\\n")

class Hello(Service):
    async def start(self):
        note("started", os.getpid())

kinds = [
    Behavior("core", int, emit=[NATS("core")]),
    Behavior("stream", int, emit=[DefaultStore(), JetStream("stream")], receive=[DefaultStore()]),
]
app = Runtime("web", kinds, services=[Hello()], data_dir="var", nats=os.environ["URL"])
for kind in kinds:
    app.on(kind)(lambda message: note("done", f"{message.kind} {message.payload}"))
console = Console(app, os.environ["CONSOLE"])

@asynccontextmanager
async def lifespan(_):
    async with console, app:
        yield

api = FastAPI(lifespan=lifespan)

@api.get("/{n}")
async def place(n: int):
    return [(await app.emit(kind, n)).message.id for kind in kinds]

def wsgi(request, respond):
    ids = [app.blocking.emit(kind, int(request["PATH_INFO"][1:])).message.id for kind in kinds]
    respond("200 OK", [])
    return [str(ids).encode()]

if "BLOCKING" in os.environ:
    app.blocking.__enter__()
"""
SERVERS = {
    "uvicorn": ("uvicorn web:api --workers 2 --port {port}", {}, 2),
    "gunicorn": ("gunicorn web:wsgi -w 2 -b 127.0.0.1:{port}", {"BLOCKING": "1"}, 2),
    "forked": ("gunicorn web:wsgi --preload -w 2 -b 127.0.0.1:{port}", {"BLOCKING": "1"}, 1),
}


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


@contextmanager
def serving(folder, command, **variables):
    with (folder / "log").open("w") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", *command.split()],
            cwd=folder,
            env=os.environ | variables,
            stderr=log,
        )
    try:
        yield
    finally:
        server.terminate()
        server.wait(60)
    assert "Traceback" not in (folder / "log").read_text()


def fetch(url):
    with suppress(ConnectionError, OSError), urlopen(url, timeout=30) as answer:
        return answer.read()


@pytest.mark.parametrize("server", SERVERS)
def test_each_message_is_handled_once(server, nats_server, tmp_path):
    (tmp_path / "web.py").write_text(WEB)
    (command, variables, starts), port = SERVERS[server], free_port()
    variables |= {"URL": nats_server.url, "CONSOLE": f"127.0.0.1:{free_port()}"}
    with serving(tmp_path, command.format(port=port), **variables):
        wait_for(lambda: len(lines(tmp_path / "started")) >= starts)
        for n in range(20):
            wait_for(lambda n=n: fetch(f"http://127.0.0.1:{port}/{n}"))
        wait_for(lambda: len(lines(tmp_path / "done")) >= 40)
    assert sorted(lines(tmp_path / "done")) == sorted(
        f"{k} {n}" for k in ("core", "stream") for n in range(20)
    )


async def test_the_next_worker_takes_over_what_only_the_first_does(mqtt_server, tmp_path):
    kinds = [Behavior("heard", int, emit=[MQTT("heard")]), Behavior("told", int, emit=[MeshOnly()])]
    options = {"mqtt": mqtt_server.mqtt_url, "data_dir": tmp_path / "data"}
    address = f"127.0.0.1:{free_port()}"
    first, second = (Runtime("app", kinds, mesh=address, **options) for _ in range(2))
    sender = Runtime("sender", kinds, mqtt=mqtt_server.mqtt_url)
    introduce(first, sender)
    got = [inbox(app, kind) for app in (first, second) for kind in kinds]

    async def send_both():
        await sender.emit(kinds[0], 1)
        await until(lambda: posted(sender))

    async def posted(sender):
        return hasattr(await sender.emit(kinds[1], 1, to=first.id), "error") is False

    await first.__aenter__()
    async with second, sender:
        await send_both()
        await until(lambda: got[0] and got[1])
        await first.__aexit__()
        await send_both()
        await until(lambda: got[2] and got[3])
    assert list(map(len, got)) == [1, 1, 1, 1]


async def test_kinds_on_overlapping_subjects_each_get_every_message(nats_server, tmp_path):
    subjects = {"a": "x.*", "b": "x.1", "c": "x.1"}
    kinds = [Behavior(k, int, wire=Plain(), emit=[NATS(s)]) for k, s in subjects.items()]
    apps = [Runtime("app", kinds, nats=nats_server.url, data_dir=tmp_path) for _ in range(2)]
    got = [inbox(app, kind) for kind in kinds for app in apps]
    async with apps[0], apps[1]:
        await apps[0].emit_many(kinds[1], range(20))
        await until(lambda: sum(map(len, got)) >= 60)
    assert [len(got[n]) + len(got[n + 1]) for n in (0, 2, 4)] == [20] * 3
