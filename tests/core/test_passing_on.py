"""A handler that passes its message's headers on to an emit into the same stream."""

import nats
import pytest

from stagewire import Behavior, Runtime
from stagewire.behaviors import JetStream, Plain
from support import inbox, until

ASKED, TOLD = (Behavior(k, int, wire=Plain(), emit=[JetStream(f"s.{k}")]) for k in ("ask", "tell"))


@pytest.mark.parametrize("batch", [None, 10])
async def test_ids_and_expectations_stay_behind(nats_server, batch):
    app = Runtime("app", [ASKED, TOLD], nats=nats_server.url)
    got = inbox(app, TOLD)

    @app.on(ASKED, batch=batch)
    async def pass_on(given):
        for message in given if batch else [given]:
            await app.emit(TOLD, message.payload, headers=message.headers)

    async with await nats.connect(nats_server.url) as client:
        await client.jetstream().add_stream(name="S", subjects=["s.>"])
        for n in range(20):
            headers = {"Nats-Msg-Id": f"id{n}", "Nats-Expected-Last-Sequence": str(n), "Own": "x"}
            if not n:
                del headers["Nats-Expected-Last-Sequence"]
            await client.jetstream().publish("s.ask", b"%d" % n, headers=headers)
    async with app:
        await until(lambda: len(got) == 20)
    assert [(each.payload, each.headers["Own"]) for each in got] == [(n, "x") for n in range(20)]
