"""`stagewire ckp`."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from stagewire.cli import serving
from stagewire.cli.commands.explain import explained, in_words
from stagewire.cli.options import http_option, json_option, websocket_options
from stagewire.cli.output import plural, print_json, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.secrecy import without_secrets
from stagewire.protocols import ckp as protocol
from stagewire.protocols.ckp.command import kernel_on_stdout, parse_data
from stagewire.protocols.ckp.definition import scaffold
from stagewire.protocols.ckp.definition.kernel import FILE, TYPES
from stagewire.protocols.ckp.processor import serial_flag
from stagewire.runtime.transports.nats.server.embedded import EmbeddedServer, running_server

_PRIVATE = ".stagewire"  # in a kernel's folder: the data of its private server
_STARTING = 10  # the seconds that `call` waits for that server

_folder = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
_nats = click.option(
    "--nats",
    metavar="URL",
    envvar=["STAGEWIRE_NATS", "NATS_URL"],
    show_envvar=True,
    help="The NATS server.",
)


@click.group()
def ckp() -> None:
    """Write, serve, call and verify Concept Kernels."""


@ckp.command()
@_folder
@click.option("--name", help="The kernel's class name. By default, the folder's name.")
@click.option(
    "--type", type=click.Choice(TYPES), default=TYPES[0], show_default=True, help="How it runs."
)
def new(folder: Path, name: str | None, type: str) -> None:
    """Create a working kernel in DIR."""
    name = name or folder.resolve().name
    scaffold.create(folder, name, type)
    click.echo(f"Created {name} in {folder}. Start it with `stagewire ckp serve`.")


@ckp.command()
@_folder
@_nats
@click.option("--serial", is_flag=True, help="One request at a time, as on conceptkernel.")
@websocket_options
@http_option
def serve(folder: Path, nats: str | None, serial: bool, http: str | None) -> None:
    """Serve the kernel in DIR. With no URL, it gets a private NATS server."""
    serial_flag.set(serial)
    with kernel_on_stdout(folder) as loop, ExitStack() as stack:
        loop.check_listens()
        private = None
        if not nats:
            server = stack.enter_context(EmbeddedServer(folder / _PRIVATE, login=True))
            private, token = server.addresses.nats, str(folder / _PRIVATE / "broker/token")
            endpoint = without_secrets(private)
            loop.log.write("info", "nats.private", endpoint=endpoint, password_file=token)
        if url := stack.enter_context(serving.websocket(private)):
            loop.log.write("info", "nats.websocket", endpoint=url)
        serving.serve(loop.configure(nats=nats or private), http=http)


@ckp.command()
@click.argument("kernel")
@click.argument("action")
@click.argument("json", required=False, metavar="[DATA]")
@_nats
@click.option("--data", metavar="JSON", help="The same as DATA.")
@click.option(
    "--token", metavar="JWT", envvar="CK_API_TOKEN", show_envvar=True, help="The caller's token."
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, min_open=True),
    default=30,
    show_default=True,
    help="Seconds to wait for the result.",
)
@click.option("--stream", is_flag=True, help="Print stream events before the result.")
@click.option("--pretty", is_flag=True, help="Indent the result.")
def call(
    kernel: str,
    action: str,
    json: str | None,
    nats: str | None,
    data: str | None,
    token: str | None,
    timeout: float,
    stream: bool,
    pretty: bool,
) -> None:
    """Send ACTION to KERNEL, a name or a folder, and print the result. DATA is a JSON object."""
    is_folder = os.sep in kernel or (Path(kernel) / FILE).is_file()
    target = protocol.Kernel(kernel) if is_folder else kernel
    payload, patience = parse_data(data or json), min(timeout, _STARTING)
    if not nats and is_folder and (private := running_server(Path(kernel) / _PRIVATE, patience)):
        nats = private.nats
    if not nats:
        raise ConfigError("pass --nats URL, or the folder of a kernel that has a private server")

    async def show(event: dict[str, Any]) -> None:
        print_json(event, indent=-1)

    async def ask() -> None:
        async with protocol.Client(nats, token=token) as client:
            result = await client.call(
                target,
                action,
                payload,
                timeout=timeout,
                on_stream=show if stream else None,
                wait=True,
            )
        print_json(result, indent=2 if pretty else -1)

    serving.run_loop(ask())


@ckp.command()
@_folder
@json_option
def verify(folder: Path, as_json: bool) -> None:
    """Recheck every proof in DIR, and every file against its commit."""
    found = protocol.verify(folder)
    if as_json:
        print_json(found._asdict())
    else:
        for name, faults in found.faults.items():
            click.echo(printable(f"{name}: {'; '.join(faults)}"))
        click.echo(f"{plural(found.checked, 'instance')} checked, {len(found.faults):,} failed")
    sys.exit(1 if found.faults else 0)


@ckp.command()
@_folder
def explain(folder: Path) -> None:
    """Show the pipelines of the kernel in DIR."""
    behaviors = protocol.NatsKernelLoop(folder).behaviors
    click.echo("\n\n".join(in_words(explained(behavior)) for behavior in behaviors))
