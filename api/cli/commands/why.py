"""`stagewire why`."""

import click

from stagewire.cli.kept import stored_fields, work_fields
from stagewire.cli.operating import on_call
from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_text, as_time, print_json, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.core.records import WHEN_ITS_TURN_COMES, Event, Stored, Work
from stagewire.runtime.operating.on_call import EDITED
from stagewire.runtime.operating.reading import cure
from stagewire.runtime.operating.reports import Story


@click.command()
@app_argument
@click.argument("message_id", metavar="ID")
@json_option
def why(app: Runtime, message_id: str, as_json: bool) -> None:
    """Tell the story of a message, or of those in a trace: each try, and where it is now."""
    if not (stories := on_call(app, lambda it: it.why(message_id))):
        raise ConfigError(f"{app.name} has no trace of {message_id!r} in {_what_was_searched(app)}")
    if as_json:
        stored = [stored_fields(app, each) for story in stories for each in story.stored]
        work = [work_fields(app, each) for story in stories for each in story.work]
        events = [event for story in stories for event in story.events]
        print_json({"stored": stored, "events": events, "work": work})
        return
    for story in stories:
        heading = [] if story.id == message_id else [f"Message {story.id or 'with no ID'}"]
        click.echo("\n".join(map(printable, [*heading, *_in_words(story)])) + "\n" * len(heading))


def _what_was_searched(app: Runtime) -> str:
    """It says where we looked and where we cannot, as we do not know what became of it."""
    unseen = "what waits at the broker or is being handled (see `stagewire status`)"
    if app.settings.folder is None:
        return (
            "its stream of dead letters and parked messages. With no data_dir, this command cannot "
            f"see what was handled, dropped or is being retried, nor {unseen}"
        )
    return (
        f"the ledger in {app.settings.folder}. That has no record of another host's messages, of "
        f"older drops, of a success that is not stored, nor of {unseen}"
    )


def _in_words(story: Story) -> list[str]:
    lines = [f"{as_time(s.timestamp_ns)}  {s.kind}, {_source(s)}" for s in story.stored]
    lines += map(_event, story.events)
    for work in story.work:
        lines += [f"Edited, to run with the payload {as_text(work.edit)}"] if work.edit else []
        lines.append(f"Now: {_place(work)}")
    if not story.work:
        lines += [f"Now: {_state(stored, story.events)}" for stored in story.stored]
    return lines


def _source(stored: Stored) -> str:
    return "emitted here" if stored.emitted else f"from {stored.from_id or 'an unnamed sender'}"


def _event(event: Event) -> str:
    if event.outcome == EDITED:
        return f"{as_time(event.at_ns)}  its payload was edited, for this app alone"
    text = f"{as_time(event.at_ns)}  {event.direction} {event.kind}, attempt {event.attempt}: "
    text += event.outcome.replace("_", " ")
    if event.stage:
        text += f" at {event.stage}: {event.reason}"
    detail = event.detail.removeprefix(f"{event.reason}: ")
    return f"{text} ({detail})" if detail else text


def _place(work: Work) -> str:
    if work.dead and work.parked:
        return f"parked, as {work.reason} at {work.stage}: {work.error}. {cure(work)}"
    if work.dead:
        return f"a dead letter, in group {work.group}, stopped at {work.stage}: {work.error}"
    if work.line:
        return f"in the outbox, waiting for {work.line}"
    if work.due_ns == WHEN_ITS_TURN_COMES:
        return "behind an earlier message of its key"
    if not work.due_ns:
        return "waiting to run, as soon as the app runs and its kind is not paused"
    return f"{'waiting for another try' if work.stage else 'delayed'}, due {as_time(work.due_ns)}"


def _state(stored: Stored, events: list[Event]) -> str:
    own = [event for event in events if event.kind == stored.kind and event.outcome != EDITED]
    emits = [event.outcome for event in own if event.direction == "emit"]
    receipts = [event.outcome for event in own if event.direction == "receive"]
    state: str = stored.state
    if state == "stored" and receipts[-1:] in (["dropped"], ["failed"]):
        state = receipts[-1]
    elif state == "stored" and receipts[-1:] == ["retrying"]:
        state = "not handled here yet, and left with its source for another try"
    elif state == "stored" and "dead_lettered" in (*receipts[-1:], *emits[-1:]):
        state = "a dead letter no more: it was purged, or another host has run it"
    elif stored.emitted and state == "stored":  # Format 1 noted failures only in the journal.
        state = "failed" if emits[-1:] == ["failed"] else "sent"
    if state == "failed":
        state += ", and is not tried again"
    return state + (", and pruned" if stored.data is None else "")
