"""`stagewire bench`."""

import logging
import sys
from contextlib import redirect_stdout
from math import isfinite
from pathlib import Path

import click
import msgspec

from stagewire.cli.commands.bench import page, report
from stagewire.cli.commands.bench.comparing import change, read_saved
from stagewire.cli.commands.bench.measuring import Measuring
from stagewire.cli.commands.bench.results import Measured
from stagewire.cli.commands.bench.rig import Rig
from stagewire.cli.commands.bench.workload import Workload
from stagewire.cli.output import print_json, printable
from stagewire.cli.serving import log_to_stderr, relax_garbage_collector, run_loop
from stagewire.cli.targets import load_target, read_samples
from stagewire.pipeline.errors import ConfigError

_ROUNDS = 5


def _above_zero(context: click.Context, option: click.Parameter, value: float | None) -> object:
    if value is not None and not (isfinite(value) and value > 0):
        raise click.BadParameter(f"{value:g} is not a number above 0")
    return value


def _writable(context: click.Context, option: click.Parameter, value: str | None) -> object:
    """A run is long, so this is asked first."""
    if value is not None and (Path(value).is_dir() or not Path(value).parent.is_dir()):
        raise click.BadParameter(f"{value!r} is not a file in a folder that exists")
    return value


@click.command()
@click.argument("app")
@click.argument("file", required=False)
@click.option("--samples", metavar="FILE", help="The payloads to send. The same as FILE.")
@click.option("--kind", "kinds", multiple=True, help="Measure only this kind.")
@click.option(
    "--count",
    type=click.IntRange(1),
    help="Messages in a round.  [default: 5000, or fewer if they are slow]",
)
@click.option(
    "--rounds", type=click.IntRange(1), help=f"Rounds.  [default: {_ROUNDS}, or 1 with --rate]"
)
@click.option(
    "--rate", type=float, callback=_above_zero, help="Offer so many a second, and time each."
)
@click.option("--broker", is_flag=True, help="Go through a private nats-server, not memory.")
@click.option("--handlers", is_flag=True, help="Run the app's handlers, services and lifespan too.")
@click.option(
    "--json",
    "save",
    is_flag=False,
    flag_value="-",
    metavar="[FILE]",
    callback=_writable,
    help="Save or print the run.",
)
@click.option("--html", metavar="FILE", callback=_writable, help="Write a page with charts.")
@click.option("--compare", metavar="FILE", help="Show the change from a saved run.")
@click.option(
    "--fail-below",
    type=float,
    metavar="SHARE",
    callback=_above_zero,
    help="Exit with 1 if a rate fell below this share of the saved one, beyond the noise.",
)
def bench(
    app: str,
    file: str | None,
    samples: str | None,
    kinds: tuple[str, ...],
    count: int | None,
    rounds: int | None,
    rate: float | None,
    broker: bool,
    handlers: bool,
    save: str | None,
    html: str | None,
    compare: str | None,
    fail_below: float | None,
) -> None:
    """Measure each behavior from emit to handler, and name its bottleneck.

    It sends FILE's payloads or generated ones. It really runs your stages, on a scratch ledger,
    and never uses the app's own broker or data_dir. APP may also be the folder of a CKP kernel,
    or the BeamLine router's config folder.
    """
    if file and samples:
        raise click.UsageError("give FILE or --samples, not both")
    if fail_below and not compare:
        raise click.UsageError("--fail-below needs --compare FILE")
    saved = read_saved(compare) if compare else {}
    with redirect_stdout(sys.stderr):  # What the app prints must not spoil the JSON.
        target = load_target(app)
    behaviors, name = target.named(dict.fromkeys(kinds)), target.app.name
    if (file := file or samples) and len(behaviors) > 1:
        raise ConfigError(f"{name} has {len(target.behaviors)} behaviors: pick one with --kind")
    if fail_below:
        _check_comparable([saved[b.kind] for b in behaviors if b.kind in saved], rate, compare)
    workloads = [Workload(target, each, read_samples(file, target, each)) for each in behaviors]
    log_to_stderr(logging.CRITICAL)
    relax_garbage_collector()
    runs: list[Measured] = []

    async def measure_each() -> None:  # on one event loop, as the app's locks may be tied to it
        for behavior, workload in zip(behaviors, workloads, strict=True):
            before = saved.get(behavior.kind)
            alike = before and before.rounds and (before.rate, before.handlers) == (rate, handlers)
            with redirect_stdout(sys.stderr):
                run = await Measuring(Rig(target, behavior, broker, handlers), workload).measure(
                    count or (before.count if before and alike else None),
                    rounds or (1 if rate else _ROUNDS),
                    rate,
                    curve=html is not None,
                )
            runs.append(run)
            if save != "-":
                report.show(run, before)
            if compare and before is None:
                click.echo(f"{compare} has no rate for {run.kind}", err=True)

    run_loop(measure_each())
    if save == "-":
        print_json(runs)
    elif save:
        Path(save).write_bytes(msgspec.json.format(msgspec.json.encode(runs)))
    if html:
        Path(html).write_text(page.render(name, runs, saved), encoding="utf-8")
    if faults := [fault for run in runs if (fault := _fault(run, saved.get(run.kind), fail_below))]:
        raise click.ClickException("\n".join(map(printable, faults)))


def _check_comparable(saved: list[Measured], rate: float | None, file: str | None) -> None:
    if not saved:
        raise ConfigError(f"{file} has a rate for none of these kinds, so nothing could fail")
    if other := [run for run in saved if run.rate != rate]:
        made = f"at --rate {other[0].rate:g}" if other[0].rate else "without --rate"
        raise ConfigError(f"{file} was made {made}: --fail-below needs the same load")


def _fault(run: Measured, before: Measured | None, share: float | None) -> str:
    if run.problem:
        return f"{run.kind}: {run.problem}"
    if before and share and (found := change(before, run)).is_below(share):
        return (
            f"{run.kind}: the rate fell to {found.likely:.2f}x the saved one ({found.high:.2f}x at "
            f"best), which is below {share:g}. Its bottleneck is {run.bottleneck}."
        )
    return ""
