"""`stagewire dlq`."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import click
import msgspec

from stagewire.cli.kept import work_fields
from stagewire.cli.operating import in_ledger, limit_option, on_call, shrink
from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_time, plural, print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.schema import UNREADABLE
from stagewire.pipeline.secrecy import hidden
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import LetterGroup, Work
from stagewire.runtime.operating.on_call import OnCall, Which
from stagewire.runtime.operating.reading import cure
from stagewire.runtime.support.files import decode_text


def _filters(command: Callable[..., None]) -> Callable[..., None]:
    @click.argument("message_id", metavar="[ID]", required=False)
    @click.option("--group", help="Only this group, as `dlq groups` names it.")
    @click.option("--kind", help="Only this kind.")
    @click.option("--stage", help="Only those that this stage stopped.")
    @click.option("--reason", help="Only this reason, such as ValueError.")
    @wraps(command)
    def filtered(
        message_id: str, group: str, kind: str, stage: str, reason: str, **rest: Any
    ) -> None:
        which = Which(id=message_id, group=group, kind=kind, stage=stage, reason=reason)
        command(which=which, **rest)

    return filtered


@click.group()
def dlq() -> None:
    """Look at, mend, replay and purge dead letters and parked messages."""


@dlq.command()
@app_argument
@click.option("--kind", help="Only this kind.")
@json_option
def groups(app: Runtime, kind: str | None, as_json: bool) -> None:
    """Count them by cause: the kind, the stage, the error's class and the line that raised."""
    found = on_call(app, lambda it: it.groups(kind=kind))
    if as_json:
        print_json([_group_fields(group) for group in found])
        return
    if not found:
        click.echo("no dead letters")
        return
    rows = [
        (g.group, g.count, g.kind, g.stage, g.site, as_time(g.first_ns), as_time(g.last_ns))
        for g in found
    ]
    print_table(["GROUP", "COUNT", "KIND", "STAGE", "LINE", "FIRST", "LAST"], rows)
    for group in found:
        more = [cure(group)] if group.parked else group.traceback.splitlines()
        click.echo(f"\n{group.group}  {printable(_why(group))}")
        click.echo("".join(f"  | {printable(line)}\n" for line in more), nl=False)


@dlq.command("list")
@app_argument
@_filters
@limit_option
@json_option
def list_letters(app: Runtime, which: Which, limit: int, as_json: bool) -> None:
    """List the newest dead letters, and then the newest parked messages."""
    found = on_call(app, lambda it: it.dead_letters(limit=limit + 1, **which))
    if as_json:
        print_json([work_fields(app, work) for work in found[:limit]])
    elif found:
        rows = [
            (w.id, w.kind, w.group, as_time(w.at_ns), w.attempts, w.stage, _why(w)[:100])
            for w in found[:limit]
        ]
        print_table(["ID", "KIND", "GROUP", "TIME", "ATTEMPTS", "STAGE", "ERROR"], rows)
    else:
        click.echo("no dead letters")
    if len(found) > limit:
        click.echo("there are more: raise --limit", err=True)


@dlq.command()
@app_argument
@_filters
@json_option
def show(app: Runtime, which: Which, as_json: bool) -> None:
    """Show them whole: stage, error, attempts, the first bytes, and a stranger's card."""
    works = on_call(app, lambda it: it.dead_letters(limit=None, **which))
    _require_match(len(works), which)
    found = [work_fields(app, work) for work in works]
    if as_json:
        print_json(found)
        return
    for fields in hidden(found):
        click.echo("\n".join(printable(f"{k:<10}{v}") for k, v in fields.items() if k != "dead"))
        click.echo()


@dlq.command()
@app_argument
@click.argument("message_id", metavar="ID")
@click.option("--payload", metavar="JSON", required=True, help="The new one, or - for stdin.")
@click.option("--kind", help="Needed if two kinds have that ID.")
def edit(app: Runtime, message_id: str, payload: str, kind: str | None) -> None:
    """Give one another payload, for this app alone. It runs with that when it is replayed."""
    if payload == "-":
        payload = decode_text(sys.stdin.buffer.read(), "standard input")
    try:
        mended = msgspec.json.decode(payload.strip(), type=msgspec.Raw)
    except UNREADABLE as error:
        raise ConfigError(f"--payload is not JSON, where text needs its quotes: {error}") from None
    on_call(app, lambda it: it.edit(message_id, mended, kind=kind))
    click.echo(printable(f"edited {message_id}; `stagewire dlq replay` runs it"))


@dlq.command()
@app_argument
@_filters
@click.option("--limit", type=click.IntRange(1), help="Only the oldest so many.")
@click.option("--rate", type=float, help="At most so many a second. The command runs that long.")
@click.option("--all", "everything", is_flag=True, help="All of them, as with no filter.")
def replay(
    app: Runtime, which: Which, limit: int | None, rate: float | None, everything: bool
) -> None:
    """Run dead letters and parked messages again: now if the app runs, else when it starts."""

    async def job(it: OnCall) -> tuple[int, int]:
        dead, _ = await it.count(**which)
        return await it.replay(limit=limit, rate=rate, **which), dead

    count, dead = on_call(app, job)
    _require_match(count, which)
    click.echo(f"queued {_named(count, dead)} for {app.name} to run again")


@dlq.command()
@app_argument
@_filters
@click.option("--all", "everything", is_flag=True, help="Needed where there is no filter.")
def purge(app: Runtime, which: Which, everything: bool) -> None:
    """Delete dead letters and parked messages for good."""
    if all(value is None for value in which.values()) and not everything:
        raise ConfigError("say which to purge: give an ID, a filter, or --all")

    async def job(it: OnCall) -> tuple[int, int]:
        dead, _ = await it.count(**which)
        return await it.purge(**which), dead

    count, dead = on_call(app, job)
    if app.settings.folder is not None:
        in_ledger(app, shrink)
    _require_match(count, which)
    click.echo(f"purged {_named(count, dead)}")


def _group_fields(group: LetterGroup) -> dict[str, Any]:
    fields = msgspec.structs.asdict(group)
    times = {name: as_time(fields.pop(f"{name}_ns")) for name in ("first", "last")}
    return fields | times | ({"cure": cure(group)} if group.parked else {})


def _named(count: int, dead: int) -> str:
    """Dead letters are taken first, and so the rest were parked."""
    dead = min(count, dead)
    letters, parked = plural(dead, "dead letter"), plural(count - dead, "parked message")
    if dead == count:
        return letters
    return f"{letters} and {parked}" if dead else parked


def _why(found: Work | LetterGroup) -> str:
    return f"parked as {found.reason}: {found.error}" if found.parked else found.error


def _require_match(count: int, which: Which) -> None:
    if not count and which["id"]:
        raise ConfigError(f"no dead letter that matches has the ID {which['id']!r}")
    if not count and which["group"]:
        raise ConfigError(f"no dead letter that matches is in the group {which['group']!r}")
