"""What a broker keeps for an app, and what it sends again."""

import asyncio
import time

import pytest

from stagewire import ConfigError, Runtime
from support import inbox, until
from support.command import stagewire
from support.devices import app_on, device, payloads, text
from support.servers import NatsServer


def reader(broker, topic, folder, **options):
    reading = text(topic, "reading")
    app = app_on(broker, reading, data_dir=folder, **options)
    return app, inbox(app, reading)


@pytest.mark.parametrize("recorded", [True, False], ids=["ours", "of a release with no record"])
async def test_a_former_topic_is_dropped(mosquitto, tmp_path, recorded):
    broker = mosquitto("max_queued_messages 100")
    async with reader(broker, "old/#" if recorded else "old/a", tmp_path)[0]:
        pass
    app, got = reader(broker, "new", tmp_path)
    if not recorded:
        next(tmp_path.glob("run/mqtt-*.json")).unlink()
        app.configure(connect_timeout=0.5, drain_timeout=0.1)
    async with device(broker) as other:
        await other.publish("old/a", *range(50))
        async with app:
            await other.publish("new", "0")
            await until(lambda: got, timeout=10)
        await other.publish("old/a", *range(150))
        await other.publish("new", "1", "2", "3")
        async with app:
            await until(lambda: len(got) == 4)
    assert payloads(got) == ["0", "1", "2", "3"]


async def test_a_narrowed_topic_keeps_what_waited(mosquitto, tmp_path, version):
    async with reader(broker := mosquitto(), "a/#", tmp_path, version=version)[0]:
        pass
    app, got = reader(broker, "a/b", tmp_path, version=version)
    async with device(broker) as other:
        await other.publish("a/b", "waited")
        async with app:
            await other.publish("a/b", "1", "2")
            await until(lambda: got and got[-1].payload == "2")
    assert payloads(got) == ["waited", "1", "2"]


async def test_a_handler_that_comes_after_the_start_gets_what_waited(mosquitto, tmp_path):
    broker, late = mosquitto(), text("late")
    async with app_on(broker, late, data_dir=tmp_path) as app, device(broker) as other:
        got = inbox(app, late)
        await until(lambda: list(tmp_path.glob("run/mqtt-*.json")))
        await app.health()
        await other.publish("late", "1")
        await until(lambda: got)
    async with device(broker) as other:
        await other.publish("late", "2")
    async with app_on(broker, late, data_dir=tmp_path) as app:
        await app.health()
        got = inbox(app, late)
        await until(lambda: payloads(got) == ["2"])


async def test_a_handler_slower_than_ack_wait_runs_once(tmp_path):
    with NatsServer(tmp_path / "broker", mqtt='ack_wait: "200ms"') as server:
        app, runs = app_on(server, job := text("jobs"), data_dir=tmp_path), []

        @app.on(job)
        async def work(message):
            runs.append(message.payload)
            if message.payload == "busy":
                await asyncio.sleep(0.7)
            elif message.payload == "blocked":
                time.sleep(0.7)

        async with app, device(server) as other:
            for number, payload in enumerate(["busy", "blocked", "same", "same"], 1):
                await other.publish("jobs", payload)
                await until(lambda: len(runs) >= number)  # noqa: B023
    assert runs == ["busy", "blocked", "same", "same"]


async def test_a_handler_that_blocks_past_the_keepalive_runs_once(mosquitto, tmp_path, caplog):
    job, state, runs = text("jobs"), text("state"), []
    app = app_on(broker := mosquitto(), job, state, data_dir=tmp_path, keepalive=1)
    states = inbox(app, state)

    @app.on(job)
    async def work(message):
        runs.append(message.payload)
        if message.payload == "blocked":
            time.sleep(1.4)
            await asyncio.sleep(0.01)

    async with device(broker) as other:
        await other.publish("state", "ON", retain=True)
        async with app:
            await other.publish("jobs", "blocked")
            await until(lambda: "lost MQTT" in caplog.text)
            await until(lambda: healthy(app))
            await other.publish("jobs", "next")
            await until(lambda: "next" in runs)
    assert (runs, payloads(states)) == (["blocked", "next"], ["ON"])
    assert "blocked for longer than MQTT's keepalive" in caplog.text
    assert "taken over" not in caplog.text


async def healthy(app):
    return (await app.health())["mqtt"]


async def test_being_thrown_off_is_named_and_repeats_nothing(mosquitto, tmp_path, version, caplog):
    job, runs, go_on = text("jobs"), [], asyncio.Event()
    broker = mosquitto()
    app = app_on(broker, job, data_dir=tmp_path, client_id="twin", version=version)

    @app.on(job)
    async def work(message):
        runs.append(message.payload)
        await go_on.wait()

    async with app, device(broker) as other:
        await other.publish("jobs", "in hand")
        await until(lambda: runs)
        rival = app_on(broker, job, data_dir=tmp_path / "rival", client_id="twin", version=version)
        async with rival:
            await until(lambda: "client_id 'twin'" in caplog.text)
        go_on.set()
        await until(lambda: healthy(app))
        await other.publish("jobs", "next")
        await until(lambda: "next" in runs)
    assert "another client has taken over" in caplog.text
    assert runs == ["in hand", "next"]


async def test_workers_do_not_share_a_client_id_or_a_topic(mosquitto, caplog):
    broker, job = mosquitto(), text("jobs")
    first, second = (
        Runtime("app", [job], mqtt=broker.mqtt_url, mqtt_options={"client_id": "me"}, worker=n)
        for n in (0, 1)
    )
    got, none = inbox(first, job), inbox(second, job)
    async with first, second:
        await second.emit(job, "1"), await second.emit(job, "2")
        await until(lambda: len(got) == 2)
    assert not none
    assert "lost MQTT" not in caplog.text


@pytest.mark.parametrize("will", [None, {"topic": "status"}], ids=["no will", "a will"])
async def test_a_queue_needs_a_broker_that_shares(tmp_path, will):
    with NatsServer(tmp_path, mqtt="") as server:
        app = app_on(server, job := text("jobs", queue="workers"), will=will)
        inbox(app, job)
        with pytest.raises(ConfigError, match="shared subscriptions"):
            await app.__aenter__()


async def test_a_script_leaves_the_session_of_a_given_client_id_alone(mosquitto, tmp_path):
    app, got = reader(broker := mosquitto(), "a", tmp_path, client_id="home")
    script, _ = reader(broker, "a", tmp_path, client_id="home")
    async with app:
        pass
    async with device(broker) as other:
        await other.publish("a", "waited")
    async with script.configure(listen=False):
        await script.emit(script.behaviors[0], "sent")
    async with app:
        await until(lambda: len(got) == 2)
    assert payloads(got) == ["waited", "sent"]


async def test_the_emit_command_does_not_throw_off_the_app(mosquitto, tmp_path, caplog):
    (tmp_path / "home.py").write_text(
        "from stagewire import Behavior, Runtime\n"
        "from stagewire.behaviors import MQTT, Plain\n"
        "note = Behavior('note', str, wire=Plain('text'), emit=[MQTT('a')])\n"
        "app = Runtime('app', [note], mqtt_options={'client_id': 'home'})\n"
        "app.on(note)(print)\n"
    )
    app, got = reader(broker := mosquitto(), "a", None, client_id="home")
    async with app:
        words = ("emit", "home:app", "note", "--mqtt", broker.mqtt_url)
        await asyncio.to_thread(stagewire, tmp_path, *words, stdin=b"ON")
        await until(lambda: got)
    assert "lost MQTT" not in caplog.text
