"""`stagewire ckp`, a processor's own flags, the example and the docs."""

import asyncio
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest
from click.testing import CliRunner

from stagewire import ConfigError
from stagewire.cli.commands.ckp import ckp
from stagewire.protocols.ckp import Kernel, NatsKernelLoop
from support import ROOT, free_port
from support.kernels import instances

STAGEWIRE = [sys.executable, "-m", "stagewire"]
COLD = """
    from stagewire.protocols.ckp import KernelProcessor, on
    print("imported")

    class Cold(KernelProcessor):
        @on("echo")
        def echo(self, data):
            return data
"""


def invoke(*arguments):
    return CliRunner().invoke(ckp, [str(argument) for argument in arguments])


def run(*command, cwd=None, **variables):
    environment = os.environ | variables
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)


@pytest.fixture
def new(tmp_path):
    assert invoke("new", tmp_path / "Acme.Notes").exit_code == 0
    return tmp_path / "Acme.Notes"


async def test_new_serve_call_verify_with_no_set_up(world, new):
    assert Kernel(new).warnings == []
    assert "exists already" in str(invoke("new", new).exception)
    process = world.spawn(new, *STAGEWIRE, "ckp", "serve", new, NATS_URL="")
    await process.logs("ready")
    [private] = process.log("nats.private")
    assert Path(private["password_file"]).read_text().strip() not in process.output.read_text()
    called = await asyncio.to_thread(invoke, "call", new, "note.create", '{"text": "hi"}')
    assert json.loads(called.output)["data"]["instance_id"] == instances(new)[0].name
    refused = await asyncio.to_thread(invoke, "call", new, "note.create")
    assert str(refused.exception) == "bad_request: text is required"
    assert process.stop() == 0
    assert invoke("verify", new).output == "1 instance checked, 0 failed\n"
    (instances(new)[0] / "data.json").write_text("{}")
    assert invoke("verify", new).exit_code == 1


def test_the_quickstart_as_written(tmp_path):
    quickstart = re.search(r"```sh\n(.*?)```", (ROOT / "docs/ckp.md").read_text(), re.S)[1]
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    done = run("bash", "-ec", f"trap 'kill $!; wait' EXIT\n{quickstart}", cwd=tmp_path, PATH=path)
    assert done.returncode == 0, done.stderr
    assert '"data":{"text":"hello","instance_id":' in done.stdout
    assert "1 instance checked, 0 failed" in done.stdout


async def test_call_waits_for_a_private_server_and_then_gives_up(world, new):
    assert "private server" in str(invoke("call", new, "greet", "--timeout", 0.1).exception)
    calling = asyncio.create_task(asyncio.to_thread(invoke, "call", new, "greet"))
    process = world.spawn(new, *STAGEWIRE, "ckp", "serve", new, NATS_URL="")
    assert "Hello, world" in (await calling).output
    assert process.stop() == 0
    assert len(process.log("rx")) == 1


def test_upstreams_flags(new):
    processor = [sys.executable, new / "tool/processor.py"]
    assert json.loads(run(*processor).stdout)["kernel"] == "Acme.Notes"
    done = run(*processor, "--action", "note.create", "--data", '{"text": "hi"}', "--pretty")
    assert done.stdout.startswith('{\n  "text": "hi",\n  "instance_id": "i-tx-')
    refused = run(*processor, "--action", "ontology")
    assert (refused.returncode, json.loads(refused.stdout)["code"]) == (1, 403)
    mistyped = run(*processor, "--action", "greet", "--data", "[")
    assert (mistyped.returncode, mistyped.stderr.count("\n")) == (1, 1)


async def test_serve_over_http(world, new):
    command = [sys.executable, new / "tool/processor.py", "--serve", "--port", str(free_port())]
    process = world.spawn(new, *command)
    await process.logs("ready")
    async with aiohttp.ClientSession(process.log("ready")[0]["endpoint"]) as http:
        answer = await http.post("/action/greet", json={"name": "Ada"})
        assert (await answer.json())["data"] == {"greeting": "Hello, Ada"}
        assert (await http.post("/action/ontology", json={})).status == 403
        assert (await http.post("/action/greet", data="{}")).status == 415
        for name, text, status in (
            ("Authorization", "Bearer s3cret" * 999, 400),
            ("Host", "a:b", 403),
        ):
            assert (
                await http.post("/action/greet", json={}, headers={name: text})
            ).status == status
    assert (await world.next("event.Acme.Notes"))["action"] == "greet"
    assert process.stop() == 0
    assert "malformed" in process.output.read_text()
    assert "s3cret" not in process.output.read_text()


async def test_a_cold_kernel_loads_its_processor_on_the_first_message(world):
    folder = world.folder(code="raise OSError('broken')", type="node:cold")
    process = world.spawn(folder, *STAGEWIRE, "ckp", "serve", folder)
    await process.logs("ready")
    assert "processor.py, line 1: OSError: broken" in (await world.ask("echo"))["error"]
    world.folder(code=COLD, type="node:cold")
    assert await asyncio.gather(world.code("echo"), world.code("echo")) == [200, 200]
    assert process.stop() == 0
    assert [line["text"] for line in process.log("stdout")] == ["imported"]


@pytest.mark.parametrize("type", ["inline", "static"])
async def test_inline_and_static_kernels_refuse_to_listen(world, type):
    with pytest.raises(ConfigError, match=f"{type}, which never listens"):
        await world.start(world.folder(type=type))


@pytest.mark.parametrize(
    ("code", "cause"), [(None, "is missing"), ("x = 1", "defines 0"), ("\n(", "line 2: Syntax")]
)
def test_a_bad_processor_is_refused(new, code, cause):
    file = new / "tool/processor.py"
    file.unlink() if code is None else file.write_text(code)
    with pytest.raises(ConfigError, match=cause):
        NatsKernelLoop(new)


def test_explain_prints_the_cycle(new):
    (new / "app.py").write_text(
        "from stagewire.protocols.ckp import NatsKernelLoop\napp = NatsKernelLoop('.')"
    )
    cycle = (
        "ReadHeaders -> VerifyJWT -> IDDedupe -> CheckGrants -> Validate -> Dispatch -> "
        "WriteInstance -> Publish -> LogComplete"
    )
    assert cycle in run(*STAGEWIRE, "explain", "app:app", cwd=new).stdout
    assert cycle in invoke("explain", new).output


def test_the_example():
    lines = run(sys.executable, ROOT / "examples/ckp/tour.py").stdout.splitlines()
    assert [line.strip() for line in lines[1:]] == [
        "Good evening. A quake of magnitude 6.1 has struck near Hualien.",
        "Alerts: Hualien",
        "2 instances checked, 0 failed",
    ]


async def test_the_code_in_the_docs(world, new, capsys, monkeypatch):
    page = (ROOT / "docs/ckp.md").read_text()
    processor, client = re.findall(r"```python\n(.*?)```", page, re.S)[:2]
    [declared] = re.findall(r"```yaml\n(.*?)```", page, re.S)
    (new / "tool/processor.py").write_text(processor)
    declared = declared.replace("https://id.example.org/realms/main", world.issuer.url)
    (new / "conceptkernel.yaml").write_text(declared)
    await world.start(new, None)
    monkeypatch.setenv("NATS_URL", world.server.url)
    exec(client, names := {})
    await names["main"](world.issuer.token())
    assert capsys.readouterr().out.split() == ["alice", "one", "two", "note.create"]


def test_the_grants_and_the_edge_in_the_docs(new):
    grants, _, edges = re.findall(r"```text\n(.*?)```", (ROOT / "docs/ckp.md").read_text(), re.S)
    (new / "conceptkernel.yaml").write_text(f"kernel_class: K\n{grants}{edges}")
    kernel = NatsKernelLoop(new).kernel
    assert [(edge.peer, edge.listens) for edge in kernel.edges] == [("Acme.Notes", True)]
    assert [grant["identity"] for grant in kernel.document["grants"]] == ["auth", "bob"]


async def test_a_print_at_import_is_logged_though_stdout_is_unbuffered(world):
    folder = world.folder(code=COLD + "\n    Cold.run()\n")
    process = world.spawn(folder, PYTHONUNBUFFERED="1")
    await process.logs("ready")
    assert [line["text"] for line in process.log("stdout")] == ["imported"]


async def test_a_processor_with_a_bare_run_and_a_plain_init_is_served(world):
    more = """
        def __init__(self):
            super().__init__()

    Cold.run()
    """
    await world.start(world.folder(code=COLD + more), None)
    assert (await world.ask("echo", {"n": 1}))["data"] == {"n": 1}


async def test_a_failing_init_and_a_file_for_a_folder_are_named(world):
    folder = world.folder(code=COLD + "        def __init__(self, ck_dir): 1 / 0\n")
    with pytest.raises(ConfigError, match=r"processor.py, line 9: ZeroDivisionError"):
        NatsKernelLoop(folder)
    with pytest.raises(ConfigError, match="give the kernel's folder"):
        NatsKernelLoop(folder / "conceptkernel.yaml")
