"""The roles as users run them: separate processes, started from the command line."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
from uuid import uuid4

import pytest
from f8.rig import EDGES, LONG, NODES, Rig, envelope, field

from stagewire.protocols.f8 import Contract
from stagewire.runtime.transports.nats.server.embedded import running_server
from support import ROOT, free_port, until

EXAMPLES = ROOT / "examples" / "f8"
KEYS = {"STAGEWIRE_F8_CLIENT_KEY": "client-secret", "STAGEWIRE_F8_JOIN_KEY": "join-secret"}


class Shell:
    def __init__(self, folder):
        self.folder = folder
        self.env = {k: v for k, v in os.environ.items() if not k.startswith("STAGEWIRE_")}
        self.processes = []

    def start(self, *arguments):
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(**self._command(arguments), stdout=file, stderr=file)
        process.log = log
        self.processes.append(process)
        return process

    async def ready(self, *processes):
        def running():
            for process in processes:
                assert process.poll() is None, process.log.read_text()
            return all("is running" in process.log.read_text() for process in processes)

        await until(running, 60)

    def run(self, *arguments, **options):
        return subprocess.run(**self._command(arguments), capture_output=True, text=True, **options)

    def _command(self, arguments):
        command = [sys.executable, "-m", "stagewire", "f8", *map(str, arguments)]
        return {"args": command, "cwd": self.folder, "env": self.env}


@pytest.fixture
def shell(tmp_path):
    shell = Shell(tmp_path)
    yield shell
    for process in shell.processes:
        process.kill()
        process.wait()


@pytest.mark.parametrize("auth", [False, True] if LONG else [True])
async def test_the_worked_example(shell, rig, auth):
    shell.env |= {"STAGEWIRE_NATS": rig.url, **(KEYS if auth else {})}
    address, contract = f"127.0.0.1:{free_port()}", Contract()
    inspector = f"127.0.0.1:{free_port()}"
    daemon = shell.start("daemon", "--inspect", inspector, *(["--auth"] if auth else []))
    a, b = shell.start("engine", "--id", "a"), shell.start("engine", "--id", "b")
    await shell.ready(daemon, a, b, shell.start("gateway", "--http", address))
    assert ("dev mode" in daemon.log.read_text()) != auth

    async def over_nats(subject, payload=None, token=None, **more):
        return await rig.request(subject, envelope(payload, token, **more))

    async def through_the_gateway(subject, payload=None, token=None, **more):
        operation, parts = contract.find(subject), subject.split(".")
        params = {name: parts[at] for name, at in operation.places.items()}
        route = operation.route.format(**{"serviceSlug": "f8_engine", **params})
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        body = {"payload": payload or {}, "clientId": "ui", **more}
        status, reply = await rig.post(f"http://{address}{route}", body, headers=headers)
        assert status == {"conflict": 409, "unauthorized": 401, None: 200}[reply.get("errorCode")]
        return reply

    key = KEYS["STAGEWIRE_F8_CLIENT_KEY"] if auth else None
    for send in (over_nats, through_the_gateway):
        tokens = await worked_example(rig, send, key)
    logs = "".join(process.log.read_text() for process in shell.processes)
    assert "Traceback" not in logs
    assert (await rig.http.get(f"http://{inspector}/readyz")).status == 200
    assert not any(secret in logs for secret in (*KEYS.values(), *filter(None, tokens)))
    await over_nats("f8.f8_engine.a.cmd.terminate", {}, tokens[0])
    assert await asyncio.to_thread(a.wait, 30) == 0


async def worked_example(rig, send, key):
    async def ok(*request, **more):
        reply = await send(*request, **more)
        assert reply["status"] == "ok", reply
        return reply["payload"]

    await ok("f8.master.ping", {}, key)
    assert (await send("f8.master.ping", {}, key, clientId="second"))["errorCode"] == "conflict"
    version = (await ok("f8.master.snapshot", {}, key))["configVersion"]
    config = {"configVersion": version, "graph": {"nodes": NODES, "edges": EDGES}}
    applied = await ok("f8.master.config.apply", config, key)
    revisions = applied["revisions"]
    assert applied["configVersion"] == f"a:{revisions['a']},b:{revisions['b']}"
    ta, tb = [
        (await ok("f8.master.registry.token", {"instanceId": n}, key)).get("token") for n in "ab"
    ]
    assert bool(ta) == bool(key)
    assert (await ok("f8.f8_engine.b.graph.snapshot", {}, tb))["graph"]["halfEdges"][1] == {
        "edgeId": "e2",
        "kind": "state",
        "direction": "in",
        "port": "p_e2",
        "peer": "a",
        "peerPort": "p_e2",
        "subject": "state.a.set",
    }

    subjects = ("f8.bus.e1", "state.a.set", "f8.state.b.delta")
    samples, updates, deltas = [await rig.overhear(subject) for subject in subjects]
    await ok("f8.f8_engine.a.cmd.activate", {}, ta)
    await ok("f8.f8_engine.b.cmd.activate", {}, tb)
    assert (await until(lambda: samples))[0] == {"value": 1, "ts": samples[0]["ts"]}
    written = await ok("f8.f8_engine.a.setState", {"key": "state/c/step", "value": 2}, ta)
    update = await until(lambda: next((u for u in updates if u["v"] == 2), None))
    assert update == {"k": "p_e2", "v": 2, "rev": written["revision"], "epoch": update["epoch"]}
    delta = await until(lambda: next((d for d in deltas if d["changes"]), None))
    change = {"k": "state/g/gain", "v": 2, "rev": delta["changes"][0]["rev"]}
    assert delta == {"changes": [change], "graphRevision": revisions["b"]}

    ops = [{"op": "addState", "id": "g", "field": field("note", "string")}]
    patch = (
        "f8.f8_engine.b.graph.apply",
        {"expectedRevision": revisions["b"], "graph": {"ops": ops}},
    )
    same = str(uuid4())
    committed = await ok(*patch, tb, msgId=same)
    assert committed["revision"] > change["rev"]
    assert await ok(*patch, tb, msgId=same) == committed
    stale = await send(*patch, tb)
    assert (stale["errorCode"], stale["payload"]) == ("conflict", committed)
    assert (await send(*patch, ta))["errorCode"] == ("unauthorized" if key else "conflict")

    await ok("f8.master.ping", {}, key)
    version = (await ok("f8.master.snapshot", {}, key))["configVersion"]
    empty = {"configVersion": version, "graph": {"nodes": [], "edges": []}}
    await ok("f8.master.config.apply", empty, key)
    await ok("f8.f8_engine.a.cmd.deactivate", {}, ta)
    return ta, tb


async def test_a_killed_engine_comes_back_with_its_graph_and_state(shell):
    """With no URL anywhere, so on the server that the daemon brings, and with auth on."""
    shell.env |= KEYS
    files = ("--operators", EXAMPLES / "operators.py", "--operators", EXAMPLES / "operators.json")
    daemon = shell.start("daemon", "--auth")
    await shell.ready(daemon)
    a, b = shell.start("engine", "--id", "a"), shell.start("engine", "--id", "b", *files)
    await shell.ready(a, b)

    applied = shell.run("call", "f8.master.config.apply", f"@{EXAMPLES / 'graph.json'}")
    assert set(json.loads(applied.stdout)["revisions"]) == {"a", "b"}
    step = '{"key": "state/c/step", "value": 5}'
    assert shell.run("call", "f8.f8_engine.a.setState", "-", input=step).returncode == 0
    wrong = shell.run("call", "f8.f8_engine.b.status", "--token", "guess")
    assert wrong.returncode == 1 and re.fullmatch(r"Error: unauthorized: .*\n", wrong.stderr)

    a.send_signal(signal.SIGKILL)
    a.wait()
    await shell.ready(shell.start("engine", "--id", "a"))
    password = (shell.folder / "var/f8/broker/token").read_text().strip()
    url = running_server(shell.folder / "var/f8").nats
    assert password in url and password not in daemon.log.read_text()
    async with Rig(url) as rig:
        key = KEYS["STAGEWIRE_F8_CLIENT_KEY"]
        await rig.call("ping", {"takeover": True}, token=key)
        snapshot = await rig.call("snapshot", token=key)
        assert snapshot["configVersion"] == json.loads(applied.stdout)["configVersion"]
        samples = await rig.overhear("f8.bus.e1")
        token = (await rig.call("getToken", {"instanceId": "a"}, token=key))["token"]
        await rig.ask("a", "cmd.activate", token=token)
        await until(lambda: len(samples) >= 2)
        assert [sample["value"] for sample in samples[:2]] == [5, 10]
    daemon.terminate()
    assert daemon.wait(30) == 0


def test_the_example_runs():
    command = [sys.executable, EXAMPLES / "studio.py"]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ran.stdout == "gain 2, peak 100\n", ran.stderr


async def test_an_engine_finds_the_server_of_a_restarted_daemon(shell):
    daemon, engine = shell.start("daemon"), shell.start("engine", "--id", "a")
    await shell.ready(daemon, engine)
    daemon.terminate()
    daemon.wait(30)
    await shell.ready(daemon := shell.start("daemon"))
    assert "deactivated" in shell.run("call", "f8.f8_engine.a.status").stdout

    daemon.terminate()
    daemon.wait(30)
    port = int(re.search(r"nats://[\d.]+:(\d+)", daemon.log.read_text())[1])
    with socket.create_server(("127.0.0.1", port)):
        await shell.ready(daemon := shell.start("daemon"))
    assert "restart the clients" in daemon.log.read_text()
