"""`stagewire check`."""

from collections.abc import Sequence
from typing import Literal

import click
import msgspec

from stagewire.cli.output import plural, print_json
from stagewire.cli.searching import Search, safe, search_options, silenced
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of
from stagewire.testing import laws
from stagewire.testing.search import checking
from stagewire.testing.trial.behavior_under_test import Subject

_EXAMPLES = 200
_COLORS = {"ok": "green", "partial": "yellow", "unchecked": "red", "broken": "red"}


class Finding(msgspec.Struct, omit_defaults=True):
    kind: str
    status: Literal["ok", "partial", "unchecked", "broken"]
    text: str
    seed: int
    law: str = ""
    stage: str = ""
    order: Sequence[str] = []
    unreached: Sequence[str] = []
    unseen_drops: Sequence[str] = []
    unsteady: Sequence[str] = []


@click.command()
@search_options
@click.option("--skip", multiple=True, metavar="LAW", help="Leave out a law, by its name.")
def check(search: Search, skip: tuple[str, ...]) -> None:
    """Search each behavior for bugs, with made-up traffic and no broker."""
    own = (law for subject in search.subjects for law in laws.own(subject.behavior))
    known = dict.fromkeys(map(name_of, (*laws.ALL, *own)))
    for name in set(skip) - set(known):
        raise click.BadParameter(f"{name!r} is not one of {', '.join(known)}", param_hint="--skip")
    findings = []
    for subject in search.subjects:
        with silenced():
            findings.append(_examine(subject, search, skip))
        if not search.as_json:
            _show(findings[-1])
    failed = [finding for finding in findings if finding.status in ("broken", "unchecked")]
    if search.as_json:
        print_json(findings)
    else:
        passed = f"{len(findings) - len(failed)} of {plural(len(findings), 'behavior')} passed"
        click.echo(f"{passed}. Repeat with --seed {search.seed}.")
    if failed:
        raise SystemExit(1)


def _examine(subject: Subject, search: Search, skip: tuple[str, ...]) -> Finding:
    kind, seed = subject.behavior.kind, search.seed
    due = [law for law in (*laws.ALL, *laws.own(subject.behavior)) if name_of(law) not in skip]
    try:
        payloads, examples = search.payloads(subject), search.examples(subject, _EXAMPLES)
        report = checking.search(subject, payloads, due, examples, seed)
    except checking.LawBroken as broken:
        return Finding(kind, "broken", str(broken), seed, broken.law, broken.guilty, broken.order)
    except ConfigError as error:
        return Finding(kind, "unchecked", str(error), seed)
    text = f"{plural(len(report.laws), 'law')} held in {plural(report.trials, 'trial')}"
    if not report.handled:
        text += f", but no message reached the handler: most were {report.usual_end}"
    gaps = (report.unreached, report.unseen_drops, report.unsteady)
    return Finding(kind, "ok" if report.handled else "partial", text, seed, "", "", [], *gaps)


def _show(finding: Finding) -> None:
    status = click.style(f"{finding.status:<9}", fg=_COLORS[finding.status])
    text = f"{finding.text}\n" if finding.law else f"{finding.kind}: {finding.text}"
    for title, names in (
        ("Stages never reached", finding.unreached),
        ("Drop reasons never seen", finding.unseen_drops),
        ("Not compared, as they do otherwise each time", finding.unsteady),
    ):
        text += f"\n{'':<10}{title}: {', '.join(names)}" if names else ""
    if finding.unreached or finding.unseen_drops:
        text += f"\n{'':<10}Real payloads may reach more: give some with --samples FILE."
    click.echo(f"{status} {safe(text)}")
