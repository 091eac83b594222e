"""Routes with `{parameters}`."""

import enum
from dataclasses import dataclass

import nats
import pytest

from stagewire import Behavior, ConfigError, Runtime
from stagewire.behaviors import MQTT, NATS, DefaultStore, JetStream, Plain
from support import inbox, until


class Region(enum.Enum):
    EU = "eu"


@dataclass
class Order:
    region: Region
    shop: int


@pytest.mark.parametrize(
    "via", [NATS("o.{region}.{shop}"), JetStream("o.{region}.{shop}"), MQTT("o/{region}/{shop}")]
)
async def test_values_come_from_params_or_the_payload(via, nats_server, mqtt_server):
    order = Behavior("order", Order, emit=[via])
    app = Runtime("app", [order], nats=nats_server.url, mqtt=mqtt_server.mqtt_url)
    got = inbox(app, order)
    async with app:
        await app.emit(order, Order(Region.EU, 7))
        await app.emit(order, Order(Region.EU, 7), params={"region": "zoë"})
        await until(lambda: len(got) == 2)
    assert [m.params for m in got] == [{"region": r, "shop": "7"} for r in ("eu", "zoë")]


@pytest.mark.parametrize("value", [None, "", "a.b", "*", ">", "a b", "a\r\nPUB", 1.5, [], "$JS"])
async def test_a_value_never_adds_a_level_or_a_wildcard(network, value):
    job = Behavior("job", dict, emit=[NATS("{who}.jobs")])
    await network.start(app := Runtime("app", [job]))
    results = [await app.emit(job, {"who": value}), await app.emit(job, {}, params={"who": value})]
    assert {result.reason for result in results} <= {"invalid_params", "invalid_subject"}


@pytest.mark.parametrize("value", ["a/b", "+", "#", "*", ">"])
async def test_nor_does_it_in_a_topic(network, value):
    job = Behavior("job", int, emit=[MQTT("jobs/{who}")])
    await network.start(app := Runtime("app", [job]))
    assert (await app.emit(job, 1, params={"who": value})).reason == "invalid_topic"


@pytest.mark.parametrize("subject", ["a.x{b}", "a.{b}.{b}"])
def test_a_parameter_is_one_whole_level(subject):
    with pytest.raises(ConfigError, match="whole level"):
        NATS(subject)


async def test_they_last_through_the_outbox_and_a_retry(network, tmp_path):
    job = Behavior("job", int, emit=[DefaultStore(), NATS("jobs.{who}")], receive=[DefaultStore()])
    app, seen = Runtime("app", [job], data_dir=tmp_path), []
    app.on(job)(lambda message: seen.append(message.params["who"]) or 1 / (len(seen) - 1))
    await network.start(app)
    network.partition(app)
    await app.emit(job, 1, params={"who": "ada"})
    await network.restart(app)
    network.heal()
    await network.advance(5)
    assert seen == ["ada", "ada"]


async def test_a_bare_client_gives_them(nats_server):
    job = Behavior("job", int, wire=Plain(), emit=[NATS("jobs.{who}.>")])
    app = Runtime("app", [job], nats=nats_server.url)
    got = inbox(app, job)
    async with app, await nats.connect(nats_server.url) as client:
        await client.publish("jobs.ada.x.y", b"1")
        assert (await until(lambda: got))[0].params == {"who": "ada"}
