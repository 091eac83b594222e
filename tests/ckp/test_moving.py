"""Moving a kernel from conceptkernel 1.3.0: its records, and its one request at a time."""

import asyncio
import json
import shutil
import sys

import pytest

from stagewire.protocols.ckp import verify
from stagewire.protocols.ckp.storage import adoption
from support import until
from support.command import COMMAND
from support.kernels import Echo, actions, git, instances

COUNTER = """
    import asyncio, sqlite3, time
    from stagewire.protocols.ckp import KernelProcessor, on

    class Counter(KernelProcessor):
        def __init__(self, ck_dir=None):
            super().__init__(ck_dir)
            self.seen, self.database = [], sqlite3.connect(":memory:")

        @on("echo")
        def plain(self, data):
            seen = self.seen
            time.sleep(0.001)
            self.seen = seen + [self.database.execute("select ?", [data["n"]]).fetchone()[0]]
            return {"seen": self.seen}

        @on("note.create")
        async def waiting(self, data):
            seen = self.seen
            await asyncio.sleep(0.001)
            self.seen = seen + [data["n"]]
            return {"seen": self.seen}

    Counter.run()
"""
SEALING = """
    from cklib import KernelProcessor, on
    from cklib.instance import append_ledger, create_instance, seal_instance

    class Old(KernelProcessor):
        @on("note.create")
        def create(self, data):
            path = create_instance(self.ck_dir, "note", data["id"])["path"]
            if "text" in data:
                append_ledger(path, "pending", "completed")
                seal_instance(path, data)
            return data

    Old.run()
"""


def plant(folder, name, file="message.json"):
    path = folder / "storage/instances" / name / file
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"instance_id": name, "output": {}}))
    return path


def contents(folder):
    paths = (folder / "storage/instances").rglob("*")
    return {path: path.read_bytes() for path in paths if path.is_file()}


async def run_once(world, folder):
    async with world.loop(folder) as loop:
        assert (await loop.handle("note.create"))["status"] == "ok"


@pytest.mark.parametrize("way", ["file", "cold", "serve", "listen"])
async def test_a_serial_kernel_takes_one_request_at_a_time_in_order(world, way):
    edges = {"inbound": [{"predicate": "TRIGGERS", "source_kernel": "S"}]}
    spec = {"serial": way in ("file", "cold"), "default_action": "note.create"}
    type = "cold" if way == "cold" else "hot"
    folder = world.folder(code=COUNTER, spec=spec, edges=edges, type=type)
    if spec["serial"]:
        await world.start(folder, None)
    else:
        listen = [sys.executable, folder / "tool/processor.py", "--listen"]
        command = [*COMMAND, "ckp", "serve", folder] if way == "serve" else listen
        await world.spawn(folder, *command, "--serial").logs("ready")
    for n in range(20):
        body = {"action": ("echo", "note.create")[n % 2], "data": {"n": n}}
        await world.send("input.K", body, world.issuer.token() if n == 0 else None)
        await world.send("event.S", {"action": "x", "data": {"n": "event"}})
    await until(lambda: len(world.on("result.K")) == 40)
    seen = (await world.ask("echo", {"n": 20}))["data"]["seen"]
    assert (seen.count("event"), [n for n in seen if n != "event"]) == (20, list(range(21)))


async def test_a_serial_kernel_still_streams_forwards_and_runs_tasks(world):
    def recite(body, stream):
        stream("content_block_delta", {"text": "one"})
        return {}

    await world.start(world.folder("Spoke", actions("echo")), Echo)
    edges = [{"predicate": "COMPOSES", "target_kernel": "Spoke"}]
    declared = actions("recite", "task.create", "task.start", "task.complete")
    await world.start(world.folder("K", declared, serial=True, edges=edges), recite)
    await world.ask("recite")
    assert (await world.next("stream.K"))["data"] == {"text": "one"}
    assert (await world.ask("echo", {"n": 1}))["data"] == {"echo": {"n": 1}}
    task = {"task_id": (await world.ask("task.create"))["data"]["task_id"], "output": {}}
    steps = [world.code(action, task) for action in ("task.start", "task.complete")]
    assert await asyncio.gather(*steps) == [200, 200]


async def test_the_records_that_conceptkernel_wrote_are_adopted(world, upstream_python):
    folder = world.folder(code=SEALING, metadata={"name": "K", "urn": "ckp://Kernel#K:v1.0"})
    old = world.spawn(folder, upstream_python, folder / "tool/processor.py", "--listen")

    async def answers():
        await world.send("input.K", {"action": "status", "data": {}})
        return world.on("result.K")

    await until(answers)
    for data in ({"id": "sealed", "text": "é"}, {"id": "open"}, {"id": "twice", "text": "a"}):
        await world.ask("note.create", data)
    await world.ask("note.create", {"id": "twice"})
    await world.ask("note.create")  # It fails, and that is recorded too.
    for trace in ("tx-a/b", "tx-a/.git/c", "tx-é *"):
        await world.ask("status", **{"Trace-Id": trace})
    old.kill()
    count, before = len(instances(folder)), contents(folder)
    assert "the first start adopts it" in verify(folder).faults["sealed"][0]

    world.folder(
        code=SEALING.replace("cklib.instance", "cklib").replace("cklib", "stagewire.protocols.ckp")
    )
    async with world.loop(folder, None):
        assert await world.code("note.create", {"id": "new", "text": "b"}) == 200
    assert verify(folder) == (count + 1, {})
    assert contents(folder).items() > before.items()
    git(folder, "fsck", "--strict")
    assert git(folder, "status", "--porcelain") == ""

    records = folder / "storage/instances"
    (records / "sealed/data.json").write_text("{}")
    next((records / "twice/proof").iterdir()).unlink()
    plant(folder, "open", "conversation/added.json")
    shutil.rmtree(records / "i-tx-a")
    git(folder, "commit", "-qam", "Hide it")
    await run_once(world, folder)
    faults = verify(folder).faults
    assert faults.keys() == {"sealed", "twice", "open", "i-tx-a"}
    assert faults["open"] == ["conversation/added.json is not what was adopted"]
    assert "data.json does not match the proof's data_hash" in faults["sealed"]


@pytest.mark.parametrize("count", [0, 1, 5])
async def test_only_the_first_start_adopts(world, monkeypatch, count):
    monkeypatch.setattr(adoption, "GROUP_BYTES", 200)
    folder = world.folder()
    for n in range(count):
        plant(folder, f"i-old-{n}")
    await run_once(world, folder)
    plant(folder, "i-late")
    await run_once(world, folder)
    checked, faults = verify(folder)
    assert (checked, list(faults)) == (count + 3, ["i-late"])
    git(folder, "clone", "--quiet", ".", (copy := world.folder("Copy")) / "storage")
    await run_once(world, copy)
    assert verify(copy) == (count + 3, {})


async def test_a_first_start_that_was_killed_while_it_adopts_is_taken_up_again(world):
    dies = """
        import os
        from stagewire.protocols.ckp import KernelProcessor

        class Dies(KernelProcessor):
            pass

        rename = os.rename
        os.rename = lambda old, new: os._exit(9) if str(old).endswith(".lock") else rename(old, new)
        Dies.run()
    """
    plant(folder := world.folder(code=dies), "i-old")
    process = world.spawn(folder)
    await until(lambda: process.popen.poll() == 9, 60)
    await run_once(world, folder)
    assert (verify(folder), git(folder, "status", "--porcelain")) == ((2, {}), "")


async def test_a_storage_that_was_a_repository_already_keeps_its_history(world):
    plant(folder := world.folder(), "i-committed")
    for command in ("init -q", "add .", "commit -qm Mine"):
        git(folder, *command.split())
    plant(folder, "i-since")
    (folder / "storage/instances/i-empty").mkdir()
    await run_once(world, folder)
    assert (verify(folder), git(folder, "status", "--porcelain")) == ((4, {}), "")
    assert git(folder, "log", "--format=%s").endswith("Mine\n")


@pytest.mark.parametrize("lost", [".git", ".git/stagewire"])
async def test_adoption_excuses_no_change_to_an_instance_of_ours(world, lost):
    folder = world.folder()
    for _ in range(2):
        await run_once(world, folder)
    changed = instances(folder)[0]
    (changed / ("data.json" if lost == ".git" else "manifest.json")).write_text("{}")
    plant(folder, "i-old")
    shutil.rmtree(folder / "storage" / lost)  # The second is as an earlier release left it.
    await run_once(world, folder)
    checked, faults = verify(folder)
    assert (checked, list(faults)) == (4, [changed.name])
