"""`stagewire beamline`."""

import click

from stagewire.cli.options import broker_options, http_option, websocket_options
from stagewire.cli.serving import log_to_stderr, serve
from stagewire.protocols.beamline.router import CONFIG_VARIABLE, DATA_DIR, Router


@click.group()
def beamline() -> None:
    """Stand in for the BeamLine router."""


@beamline.command()
@click.option(
    "--config",
    metavar="DIR",
    envvar=CONFIG_VARIABLE,
    show_envvar=True,
    help="The folder with router.toml, policies/TENANT/POLICY.json and extensions/*.json.",
)
@broker_options
@http_option
@websocket_options
def router(
    config: str | None, nats: str | None, mqtt: str | None, data_dir: str | None, http: str | None
) -> None:
    """Serve the router's subjects until SIGTERM or Ctrl-C. Each one more is a replica."""
    log_to_stderr()
    serve(Router(config, nats=nats, data_dir=data_dir or DATA_DIR), http=http)
