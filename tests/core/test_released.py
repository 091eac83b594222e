"""Each folder in released/ is a data_dir in one released format. They never change."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from stagewire import Behavior, Drop, MemoryTransport, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorRetry
from support import inbox, until

RELEASED = Path(__file__).parent / "released"
NOTE = Behavior(
    "note",
    str,
    emit=[DefaultStore(), NATS("notes")],
    receive=[DefaultStore()],
    on_error=ErrorRetry(backoff=[0.5], on=ValueError),
)


@pytest.mark.parametrize("version", [1])
async def test_a_released_data_folder_opens_whole(tmp_path, version):
    folder = shutil.copytree(RELEASED / str(version), tmp_path / "data")
    with closing(sqlite3.connect(folder / "ledger.db")) as ledger:
        ledger.executescript((folder / "ledger.sql").read_text())
        ledger.execute("UPDATE work SET due_ns = 0")  # whatever this machine's date is
        ledger.commit()
    app = Runtime("archive", [NOTE], data_dir=folder, transports={"nats": MemoryTransport()})
    assert app.id == "jmJebwwprZTX2kgms7PBCkTYWodx95i5rKdZMqAmw6C"
    assert [(peer.name, peer.url) for peer in app.peers] == [("peer", "http://127.0.0.1:7433")]
    handled = inbox(app, NOTE)
    async with app:
        assert await app.receive(app.ledger.messages.find()[-1].data) == Drop("duplicate_id")
        assert (await app.ledger.state.get("k")).value == b"v"
        assert await app.replay(reason="KeyError") == 1
        await until(lambda: len(handled) == 4)
    assert {message.payload for message in handled} == {"dead", "retried", "in hand", "unsent"}
