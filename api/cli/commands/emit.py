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
from stagewire.cli.serving import run_client
from stagewire.pipeline.abilities import Ability
from stagewire.pipeline.errors import ConfigError, describe
from stagewire.pipeline.results import Continue, Drop, StageResult
from stagewire.pipeline.stage import Role
from stagewire.runtime.app import Runtime

_IN_FLIGHT = 256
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
    lines, payloads = zip(*read_payloads(file, behavior, raw=raw), strict=True)
    on_disk = app.settings.folder is not None
    if assemble.find(behavior.emit, Role.SIGN) and not (on_disk or app.identity.lasting):
        lacks = f"{app.name} has no data_dir or seed"
        click.echo(f"{lacks}, so it signs with a new key that no node trusts", err=True)
    # A broker's one connection keeps the order of many emits at once. Requests to a peer do not.
    via = behavior.transport
    own = via and app.settings.transports.get(via.route.transport)
    to_one = any(part and Ability.ONE_PEER in part.abilities for part in (via, own))
    at_once = 1 if to_one else _IN_FLIGHT
    results = run_client(
        app,
        lambda: emit_all(app, behavior, payloads, at_once, to=to, subject=subject, params=params),
    )
    tally: Counter[str] = Counter()
    for line, result in zip(lines, results, strict=True):
        if isinstance(result, Continue):
            tally["sent"] += 1
            if len(results) <= _IDS_SHOWN:
                click.echo(printable(result.message.id))
            continue
        if isinstance(result, Drop):
            fate, why = "dropped", result.reason
        else:
            fate, why = (
                "kept for retry" if result.kept and on_disk else "failed",
                describe(result.cause),
            )
        tally[fate] += 1
        click.echo(printable(f"line {line}: {fate} at {result.stage}: {why}"), err=True)
    fates = ", ".join(f"{number:,} {fate}" for fate, number in tally.items())
    click.echo(f"{plural(len(results), 'record')}: {fates}", err=True)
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


async def emit_all(
    app: Runtime, behavior: Behavior[Any], payloads: Sequence[Any], at_once: int, **addressing: Any
) -> list[StageResult]:
    results: list[StageResult] = []
    batch = []
    for payload in with_progress(payloads, behavior.kind):
        batch.append(app.emit(behavior, payload, **addressing))
        if len(batch) == at_once:
            results += await asyncio.gather(*batch)
            batch.clear()
    return results + list(await asyncio.gather(*batch))
