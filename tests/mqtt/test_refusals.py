"""A broker's no concerns one topic or message, and is told by name."""

import asyncio

import pytest

from stagewire import ConfigError, Continue, InvalidMessage, Unavailable
from stagewire.behaviors import ErrorRetry
from support import count, inbox, until
from support.devices import ScriptedBroker, app_on, device, payloads, text
from support.servers import NatsServer

QUICKLY = ErrorRetry(attempts=2, backoff=[0.01])


@pytest.mark.parametrize("qos", [1, 2])
@pytest.mark.parametrize(
    ("code", "named", "lasts"),
    [
        (0x80, "unspecified error", False),
        (0x83, "implementation specific", False),
        (0x87, "not authorized", True),
        (0x90, "topic name invalid", True),
        (0x97, "quota exceeded", False),
        (0x99, "payload format invalid", True),
        (0xEE, "0xee", False),
    ],
)
async def test_a_refused_message_is_retried_only_if_that_may_help(code, named, lasts, qos):
    bad, good = (text(name, on_error=QUICKLY, qos=qos) for name in ("bad", "good"))
    broker = ScriptedBroker(bad=code, good=0x10)
    async with broker, app_on(broker, bad, good, version=5) as app:
        failed = await app.emit(bad, "x")
        assert isinstance(await app.emit(good, "x"), Continue)
        await until(lambda: count(app, "failed" if lasts else "dead_lettered"))
    assert named in str(failed.cause)
    assert isinstance(failed.cause, InvalidMessage) == lasts
    assert broker.published.count("bad") == (1 if lasts else 2)


async def test_a_busy_broker_is_waited_for_and_a_ban_is_not():
    async with ScriptedBroker([0x88, 0x89, 0, 0x8A]) as broker:
        async with (app := app_on(broker, text("x"), version=5)):
            assert broker.connacks == [0x8A]
        with pytest.raises(Unavailable, match="banned"):
            await app.__aenter__()


async def test_a_refused_subscription_is_named():
    async with ScriptedBroker(secret=0x87) as broker:
        inbox(app := app_on(broker, secret := text("secret"), version=5), secret)
        with pytest.raises(ConfigError, match="secret: not authorized"):
            await app.__aenter__()


async def test_a_subscription_refused_later_harms_no_other_and_comes_back(caplog):
    async def healthy():
        return (await app.health())["mqtt"]

    secret, other = text("secret"), text("other")
    async with ScriptedBroker() as broker:
        app = app_on(broker, secret, other, version=5, client_id="me")
        inbox(app, secret), inbox(app, other)
        async with app:
            broker.codes["secret"] = 0x97
            broker.disconnect(0x8E)
            await until(lambda: "secret: quota exceeded" in caplog.text)
            await until(lambda: sent(app, other))
            assert not await healthy()
            del broker.codes["secret"]
            await until(healthy)
    assert "client_id 'me': it says that another client has taken over" in caplog.text


async def sent(app, kind):
    return isinstance(await app.emit(kind, "x"), Continue)


async def test_nats_server_refuses_one_topic_at_a_reconnect(tmp_path):
    users = '{user: admin, password: p}, {user: app, password: p, permissions: {subscribe: {deny: ["unused"]}}}'  # noqa: E501
    config = f"authorization {{ users: [{users}] }}\nno_auth_user: admin"
    secret, public = text("secret"), text("open")
    with NatsServer(tmp_path, config, mqtt="") as server:
        app = app_on(server, secret, public, user="app", password="p")
        _, got = inbox(app, secret), inbox(app, public)
        async with app:
            server.kill()
            file = tmp_path / "server.conf"
            file.write_text(file.read_text().replace("unused", "secret"))
            await asyncio.to_thread(server.start)
            await until(lambda: sent(app, public))
            await until(lambda: got)


async def test_too_many_subscriptions_for_nats_server_name_its_limit(tmp_path):
    kinds = [text(f"t/{number}") for number in range(3)]
    with NatsServer(tmp_path, mqtt="max_ack_pending: 30000") as server:
        app = app_on(server, *kinds)
        for kind in kinds:
            inbox(app, kind)
        with pytest.raises(ConfigError, match=r"t/2.*max_ack_pending"):
            await app.__aenter__()


@pytest.mark.parametrize(
    ("config", "route", "reason"),
    [
        ("max_packet_size 200", {}, "too_large"),
        ("message_size_limit 200", {}, "too_large"),
        ("retain_available false", {"retain": True}, "retain_not_supported"),
        ("max_qos 1", {"qos": 2}, "qos_not_supported"),
        ("acl_file ACL", {}, "not_authorized"),
    ],
)
async def test_version_5_names_mosquittos_limits(
    mosquitto, tmp_path, config, route, reason, caplog
):
    (tmp_path / "acl").write_text("topic readwrite good\n")
    broker = mosquitto(config.replace("ACL", str(tmp_path / "acl")))
    bad, good = text("bad", **route), text("good")
    async with app_on(broker, bad, good, version=5) as app:
        for _ in range(5):
            assert (await app.emit(bad, "x" * 300)).error.reason == reason
            assert await sent(app, good)
    assert caplog.text.count("lost MQTT") <= 1  # Some versions also hang up.
    assert "taken over" not in caplog.text


async def test_a_message_on_which_the_broker_hangs_up_fails_alone(mosquitto, caplog):
    broker, bad, good = mosquitto("max_packet_size 200"), text("bad"), text("good")
    numbers = [str(number) for number in range(40)]
    emits = [(good, number) for number in numbers]
    emits[20:20] = [(bad, "x" * 300)] * 3
    async with app_on(broker, bad, good) as app, device(broker, "good") as other:
        results = await asyncio.gather(*(app.emit(*emit) for emit in emits))
        await until(lambda: other.heard and other.heard[-1].payload == b"39")
    assert [n for n, result in enumerate(results) if type(result) is not Continue] == [20, 21, 22]
    assert "size limit" in str(results[20].error)
    assert not isinstance(results[20].error, ConnectionError)
    assert list(dict.fromkeys(each.decode() for each in payloads(other.heard))) == numbers
    assert "taken over" not in caplog.text


@pytest.mark.parametrize("options", [{"tls": True}, {"tls": "ca.pem"}, {"password": 1234}])
async def test_an_option_of_the_wrong_type_is_named(mosquitto, options):
    with pytest.raises(ConfigError, match=f"mqtt_options: {next(iter(options))} is"):
        async with app_on(mosquitto(), text("a"), user="ann", **options):
            pass
