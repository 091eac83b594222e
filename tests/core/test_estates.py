"""Streams, consumers, limits and domains as other people have set them up."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta, timezone

import nats
import pytest

from stagewire import Behavior, ConfigError, Continue, Runtime, Unavailable
from stagewire.behaviors import ErrorRetry, JetStream, Plain
from support import count, free_port, inbox, until
from support.servers import NATS_VERSION, NatsServer, ask


@pytest.fixture
async def client(nats_server):
    async with await nats.connect(nats_server.url) as client:
        yield client


@pytest.fixture
def js(client):
    return client.jetstream()


def plain(subject, *names, kind="job", on_error=None, **options):
    via = JetStream(subject, *names, **options)
    return Behavior(kind, int, wire=Plain(), emit=[via], on_error=on_error)


@asynccontextmanager
async def reading(url, behavior, name="a", **settings):
    """Runs an app, and gives it with the list of the payloads that it has handled."""
    app, got = Runtime(name, [behavior], nats=url, **settings), []

    @app.on(behavior)
    async def note(message):
        got.append(message.payload)

    async with app:
        yield app, got


async def refusal(url, behavior):
    with pytest.raises(ConfigError) as error:
        async with reading(url, behavior):
            pass
    return str(error.value)


async def add_stream(client, name, **config):
    return (await ask(client, f"STREAM.CREATE.{name}", name=name, **config))["config"]


async def config_of(client, name):
    return (await ask(client, f"STREAM.INFO.{name}"))["config"]


async def test_where_a_new_consumer_starts(nats_server, js):
    await js.add_stream(name="S", subjects=["s.*"])
    for number, subject in enumerate(["s.a", "s.a", "s.b", "s.b"], 1):
        await js.publish(subject, b"%d" % number)
    second = (await js.get_msg("S", 2)).time
    starts = {
        "all": [1, 2, 3, 4],
        "new": [],
        "last": [4],
        "last_per_subject": [2, 4],
        3: [3, 4],
        second.astimezone(timezone(timedelta(hours=-7))): [2, 3, 4],
        second.astimezone().replace(tzinfo=None) + timedelta(microseconds=2): [3, 4],
    }
    async with AsyncExitStack() as apps:
        handled = {}
        for at, start in enumerate(starts):
            app = reading(nats_server.url, plain("s.*", start=start), f"a{at}")
            _, handled[start] = await apps.enter_async_context(app)
        await js.publish("s.a", b"5")
        await until(lambda: all(5 in got for got in handled.values()))
    assert handled == {start: [*history, 5] for start, history in starts.items()}


async def test_start_does_not_move_a_consumer_that_exists(nats_server, js):
    async with reading(nats_server.url, plain("s")):
        pass
    await js.publish("s", b"1")
    async with reading(nats_server.url, plain("s", start="new")) as (_, got):
        await until(lambda: got == [1])


@pytest.mark.parametrize("start", ["new", 3])
async def test_a_stream_made_anew_is_read_from_its_beginning(nats_server, js, start):
    async with reading(nats_server.url, plain("s", "S", start=start)) as (_, got):
        await js.delete_stream("S")
        await js.add_stream(name="S", subjects=["s"])
        await js.publish("s", b"1")
        await js.publish("s", b"2")
        await until(lambda: got == [1, 2])


RENAMED = [{"src": "orders.*", "dest": "copy.{{wildcard(1)}}"}]


@pytest.mark.parametrize(
    ("config", "subject"),
    [
        ({"mirror": {"name": "ORDERS"}}, "orders.eu"),
        ({"sources": [{"name": "ORDERS"}]}, "orders.*"),
        ({"sources": [{"name": "ORDERS"}], "subjects": ["own"]}, "orders.eu"),
        ({"sources": [{"name": "ORDERS", "subject_transforms": RENAMED}]}, "copy.eu"),
    ],
)
async def test_a_copy_is_read_and_left_as_it_is(nats_server, client, js, config, subject):
    await add_stream(client, "ORDERS", subjects=["orders.*"])
    before = await add_stream(client, "COPY", **config)
    await js.publish("orders.eu", b"1")
    async with reading(nats_server.url, plain(subject, "COPY")) as (app, got):
        if subject.startswith("orders"):
            assert isinstance(await app.emit(app.behaviors[0], 2, subject="orders.eu"), Continue)
        else:
            await js.publish("orders.eu", b"2")
        await until(lambda: got == [1, 2])
    assert await config_of(client, "COPY") == before
    assert "can hold nothing on typo" in await refusal(nats_server.url, plain("typo", "COPY"))


async def test_an_archive_whose_origin_has_gone_is_read(nats_server, client, js):
    await add_stream(client, "ORDERS", subjects=["orders"])
    await js.publish("orders", b"1")
    before = await add_stream(client, "ARCHIVE", sources=[{"name": "ORDERS"}])

    async def copied():
        return (await js.stream_info("ARCHIVE")).state.messages

    await until(copied)
    await js.delete_stream("ORDERS")
    async with reading(nats_server.url, plain("orders", "ARCHIVE")) as (_, got):
        await until(lambda: got == [1])
    assert await config_of(client, "ARCHIVE") == before


async def test_an_app_can_declare_a_mirror(nats_server, js):
    await js.add_stream(name="ORDERS", subjects=["orders"])
    await js.publish("orders", b"1")
    copy = plain("orders", "COPY", stream_config={"mirror": {"name": "ORDERS"}})
    async with reading(nats_server.url, copy) as (_, got):
        await until(lambda: got == [1])


async def test_a_stream_that_renames_is_read_by_the_new_name(nats_server, client, js):
    before = await add_stream(client, "S", subjects=["orders.*"], subject_transform=RENAMED[0])
    await js.publish("orders.eu", b"1")
    async with reading(nats_server.url, plain("copy.*", "S")) as (_, got):
        await until(lambda: got == [1])
    assert "subject_transform" in await refusal(nats_server.url, plain("orders.*", kind="other"))
    assert await config_of(client, "S") == before


@pytest.mark.parametrize("subjects", [["w.*"], ["w.a", "w.b"]])
@pytest.mark.parametrize("name", [None, "W"])
async def test_a_route_wider_than_its_stream(nats_server, client, subjects, name):
    before = await add_stream(client, "W", subjects=subjects)
    async with reading(nats_server.url, wide := plain("w.>", name)) as (app, got):
        deep = await app.emit(wide, 1, subject="w.a.b")
        assert deep.error.reason == "no_stream"
        await app.emit(wide, 2, subject="w.a")
        await until(lambda: got == [2])
        await add_stream(client, "DEEP", subjects=["w.*.b"])
        assert isinstance(await app.emit(wide, 3, subject="w.a.b"), Continue)
    assert await config_of(client, "W") == before


async def test_a_route_over_two_streams_must_name_one_to_read(nats_server, client):
    for name in "ab":
        await add_stream(client, name.upper(), subjects=[f"w.{name}"])
    assert "spread over the streams A, B" in await refusal(nats_server.url, plain("w.*"))


async def test_a_stream_that_only_shares_the_name_is_not_changed(nats_server, client):
    before = await add_stream(client, "jobs", subjects=["theirs"])
    assert "stream jobs exists with subjects" in await refusal(nats_server.url, plain("jobs"))
    assert await config_of(client, "jobs") == before


async def test_only_an_emit_adds_its_subject_to_a_stream_of_others(nats_server, client, caplog):
    before = await add_stream(client, "S", subjects=["theirs"], max_msgs=9)
    async with reading(nats_server.url, job := plain("s", "S")) as (app, got):
        assert await config_of(client, "S") == before
        assert "nothing new can come on s" in caplog.text
        await app.emit(job, 1)
        await until(lambda: got == [1])
    async with reading(nats_server.url, plain("t", "S", "t", stream_config={"subjects": ["t"]})):
        assert await config_of(client, "S") == before | {"subjects": ["theirs", "s", "t"]}


async def test_an_emit_to_a_stream_that_never_acks_is_refused(nats_server, client, js):
    await add_stream(client, "S", subjects=["s"], no_ack=True)
    async with Runtime("a", [job := plain("s")], nats=nats_server.url) as app:
        assert "no_ack" in str((await app.emit(job, 1)).error)
    assert (await js.stream_info("S")).state.messages == 0


async def test_behaviors_whose_subjects_overlap(nats_server, js):
    kinds = [plain(s, kind=f"k{at}") for at, s in enumerate(["o.eu", "o.us", "o.*", "o.>"])]
    app = Runtime("a", kinds, nats=nats_server.url)
    inboxes = [inbox(app, kind) for kind in kinds]
    async with app:
        for subject in ("o.eu", "o.us", "o.eu.x"):
            await js.publish(subject, b"1")
        await until(lambda: list(map(len, inboxes)) == [1, 1, 2, 3])


async def test_behaviors_with_and_without_partitions_share_a_stream(nats_server, js):
    def split(name):
        via = JetStream(name, "S", partitions=2)
        return Behavior(name, int, wire=Plain(), emit=[via], ordering_key=str)

    app = Runtime("a", kinds := [split("a"), split("b"), plain("c", "S")], nats=nats_server.url)
    inboxes = [inbox(app, kind) for kind in kinds]
    async with app:
        await js.publish("c", b"1")
        for kind in kinds[:2]:
            await app.emit(kind, 1)
        await until(lambda: all(inboxes))
    assert "keeps a in partitions" in await refusal(nats_server.url, plain("a"))


async def test_a_stream_that_we_made_grows_with_the_routes(nats_server, js):
    async with (
        reading(nats_server.url, plain("o.eu"), "narrow") as (_, narrow),
        reading(nats_server.url, plain("o.*"), "wide") as (_, wide),
    ):
        await js.publish("o.us", b"1")
        await js.publish("o.eu", b"2")
        await until(lambda: (narrow, wide) == ([2], [1, 2]))


@pytest.mark.parametrize(
    "routes",
    [
        [(f"s.{n}", "S") for n in range(6)],
        [("s.0", None)] * 6,
        [("s.0", None), ("s.*", None)] * 3,
    ],
    ids=["one stream", "one subject", "overlapping"],
)
async def test_apps_that_start_together(nats_server, js, routes):
    kinds = [plain(*route) for route in routes]
    apps = [Runtime(f"a{at}", [kind], nats=nats_server.url) for at, kind in enumerate(kinds)]
    inboxes = [inbox(app, kind) for app, kind in zip(apps, kinds, strict=True)]
    async with AsyncExitStack() as running:
        await asyncio.gather(*map(running.enter_async_context, apps))
        for subject in {subject.replace("*", "9") for subject, _ in routes}:
            await js.publish(subject, b"1")
        await until(lambda: all(inboxes))
    for app in apps:  # Whatever came of the race must not stop the next start.
        async with app:
            pass


@pytest.mark.parametrize(
    "config",
    [
        {"headers_only": True},
        {"ack_policy": "all"},
        {"filter_subjects": ["s", "t"]},
        {"priority_groups": ["g"], "priority_policy": "overflow"},
    ],
    ids=lambda config: next(iter(config)),
)
async def test_a_consumer_that_cannot_work_is_refused(nats_server, client, config):
    if "priority_groups" in config and NATS_VERSION < (2, 11):
        pytest.skip("priority groups came with nats-server 2.11")
    await add_stream(client, "S", subjects=["s", "t"])
    theirs = {"durable_name": "c", "ack_policy": "explicit", **config}
    before = await ask(client, "CONSUMER.CREATE.S.c", stream_name="S", config=theirs)
    field = next(iter(config)).removesuffix("s")
    assert field in await refusal(nats_server.url, plain("s", "S", "c", ack_wait=3))
    assert (await ask(client, "CONSUMER.INFO.S.c"))["config"] == before["config"]


async def test_a_consumer_with_limits_of_its_own_is_used_as_it_is(nats_server, client, js):
    await add_stream(client, "S", subjects=["s"])
    theirs = {"durable_name": "c", "ack_policy": "explicit", "max_ack_pending": 2, "max_batch": 1}
    theirs |= {"max_expires": 10**8, "max_bytes": 2000, "max_waiting": 1, "backoff": [10**9]}
    theirs |= {"max_deliver": 5}
    before = await ask(client, "CONSUMER.CREATE.S.c", stream_name="S", config=theirs)
    for number in range(5):
        await js.publish("s", b"%d" % number)
    async with reading(nats_server.url, plain("s", "S", "c")) as (_, got):
        await until(lambda: got == list(range(5)))
    assert (await ask(client, "CONSUMER.INFO.S.c"))["config"] == before["config"]


def account(limits):
    users = "users: [{user: u, password: p}]"
    return f"accounts {{ A {{ jetstream {{ {limits} }}, {users} }} }}\nno_auth_user: u"


@pytest.mark.parametrize("queue", [None, "group"])
async def test_limits_on_unacked_messages(tmp_path, queue):
    limits = "limits { max_ack_pending: 500, max_request_batch: 2 }"
    with NatsServer(tmp_path, account("max_ack_pending: 50"), jetstream=limits) as server:
        async with reading(server.url, job := plain("s", queue=queue)) as (app, got):
            await app.emit_many(job, range(20))
            await until(lambda: got == list(range(20)))


async def test_an_account_that_demands_a_size(tmp_path):
    with NatsServer(tmp_path, account("max_bytes_required: true, max_file: 20MB")) as server:
        assert "stream_defaults" in await refusal(server.url, plain("s"))
        job = plain("s", max_deliver=2, stream_defaults={"max_bytes": 1 << 20})
        async with reading(server.url, job, shared="nats") as (app, got):
            await app.emit(job, 1)
            await until(lambda: got == [1])
        async with await nats.connect(server.url) as client:
            made = {info.config.name for info in await client.jetstream().streams_info()}
        assert made >= {"s", "EXHAUSTED_s_a-job", "KV_stagewire-a"}


async def test_an_account_with_room_for_one_stream_and_one_consumer(tmp_path):
    with NatsServer(tmp_path, account("max_streams: 1, max_consumers: 1")) as server:
        job = plain("s", "S", "c", max_deliver=1, ack_wait=0.2)
        async with reading(server.url, job):
            pass
        async with await nats.connect(server.url) as client:
            await client.jetstream().publish("s", b"1")
            worker = await client.jetstream().pull_subscribe_bind("c", "S")
            await worker.fetch()  # It dies with this one.
            async with reading(server.url, job, data_dir=tmp_path / "app") as (app, got):
                [letter] = await until(app.ledger.work.dead_letters)
        assert (letter.reason, letter.packet.data, got) == ("WorkerDied", b"1", [])
        assert "maximum number of streams" in await refusal(server.url, plain("t"))
        assert "maximum consumers" in await refusal(server.url, plain("s"))


@pytest.mark.parametrize("leaf_has_jetstream", [True, False])
async def test_a_stream_in_another_domain(tmp_path, leaf_has_jetstream):
    port = free_port()
    remote = f'leafnodes {{ remotes: [{{ url: "nats://127.0.0.1:{port}" }}] }}'
    listen = f'leafnodes {{ listen: "127.0.0.1:{port}" }}'
    own = "domain: leaf" if leaf_has_jetstream else "enabled: false"
    with (
        NatsServer(tmp_path / "hub", listen, jetstream="domain: hub") as hub,
        NatsServer(tmp_path / "leaf", remote, jetstream=own) as leaf,
    ):
        job = plain("s", "S", domain="hub", max_deliver=5, on_error=ErrorRetry(3, [0.01]))
        app, tries = Runtime("a", [job], nats=leaf.url), []
        app.on(job)(lambda message: tries.append(message.payload) or 1 / (len(tries) - 1))
        async with app, await nats.connect(hub.url) as client:
            await app.emit(job, 1)
            await until(lambda: count(app, "ok", direction="receive"))

            async def acked():
                return (await ask(client, "CONSUMER.INFO.S.a-job"))["ack_floor"]["stream_seq"]

            await until(acked)
            names = (await ask(client, "STREAM.NAMES"))["streams"]
        assert tries == [1, 1]
        assert ("KV_stagewire-a" in names) != leaf_has_jetstream
        assert any(name.startswith("EXHAUSTED") for name in names)
        with pytest.raises(Unavailable, match="in the domain typo"):
            async with reading(leaf.url, plain("s", domain="typo"), connect_timeout=0.3):
                pass


async def test_a_stream_that_another_account_lends(tmp_path):
    config = """accounts {
        OWNER { jetstream: enabled, users: [{user: o, password: p}], exports: [{service: s}] }
        GUEST { users: [{user: g, password: p}]
                imports: [{service: {account: OWNER, subject: s}}] }
    }"""
    with NatsServer(tmp_path, config) as server:
        async with await nats.connect(server.url, user="o", password="p") as owner:
            await add_stream(owner, "S", subjects=["s"])
            url = server.url.replace("//", "//g:p@")
            async with Runtime("a", [job := plain("s")], nats=url) as app:
                assert isinstance(await app.emit(job, 7), Continue)
            assert json.loads((await owner.jetstream().get_msg("S", 1)).data) == 7
