import asyncio
import errno
import json
import shutil
from hashlib import sha256

import pytest

from stagewire import ConfigError, LedgerError
from stagewire.protocols.ckp import verify
from stagewire.protocols.ckp.storage import packs, store
from support import until
from support.kernels import git, instances

FILES = ["data.json", "ledger.json", "manifest.json", "proof.json"]

# Dies at the nth rename: of the pack's index, the branch, or an instance into its place.
DIES = """
    import os
    from stagewire.protocols.ckp import KernelProcessor, on

    class Dies(KernelProcessor):
        @on("note.create")
        def create(self, data):
            rename, left = os.rename, iter(range(data["renames"]))
            os.rename = lambda *paths: rename(*paths) if next(left, -1) >= 0 else os._exit(9)
            return data

    Dies.run()
"""


def read(instance, name):
    return json.loads((instance / name).read_text())


async def test_an_instance_has_manifest_data_proof_and_ledger(world):
    folder = world.folder()
    async with world.loop(folder):
        result = await world.ask("note.create", {"text": "é"}, world.issuer.token())
        notice = await world.next("ck.guid-K.data.written")
    [instance], trace = instances(folder), result["trace_id"]
    assert instance.name == result["data"]["instance_id"] == notice["data"]["instance_id"]
    assert instance.name.startswith(f"i-{trace}-")
    assert sorted(path.name for path in instance.iterdir()) == FILES
    data, ledger, manifest, proof = (read(instance, name) for name in FILES)
    assert data == {"echo": {"text": "é"}}
    assert (manifest["instance_type"], manifest["status"]) == ("note.create", "completed")
    assert manifest["prov:wasAssociatedWith"] == "ckp://Actor#alice"
    for name in ("data", "manifest"):
        assert proof[f"{name}_hash"] == sha256((instance / f"{name}.json").read_bytes()).hexdigest()
    [step] = ledger["transitions"]
    assert (step["from"], step["to"], proof["outcome"]) == ("pending", "completed", "PASS")
    assert manifest["trace_id"] == proof["trace_id"] == step["trace_id"] == trace
    assert git(folder, "status", "--porcelain") == ""


async def test_commits_are_grouped_and_one_trace_overwrites_nothing(world):
    folder = world.folder()
    async with world.loop(folder):
        for n in range(150):
            body = {"action": "note.create", "data": {"n": n, "pad": "x" * 70_000 * (n == 0)}}
            await world.send("input.K", body, **{"Trace-Id": "tx-same"})
        await until(lambda: len(world.on("result.K")) == 150)
    assert {read(path, "data.json")["echo"]["n"] for path in instances(folder)} == set(range(150))
    assert int(git(folder, "rev-list", "--count", "HEAD")) < 50
    git(folder, "fsck", "--strict")
    assert verify(folder) == (150, {})


async def test_packs_are_merged_when_it_is_quiet(world):
    folder = world.folder()
    loop = await world.start(folder)
    for _ in range(35):
        await loop.handle("note.create")
    await until(lambda: len(list(folder.glob("storage/.git/objects/pack/*.pack"))) < 5)
    await loop.handle("note.create")
    assert verify(folder) == (36, {})


@pytest.mark.parametrize("packed", [False, True])
async def test_a_persons_own_commits_and_gc_are_kept(world, packed):
    folder = world.folder()
    async with world.loop(folder):
        await world.ask("note.create")
    if packed:
        git(folder, "pack-refs", "--all")
    async with world.loop(folder):
        (folder / "storage/NOTES").write_text("mine")
        git(folder, "add", "NOTES")
        git(folder, "commit", "-m", "Mine")
        git(folder, "gc", "--quiet")
        await world.ask("note.create")
    assert git(folder, "show", "HEAD:NOTES") == "mine"
    assert (git(folder, "status", "--porcelain"), verify(folder)) == ("", (2, {}))


@pytest.mark.parametrize(("renames", "committed"), [(0, 0), (1, 0), (2, 1)])
async def test_a_crash_leaves_no_half_instance(world, renames, committed):
    folder = world.folder(code=DIES)
    process = world.spawn(folder)
    await process.logs("ready")
    await world.send("input.K", {"action": "note.create", "data": {"renames": renames}})
    await until(lambda: process.popen.poll() == 9)
    assert (instances(folder), world.on("result.K"), verify(folder).faults) == ([], [], {})
    async with world.loop(folder):
        assert [sorted(p.name for p in i.iterdir()) for i in instances(folder)] == [
            FILES
        ] * committed
        assert await world.code("note.create") == 200
    assert (git(folder, "status", "--porcelain"), verify(folder)) == ("", (committed + 1, {}))


async def test_the_users_git_settings_change_no_restored_byte(world, tmp_path, monkeypatch):
    (tmp_path / ".gitconfig").write_text("[core]\nautocrlf = true\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    process = world.spawn(folder := world.folder(code=DIES))
    await process.logs("ready")
    await world.send("input.K", {"action": "note.create", "data": {"renames": 2}})
    await until(lambda: process.popen.poll() == 9)
    await world.start(folder)
    assert verify(folder) == (1, {})


async def test_a_damaged_branch_is_not_begun_anew(world):
    async with world.loop(folder := world.folder()) as loop:
        await loop.handle("note.create")
    (folder / "storage/.git/refs/heads/main").write_text("")
    with pytest.raises(LedgerError, match="cannot read the branch"):
        await world.start(folder)
    assert "cannot read the branch" in verify(folder).faults[".git"][0]


@pytest.mark.parametrize("command", ["switch -c other", "branch -m data/other"])
async def test_commits_follow_a_change_of_branch(world, command, monkeypatch):
    monkeypatch.setattr(store, "_QUIET", 0.01)
    async with world.loop(folder := world.folder()):
        for step in (command, "pack-refs --all", "status"):
            assert await world.code("note.create") == 200
            await until(lambda: not git(folder, "--no-optional-locks", "status", "--porcelain"))
            git(folder, *step.split())
    assert verify(folder) == (3, {})


async def test_a_look_at_an_old_commit_loses_no_later_one(world):
    async with world.loop(folder := world.folder()) as loop:
        for _ in range(3):
            await loop.handle("note.create")
    await world.start(folder)
    git(folder, "pack-refs", "--all")
    git(folder, "checkout", "HEAD~2")
    assert "must be on a branch" in (await world.ask("note.create"))["error"]
    git(folder, "checkout", "main")
    assert await world.code("note.create") == 200
    assert verify(folder) == (4, {})


async def test_verify_looks_in_storage_though_the_kernel_has_a_folder_called_instances(world):
    async with world.loop(folder := world.folder()) as loop:
        await loop.handle("note.create")
    (folder / "instances").mkdir()
    assert verify(folder) == (1, {})


async def test_a_full_disk_is_a_500_and_leaves_nothing(world, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = world.folder()
    await world.start(folder)
    with monkeypatch.context() as patch:
        patch.setattr(packs, "write_durably", full)
        assert "No space left" in (await world.ask("note.create"))["error"]
    assert await world.code("note.create") == 200
    assert verify(folder) == (1, {})


async def test_verify_finds_each_kind_of_tampering(world):
    folder = world.folder()
    async with world.loop(folder) as loop:
        await asyncio.gather(*(loop.handle("note.create") for _ in range(6)))
    edited, reproved, cut, garbled, removed, _ = instances(folder)
    for instance in (edited, reproved):
        (instance / "data.json").write_text("{}")
    proof = read(reproved, "proof.json") | {"data_hash": sha256(b"{}").hexdigest()}
    (reproved / "proof.json").write_text(json.dumps(proof))
    (cut / "proof.json").unlink()
    (garbled / "manifest.json").write_text("[")
    shutil.rmtree(removed)
    checked, faults = verify(folder / "storage")
    assert (checked, len(faults)) == (6, 5)
    assert "data.json does not match the proof's data_hash" in faults[edited.name]
    assert "proof.json is not what was committed" in faults[reproved.name]
    assert "proof.json was committed and is missing" in faults[cut.name]
    assert "cannot be read" in faults[garbled.name][-1]
    assert len(faults[removed.name]) == 4


async def test_one_storage_has_one_kernel(world):
    folder = world.folder()
    await world.start(folder)
    with pytest.raises(ConfigError, match="in use by a running kernel"):
        await world.start(folder)
    assert await world.code("note.create") == 200


async def test_a_storage_whose_repository_is_elsewhere_is_refused(world):
    folder = world.folder()
    (folder / "storage").mkdir()
    git(folder, "init", "--quiet", "--separate-git-dir", folder / "elsewhere")
    with pytest.raises(ConfigError, match="submodule or worktree"):
        await world.start(folder)
