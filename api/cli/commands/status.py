"""`stagewire status`, `pause`, `resume` and `rewind`."""

import click
from msgspec.structs import asdict
from rich.filesize import decimal

from stagewire.cli.operating import on_call
from stagewire.cli.options import app_argument, behavior_named, json_option
from stagewire.cli.output import plural, print_json, print_table, printable
from stagewire.runtime.app import Runtime
from stagewire.runtime.operating.orders import has_own_key
from stagewire.runtime.operating.points import UNITS, parse_point
from stagewire.runtime.operating.reports import KindStatus


@click.command()
@app_argument
@json_option
def status(app: Runtime, as_json: bool) -> None:
    """Show the lag, the pauses and the dead letters of each kind that the app receives."""
    found = on_call(app, lambda it: it.status(), letters=False)
    if found.trouble:
        click.echo(printable(f"the broker's figures are missing: {found.trouble}"), err=True)
    if as_json:
        whole = {name: getattr(found, name) for name in ("outbox", "ledger_bytes", "stream_bytes")}
        print_json([asdict(row) | whole for row in found.kinds])
        return
    heads = ["KIND", "STATE", "LAG", "OLDEST", "WAITING", "HELD KEYS", "DEAD LETTERS", "PARKED"]
    print_table(heads, map(_cells, found.kinds))
    disk = f"the ledger takes {decimal(found.ledger_bytes)}"
    disk += f", and the app's own streams {decimal(found.stream_bytes)}"
    click.echo(f"\n{found.outbox:,} in the outbox; {disk}")


@click.command()
@app_argument
@click.argument("kind")
def pause(app: Runtime, kind: str) -> None:
    """Start no more handlers of KIND, in any worker and through restarts. Its messages wait."""
    everywhere = on_call(app, lambda it: it.pause(kind), letters=False)
    click.echo(f"{kind} is paused {_where(app, everywhere)}")


@click.command()
@app_argument
@click.argument("kind")
def resume(app: Runtime, kind: str) -> None:
    """End the pause of KIND."""
    everywhere = on_call(app, lambda it: it.resume(kind), letters=False)
    click.echo(f"{kind} is resumed {_where(app, everywhere)}")


@click.command()
@app_argument
@click.argument("kind")
@click.option(
    "--to",
    metavar="start|SEQ|TIME",
    required=True,
    help="TIME is like 2030-01-31T09:00Z (local with no zone), or like 15m for so long ago.",
)
@click.option("--yes", is_flag=True, help="Do not ask first.")
def rewind(app: Runtime, kind: str, to: str, yes: bool) -> None:
    """Handle the messages in KIND's stream again, though dedupe knows them."""
    point = parse_point(to)
    if not yes:
        count = on_call(app, lambda it: it.rewind(kind, point, dry_run=True), letters=False)
        if count:
            click.confirm(f"Handle {plural(count, 'message')} of {kind} again?", abort=True)
    count = on_call(app, lambda it: it.rewind(kind, point), letters=False)
    click.echo(f"{app.name} will handle {plural(count, 'message')} of {kind} again")
    if count and behavior_named(app, kind).wire.signed and not has_own_key(app.settings):
        click.echo("if the app has a seed, rewind with that, or dedupe will drop them", err=True)


def _where(app: Runtime, everywhere: bool) -> str:
    return "on every host" if everywhere else f"for the processes of {app.settings.folder}"


def _cells(row: KindStatus) -> list[object]:
    lag = "-" if row.lag is None else row.lag
    oldest = _age(row.oldest_seconds) if row.lag and row.oldest_seconds is not None else "-"
    counts = [row.waiting, row.held_keys, row.dead_letters, row.parked]
    return [row.kind, "paused" if row.paused else "active", lag, oldest, *counts]


def _age(seconds: float) -> str:
    unit = next((unit for unit, size in UNITS.items() if seconds >= 2 * size), "s")
    return f"{seconds / UNITS[unit]:.0f}{unit}"
