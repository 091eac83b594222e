"""`stagewire f8`: the roles of the f8 binding, and a caller."""

import asyncio
import json
import signal
import sys
import time
from collections.abc import Awaitable, Callable
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from stagewire.cli.options import F, observing_options, websocket_options
from stagewire.cli.serving import log_to_stderr, own_broker, run_client, serve
from stagewire.pipeline.errors import ConfigError, describe
from stagewire.protocols.f8 import (
    Client,
    Contract,
    Daemon,
    Engine,
    Envelope,
    F8Error,
    Gateway,
    Graph,
)
from stagewire.protocols.f8.daemon.permissions import nats_accounts
from stagewire.protocols.f8.documents import File, read_document
from stagewire.protocols.f8.instance.engine import PROFILE
from stagewire.protocols.f8.instance.operators import Operator
from stagewire.protocols.f8.names import InstanceId, Slug
from stagewire.protocols.f8.rpc.envelope import RETRYABLE, parse
from stagewire.protocols.f8.rpc.http import DEFAULT_CLIENT
from stagewire.runtime.app import Runtime
from stagewire.runtime.service import Service
from stagewire.runtime.support.files import decode_text
from stagewire.runtime.support.json_text import parse_json
from stagewire.runtime.transports.nats.server.embedded import running_server

_PATIENCE = 10.0  # seconds, for what may be starting at the same time


def _setting(flag: str, metavar: str, text: str, variable: str, **more: Any) -> Callable[[F], F]:
    name = f"STAGEWIRE_{variable}"
    return click.option(flag, metavar=metavar, help=text, envvar=name, show_envvar=True, **more)


_nats = _setting("--nats", "URL", "The NATS server; else the daemon's own.", "NATS")
_data_dir = _setting(
    "--data-dir", "DIR", "The daemon's folder.", "DATA_DIR", default="var/f8", show_default=True
)
_client_key = _setting("--client-key", "KEY", "The daemon's client key.", "F8_CLIENT_KEY")
_join_key = _setting("--join-key", "KEY", "The daemon's join key.", "F8_JOIN_KEY")
_http = click.option("--http", metavar="HOST:PORT", help="Serve its verbs over HTTP too.")
_inspect = observing_options("--inspect")
_contract = click.option("--contract", metavar="FILE", help="Your own OpenAPI document.")


@click.group()
def f8() -> None:
    """The f8 binding: a daemon, engines and a gateway."""


@f8.command()
@click.option("--auth", is_flag=True, help="Require the keys, and issue tokens.")
@_client_key
@_join_key
@_http
@_inspect
@_nats
@_data_dir
@websocket_options
def daemon(
    auth: bool,
    client_key: str,
    join_key: str,
    http: str,
    inspect: str | None,
    nats: str | None,
    data_dir: str,
) -> None:
    """Run the master. Without --nats it brings its own server, which the other commands find."""
    if auth and not (client_key and join_key):
        raise ConfigError("--auth needs STAGEWIRE_F8_CLIENT_KEY and STAGEWIRE_F8_JOIN_KEY")
    # Keys without the switch turn auth on too: whoever gives them does not want dev mode.
    master = Daemon(data_dir, client_key=client_key or None, join_key=join_key or None, http=http)
    app = Runtime("f8-daemon", services=[master], nats=nats, data_dir=data_dir)
    log_to_stderr()
    with own_broker(app, login=bool(client_key)):  # In dev mode the server is open too.
        # The folder was for the server. Engines share it, and the daemon needs no ledger.
        serve(app.configure(data_dir=None), http=inspect)


@f8.command()
@click.option("--id", "instance_id", metavar="ID", help="Give one to keep its graph over restarts.")
@click.option(
    "--operators", multiple=True, metavar="FILE", help="An operators.json, or a Python file."
)
@click.option("--profile", metavar="FILE", help="A service.json, in place of f8_engine's.")
@_join_key
@_http
@_inspect
@_nats
@_data_dir
def engine(
    instance_id: str | None,
    operators: tuple[str, ...],
    profile: str | None,
    join_key: str | None,
    http: str | None,
    inspect: str | None,
    nats: str | None,
    data_dir: str,
) -> None:
    """Run an engine, until it is stopped or gets cmd.terminate."""
    found = [operator for file in operators for operator in _operators_in(file)]
    host = Engine(instance_id, found, profile=profile or PROFILE, join_key=join_key, http=http)
    services = [host, _StopWith(host.terminated)]
    nats = nats or _daemons_server(data_dir)
    serve(Runtime("f8-engine", services=services, nats=nats), http=inspect)


@f8.command()
@click.option(
    "--http",
    metavar="HOST:PORT",
    default="127.0.0.1:8080",
    show_default=True,
    help="Where to listen.",
)
@_inspect
@_contract
@_nats
@_data_dir
def gateway(
    http: str, inspect: str | None, contract: str | None, nats: str | None, data_dir: str
) -> None:
    """Forward HTTP into NATS, with a Swagger page at /docs."""
    services = [Gateway(http, Contract(contract))]
    nats = nats or _daemons_server(data_dir)
    serve(Runtime("f8-gateway", services=services, nats=nats), http=inspect)


@f8.command()
@click.argument("subject")
@click.argument("payload", default="{}")
@click.option(
    "--client-id", default=DEFAULT_CLIENT, show_default=True, help="Who asks, for the lease."
)
@click.option("--takeover", is_flag=True, help="Evict the client that holds the lease.")
@click.option(
    "--wait",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    default=_PATIENCE,
    show_default=True,
    help="How long to wait for a daemon or an instance that is not there yet.",
)
@_client_key
@_setting("--token", "TOKEN", "The bearer; else it comes from the client key.", "F8_TOKEN")
@_contract
@_nats
@_data_dir
def call(
    subject: str,
    payload: str,
    client_id: str,
    takeover: bool,
    wait: float,
    client_key: str | None,
    token: str | None,
    contract: str | None,
    nats: str | None,
    data_dir: str,
) -> None:
    """Send a request, and print the payload of its reply.

    PAYLOAD is JSON, or @FILE, or - for standard input. Where the verb needs the lease or an
    instance's token, they are fetched first.
    """
    data = parse(_payload(payload), dict[str, Any], "PAYLOAD")
    client = Client(client_id, token=client_key, contract=Contract(contract))
    operation = client.contract.operations.get(subject) or client.contract.find(subject)
    deadline, request = time.monotonic() + wait, Envelope.new(client_id, data)

    async def send(bearer: str | None) -> dict[str, Any]:
        """Under one msgId, so that a try whose reply was lost is not carried out again."""
        nonlocal request
        headers = Envelope.new(client_id, token=bearer or client_key).headers
        try:
            return await client.send(subject, replace(request, headers=headers))
        except F8Error as error:
            if error.code not in RETRYABLE:  # That answer is kept for this msgId.
                request = Envelope.new(client_id, data)
            raise

    async def job() -> dict[str, Any]:
        if operation is None or contract:
            return await send(token)
        bearer = token
        fetch = client_key and not token and "instanceToken" in operation.security
        if operation.leased or fetch:
            await client.call("ping", {"takeover": takeover}, token=token)
        if fetch:
            at = operation.places.get("instanceId")
            name = subject.split(".")[at] if at and "." in subject else data.get("instanceId")
            bearer = (await client.call("getToken", {"instanceId": name})).get("token")
        return await send(bearer)

    app = Runtime("f8-call", services=[client], nats=nats or _daemons_server(data_dir, wait))
    try:
        click.echo(json.dumps(run_client(app, lambda: _once_there(job, deadline)), indent=2))
    except F8Error as error:
        details = f" {json.dumps(error.payload)}" if error.payload else ""
        raise click.ClickException(f"{error}{details}") from None


@f8.command()
@click.argument("instances", nargs=-1, required=True, metavar="SLUG/ID...")
@click.option("--graph", "graph_file", metavar="FILE", help="Allow each its edges in this graph.")
@click.option("--open-buses", is_flag=True, help="Allow each, and the client, any edge.")
def permissions(instances: tuple[str, ...], graph_file: str | None, open_buses: bool) -> None:
    """Print NATS accounts that confine each instance to its bucket and subjects."""
    slugs = {}
    for given in instances:
        slug, _, name = given.partition("/")
        slugs[parse(name, InstanceId, f"the ID in {given!r}")] = parse(slug, Slug, given)
    graph = None
    if graph_file:
        document = parse(read_document(graph_file), dict[str, Any], graph_file)
        graph = parse(document.get("graph", document), Graph, f"{graph_file}: graph")
    click.echo(nats_accounts(slugs, graph, open_buses=open_buses), nl=False)


class _StopWith(Service):
    """Ends `serve`, as SIGTERM does, once an event is set."""

    def __init__(self, event: asyncio.Event) -> None:
        self._event = event

    async def start(self) -> None:
        self._waiting = asyncio.create_task(self._wait())

    async def stop(self) -> None:
        self._waiting.cancel()

    async def _wait(self) -> None:
        await self._event.wait()
        signal.raise_signal(signal.SIGTERM)


async def _once_there(job: Callable[[], Awaitable[dict[str, Any]]], deadline: float) -> Any:
    while True:
        try:
            return await job()
        except F8Error as error:
            absent = error.code == "unavailable" or "unknown" in error.payload
            if not absent or time.monotonic() >= deadline:
                raise
        await asyncio.sleep(0.1)


def _daemons_server(data_dir: str, patience: float = _PATIENCE) -> str:
    """The URL of the server that the daemon brought. It may be starting just now."""
    if (addresses := running_server(Path(data_dir).expanduser(), patience)) is None:
        raise ConfigError(
            f"no daemon runs a server in {data_dir}: start `stagewire f8 daemon`, "
            "or pass its --data-dir or --nats URL"
        )
    return addresses.nats


def _payload(argument: str) -> Any:
    if argument.startswith("@"):
        return read_document(argument[1:])
    if argument == "-":
        return parse_json(decode_text(sys.stdin.buffer.read(), "standard input"), "standard input")
    return parse_json(argument, "PAYLOAD")


def _operators_in(file: str) -> list[Operator | File]:
    if not file.endswith(".py"):
        return [file]
    sys.path.insert(0, str(Path(file).absolute().parent))
    spec = spec_from_file_location(f"f8_operators_{Path(file).stem}", file)
    assert spec is not None and spec.loader is not None  # Every .py file has both.
    module = sys.modules[spec.name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ConfigError(f"{file}: {describe(error)}") from error
    found = {id(each): each for each in vars(module).values() if isinstance(each, Operator)}
    if not found:
        raise ConfigError(f"{file} has no function made with @operator")
    return list(found.values())
