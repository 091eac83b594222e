"""`stagewire check`."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import click
import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.cli.output import plural, print_json
from stagewire.cli.searching import Search, safe, search_options, silenced
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.stage import name_of
from stagewire.runtime.app import Runtime
from stagewire.testing import LawBroken, laws
from stagewire.testing.search import checking
from stagewire.testing.service import exploring, timeline
from stagewire.testing.service.invariants import INVARIANTS
from stagewire.testing.service.judging import LAWS
from stagewire.testing.targets.target import Target
from stagewire.testing.trial.behavior_under_test import Subject
from stagewire.testing.user_code.reachable_code import acting_code, mutable_in

_EXAMPLES, _BESIDE_HANDLERS = 200, 100
_COLORS = {"ok": "green", "partial": "yellow", "unchecked": "red", "broken": "red"}


class Finding(msgspec.Struct, omit_defaults=True):
    kind: str  # In the row of the handlers, it names the apps.
    status: Literal["ok", "partial", "unchecked", "broken"]
    text: str
    seed: int
    handlers: bool  # whether the real ones ran
    law: str = ""
    stage: str = ""
    order: Sequence[str] = []
    test: str = ""
    laws: Sequence[str] = []
    unreached: Sequence[str] = []
    unseen_drops: Sequence[str] = []
    unsteady: Sequence[str] = []
    ignored_by_key: Sequence[str] = []
    compared: Sequence[str] = []
    refusals: Sequence[str] = []


@click.command()
@search_options
@click.option("--skip", multiple=True, metavar="LAW", help="Leave out a law, by its name.")
def check(search: Search, skip: tuple[str, ...]) -> None:
    """Search for bugs with made-up traffic and no broker: in stages, and with --handlers in all."""
    own = (law for _, behavior in search.behaviors for law in laws.own(behavior))
    known = dict.fromkeys([*map(name_of, (*laws.ALL, *own, *INVARIANTS)), *LAWS])
    for name in set(skip) - set(known):
        raise click.BadParameter(f"{name!r} is not one of {', '.join(known)}", param_hint="--skip")
    findings = []
    for finding in _findings(search, skip):
        findings.append(finding)
        if not search.as_json:
            _show(finding)
    failed = [finding for finding in findings if finding.status in ("broken", "unchecked")]
    if search.as_json:
        print_json(findings)
    else:
        if not search.handlers and any(map(_has_handlers, search.targets.values())):
            click.echo("Your handlers were left out. Most bugs are there: add --handlers.")
        passed = f"{len(findings) - len(failed)} of {plural(len(findings), 'check')} passed"
        click.echo(f"{passed}. Repeat with --seed {search.seed}.")
    if failed:
        raise SystemExit(1)


def _findings(search: Search, skip: tuple[str, ...]) -> Iterator[Finding]:
    """A protocol's handlers run within its stages' trials, as only its target can make requests."""
    plain = {name: each for name, each in search.targets.items() if type(each) is Target}
    handled = [b.kind for t, b in search.behaviors if t in plain.values() and _handles(t, b)]
    if search.handlers and handled:
        with silenced():
            finding = _examine_apps(search, {k: v.app for k, v in plain.items()}, handled, skip)
        yield finding
    for target, behavior in search.behaviors:
        with silenced():
            finding = _examine_stages(search, target, behavior, skip)
        yield finding


def _examine_apps(
    search: Search, apps: dict[str, Runtime], handled: list[str], skip: tuple[str, ...]
) -> Finding:
    name, seed = " and ".join(app.name for app in apps.values()), search.seed
    try:
        report = exploring.check_apps(
            *apps.values(),
            samples={handled[0]: search.samples} if search.samples else None,
            kinds=handled if search.kinds else (),
            skip=[law for law in skip if law in (*LAWS, *map(name_of, INVARIANTS))],
            replace=search.stand_ins,
            examples=search.given_examples,
            seed=seed,
        )
    except exploring.AppsBroken as broken:
        imports, values = zip(*map(_how_to_import, apps), strict=True)
        test = timeline.as_a_test(broken.breach, list(dict.fromkeys(imports)), list(values))
        return Finding(
            name, "broken", broken.story, seed, True, broken.law, broken.guilty, test=test
        )
    except ConfigError as error:
        return Finding(name, "unchecked", str(error), seed, False)
    text = f"{plural(len(report.laws), 'law')} of handlers held in {plural(report.trials, 'trial')}"
    if not report.handled:
        text += f", but no message was handled: most were {report.usual_end}"
    elif not report.compared:
        text += ", but they changed nothing that can be read: say where to look with @laws.state"
    is_whole = report.handled and report.compared and not report.unreached
    return Finding(
        name,
        "ok" if is_whole else "partial",
        text,
        seed,
        handlers=True,
        laws=report.laws,
        unreached=report.unreached,
        unsteady=report.unsteady,
        compared=report.compared,
        refusals=report.refusals,
    )


def _examine_stages(
    search: Search, target: Target, behavior: Behavior[Any], skip: tuple[str, ...]
) -> Finding:
    kind, seed = behavior.kind, search.seed
    handlers = search.handlers and _needs_its_handlers(target, behavior)
    due = [law for law in (*laws.ALL, *laws.own(behavior)) if name_of(law) not in skip]
    try:
        subject = Subject(behavior, target, handlers=handlers, stand_ins=search.stand_ins)
        examples = search.examples(subject, _BESIDE_HANDLERS if search.handlers else _EXAMPLES)
        report = checking.search(subject, search.payloads(subject), due, examples, seed)
    except LawBroken as broken:
        told = (broken.law, broken.guilty, broken.order)
        return Finding(kind, "broken", str(broken), seed, handlers, *told)
    except ConfigError as error:
        return Finding(kind, "unchecked", str(error), seed, handlers=False)
    text = f"{plural(len(report.laws), 'law')} of stages held in {plural(report.trials, 'trial')}"
    if not report.handled:
        text += f", but no message passed them all: most were {report.usual_end}"
    return Finding(
        kind,
        "ok" if report.handled else "partial",
        text,
        seed,
        handlers,
        laws=report.laws,
        unreached=report.unreached,
        unseen_drops=report.unseen_drops,
        unsteady=report.unsteady,
        ignored_by_key=report.ignored_by_key,
    )


def _needs_its_handlers(target: Target, behavior: Behavior[Any]) -> bool:
    """Whether a stand-in could change a verdict, as where a handler frees what a stage took."""
    if type(target) is not Target:
        return True
    if not _handles(target, behavior) or target.app.settings.database is not None:
        return False
    shared = mutable_in(behavior.receive) & mutable_in(acting_code(target.app))
    return bool(shared or laws.own(behavior) or target.app.settings.lifespan)


def _handles(target: Target, behavior: Behavior[Any]) -> bool:
    return target.app._binding(behavior).handles


def _has_handlers(target: Target) -> bool:
    return target.whole or any(_handles(target, behavior) for behavior in target.behaviors)


def _how_to_import(app: str) -> tuple[str, str]:
    """The statement, and the expression that then gives the app."""
    module, _, attribute = app.partition(":")
    module = module.removesuffix(".py").removeprefix("./").replace("/", ".")
    is_factory = callable(getattr(sys.modules.get(module), attribute or "app", None))
    return f"import {module}", f"{module}.{attribute or 'app'}{'()' * is_factory}"


def _show(finding: Finding) -> None:
    status = click.style(f"{finding.status:<9}", fg=_COLORS[finding.status])
    text = f"{finding.text}\n" if finding.law else f"{finding.kind}: {finding.text}"
    if finding.test:
        text += f"\nTo keep this as a test:\n\n{finding.test}"
    for title, names in (
        ("Compared", finding.compared),
        ("Raised on purpose", finding.refusals),
        ("Never reached", finding.unreached),
        ("Drop reasons never seen", finding.unseen_drops),
        ("Not compared, as they differ from run to run", finding.unsteady),
        ("Its content_key ignores", finding.ignored_by_key),
    ):
        text += f"\n{'':<10}{title}: {', '.join(names)}" if names else ""
    if finding.unreached or finding.unseen_drops:
        text += f"\n{'':<10}Real payloads may reach more: give some with --samples FILE."
    click.echo(f"{status} {safe(text)}")
