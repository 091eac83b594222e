"""Planted secrets are in nothing that an app prints, serves or publishes."""

import asyncio
import json
import re
import sys
from base64 import b64decode, b64encode
from urllib.parse import urlsplit

import aiohttp
import nats
from click.testing import CliRunner

from stagewire import Behavior, EmbeddedServer, Runtime
from stagewire.behaviors import MQTT, NATS
from stagewire.cli.main import stagewire
from stagewire.runtime.transports.nats.server.websocket import websocket_to
from support import free_port, until
from support.command import running

SEED = bytes(range(65, 97))
SERVICE = """
import logging
import pydantic
from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, DefaultStore, ErrorQueue, JetStream, Plain

class Login(pydantic.BaseModel):
    user: str
    password: pydantic.SecretStr

queue = ErrorQueue("dead")
order = Behavior("order", int, emit=[JetStream("orders")], receive=[DefaultStore()], on_error=queue)
login = Behavior("login", Login, wire=Plain(), emit=[NATS("logins")], receive=[DefaultStore()],
                 on_error=ErrorQueue())
app = Runtime("svc", [order, login], data_dir="var")

@app.on(order)
@app.on(login)
async def fail(message):
    extra = {"settings": app.settings, "got": message, "headers": message.headers,
             "seed": app.identity.seed, "bytes": message.raw}
    logging.getLogger("svc").warning("about to fail", extra=extra)
    if message.kind == "login":
        Login.model_validate({"password": message.payload.password.get_secret_value()})
    raise ConnectionError(f"{app.settings.nats} refused {message.headers}")
"""


async def test_planted_secrets_show_nowhere(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(SERVICE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setenv("STAGEWIRE_SEED", SEED.hex())
    address, shown = f"127.0.0.1:{free_port()}", {}
    with running(tmp_path, "run", "planted:app", "--log-json", "--http", address) as log:
        from planted import app, order

        url, _ = json.loads((tmp_path / "var/broker/addresses.json").read_text())
        token = (tmp_path / "var/inspector.token").read_text()
        sender = Runtime("svc", [order], nats=url, listen=False)
        async with await nats.connect(url) as client, sender:
            notices = await client.subscribe("dead")
            await client.flush()
            headers = {"Authorization": "Bearer PLANTED-1", "cookie": "session=PLANTED-2"}
            ids = [(await sender.emit(order, 1, headers=headers)).message.id, "good", "bad"]
            for name, body in (("good", b"user"), ("bad", b"name")):
                data = b'{"%b": "ada", "password": "PLANTED-3"}' % body
                await client.publish("logins", data, headers=headers | {"Nats-Msg-Id": name})
            notice = json.loads((await notices.next_msg(20)).data)
            shown["notice"] = json.dumps(notice)
            await until(lambda: log().count("is a dead letter") == 2 and "invalid_payload" in log())

        pages = ["metrics", "readyz", "api/overview", "api/recent", "api/dead-letters"]
        async with aiohttp.ClientSession(f"http://{address}") as session:
            for page in pages:
                async with session.get(f"/{page}") as answer:
                    assert answer.status == (401 if "api" in page else 200)
            for page in (*pages, *(f"api/search?q={each}" for each in ids)):
                login = {"Authorization": f"Bearer {token}"}
                async with session.get(f"/{page}", headers=login) as answer:
                    assert answer.status == 200
                    shown[page] = await answer.text()

        commands = [["ledger", "list"], ["dlq", "list"], ["trust"]]
        commands = [[*each, "planted:app"] for each in commands]
        commands += [[*c, "planted:app", id] for c in (["why"], ["dlq", "show"]) for id in ids]
        for command in (*commands[:2], *commands[3:], *([*each, "--json"] for each in commands)):
            result = await asyncio.to_thread(CliRunner().invoke, stagewire, command)
            assert result.exit_code == 0, (command, result.output, result.exception)
            shown[" ".join(command)] = result.output
    shown["log"] = log()

    assert "about to fail" in shown["log"] and "ada" in shown["dlq show planted:app good --json"]
    seeds = (SEED.hex(), b64encode(SEED).decode(), SEED.decode()[:20], app.identity.soul)
    secrets = ("PLANTED", token, urlsplit(url).password, *seeds)
    leaks = [
        (where, found[0])
        for where, text in shown.items()
        for secret in secrets
        if (found := re.search(f".{{0,60}}{re.escape(secret)}", text))
    ]
    assert leaks == []
    assert b"PLANTED" not in b64decode(notice["data"])
    for name in ("inspector.token", "broker/token", "broker/server.conf"):
        assert (tmp_path / "var" / name).stat().st_mode & 0o777 == 0o600


async def test_a_private_server_asks_for_its_login_but_not_of_pages(tmp_path):
    kinds = [Behavior("a", int, emit=[NATS("a")]), Behavior("b", int, emit=[MQTT("b")])]
    with EmbeddedServer(tmp_path, login=True) as server:
        async with Runtime("app", kinds, **server.addresses._asdict()) as app:
            assert [(await app.emit(kind, 1)).message.payload for kind in kinds] == [1, 1]
        hellos = b"CONNECT {}\r\nPING\r\n", b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x"
        refusals = b"Authorization Violation", b"\x20\2\0\5"
        for url, hello, refusal in zip(server.addresses, hellos, refusals, strict=True):
            reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
            writer.write(hello)
            assert refusal in await reader.read()
            writer.close()
        with websocket_to(server.addresses.nats, 0) as url:
            async with await nats.connect(url) as page:
                await page.flush()
