"""Where real brokers confirm what they drop, stay silent, hang up, or send two copies."""

import asyncio
from contextlib import asynccontextmanager
from hashlib import sha256
from types import SimpleNamespace

import pytest

from stagewire import Behavior, ConfigError, Continue, Runtime
from stagewire.behaviors import MQTT, Plain
from support import inbox, until
from support.devices import ScriptedBroker, app_on, device, payloads, text
from support.servers import NatsServer

NUMBERS = [str(number) for number in range(30)]
SEED = b"s" * 32


def connect(client_id):
    name = len(client_id).to_bytes(2) + client_id.encode()
    return bytes([0x10, 10 + len(name)]) + b"\0\4MQTT\4\0\0\x3c" + name


async def leave_unreleased(broker, client_id, numbers):
    """What a sender leaves that is killed between its PUBLISH and its PUBREL."""
    reader, writer = await asyncio.open_connection("127.0.0.1", broker.port)
    writer.write(connect(client_id))
    for number in numbers:
        writer.write(b"\x34\x09\0\4left" + number.to_bytes(2) + b"x")
    await reader.readexactly(4 + 4 * len(numbers))
    writer.close()


@asynccontextmanager
async def serving(serve):
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield SimpleNamespace(mqtt_url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")


async def test_a_window_of_one_loses_no_confirmed_message(mosquitto, version):
    broker = mosquitto("max_inflight_messages 1\nmax_queued_messages 1000")
    kinds = [text("meter", "sure", qos=2), text("meter", "usual")]
    async with app_on(broker, *kinds, version=version) as app, device(broker, "meter") as other:
        results = await asyncio.gather(*(app.emit(kinds[int(n) % 3 == 2], n) for n in NUMBERS))
        assert all(isinstance(result, Continue) for result in results)
        assert sorted(int(m.payload) for m in await other.hears(30)) == list(range(30))


@pytest.mark.parametrize("released", [False, True], ids=["ours", "of format 2"])
async def test_what_a_crash_left_takes_up_no_room(mosquitto, tmp_path, released):
    broker, reading = mosquitto("max_inflight_messages 2"), text("meter", qos=2)
    app = app_on(broker, reading, data_dir=tmp_path / "app", client_id="meter")
    if not released:
        async with app:
            await app.emit(reading, "before")
    await leave_unreleased(broker, "meter", [777, 54321] if released else [1, 2])
    async with device(broker, "meter", "left") as other, app:
        await asyncio.gather(*(app.emit(reading, number) for number in NUMBERS))
        heard = await other.hears(32)
    assert [m.payload.decode() for m in heard] == ["x", "x", *NUMBERS]


async def test_hosts_with_one_seed_have_a_session_each(mosquitto, tmp_path, caplog):
    broker, job = mosquitto(), text("jobs")
    worker, sender = (
        Runtime("app", [job], mqtt=broker.mqtt_url, data_dir=tmp_path / name, seed=SEED)
        for name in "ab"
    )
    got = inbox(worker, job)
    async with worker:
        pass
    async with sender:
        await sender.emit_many(job, NUMBERS)
        async with worker:
            await until(lambda: len(got) == 30)
    assert not caplog.text


async def test_the_session_of_a_release_goes_on(mosquitto, tmp_path):
    broker, job, folder = mosquitto(), text("jobs"), tmp_path / "app"
    app = Runtime("app", [job], mqtt=broker.mqtt_url, data_dir=folder, seed=SEED)
    former = "sw" + sha256(f"{app.id}/0".encode()).hexdigest()[:20]
    inbox(release := app_on(broker, job, data_dir=tmp_path / "old", client_id=former), job)
    async with release:
        (folder / "run").mkdir(parents=True, exist_ok=True)
        (folder / "run" / "mqtt-0.lock").touch()
    got = inbox(app, job)
    async with device(broker) as other:
        await other.publish("jobs", "waited")
    async with app:
        await until(lambda: payloads(got) == ["waited"])


async def test_a_lost_session_is_told(mosquitto, tmp_path, caplog):
    inbox(app := app_on(broker := mosquitto(), job := text("jobs"), data_dir=tmp_path), job)
    for _ in range(2):
        async with app:
            assert "session" not in caplog.text
    broker.kill()
    await asyncio.to_thread(broker.start)
    async with app:
        assert "no longer has the session" in caplog.text


@pytest.fixture
def one_connection_for_each_login(mosquitto):
    return mosquitto("use_username_as_clientid true")


async def test_a_queue_opens_no_second_connection(one_connection_for_each_login, tmp_path, caplog):
    broker, job = one_connection_for_each_login, text("jobs", queue="workers")
    got = inbox(app := app_on(broker, job, data_dir=tmp_path, user="app"), job)
    async with app:
        pass
    async with app_on(broker, job, user="device") as other:
        await other.emit_many(job, NUMBERS)
    async with app:
        await until(lambda: payloads(got) == NUMBERS)
    assert not caplog.text


async def test_a_narrow_login_gets_its_queue_and_sends_no_will(mosquitto, tmp_path, caplog):
    (tmp_path / "acl").write_text("topic readwrite jobs\ntopic readwrite status\n")
    broker, job = mosquitto(f"acl_file {tmp_path / 'acl'}"), text("jobs", queue="workers")
    got = inbox(app := app_on(broker, job, will={"topic": "status"}), job)
    async with device(broker, "status") as other, app:
        await other.publish("jobs", "x")
        await until(lambda: got)
    assert not (other.heard or caplog.text)


async def test_an_overlap_that_cannot_be_told_apart_is_refused(one_connection_for_each_login):
    kinds = [text("site/jobs", queue="workers"), text("site/#")]
    app = app_on(one_connection_for_each_login, *kinds, user="app")
    for kind in kinds:
        inbox(app, kind)
    with pytest.raises(ConfigError, match="version"):
        await app.__aenter__()


async def test_a_queue_beside_a_wildcard_runs_each_job_once(mosquitto, version):
    kinds, broker = [text("site/jobs", queue="workers"), text("site/#")], mosquitto()
    one, two = (app_on(broker, *each, version=version) for each in (kinds, kinds[::-1]))
    jobs, audits = ([inbox(app, kind) for app in (one, two)] for kind in kinds)
    async with one, two, device(broker) as other:
        await other.publish("site/jobs", *NUMBERS)
        await until(lambda: all(len(got) >= 30 for got in audits) and sum(map(len, jobs)) >= 30)
    assert sorted(payloads(jobs[0] + jobs[1]), key=int) == NUMBERS
    assert [payloads(got) for got in audits] == [NUMBERS] * 2


async def test_deploys_that_add_and_remove_an_overlap_lose_nothing(mosquitto, tmp_path):
    broker, job, audit = mosquitto(), text("site/jobs", queue="workers"), text("site/#")

    async def run(*kinds, waits_for=None):
        app = app_on(broker, *kinds, data_dir=tmp_path / "app")
        got = {kind.kind: inbox(app, kind) for kind in kinds}
        async with app:
            await until(lambda: not waits_for or waits_for in payloads(got[job.kind]))

    async with device(broker) as other:
        await run(job)
        for payload, kinds in [("1", [audit, job]), ("2", [audit, job]), ("3", [job])]:
            await other.publish("site/jobs", payload)
            await run(*kinds, waits_for=payload)
        await run(text("elsewhere"))
        got = inbox(last_member := app_on(broker, job), job)
        async with last_member:  # No forgotten session takes a share.
            await other.publish("site/jobs", *NUMBERS)
            await until(lambda: len(got) == 30)


async def test_on_nats_server_overlaps_hear_once_and_a_space_fails_alone(tmp_path):
    lamp, desk, every = text("lamp/{name}", "lamp", qos=0), text("lamp/desk"), text("lamp/#")
    with NatsServer(tmp_path, mqtt="") as server:
        app = app_on(server, lamp, desk, every)
        inboxes = [inbox(app, kind) for kind in (desk, every)]
        async with app:
            for name in ("Desk Lamp", "Hall Lamp"):
                failed = await app.emit(lamp, "ON", params={"name": name})
                assert failed.error.reason == "invalid_topic"
            await app.emit_many(desk, ["ON", "ON", "OFF"])
            await until(lambda: all(got and got[-1].payload == "OFF" for got in inboxes))
    assert [payloads(got) for got in inboxes] == [["ON", "ON", "OFF"]] * 2


async def test_a_name_with_a_space_is_heard_and_answered(mosquitto):
    state, order = text("lights/Desk Lamp", "state"), text("lights/{name}/set", "order")
    got = inbox(app := app_on(broker := mosquitto(), state, order), state)
    async with app, device(broker, "lights/Desk Lamp/set") as lamp:
        await lamp.publish("lights/Desk Lamp", "ON")
        await app.emit(order, "OFF", params={"name": "Desk Lamp"})
        await until(lambda: got and lamp.heard)


@pytest.mark.parametrize("codec", ["json", "msgpack", "text"])
async def test_none_clears_a_retained_topic(network, codec):
    notice = Behavior("notice", str | None, wire=Plain(codec), emit=[MQTT("board", retain=True)])
    board, latecomer = Runtime("board", [notice]), Runtime("late", [notice])
    live, late = inbox(board, notice), inbox(latecomer, notice)
    await network.start(board)
    await board.emit_many(notice, ["closed", None])
    await network.start(latecomer)
    await network.settle()
    assert (payloads(live), late) == (["closed", None], [])


async def test_a_subscription_that_is_hung_up_on_is_named(mosquitto, caplog):
    good, bad = text("good"), text("deep" + "/a" * 250, "bad")
    app = app_on(mosquitto(), good, bad)
    inbox(app, good), inbox(app, bad)
    with pytest.raises(ConfigError, match="closes the connection on a subscription to deep"):
        await app.__aenter__()
    assert "taken over" not in caplog.text


class SilentOnQos2(ScriptedBroker):
    def _answer(self, command, body):
        silent = command == 0x34 or (command == 0x82 and body[-1] & 3 == 2)
        return b"" if silent else super()._answer(command, body)


async def test_no_wait_for_an_answer_is_endless():
    sure, usual = text("sure", qos=2), text("usual")
    async with SilentOnQos2() as broker:
        app = app_on(broker, sure, usual, version=5, keepalive=0.2).configure(connect_timeout=0.3)
        async with app:
            failures = await asyncio.gather(*(app.emit(sure, n) for n in "123"))
            assert all("no answer" in str(failed.error) for failed in failures)
            assert isinstance(await app.emit(usual, "x"), Continue)
            assert not (await app.health())["mqtt"]
        inbox(app, sure)
        with pytest.raises(ConfigError, match="sure: it gives no answer"):
            await app.__aenter__()


async def test_a_broker_that_keeps_hanging_up_is_not_hammered():
    tries = []

    async def hang_up(reader, writer):
        tries.append(asyncio.get_running_loop().time())
        await reader.read(100)
        writer.write(b"\x20\x02\0\0")
        writer.close()

    async with serving(hang_up) as broker, app_on(broker, text("x")):
        await until(lambda: len(tries) >= 7)
    assert tries[6] - tries[3] > 0.7
