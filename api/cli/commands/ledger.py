"""`stagewire ledger`. It works beside a running app."""

import click

from stagewire.cli.kept import data_fields, stored_fields
from stagewire.cli.operating import in_ledger, limit_option, shrink
from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_time, plural, print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime


@click.group()
def ledger() -> None:
    """Look inside an app's ledger."""


@ledger.command()
@app_argument
@json_option
def stats(app: Runtime, as_json: bool) -> None:
    """Count the stored messages of each kind, and those that wait, are parked or are dead."""
    totals, parked, kinds, due = in_ledger(
        app, lambda it: (it.totals(), it.parked(), it.messages.count_by_kind(), it.work.due())
    )
    rows = [(d.kind, d.direction, d.count, as_time(d.next_ns) if d.next_ns else "now") for d in due]
    if as_json:
        keys = ("kind", "direction", "count", "next")
        listed = [dict(zip(keys, row, strict=True)) for row in rows]
        print_json({**totals._asdict(), "parked": parked, "kinds": kinds, "due": listed})
        return
    print_table(["KIND", "STORED"], kinds.items())
    if rows:
        click.echo()
        print_table(["KIND", "TO", "DUE", "NEXT"], rows)
    dead = plural(totals.dead_letters, "dead letter")
    click.echo(f"\n{totals.waiting:,} waiting, {dead}, {parked:,} parked")


@ledger.command("list")
@app_argument
@click.option("--kind", help="Only this kind.")
@limit_option
@json_option
def list_messages(app: Runtime, kind: str | None, limit: int, as_json: bool) -> None:
    """List the newest stored messages. An emit that is not to leave is `failed` or `dropped`."""
    found = in_ledger(app, lambda it: it.messages.find(kind=kind, limit=limit))
    if as_json:
        print_json([stored_fields(app, stored) for stored in found])
    else:
        rows = [(s.id, s.kind, as_time(s.timestamp_ns), s.state, s.from_id) for s in found]
        print_table(["ID", "KIND", "TIME", "STATE", "FROM"], rows)


@ledger.command()
@app_argument
@click.argument("message_id", metavar="ID")
@json_option
def show(app: Runtime, message_id: str, as_json: bool) -> None:
    """Print a stored message as it was on the wire."""
    found = in_ledger(app, lambda it: it.messages.find(message_id=message_id))
    if not found:
        raise ConfigError(f"no stored message has the ID {message_id!r}")
    if as_json:
        print_json([stored_fields(app, stored) for stored in found])
    else:
        texts = (data_fields(app, stored.kind, stored.data)["data"] for stored in found)
        click.echo("\n".join("(pruned)" if text is None else printable(text) for text in texts))


@ledger.command()
@app_argument
@click.option("--keep", type=click.IntRange(0), required=True, help="How many messages stay.")
def prune(app: Runtime, keep: int) -> None:
    """Delete stored messages, the least important first. Priority 0 and unfinished ones stay."""
    count = in_ledger(app, lambda it: it.messages.prune(keep))
    in_ledger(app, shrink)
    click.echo(f"pruned {plural(count, 'message')}")
