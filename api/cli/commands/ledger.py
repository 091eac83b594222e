"""`stagewire ledger` and `stagewire why`. They work beside a running app."""

import asyncio
from base64 import b64encode
from collections.abc import Awaitable, Callable
from inspect import isawaitable
from typing import Any, TypeVar, overload

import click
import msgspec

from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_text, as_time, plural, print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError, LedgerError
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import WHEN_ITS_TURN_COMES, Filter, Stored, Work
from stagewire.runtime.keys.identity import Identity
from stagewire.runtime.keys.peers import Peers
from stagewire.runtime.ledger.database import FILE_NAME
from stagewire.runtime.ledger.ledger import Ledger, Story
from stagewire.runtime.recovery.dead_letters import InLedger, Shelf, dead_stream, stream_route
from stagewire.runtime.telemetry.views import by_codec, redacted
from stagewire.runtime.transports.registry import Transports

T = TypeVar("T")

limit_option = click.option(
    "--limit", type=click.IntRange(1), default=50, show_default=True, help="The most to list."
)


@overload
def in_ledger(app: Runtime, job: Callable[[Ledger], Awaitable[T]]) -> T: ...
@overload
def in_ledger(app: Runtime, job: Callable[[Ledger], T]) -> T: ...
def in_ledger(app: Runtime, job: Callable[[Ledger], Any]) -> Any:
    folder = app.settings.folder
    if folder is None:
        raise ConfigError(f"{app.name} has no data_dir, so it keeps no ledger: pass --data-dir")
    if not (folder / FILE_NAME).exists():
        raise ConfigError(f"there is no ledger in {folder}: has {app.name} run there?")

    async def main() -> Any:
        async with Ledger(app.settings) as opened:
            answer = job(opened)
            return await answer if isawaitable(answer) else answer

    return asyncio.run(main())


def on_shelf(app: Runtime, job: Callable[[Shelf], Awaitable[T]]) -> T:
    """Work on an app's dead letters: in its ledger, or with no disk in NATS."""
    route = next(filter(None, map(stream_route, app.behaviors)), None)
    if app.settings.folder is not None or route is None:
        return in_ledger(app, lambda it: job(InLedger(it.work)))
    if not app.settings.nats:
        raise ConfigError(f"{app.name} has no data_dir: pass --nats URL, or --data-dir")

    async def main() -> T:
        transports = Transports(app.settings, Identity(app.name), Peers(None, 1))
        try:
            return await job(await dead_stream(transports, route))
        finally:
            await transports.close()

    return asyncio.run(main())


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
        print_json([_stored_fields(app, stored) for stored in found])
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
        print_json([_stored_fields(app, stored) for stored in found])
    else:
        texts = (_data_fields(app, stored.kind, stored.data)["data"] for stored in found)
        click.echo("\n".join("(pruned)" if text is None else printable(text) for text in texts))


@ledger.command()
@app_argument
@click.option("--keep", type=click.IntRange(0), required=True, help="How many messages stay.")
def prune(app: Runtime, keep: int) -> None:
    """Delete stored messages, the least important first. Priority 0 and unfinished ones stay."""
    count = in_ledger(app, lambda it: it.messages.prune(keep))
    in_ledger(app, shrink)
    click.echo(f"pruned {plural(count, 'message')}")


async def shrink(opened: Ledger) -> None:
    try:
        await opened.database.shrink()
    except LedgerError as error:
        click.echo(f"the file keeps its size, and will use the free space again: {error}", err=True)


@click.command()
@app_argument
@click.argument("message_id", metavar="ID")
@json_option
def why(app: Runtime, message_id: str, as_json: bool) -> None:
    """Tell a message's story: each attempt, the stage that stopped it, and the reason."""
    if app.settings.folder is None:
        story = Story([], [], on_shelf(app, lambda it: it.find(Filter(id=message_id))))
    else:
        story = in_ledger(app, lambda it: it.story(message_id))
    if not any(story):
        raise ConfigError(
            f"{app.name} has no trace of {message_id!r}: it never arrived, or it was handled at "
            "the first try and is of a kind that is not stored, or its drop is no longer recent"
        )
    if as_json:
        stored = [_stored_fields(app, each) for each in story.stored]
        work = [work_fields(app, each) for each in story.work]
        print_json({"stored": stored, "events": story.events, "work": work})
    else:
        click.echo("\n".join(map(printable, _in_words(story))))


def work_fields(app: Runtime, work: Work) -> dict[str, Any]:
    packet = redacted(app, work.kind, work.packet) if work.parked else work.packet
    shown = ("id", "kind", "direction", "dead", "stage", "reason", "error", "attempts")
    return {name: getattr(work, name) for name in shown} | {
        "parked": bool(work.dead and work.parked),
        "at": as_time(work.at_ns),
        "address": work.packet.address,
        "headers": packet.headers if work.dead else {},
        **_data_fields(app, work.kind, packet.data if work.dead else None),
    }


def _stored_fields(app: Runtime, stored: Stored) -> dict[str, Any]:
    return msgspec.structs.asdict(stored) | _data_fields(app, stored.kind, stored.data)


def _data_fields(app: Runtime, kind: str, data: bytes | None) -> dict[str, Any]:
    """The bytes as text, and also as base64 where that text is not exactly them."""
    text = (data and by_codec(app, kind, data)) or as_text(data)
    if data is None or text is None or text.encode() == data:
        return {"data": text}
    return {"data": text, "base64": b64encode(data).decode()}


def _in_words(story: Story) -> list[str]:
    lines = []
    for stored in story.stored:
        source = (
            "emitted here" if stored.emitted else f"from {stored.from_id or 'an unnamed sender'}"
        )
        lines.append(f"{as_time(stored.timestamp_ns)}  {stored.kind}, {source}")
    for event in story.events:
        text = f"{as_time(event.at_ns)}  {event.direction} {event.kind}, attempt {event.attempt}: "
        text += event.outcome.replace("_", " ")
        if event.stage:
            text += f" at {event.stage}: {event.reason}"
        detail = event.detail.removeprefix(f"{event.reason}: ")
        lines.append(f"{text} ({detail})" if detail else text)
    for work in story.work:
        if work.dead and work.parked:
            lines.append(f"Now: parked, as {work.reason} at {work.stage}: {work.error}")
        elif work.dead:
            lines.append(f"Now: a dead letter, stopped at {work.stage}: {work.error}")
        elif work.line:
            lines.append(f"Now: in the outbox, waiting for {work.line}")
        elif work.due_ns == WHEN_ITS_TURN_COMES:
            lines.append("Now: behind an earlier message of its key")
        elif work.due_ns and not work.stage:
            lines.append(f"Now: delayed, due {as_time(work.due_ns)}")
        else:
            lines.append(f"Now: waiting for another try, due {as_time(work.due_ns or work.at_ns)}")
    if not story.work:
        emits = [event.outcome for event in story.events if event.direction == "emit"]
        receipts = [event.outcome for event in story.events if event.direction == "receive"]
        for stored in story.stored:
            state: str = stored.state
            if stored.emitted and state == "stored":  # Format 1 noted failures only in the journal.
                state = "failed" if emits[-1:] == ["failed"] else "sent"
            elif state == "stored" and receipts[-1:] in (["dropped"], ["failed"]):
                state = receipts[-1]
            if state == "failed":
                state += ", and is not tried again"
            lines.append(f"Now: {state}" + (", and pruned" if stored.data is None else ""))
    return lines
