"""TLS, WebSocket and each way to log in, against real brokers."""

import base64
import json
import os
import ssl
import subprocess
import time
from contextlib import ExitStack
from itertools import pairwise

import nkeys
import pytest
import trustme

from stagewire import Behavior, ConfigError, Runtime, Unavailable
from stagewire.behaviors import MQTT, NATS, MQTTPerNara
from support import count, free_port, inbox, until
from support.servers import MOSQUITTO, Mosquitto, NatsServer

PASSWORD, ESCAPED = "p@ss/word", "p%40ss%2Fword"


async def round_trip(via, **options):
    behavior = Behavior("n", int, emit=[via])
    app = Runtime("a", [behavior], connect_timeout=2, **options)
    handled = inbox(app, behavior)
    async with app:
        await app.emit(behavior, 7)
        await until(lambda: handled)
    return handled[0].payload


@pytest.fixture
def tls(tmp_path):
    """A context that trusts a new authority, and the files of a server that it vouches for."""
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    return context, tmp_path / "pem"


@pytest.mark.parametrize(
    ("config", "login"),
    [(f'user: ann, password: "{PASSWORD}"', f"ann:{ESCAPED}"), (f'token: "{PASSWORD}"', ESCAPED)],
)
async def test_nats_password_and_token(tmp_path, config, login):
    with NatsServer(tmp_path, f"authorization {{ {config} }}") as server:
        assert await round_trip(NATS("n"), nats=server.url.replace("//", f"//{login}@")) == 7
        with pytest.raises(Unavailable, match="Authorization") as refusal:
            await round_trip(NATS("n"), nats=server.url.replace("//", "//ann:secret@"))
        assert "secret" not in str(refusal.value)


def nkey(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def jwt(issuer, subject, **claims):
    def part(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {
        "iat": int(time.time()),
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
    }
    head = {"typ": "JWT", "alg": "ed25519-nkey"}
    signed = b".".join(
        part(json.dumps(p).encode()) for p in (head, body | {"nats": claims | {"version": 2}})
    )
    return (signed + b"." + part(issuer.sign(signed))).decode()


def operator_mode(creds):
    """Writes a new user's credentials, and returns a server configuration that takes only them."""
    operator, user = nkey(nkeys.PREFIX_BYTE_OPERATOR), nkey(nkeys.PREFIX_BYTE_USER)
    account, system = nkey(nkeys.PREFIX_BYTE_ACCOUNT), nkey(nkeys.PREFIX_BYTE_ACCOUNT)
    unlimited = {"subs": -1, "data": -1, "payload": -1}
    claims = {"type": "account", "limits": unlimited | {"conn": -1}}
    accounts = "\n".join(
        f'{key.public_key.decode()}: "{jwt(operator, key, **claims)}"' for key in (account, system)
    )
    creds.write_text(
        f"-----BEGIN NATS USER JWT-----\r\n{jwt(account, user, type='user', **unlimited)}\r\n"
        f"------END NATS USER JWT------\r\n\r\n"
        f"-----BEGIN USER NKEY SEED-----\r\n{user.seed.decode()}\r\n"
        "------END USER NKEY SEED------\r\n",
        encoding="utf-8-sig",
    )
    return (
        f'operator: "{jwt(operator, operator, type="operator")}"\nresolver: MEMORY\n'
        f"system_account: {system.public_key.decode()}\nresolver_preload {{\n{accounts}\n}}"
    )


async def test_nats_credentials_file(tmp_path):
    with NatsServer(tmp_path, operator_mode(creds := tmp_path / "user.creds")) as server:
        options = {"nats": server.url, "nats_options": {"user_credentials": creds}}
        assert await round_trip(NATS("n"), **options) == 7
        creds.write_text("not credentials")
        with pytest.raises(ConfigError, match="no NATS credentials file"):
            await round_trip(NATS("n"), **options)


async def test_nats_credentials_are_read_again_at_a_reconnect(tmp_path, caplog):
    first = operator_mode(creds := tmp_path / "user.creds")
    behavior, config = Behavior("n", int, emit=[NATS("n")]), tmp_path / "server.conf"
    with NatsServer(tmp_path, first) as server:
        app = Runtime("a", [behavior], nats=server.url, nats_options={"user_credentials": creds})

        async def is_back():
            return (await app.health())["nats"]

        async with app:
            server.kill()
            config.write_text(config.read_text().replace(first, operator_mode(creds)))
            server.start()
            await until(is_back)
            server.kill()
            creds.unlink()
            server.start()
            await until(is_back)
    assert caplog.text.count("using the credentials that were read before") == 1


async def test_a_discovered_server_is_checked_by_the_host_name(tmp_path):
    authority, context, pem = trustme.CA(), ssl.create_default_context(), tmp_path / "pem"
    authority.configure_trust(context)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
    ports = [free_port() for _ in range(3)]
    routes = ", ".join(f'"nats://127.0.0.1:{port}"' for port in ports)
    config = f'tls {{ cert_file: "{pem}", key_file: "{pem}" }}\n'
    config += f'cluster {{ name: c, routes: [{routes}], listen: "127.0.0.1:%d" }}'
    servers = [NatsServer(tmp_path / str(p), config % p, jetstream="enabled: no") for p in ports]
    url, behavior = f"tls://localhost:{servers[0].port}", Behavior("n", int, emit=[NATS("n")])
    with servers[0], ExitStack() as stack:
        async with Runtime("a", [behavior], nats=url, nats_options={"tls": context}) as app:
            transport = app._node.transports.started["nats"]
            for gone, joining in pairwise(servers):
                stack.enter_context(joining)
                await until(lambda: transport.client.discovered_servers)
                gone.kill()
                await until(transport.healthy)
                assert transport.client.connected_url.port == joining.port


async def test_nats_tls_checks_the_certificate(tmp_path, tls):
    context, pem = tls
    with NatsServer(tmp_path, f'tls {{ cert_file: "{pem}", key_file: "{pem}" }}') as server:
        url = server.url.replace("nats:", "tls:")
        assert await round_trip(NATS("n"), nats=url, nats_options={"tls": context}) == 7
        with pytest.raises(Unavailable, match="certificate"):
            await round_trip(NATS("n"), nats=url)


async def test_a_tls_url_never_falls_back_to_clear_text(nats_server):
    with pytest.raises(Unavailable):
        await round_trip(NATS("n"), nats=nats_server.url.replace("nats:", "tls:"))


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_nats_websocket_reconnects(tmp_path, tls, scheme):
    port, (context, pem) = free_port(), tls
    security = (
        "no_tls: true" if scheme == "ws" else f'tls {{ cert_file: "{pem}", key_file: "{pem}" }}'
    )
    behavior = Behavior("n", int, emit=[NATS("n")])
    options = {"tls": context} if scheme == "wss" else {}
    app = Runtime("a", [behavior], nats=f"{scheme}://127.0.0.1:{port}", nats_options=options)
    inbox(app, behavior)

    async def gets_through(total):
        await app.emit(behavior, 1)
        return count(app, "ok", direction="receive") >= total

    with NatsServer(tmp_path, f'websocket {{ listen: "127.0.0.1:{port}", {security} }}') as server:
        async with app:
            await until(lambda: gets_through(1))
            server.kill()
            server.start()
            before = count(app, "ok", direction="emit")
            await until(lambda: gets_through(before + 1))


async def test_a_denied_subscription_is_an_error(tmp_path):
    config = 'authorization { users: [{user: u, password: p, permissions: {subscribe: "other"}}] }'
    with NatsServer(tmp_path, config) as server, pytest.raises(ConfigError, match="subscribe to n"):
        await round_trip(NATS("n"), nats=server.url.replace("//", "//u:p@"))


@pytest.mark.parametrize("via", [NATS("n"), MQTT("n")])
async def test_an_unreachable_url_is_an_error(via):
    name = via.route.transport
    with pytest.raises(Unavailable, match="cannot connect"):
        await round_trip(via, **{name: f"{name}://127.0.0.1:{free_port()}"})


async def test_mqtt_tls_password_and_wildcards(tmp_path, tls):
    context, pem = tls
    if MOSQUITTO:
        subprocess.run(
            ["mosquitto_passwd", "-c", "-b", tmp_path / "users", "ann", PASSWORD], check=True
        )
        server = Mosquitto(
            tmp_path, f"certfile {pem}\nkeyfile {pem}\npassword_file {tmp_path}/users"
        )
    else:
        login = f'authorization {{ user: ann, password: "{PASSWORD}" }}'
        server = NatsServer(
            tmp_path, mqtt=f'tls {{ cert_file: "{pem}", key_file: "{pem}" }}\n{login}'
        )
    with server:
        url, options = (
            server.mqtt_url.replace("mqtt://", f"mqtts://ann:{ESCAPED}@"),
            {"tls": context},
        )
        assert await round_trip(MQTTPerNara("from/%s"), mqtt=url, mqtt_options=options) == 7
        with pytest.raises(Unavailable, match="certificate"):
            await round_trip(MQTT("n"), mqtt=url)
        with pytest.raises(Unavailable, match="uthorized"):
            await round_trip(MQTT("n"), mqtt=url.replace(ESCAPED, "wrong"), mqtt_options=options)


async def test_mqtt_keeps_messages_for_a_node_that_is_away(mqtt_server, tmp_path):
    kinds = [Behavior(name, int, emit=[MQTT(name)]) for name in ("first", "second")]
    options = {"mqtt": mqtt_server.mqtt_url, "data_dir": tmp_path / "app"}
    app = Runtime("a", kinds, **options)
    inboxes = [inbox(app, kind) for kind in kinds]
    async with app:
        pass
    async with Runtime("a", kinds, listen=False, **options) as sender:
        for kind in reversed(kinds):
            await sender.emit(kind, 1)
    async with app:
        await until(lambda: all(inboxes))
