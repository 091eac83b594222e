"""`stagewire emit`."""

import asyncio
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import click

from stagewire.behaviors import assemble
from stagewire.behaviors.behavior import Behavior
from stagewire.cli.options import app_argument, behavior_named
from stagewire.cli.output import plural, printable
from stagewire.cli.records import read_payloads, with_progress
from stagewire.cli.serving import relax_garbage_collector, run_client
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError, describe
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Role
from stagewire.runtime.app import Runtime

_AT_ONCE = 4096
_IDS_SHOWN = 10


@click.command()
@app_argument
@click.argument("kind")
@click.argument("file", required=False)
@click.option("--to", metavar="PEER_ID", help="The peer that the messages are for.")
@click.option("--subject", default="", help="The subject or topic, if the route has a wildcard.")
@click.option("--param", "pairs", metavar="NAME=VALUE", multiple=True, help="A route's {NAME}.")
@click.option("--raw", is_flag=True, help="The input is one payload, as its codec writes it.")
def emit(
    app: Runtime,
    kind: str,
    file: str | None,
    to: str | None,
    subject: str,
    pairs: tuple[str, ...],
    raw: bool,
) -> None:
    """Emit JSON or JSON Lines, from FILE or standard input."""
    behavior = behavior_named(app, kind)
    params = _params(pairs, behavior)
    relax_garbage_collector()
    lines, payloads = zip(*read_payloads(file, behavior, raw=raw), strict=True)
    on_disk = app.settings.folder is not None
    if assemble.find(behavior.emit, Role.SIGN) and not (on_disk or app.identity.lasting):
        lacks = f"{app.name} has no data_dir or seed"
        click.echo(f"{lacks}, so it signs with a new key that no node trusts", err=True)
    # A broker's one connection keeps the order of many emits at once. Requests to a peer do not.
    via = behavior.transport
    own = via and app.settings.transports.get(via.route.transport)
    to_one = any(part and Ability.ONE_PEER in part.abilities for part in (via, own))
    tally: Counter[str] = Counter()
    addressing: dict[str, Any] = {"to": to, "subject": subject, "params": params}

    async def send() -> None:
        size = 1 if to_one else _AT_ONCE
        for start in with_progress(range(0, len(payloads), size), kind, each=size):
            results = await app.emit_many(behavior, payloads[start : start + size], **addressing)
            for line, result in zip(lines[start : start + size], results, strict=True):
                tally[_tell(line, result, shows_id=len(lines) <= _IDS_SHOWN)] += 1

    run_client(app, send)
    fates = ", ".join(f"{number:,} {fate}" for fate, number in tally.items())
    click.echo(f"{plural(len(lines), 'record')}: {fates}", err=True)
    sys.exit(1 if tally["failed"] else 0)


def _params(pairs: Sequence[str], behavior: Behavior[Any]) -> dict[str, str]:
    known = behavior.transport.params if behavior.transport else {}
    params = {}
    for pair in pairs:
        name, equals, params[name] = pair.partition("=")
        if not equals:
            raise ConfigError(f"--param takes NAME=VALUE, not {pair!r}")
        if name not in known:
            has = f"only {', '.join(known)}" if known else "nor any other"
            raise ConfigError(f"the route of {behavior.kind} has no parameter {name!r}, {has}")
    return params


def _tell(line: int, result: StageResult, *, shows_id: bool) -> str:
    """Print what there is to say of one record, and return its fate."""
    if isinstance(result, Continue):
        if shows_id:
            click.echo(printable(result.message.id))
        return "sent"
    if isinstance(result, Drop):
        fate, why = "dropped", result.reason
    else:
        fate, why = "kept for retry" if result.kept else "failed", describe(result.cause)
    click.echo(printable(f"line {line}: {fate} at {result.stage}: {why}"), err=True)
    return fate


async def emit_all(
    app: Runtime, behavior: Behavior[Any], payloads: Sequence[Any], at_once: int, **addressing: Any
) -> list[StageResult]:
    """Many at once and in no order, also to a peer, where `emit_many` sends one at a time."""
    results: list[StageResult] = []
    for start in with_progress(range(0, len(payloads), at_once), behavior.kind, each=at_once):
        batch = payloads[start : start + at_once]
        results += await asyncio.gather(*(app.emit(behavior, each, **addressing) for each in batch))
    return results
