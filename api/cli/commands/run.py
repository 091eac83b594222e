"""`stagewire run` and `stagewire broker`."""

import os
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from stagewire.cli.options import app_argument, http_option, websocket_options
from stagewire.cli.serving import log_to_stderr, own_broker, serve, websocket
from stagewire.cli.supervisor import HANDOVER, Supervisor, take_over
from stagewire.runtime.app import Runtime
from stagewire.runtime.transports.nats.server.embedded import EmbeddedServer


@click.command()
@app_argument
@click.option(
    "--workers", type=click.IntRange(1, 256), default=1, help="Processes that share the work."
)
@click.option("--reload", is_flag=True, help="Restart when a Python file here changes.")
@http_option
def run(app: Runtime, workers: int, reload: bool, http: str | None) -> None:
    """Serve an app until SIGTERM or Ctrl-C."""
    if HANDOVER in os.environ:
        serve(app, http=http, started=take_over(app))
    elif workers == 1 and not reload:
        serve(app, http=http)
    else:
        log_to_stderr()
        with ExitStack() as stack:
            if app.settings.folder is None:  # The workers need one key and one ledger.
                app.configure(data_dir=stack.enter_context(tempfile.TemporaryDirectory()))
            stack.enter_context(own_broker(app, login=True))
            status = Supervisor(app, workers, watch=Path.cwd() if reload else None).run()
        sys.exit(status)


@click.command(context_settings={"show_default": True})
@click.option("--host", default="127.0.0.1", help="Where to listen. It asks for no login.")
@click.option("--port", type=click.IntRange(0, 65535), default=4222, help="For NATS clients.")
@click.option("--mqtt-port", type=click.IntRange(0, 65535), default=1883, help="For MQTT clients.")
@click.option("--data-dir", envvar="STAGEWIRE_DATA_DIR", default="var", help="For its streams.")
@websocket_options
def broker(host: str, port: int, mqtt_port: int, data_dir: str) -> None:
    """Run a NATS, JetStream and MQTT server for several apps to share. Port 0 is any free one."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        EmbeddedServer(Path(data_dir), host, port, mqtt_port) as server,
        websocket(server.addresses.nats) as ws,
    ):
        urls = " and ".join(filter(None, [*server.addresses, ws]))
        click.echo(f"serving {urls}, with data in {data_dir}. It asks for no login")
        sys.exit(server.wait())
