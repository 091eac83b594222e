import asyncio

import nats
import pytest

from stagewire import Behavior, ConfigError, Continue, Drop, Runtime
from stagewire.behaviors import ErrorLog, ErrorRetry, JetStream, Plain
from support import count, inbox, letters, until


@pytest.fixture
async def js(nats_server):
    async with await nats.connect(nats_server.url) as client:
        yield client.jetstream()


def jobs(on_error=None, **options):
    via = JetStream("jobs", "JOBS", "workers", **options)
    return Behavior("job", int, wire=Plain(), emit=[via], on_error=on_error)


async def settled(js):
    info = await js.consumer_info("JOBS", "workers")
    return info.num_pending == info.num_ack_pending == 0


async def test_what_was_sent_before_the_start_is_handled_and_acked(nats_server, js):
    await js.add_stream(name="JOBS", subjects=["jobs"], max_msgs=999)
    for data in (b"1", b"junk", b"2"):
        await js.publish("jobs", data)
    app = Runtime("a", [behavior := jobs()], nats=nats_server.url)
    handled = inbox(app, behavior)
    async with app:
        await until(lambda: settled(js))
    assert [(m.payload, m.id.split(":")[1]) for m in handled] == [(1, "1"), (2, "3")]
    assert (await js.stream_info("JOBS")).config.max_msgs == 999


async def test_an_id_that_the_stream_has_is_reported(nats_server):
    async with Runtime("a", [behavior := jobs()], nats=nats_server.url) as app:
        assert isinstance(await app.emit(behavior, 1, headers={"Nats-Msg-Id": "x"}), Continue)
        assert await app.emit(behavior, 2, headers={"Nats-Msg-Id": "x"}) == Drop("duplicate_id")


@pytest.mark.parametrize(
    ("stream", "consumer", "options", "field"),
    [
        ({"name": "OTHER"}, None, {}, "subjects"),
        ({}, None, {"stream_config": {"storage": "memory"}}, "storage"),
        ({}, {"filter_subject": "more"}, {}, "filter_subject"),
        ({}, {"ack_policy": "none"}, {}, "ack_policy"),
        ({}, {"deliver_subject": "pushed"}, {}, "deliver_subject"),
    ],
)
async def test_a_conflict_names_the_field(nats_server, js, stream, consumer, options, field):
    await js.add_stream(**{"name": "JOBS", "subjects": ["jobs", "more"], **stream})
    if consumer:
        await js.add_consumer("JOBS", durable_name="workers", **consumer)
    app = Runtime("a", [behavior := jobs(**options)], nats=nats_server.url)
    inbox(app, behavior)
    with pytest.raises(ConfigError, match=field):
        await app.__aenter__()


async def test_a_slow_handler_keeps_its_message_and_those_behind_it(nats_server, js):
    app = Runtime("a", [behavior := jobs(ack_wait=0.6)], nats=nats_server.url)
    app.on(behavior)(lambda message: asyncio.sleep(1.5 if message.payload == 0 else 0))
    async with app:
        for number in range(3):
            await app.emit(behavior, number)
        await until(lambda: settled(js))
    assert (await js.consumer_info("JOBS", "workers")).delivered.consumer_seq == 3


async def test_a_message_given_up_is_not_brought_again(nats_server, js):
    app = Runtime("a", [behavior := jobs(ErrorLog())], nats=nats_server.url)
    app.on(behavior)(lambda message: 1 / 0)
    async with app:
        await app.emit(behavior, 1)
        await until(lambda: settled(js))
    assert count(app, "failed") == 1


async def test_attempts_beyond_max_deliver_are_made_here(nats_server):
    app = Runtime(
        "a", [behavior := jobs(ErrorRetry(4, [0.01]), max_deliver=2)], nats=nats_server.url
    )
    app.on(behavior)(lambda message: 1 / 0)
    async with app:
        await app.emit(behavior, 1)
        await until(lambda: count(app, "dead_lettered"))
        assert [letter.attempts for letter in await letters(app)] == [4]


async def test_a_death_on_the_last_delivery_ends_in_a_dead_letter(nats_server, tmp_path):
    behavior = jobs(max_deliver=1, ack_wait=0.3)
    first, second = (
        Runtime("a", [behavior], nats=nats_server.url, data_dir=tmp_path) for _ in "12"
    )
    taken = asyncio.Event()
    first.on(behavior)(lambda message: taken.set() or asyncio.Event().wait())
    await first.configure(threads=False).__aenter__()
    await first.emit(behavior, 1)
    await taken.wait()
    await first._node.crash()
    handled = inbox(second, behavior)
    async with second:
        [letter] = await until(second.ledger.work.dead_letters)
    assert (letter.reason, letter.packet.data, handled) == ("WorkerDied", b"1", [])


@pytest.mark.parametrize("queue", [None, "group"])
async def test_copies_of_an_app_share_the_work(nats_server, queue):
    behavior = jobs(queue=queue)
    one, two = (Runtime("a", [behavior], nats=nats_server.url) for _ in "12")
    inboxes = [inbox(app, behavior) for app in (one, two)]
    async with one, two:
        await asyncio.gather(*(one.emit(behavior, number) for number in range(400)))
        await until(lambda: sum(map(len, inboxes)) == 400)
    assert all(inboxes)
    assert sorted(m.payload for m in inboxes[0] + inboxes[1]) == list(range(400))


async def test_a_deleted_stream_is_made_again(nats_server, js):
    app = Runtime("a", [behavior := jobs()], nats=nats_server.url)
    handled = inbox(app, behavior)
    async with app:
        await app.emit(behavior, 1)
        await until(lambda: settled(js))
        await js.delete_stream("JOBS")
        await app.emit(behavior, 2)
        await until(lambda: len(handled) == 2)


async def test_a_slow_handler_leaves_the_backlog_in_the_stream(nats_server, js):
    app = Runtime("a", [behavior := jobs()], nats=nats_server.url, drain_timeout=0)
    app.on(behavior)(lambda message: asyncio.sleep(0.05))
    async with app:
        await asyncio.gather(*(app.emit(behavior, number) for number in range(2000)))
        await until(lambda: count(app, "ok", direction="receive") > 20)
        assert (await js.consumer_info("JOBS", "workers")).num_ack_pending <= 16


async def test_a_key_keeps_its_order_over_a_cut_that_the_server_has_not_noticed(nats_server, js):
    """The pull of the old connection lives on, and brings later messages to the new one."""
    links, swallowed = [], []

    async def relay(*near):
        links.append(link := (*near, *await asyncio.open_connection("127.0.0.1", nats_server.port)))
        await asyncio.gather(pump(link[0], link[3]), pump(link[2], link[1]), return_exceptions=True)

    async def pump(reader, writer):
        while data := await reader.read(65536):
            if b'"lost"' in data and not swallowed:
                swallowed.append(data)
                writer.close()
                return
            writer.write(data)
            if swallowed and data.startswith(b"SUB"):
                writer.write(b'PUB jobs 7\r\n"later"\r\n')

    via = JetStream("jobs", ack_wait=0.5)
    job = Behavior("job", str, wire=Plain(), emit=[via], ordering_key=bool)
    async with await asyncio.start_server(relay, "127.0.0.1") as proxy:
        url = f"nats://127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
        got = inbox(app := Runtime("app", [job], nats=url), job)
        async with app:
            await js.publish("jobs", b'"first"')
            await until(lambda: got)
            await js.publish("jobs", b'"lost"')
            await until(lambda: len(got) >= 3)
        for _, near, _, far in links:
            near.close()
            far.close()
    assert [message.payload for message in got[:3]] == ["first", "lost", "later"]
