"""Logins that may do no more than their job."""

import json
import logging
from contextlib import asynccontextmanager

import nats
import pytest

from stagewire import Behavior, ConfigError, Continue, Runtime
from stagewire.behaviors import DefaultStore, ErrorRetry, JetStream, Plain
from support import count, inbox, until
from support.servers import NatsServer

PULL, ACK = "$JS.API.CONSUMER.MSG.NEXT.S.c", "$JS.ACK.S.c.>"
INFO = "$JS.API.CONSUMER.INFO.S.c"


@pytest.fixture
def estate(tmp_path):
    """Gives the URL of a login with these rights, and a client with all. The stream S exists."""

    @asynccontextmanager
    async def start(publish, subscribe=("_INBOX.>",), jetstream=""):
        rights = json.dumps({"publish": publish, "subscribe": subscribe})
        users = f"{{user: admin, password: p}}, {{user: app, password: p, permissions: {rights}}}"
        config = f"authorization {{ users: [{users}] }}\nno_auth_user: admin"
        with NatsServer(tmp_path, config, jetstream=jetstream) as server:
            async with await nats.connect(server.url) as admin:
                await (js := admin.jetstream()).add_stream(name="S", subjects=["s"])
                yield server.url.replace("//", "//app:p@"), js

    return start


def job(*names, on_error=None, **options):
    via = JetStream("s", *names, **options)
    return Behavior("job", int, wire=Plain(), emit=[via], on_error=on_error)


async def settled(js):
    info = await js.consumer_info("S", "c")
    return info.num_pending == info.num_ack_pending == 0


@pytest.mark.parametrize(
    ("more", "stream", "domain"),
    [([], None, None), ([], "S", None), (["$JS.API.STREAM.NAMES"], None, None), ([], "S", "hub")],
)
async def test_a_login_that_may_only_publish(estate, caplog, more, stream, domain):
    async with estate(["s", *more], jetstream="domain: hub") as (url, js):
        async with Runtime("a", [behavior := job(stream, domain=domain)], nats=url) as app:
            assert isinstance(await app.emit(behavior, 7), Continue)
            assert all((await app.health()).values())
        assert (await js.get_msg("S", 1)).data == b"7"
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("rights", [[PULL, ACK], [PULL, ACK, INFO]], ids=["blind", "with info"])
async def test_a_login_that_may_only_consume_retries_and_gives_up(estate, rights, tmp_path):
    async with estate(rights) as (url, js):
        await js.add_consumer("S", durable_name="c", max_deliver=20)
        for number in (0, 1):
            await js.publish("s", b"%d" % number)
        behavior = job("S", "c", on_error=ErrorRetry(3, [0.01]))
        app = Runtime("a", [behavior], nats=url, data_dir=tmp_path / "app")
        tries = []
        app.on(behavior)(lambda message: tries.append(message.payload) or 1 / message.payload)
        async with app:
            await until(lambda: settled(js))
            assert (count(app, "ok"), count(app, "dead_lettered")) == (1, 1)
            assert sorted(tries) == [0, 0, 0, 1]
            assert all((await app.health()).values())
        assert len(await js.streams_info()) == 1


async def test_with_no_disk_and_no_bucket_a_message_is_still_retried(estate):
    async with estate([PULL, ACK, INFO]) as (url, js):
        await js.add_consumer("S", durable_name="c")
        await js.publish("s", b"1")
        app = Runtime("a", [behavior := job("S", "c", on_error=ErrorRetry(3, [0.01]))], nats=url)
        tries = []
        app.on(behavior)(lambda message: tries.append(message.payload) or 1 / (len(tries) // 3))
        async with app:
            await until(lambda: settled(js))
            assert (count(app, "ok"), tries) == (1, [1, 1, 1])


@pytest.mark.parametrize("create", ["CREATE.S.c", "CREATE.S.c.s", "DURABLE.CREATE.S.c"])
async def test_any_right_to_create_the_consumer_will_do(estate, create):
    async with estate([PULL, ACK, INFO, f"$JS.API.CONSUMER.{create}"]) as (url, js):
        await js.publish("s", b"1")
        app = Runtime("a", [behavior := job("S", "c")], nats=url)
        handled = inbox(app, behavior)
        async with app:
            await until(lambda: handled)


@pytest.mark.parametrize(
    ("publish", "behavior", "settings", "named"),
    [
        ([ACK, INFO], job("S", "c"), {}, PULL),
        ([PULL, INFO], job("S", "c"), {}, ACK),
        ([PULL, ACK, INFO], job(None, "c"), {}, "stream="),
        ([PULL, ACK, INFO], job("S", "c", ack_wait=3), {}, "ack_wait"),
        (["$JS.ACK.>", "$JS.API.CONSUMER.MSG.>"], job("S", "typo"), {}, "CONSUMER.INFO.S.typo"),
        (["$JS.ACK.>", "$JS.API.*.MSG.>", "$JS.API.*.INFO.>"], job("S", "new"), {}, "CREATE.S.new"),
        ([">"], job("S", "new", queue="q"), {}, "subscribe to _DELIVER.S.new"),
        ([">"], job("S", "c"), {"nats_options": {"inbox_prefix": "mine"}}, "inbox_prefix"),
        ([PULL, ACK, INFO], job("S", "c"), {"shared": "nats"}, "bucket stagewire-a"),
    ],
)
async def test_a_right_that_is_missing_is_named(estate, publish, behavior, settings, named):
    async with estate(publish) as (url, js):
        await js.add_consumer("S", durable_name="c")
        app = Runtime("a", [behavior], nats=url, **settings)
        inbox(app, behavior)
        with pytest.raises(ConfigError) as refusal:
            await app.__aenter__()
    assert named in str(refusal.value)


async def test_a_denied_subject_holds_up_no_other(estate):
    secret, public = (
        Behavior(s, int, emit=[DefaultStore(), JetStream(s)], on_error=ErrorRetry(2, [0.01]))
        for s in ("Secret", "s")
    )
    async with (
        estate({"deny": ["Secret"]}) as (url, js),
        Runtime("a", [secret, public], nats=url) as app,
    ):
        await app.emit(secret, 1)
        assert isinstance(await app.emit(public, 2), Continue)
        [letter] = await until(app.ledger.work.dead_letters)
        assert "publish to Secret" in letter.error
        assert (await js.stream_info("S")).state.messages == 1
