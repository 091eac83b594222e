"""`stagewire dlq`."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from stagewire.cli.commands.ledger import in_ledger, limit_option, on_shelf, shrink, work_fields
from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_time, plural, print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import Filter, Work


def _filters(command: Callable[..., None]) -> Callable[..., None]:
    @click.argument("message_id", metavar="[ID]", required=False)
    @click.option("--kind", help="Only this kind.")
    @click.option("--stage", help="Only those that this stage stopped.")
    @click.option("--reason", help="Only this reason, such as ValueError.")
    @wraps(command)
    def filtered(message_id: str, kind: str, stage: str, reason: str, **rest: Any) -> None:
        command(which=Filter(id=message_id, kind=kind, stage=stage, reason=reason), **rest)

    return filtered


@click.group()
def dlq() -> None:
    """List, show, replay and purge dead letters and parked messages."""


@dlq.command("list")
@app_argument
@_filters
@limit_option
@json_option
def list_letters(app: Runtime, which: Filter, limit: int, as_json: bool) -> None:
    """List the newest dead letters, and then the newest parked messages."""
    found = _find(app, which, limit + 1)
    if as_json:
        print_json([work_fields(app, work) for work in found[:limit]])
    elif found:
        rows = [(w.id, w.kind, as_time(w.at_ns), w.attempts, w.stage, _why(w)) for w in found]
        print_table(["ID", "KIND", "TIME", "ATTEMPTS", "STAGE", "ERROR"], rows[:limit])
    else:
        click.echo("no dead letters")
    if len(found) > limit:
        click.echo("there are more: raise --limit", err=True)


@dlq.command()
@app_argument
@_filters
@json_option
def show(app: Runtime, which: Filter, as_json: bool) -> None:
    """Show dead letters whole: stage, error, attempts and the original bytes."""
    found = [work_fields(app, work) for work in _find(app, which)]
    _require_match(len(found), which)
    if as_json:
        print_json(found)
        return
    for fields in found:
        click.echo("\n".join(printable(f"{k:<10}{v}") for k, v in fields.items() if k != "dead"))
        click.echo()


@dlq.command()
@app_argument
@_filters
@click.option("--all", "everything", is_flag=True, help="All of them, as with no filter.")
def replay(app: Runtime, which: Filter, everything: bool) -> None:
    """Run dead letters and parked messages again: now if the app runs, else when it starts."""
    _, parked = on_shelf(app, lambda it: it.count(which))
    count = on_shelf(app, lambda it: it.replay(which))
    _require_match(count, which)
    click.echo(f"queued {_named(count, parked)} for {app.name} to run again")


@dlq.command()
@app_argument
@_filters
@click.option("--all", "everything", is_flag=True, help="Needed where there is no filter.")
def purge(app: Runtime, which: Filter, everything: bool) -> None:
    """Delete dead letters and parked messages for good."""
    if which == Filter() and not everything:
        raise ConfigError("say which to purge: give an ID, a filter, or --all")
    _, parked = on_shelf(app, lambda it: it.count(which))
    count = on_shelf(app, lambda it: it.purge(which))
    if app.settings.folder is not None:
        in_ledger(app, shrink)
    _require_match(count, which)
    click.echo(f"purged {_named(count, parked)}")


def _find(app: Runtime, which: Filter, limit: int = -1) -> list[Work]:
    return on_shelf(app, lambda it: it.find(which, limit))


def _named(count: int, parked: int) -> str:
    parked = min(parked, count)  # A running app may have let some through since they were counted.
    dead, waiting = plural(count - parked, "dead letter"), plural(parked, "parked message")
    if not parked:
        return dead
    return waiting if parked == count else f"{dead} and {waiting}"


def _why(work: Work) -> str:
    return (f"parked as {work.reason}: {work.error}" if work.parked else work.error)[:100]


def _require_match(count: int, which: Filter) -> None:
    if not count and which.id:
        raise ConfigError(f"no dead letter that matches has the ID {which.id!r}")
