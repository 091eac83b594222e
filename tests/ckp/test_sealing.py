"""Processors that seal by the functions of `cklib.instance`."""

import json
from hashlib import sha256

import pytest

from stagewire import ConfigError
from stagewire.protocols.ckp import append_ledger, create_instance, seal_instance, verify
from support.kernels import instances


async def test_the_loop_writes_what_a_handler_seals(world):
    def handler(body):
        made = create_instance(folder, "note", "../mine", {"topic": "t", "status": "forged"})
        append_ledger(made["path"], "pending", "in_progress", "begun")
        sealed = seal_instance(made["path"], {"kept": 1})
        return {"path": made["path"], "again": seal_instance(made["path"])["status"], **sealed}

    folder = world.folder()
    await world.start(folder, handler)
    for action in ("echo", "note.create"):
        answer = (await world.ask(action))["data"]
        path = folder / "storage/instances" / answer["instance_id"]
        assert (answer["path"], answer["again"]) == (str(path), "error")
        data = (path / "data.json").read_bytes()
        assert (json.loads(data), sha256(data).hexdigest()) == ({"kept": 1}, answer["data_hash"])
        manifest = json.loads((path / "manifest.json").read_text())
        assert [manifest[key] for key in ("instance_type", "alias", "topic")] == [
            "note",
            "../mine",
            "t",
        ]
        ledger = json.loads((path / "ledger.json").read_text())
        assert [step["note"] for step in ledger["transitions"]] == ["begun", action]
    assert verify(folder) == (2, {})


async def test_a_handler_that_fails_after_sealing_leaves_nothing(world):
    def handler(body):
        seal_instance(create_instance(folder)["path"])
        seal_instance(folder / "storage/instances/i-another")

    folder = world.folder()
    await world.start(folder, handler)
    assert "only the instance that it made" in (await world.ask("echo"))["error"]
    assert instances(folder) == []
    with pytest.raises(ConfigError, match="only by a handler"):
        create_instance(folder)
