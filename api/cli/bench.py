"""`stagewire bench`."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click
import msgspec

from stagewire.cli.measuring import Measured, Rig
from stagewire.cli.options import behavior_named, load_app
from stagewire.cli.output import print_json, print_table
from stagewire.cli.records import read_payloads
from stagewire.cli.serving import log_to_stderr, relax_garbage_collector, run_loop
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.support.files import read_text
from stagewire.runtime.transports.nats.server import EmbeddedServer

_DISTINCT = 200  # generated payloads, which are then repeated


@click.command()
@click.argument("target", metavar="APP")
@click.argument("file", required=False)
@click.option("--kind", "kinds", multiple=True, help="Measure only this kind.")
@click.option("--count", type=click.IntRange(1), default=5000, show_default=True, help="Messages.")
@click.option("--broker", is_flag=True, help="Go through a private nats-server, not memory.")
@click.option("--handlers", is_flag=True, help="Run the app's own handlers and services too.")
@click.option(
    "--json", "save", is_flag=False, flag_value="-", metavar="[FILE]", help="Save or print the run."
)
@click.option("--compare", metavar="FILE", help="Show the change from a saved run.")
def bench(
    target: str,
    file: str | None,
    kinds: tuple[str, ...],
    count: int,
    broker: bool,
    handlers: bool,
    save: str | None,
    compare: str | None,
) -> None:
    """Measure each behavior from emit to handler, on FILE's payloads or generated ones.

    It uses a scratch ledger, and never the app's own broker or data_dir.
    """
    app = load_app(target)
    behaviors = [behavior_named(app, kind) for kind in kinds] or app.behaviors
    if not behaviors or (file and len(behaviors) > 1):
        raise ConfigError(f"{app.name} has {len(app.behaviors)} behaviors: pick one with --kind")
    before = _saved(compare) if compare else {}
    log_to_stderr(logging.CRITICAL)
    relax_garbage_collector()
    runs = []
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        addresses = stack.enter_context(EmbeddedServer(folder)).addresses if broker else None
        for behavior in behaviors:
            if file:
                payloads = [payload for _, payload in read_payloads(file, behavior)]
            else:
                from stagewire.testing.search import keep_files_in
                from stagewire.testing.strategies import examples

                keep_files_in(str(folder))
                payloads = examples(behavior, min(count, _DISTINCT))
            rig = Rig(app, behavior, folder, addresses, handlers=handlers)
            runs.append(run_loop(rig.measure(payloads, count)))
            if save != "-":
                _show(runs[-1], before.get(behavior.kind))
    if save == "-":
        print_json(runs)
    elif save:
        Path(save).write_bytes(msgspec.json.format(msgspec.json.encode(runs)))


def _saved(path: str) -> dict[str, Measured]:
    try:
        return {
            run.kind: run for run in msgspec.json.decode(read_text(Path(path)), type=list[Measured])
        }
    except msgspec.MsgspecError as error:
        raise ConfigError(f"{path} is no run saved by `stagewire bench --json`: {error}") from None


def _show(run: Measured, before: Measured | None) -> None:
    click.secho(f"{run.kind}: {run.per_second:,.0f} messages a second, {run.way}", bold=True)
    click.echo(f"One at a time: p50 {run.p50_us:,.0f} us, p99 {run.p99_us:,.0f} us")
    if before is not None:
        click.echo(
            f"Against the saved run ({before.way}): {run.per_second / before.per_second:.2f}x "
            f"the rate, {run.p50_us / before.p50_us:.2f}x the p50"
        )
    click.echo("Outcomes: " + ", ".join(f"{n:,} {name}" for name, n in run.outcomes.items()))
    total = sum(run.stage_us.values()) or 1
    rows = [
        [
            stage,
            spent,
            *([before.stage_us.get(stage, 0.0)] if before else []),
            "#" * round(30 * spent / total),
        ]
        for stage, spent in run.stage_us.items()
    ]
    print_table(["STAGE", "MEAN US", *(["SAVED"] if before else []), "SHARE"], rows)
    click.echo()
