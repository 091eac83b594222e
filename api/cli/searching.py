"""What `check` and `orders` share: their options, and the behaviors that those pick."""

import os
import secrets
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from stagewire.behaviors.behavior import Behavior
from stagewire.cli.options import broker_options, json_option
from stagewire.cli.output import printable
from stagewire.cli.targets import load_target, read_samples, samples_option
from stagewire.pipeline.context import Context
from stagewire.pipeline.errors import ConfigError
from stagewire.pipeline.message import Message
from stagewire.pipeline.results import Continue
from stagewire.pipeline.stage import name_of
from stagewire.testing import laws
from stagewire.testing.network.stand_ins import StandIns, check_stand_ins
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.targets.target import Target
from stagewire.testing.trial.behavior_under_test import SIDES, Subject
from stagewire.testing.user_code.reachable_code import is_built_in

_LEAST_EXAMPLES = 24


@dataclass
class Search:
    targets: dict[str, Target]  # by the APP that names each
    behaviors: list[tuple[Target, Behavior[Any]]]
    kinds: tuple[str, ...]  # as picked with --kind
    stand_ins: StandIns
    handlers: bool
    samples: list[Any]
    seed: int
    as_json: bool
    given_examples: int | None

    def payloads(self, subject: Subject) -> Payloads:
        return subject.target.payloads(subject.behavior, self.samples)

    def examples(self, subject: Subject, usual: int) -> int:
        """Many behaviors share the work of one and a half.

        A whole app is slow to start, and built-in stages alone have few ways to go wrong.
        """
        share = min(usual, 3 * usual // 2 // len(self.behaviors))
        has_own = any(map(subject.own, SIDES)) or laws.own(subject.behavior)
        share //= 4 if subject.target.whole or not has_own else 1
        return self.given_examples or max(_LEAST_EXAMPLES, share)


def search_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds each APP and the options that say what to try, and passes them as `search`."""

    @wraps(command)
    def loaded(
        apps: tuple[str, ...], kinds: tuple[str, ...], without: tuple[str, ...], **rest: Any
    ) -> Any:
        with redirect_stdout(sys.stderr):  # What an app prints must not spoil the JSON.
            targets = {app: load_target(app) for app in apps}
        picked, stand_ins = _picked(targets.values(), kinds), dict.fromkeys(without, _LetThrough())
        check_stand_ins(stand_ins, [behavior for _, behavior in picked])
        handlers, file = rest.pop("handlers"), rest.pop("samples")
        samples = read_samples(file, *_only(picked)) if file else []
        if file and not samples:
            raise ConfigError(f"{file} holds no payloads")
        if not rest["as_json"] or sys.stderr.isatty():
            _warn([behavior for _, behavior in picked], without, handlers)
        for unused in ("nats", "mqtt", "data_dir"):  # No broker and no real folder is used.
            del rest[unused]
        search = Search(
            targets,
            picked,
            kinds,
            stand_ins,
            handlers,
            samples,
            seed=secrets.randbelow(1_000_000) if (seed := rest.pop("seed")) is None else seed,
            as_json=rest.pop("as_json"),
            given_examples=rest.pop("examples"),
        )
        return command(search=search, **rest)

    for option in (
        broker_options,
        click.option("--seed", type=int, help="Repeat an earlier run."),
        click.option("--examples", type=click.IntRange(1), help="Trials for each behavior."),
        click.option("--handlers", is_flag=True, help="Run the app's handlers and services too."),
        click.option(
            "--without", multiple=True, metavar="STAGE", help="Let all pass this stage, unrun."
        ),
        samples_option,
        click.option("--kind", "kinds", multiple=True, help="Try only this kind."),
        json_option,
        click.argument("apps", metavar="APP...", nargs=-1, required=True),
    ):
        loaded = option(loaded)
    return loaded


@contextmanager
def silenced() -> Iterator[None]:
    """What stages print, thousands of times, would bury the result and spoil its JSON."""
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        yield


def safe(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


class _LetThrough:
    role = None  # So that no law expects the work of the stage that it stands in for.

    def process(self, message: Message[Any], context: Context) -> Continue:
        return Continue(message)


def _picked(
    targets: Collection[Target], kinds: tuple[str, ...]
) -> list[tuple[Target, Behavior[Any]]]:
    """A behavior that several apps share is tried once, with an app that handles it."""
    found: dict[Behavior[Any], Target] = {}
    for target in targets:
        for behavior in target.named(()):
            if behavior not in found or target.app._binding(behavior).handles:
                found[behavior] = target
    known = dict.fromkeys(behavior.kind for behavior in found)
    for kind in (kind for kind in kinds if kind not in known):
        names = " and ".join(target.app.name for target in targets)
        raise ConfigError(f"{names} has no kind {kind!r}, only {', '.join(known)}")
    return [(target, each) for each, target in found.items() if not kinds or each.kind in kinds]


def _only(picked: list[tuple[Target, Behavior[Any]]]) -> tuple[Target, Behavior[Any]]:
    if len(picked) > 1:
        kinds = ", ".join(behavior.kind for _, behavior in picked)
        raise ConfigError(f"--samples are payloads of one kind: pick it with --kind, from {kinds}")
    return picked[0]


def _warn(behaviors: list[Behavior[Any]], without: tuple[str, ...], handlers: bool) -> None:
    stages = (stage for each in behaviors for stage in (*each.emit, *each.receive))
    own = (name_of(stage) for stage in stages if not is_built_in(stage))
    names = [name for name in dict.fromkeys(own) if name not in without]
    text = f"Your stages{' and handlers' * handlers} really run, with any I/O that they do"
    hint = f": {', '.join(names)}.\nTo leave one out, use --without STAGE." if names else "."
    click.echo(safe(text + hint) + "\n", err=True)
