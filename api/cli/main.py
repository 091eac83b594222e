"""The entry point. A command's module is imported only when that command is used."""

import os
import sys
from importlib import import_module

import click

from stagewire.pipeline.errors import StagewireError, describe, how_to_install

TRACEBACK = "STAGEWIRE_TRACEBACK"
"""Set it to 1, and a command that fails prints a traceback in place of one line."""
_INSTALL = how_to_install("all")
_MODULES = {
    "demo": "demo",
    "run": "run",
    "broker": "run",
    "emit": "emit",
    "explain": "explain",
    "keygen": "peers",
    "id": "peers",
    "trust": "peers",
    "rotate": "peers",
    "status": "status",
    "pause": "status",
    "resume": "status",
    "rewind": "status",
    "dlq": "dlq",
    "why": "why",
    "ledger": "ledger",
    "check": "check",
    "orders": "orders",
    "bench": "bench",
    "asyncapi": "asyncapi",
    "ckp": "ckp",
    "beamline": "beamline",
    "f8": "f8",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        try:
            module = import_module(f"stagewire.cli.commands.{_MODULES[cmd_name]}")
        except ModuleNotFoundError as error:
            return _unavailable(cmd_name, f"{error}: {_INSTALL}")
        except StagewireError as error:
            return _unavailable(cmd_name, str(error))
        commands = (value for value in vars(module).values() if isinstance(value, click.Command))
        return next(command for command in commands if command.name == cmd_name)


def _unavailable(name: str, why: str) -> click.Command:
    def refuse() -> None:
        raise click.ClickException(why)

    settings = {"ignore_unknown_options": True, "allow_extra_args": True}
    return click.Command(name, settings, refuse, help=f"Not installed: {_INSTALL}.")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stagewire")
def stagewire() -> None:
    """Run, inspect and repair Stagewire apps. APP is module:attribute, such as shop:app."""


def main() -> None:
    try:
        stagewire(prog_name="stagewire")
    except ModuleNotFoundError as error:
        sys.exit(f"Error: {error}: {_INSTALL}")
    except (StagewireError, OSError) as error:
        if os.environ.get(TRACEBACK):
            raise
        sys.exit(f"Error: {describe(error)}")
