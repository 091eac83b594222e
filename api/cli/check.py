"""`stagewire check`."""

import secrets
import tempfile
from typing import Any, Literal

import click
import msgspec

from stagewire import testing
from stagewire.behaviors.behavior import Behavior
from stagewire.cli.options import app_argument, behavior_named, json_option
from stagewire.cli.output import plural, print_json, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime

_LAWS = {name_of(law): law for law in testing.laws.ALL}
_COLORS = {"ok": "green", "partial": "yellow", "unchecked": "red", "broken": "red"}


class Finding(msgspec.Struct, omit_defaults=True):
    kind: str
    status: Literal["ok", "partial", "unchecked", "broken"]
    text: str
    seed: int
    law: str = ""
    stage: str = ""


@click.command()
@app_argument
@json_option
@click.option("--kind", "kinds", multiple=True, help="Check only this kind.")
@click.option("--skip", multiple=True, type=click.Choice(list(_LAWS)), metavar="LAW",
              help="Leave out a law, by the name that a failure gives.")  # fmt: skip
@click.option("--handlers", is_flag=True, help="Run the app's own handlers and services too.")
@click.option("--examples", type=click.IntRange(1), default=200, help="Trials per behavior.")
@click.option("--seed", type=int, help="Repeat an earlier run.")
def check(
    app: Runtime,
    as_json: bool,
    kinds: tuple[str, ...],
    skip: tuple[str, ...],
    handlers: bool,
    examples: int,
    seed: int | None,
) -> None:
    """Search each behavior for bugs of order, with made-up traffic and no broker."""
    from stagewire.testing.search import keep_files_in

    behaviors = [behavior_named(app, kind) for kind in kinds] or app.behaviors
    if not behaviors:
        raise ConfigError(f"{app.name} has no behaviors to check")
    laws = [law for name, law in _LAWS.items() if name not in skip]
    seed = secrets.randbelow(1_000_000) if seed is None else seed
    findings = []
    with tempfile.TemporaryDirectory() as folder:
        keep_files_in(folder)
        for behavior in behaviors:
            options = {"laws": laws, "app": app if handlers else None, "examples": examples}
            findings.append(_examine(behavior, seed, options))
            if not as_json:
                _show(findings[-1])
    failed = [finding for finding in findings if finding.status in ("broken", "unchecked")]
    if as_json:
        print_json(findings)
    else:
        passed = f"{len(findings) - len(failed)} of {plural(len(findings), 'behavior')} passed"
        click.echo(f"{passed}. Repeat with --seed {seed}.")
    if failed:
        raise SystemExit(1)


def _examine(behavior: Behavior[Any], seed: int, options: dict[str, Any]) -> Finding:
    try:
        report = testing.check(behavior, seed=seed, **options)
    except testing.LawBroken as broken:
        return Finding(behavior.kind, "broken", str(broken), seed, broken.law, broken.stage)
    except ConfigError as error:
        return Finding(behavior.kind, "unchecked", str(error), seed)
    text = f"{plural(len(report.laws), 'law')} held in {plural(report.trials, 'trial')}"
    if report.handled:
        return Finding(behavior.kind, "ok", text, seed)
    text += f", but no message reached the handler: most were {report.usual_end}"
    return Finding(behavior.kind, "partial", text, seed)


def _show(finding: Finding) -> None:
    status = click.style(f"{finding.status:<9}", fg=_COLORS[finding.status])
    text = "\n".join(map(printable, finding.text.split("\n")))
    click.echo(f"{status} {text}\n" if finding.law else f"{status} {finding.kind}: {text}")
