"""What `check` and `orders` share: their options, and the behaviors that those pick."""

import os
import secrets
import sys
from collections.abc import Callable, Iterator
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
from stagewire.testing.network.stand_ins import check_stand_ins
from stagewire.testing.payloads.generator import Payloads
from stagewire.testing.trial.behavior_under_test import SIDES, Subject

_LEAST_EXAMPLES = 24


@dataclass
class Search:
    subjects: list[Subject]
    samples: list[Any]
    seed: int
    as_json: bool
    given_examples: int | None

    def payloads(self, subject: Subject) -> Payloads:
        return subject.target.payloads(subject.behavior, self.samples)

    def examples(self, subject: Subject, usual: int) -> int:
        """Many behaviors share the work of one and a half, and a whole app is slow to start."""
        share = min(usual, 3 * usual // 2 // len(self.subjects))
        share //= 4 if subject.target.whole else 1
        return self.given_examples or max(_LEAST_EXAMPLES, share)


def search_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds APP and the options that say what to try, and passes them as `search`."""

    @wraps(command)
    def loaded(app: str, kinds: tuple[str, ...], without: tuple[str, ...], **rest: Any) -> Any:
        target, handlers, file = load_target(app), rest.pop("handlers"), rest.pop("samples")
        behaviors, stand_ins = target.named(kinds), dict.fromkeys(without, _LetThrough())
        check_stand_ins(stand_ins, behaviors)
        subjects = [Subject(b, target, handlers=handlers, stand_ins=stand_ins) for b in behaviors]
        samples = read_samples(file, target, _only(behaviors)) if file else []
        if file and not samples:
            raise ConfigError(f"{file} holds no payloads")
        if not rest["as_json"] or sys.stderr.isatty():
            _warn(subjects, without, handlers)
        for unused in ("nats", "mqtt", "data_dir"):  # No broker and no real folder is used.
            del rest[unused]
        seed = secrets.randbelow(1_000_000) if (seed := rest.pop("seed")) is None else seed
        search = Search(subjects, samples, seed, rest.pop("as_json"), rest.pop("examples"))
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
        click.argument("app"),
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


def _only(behaviors: list[Behavior[Any]]) -> Behavior[Any]:
    if len(behaviors) > 1:
        kinds = ", ".join(behavior.kind for behavior in behaviors)
        raise ConfigError(f"--samples are payloads of one kind: pick it with --kind, from {kinds}")
    return behaviors[0]


def _warn(subjects: list[Subject], without: tuple[str, ...], handlers: bool) -> None:
    own = (step.name for each in subjects for side in SIDES for step in each.own(side))
    names = [name for name in dict.fromkeys(own) if name not in without]
    text = f"Your stages{' and handlers' * handlers} really run, with any I/O that they do"
    hint = f": {', '.join(names)}.\nTo leave one out, use --without STAGE." if names else "."
    click.echo(safe(text + hint) + "\n", err=True)
