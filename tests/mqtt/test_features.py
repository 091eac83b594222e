"""QoS, retain, last will, WebSocket and MQTT 5, with a bare paho client as the other side."""

import asyncio
import json
import ssl

import pytest
import trustme

from stagewire import Behavior, CallError, ConfigError, Continue, Runtime
from stagewire.behaviors import MQTT, NATS, Plain
from support import count, free_port, inbox, until
from support.devices import app_on, device, payloads, text


async def test_a_switch_sends_on_and_a_sensor_a_number(mosquitto):
    power = text("home/{room}/power", "power")
    heat = Behavior("heat", float, wire=Plain("text"), emit=[MQTT("home/{room}/celsius")])
    app = app_on(broker := mosquitto(), power, heat)
    switched, measured = inbox(app, power), inbox(app, heat)
    async with app, device(broker, "home/hall/#") as other:
        await other.publish("home/living room/power", "ON")
        await other.publish("home/cellar/celsius", "12.5\r\n")
        await app.emit(power, "OFF", params={"room": "hall"})
        await until(lambda: len(switched) == 2 and measured)
        assert [(m.topic, m.payload) for m in await other.hears(1)] == [("home/hall/power", b"OFF")]
    got = [(m.params["room"], m.payload) for m in switched + measured]
    assert got == [("living room", "ON"), ("hall", "OFF"), ("cellar", 12.5)]


@pytest.mark.parametrize("qos", [0, 1, 2])
async def test_each_qos_both_ways(mosquitto, tmp_path, version, qos):
    out, back = text("out", qos=qos), text("back", qos=qos)
    app = app_on(broker := mosquitto(), out, back, data_dir=tmp_path, version=version)
    got, numbers = inbox(app, back), [str(number) for number in range(100)]
    async with app, device(broker, "out") as other:
        results = await asyncio.gather(*(app.emit(out, number) for number in numbers))
        assert all(isinstance(result, Continue) for result in results)
        heard = await other.hears(100)
        assert [(m.payload.decode(), m.qos) for m in heard] == [(n, qos) for n in numbers]
        await other.publish("back", *numbers, qos=2)
        await until(lambda: len(got) == 100)
    async with device(broker) as other:
        await other.publish("back", "while away")
        async with app:
            await other.publish("back", "last")
            await until(lambda: got[-1].payload == "last")
    assert payloads(got) == [*numbers, *["while away"][:qos], "last"]


async def test_retained_state_both_ways(mosquitto, version):
    state = text("lamp/{name}", "state", retain=True)
    desk, news = text("lamp/desk"), text("lamp/#", skip_retained=True)
    app = app_on(broker := mosquitto(), state, desk, news, version=version)
    inboxes = [inbox(app, kind) for kind in (state, desk, news)]
    async with device(broker) as other:
        await other.publish("lamp/desk", "ON", retain=True)
        async with app:
            await other.publish("lamp/desk", "OFF", retain=True)
            await until(lambda: all(got and got[-1].payload == "OFF" for got in inboxes))
            seen = [[(m.payload, m.retained) for m in got] for got in inboxes]
            await app.emit(state, "DIM", params={"name": "porch"})
        await other.subscribe("lamp/porch")
        assert [(m.payload, m.retain) for m in await other.hears(1)] == [(b"DIM", True)]
    assert seen == [[("ON", True), ("OFF", False)]] * 2 + [[("OFF", False)]]


async def test_no_sender_can_mark_a_message_as_retained(mosquitto, nats_server):
    plain, signed = text("plain"), Behavior("signed", int, emit=[MQTT("signed")])
    by_nats = Behavior("nats", int, wire=Plain(), emit=[NATS("n")])
    app = app_on(broker := mosquitto(), plain, signed, by_nats, version=5)
    app.configure(nats=nats_server.url)
    inboxes, mark = [inbox(app, kind) for kind in (plain, signed, by_nats)], {"MQTT-Retained": "1"}
    elsewhere = Behavior("signed", int, emit=[MQTT("elsewhere")])
    async with app, app_on(broker, elsewhere) as peer, device(broker, version=5) as other:
        app.trust(peer.id, peer.public_key)
        envelope = json.loads((await peer.emit(elsewhere, 1)).message.raw) | {"headers": mark}
        await other.publish("signed", json.dumps(envelope))
        await other.publish("plain", "x", UserProperty=list(mark.items()))
        await app.receive(b"1", by_nats, headers=mark)
        await until(lambda: all(inboxes))
    assert [got[0].retained for got in inboxes] == [False] * 3


async def test_the_will_is_sent_at_a_crash_and_not_at_a_stop(mosquitto, version):
    will = {"topic": "status", "payload": "offline", "qos": 1, "retain": True}
    app = app_on(broker := mosquitto(), text("x"), will=will, version=version)
    async with device(broker, "status") as other:
        async with app:
            pass
        await other.publish("status", "stopped")
        async with app:
            app._node.transports.started["mqtt"]._connection._give_up()
            await other.hears(2)
        await other.subscribe("status")
        heard = [(m.payload, m.retain) for m in await other.hears(3)]
    assert heard == [(b"stopped", False), (b"offline", False), (b"offline", True)]


@pytest.mark.parametrize(("scheme", "version"), [("ws", 4), ("wss", 5)])
async def test_websocket(mosquitto, tmp_path, scheme, version):
    port, authority, context = free_port(), trustme.CA(), ssl.create_default_context()
    config = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
    options = {"version": version}
    if scheme == "wss":
        authority.configure_trust(context)
        pem = tmp_path / "pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        config, options["tls"] = f"{config}certfile {pem}\nkeyfile {pem}", context
    try:
        broker, note = mosquitto(config), text("note")
    except AssertionError as error:
        if "Websockets support not available" not in str(error):
            raise
        pytest.skip("this Mosquitto is built without WebSockets")
    app = Runtime("app", [note], mqtt=f"{scheme}://127.0.0.1:{port}", mqtt_options=options)
    got, notes = inbox(app, note), ["a", "b" * 5000, "c"]
    async with app, device(broker, "note") as other:
        await asyncio.gather(*(app.emit(note, each) for each in notes))
        assert [m.payload.decode() for m in await other.hears(3)] == notes
        await other.publish("note", large := "d" * 10_000)
        await until(lambda: payloads(got) == [*notes, large])


async def test_version_5_carries_headers_and_ids(mosquitto):
    out, back = text("out"), text("back")
    app = app_on(broker := mosquitto(), out, back, version=5)
    got = inbox(app, back)
    async with app, device(broker, "out", version=5) as other:
        sent = await app.emit(out, "x", headers={"Unit": "°C", "Content-Type": "text/csv"})
        [heard] = await other.hears(1)
        assert dict(heard.properties.UserProperty) == {"Unit": "°C", "Nats-Msg-Id": sent.message.id}
        assert heard.properties.ContentType == "text/csv"
        assert (await app.emit(out, "x", headers={"Bad": "a\nb"})).error.reason == "invalid_header"
        headers = [("Nats-Msg-Id", "one"), ("Odd", "\ufeff" + "é" * 200)]
        more = {"MessageExpiryInterval": 60, "PayloadFormatIndicator": 1, "ContentType": "a/b"}
        await other.publish("back", "x", "x", UserProperty=headers, **more)
        await until(lambda: got and count(app, "dropped", reason="duplicate_id"))
    assert [(m.id, m.headers) for m in got] == [("one", dict(headers) | {"Content-Type": "a/b"})]


async def test_version_5_answers_a_foreign_client(mosquitto):
    double = Behavior("double", int, wire=Plain(), emit=[MQTT("double", retain=True)], reply=int)
    app = app_on(broker := mosquitto(), double, version=5)
    app.on(double)(lambda message: 2 * message.payload)
    async with app, device(broker, "my/answers", version=5) as other:
        asking = {"ResponseTopic": "my/answers"}
        await other.publish("double", "4", CorrelationData=b"\xff\x00#", **asking)
        await other.publish("double", "5", **asking)
        await other.hears(2)
        await other.publish("double", "five", CorrelationData=b"bad", **asking)
        first, second, refusal = await other.hears(3)
        assert (await app.call(double, 21)).payload == 42
    assert (first.payload, first.properties.CorrelationData) == (b"8", b"\xff\x00#")
    assert (second.payload, hasattr(second.properties, "CorrelationData")) == (b"10", False)
    assert refusal.properties.CorrelationData == b"bad"
    assert "Nats-Service-Error" in dict(refusal.properties.UserProperty)


async def test_version_5_calls_a_foreign_client(mosquitto):
    ask = Behavior("ask", int, wire=Plain(), emit=[MQTT("ask")], reply=int)
    broker = mosquitto()
    async with app_on(broker, ask, version=5) as app, device(broker, "ask", version=5) as other:
        call = asyncio.create_task(app.call(ask, 1))
        asked = (await other.hears(1))[0].properties
        await other.publish(asked.ResponseTopic, "7", CorrelationData=asked.CorrelationData)
        assert (await call).payload == 7
    async with app_on(broker, ask) as app:
        with pytest.raises((ConfigError, CallError), match="no headers"):
            await app.call(ask, 1)


async def test_a_wildcard_leaves_out_the_brokers_own_topics(mosquitto):
    everything, own = text("#"), text("$SYS/broker/version")
    app = app_on(broker := mosquitto(), everything, own)
    got, versions = inbox(app, everything), inbox(app, own)
    async with app, device(broker) as other:
        await other.publish("x", "1")
        await until(lambda: got and versions)
    assert payloads(got) == ["1"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"version": 6}, "version"),
        ({"will": {"payload": "x"}}, "topic"),
        ({"will": {"topic": "a/#"}}, "wildcard"),
        ({"will": {"topic": "a", "qos": 3}}, "qos"),
        ({"will": {"topic": "a", "payload": 1}}, "text or bytes"),
        ({"will": {"topic": "a", "retian": True}}, "retian"),
        ({"keepalive": -1}, "keepalive"),
        ({"wil": {}}, "wil"),
    ],
    ids=str,
)
async def test_bad_options_are_named(options, named):
    with pytest.raises(ConfigError, match=named):
        async with Runtime("a", [text("x")], mqtt=f"127.0.0.1:{free_port()}", mqtt_options=options):
            pass


@pytest.mark.parametrize("route", [{"qos": 3}, {"qos": True}, {"retain": "no"}], ids=str)
def test_bad_routes_are_named(route):
    with pytest.raises(ConfigError, match=next(iter(route))):
        MQTT("x", **route)
