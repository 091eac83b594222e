"""A run in words, for the terminal and the page."""

import sys
import textwrap
from collections.abc import Iterator
from statistics import median

import click

from stagewire.cli.commands.bench.bottleneck import duration
from stagewire.cli.commands.bench.comparing import change, differences
from stagewire.cli.commands.bench.results import Measured
from stagewire.cli.output import plural, print_table, printable

_CROWDED = 1.15
_KEEPS_UP = 0.95
_BAR = 24
OUTSIDE = (
    "(outside stages) is the CPU between the stages: decoding, queues, acks, the event loop, "
    "and the sending of this load."
)


def headline(run: Measured) -> str:
    if run.problem:
        return f"no rate, {run.way}"
    return f"{rate(run.per_second)} messages a second, {run.way}"


def rate(per_second: float) -> str:
    return f"{per_second:,.{0 if per_second >= 10 else 1}f}"


def facts(run: Measured, before: Measured | None) -> Iterator[tuple[str, str]]:
    """Each with its label."""
    if run.handlers_left_out:
        yield (
            "Note",
            "Your handlers were left out of this rate. Add --handlers to measure them too.",
        )
    if run.outcomes:
        yield "Outcomes", ", ".join(f"{n:,} {name}" for name, n in run.outcomes.items())
    if run.problem:
        return
    if run.handled < run.count / 2:
        yield "Note", f"Only {run.handled:,} of {run.count:,} were handled, and only those count."
    yield "Rounds", _rounds(run)
    if run.rate and run.latency:
        times = run.latency
        marks = ("p50", "p90", "p99", "p99.9", "max")
        values = (times.p50_us, times.p90_us, times.p99_us, times.p999_us, times.max_us)
        listed = ", ".join(f"{m} {duration(v)}" for m, v in zip(marks, values, strict=True))
        yield f"At {rate(run.rate)} a second", f"{listed}, from when each was due"
        if run.per_second * run.count / run.handled < _KEEPS_UP * run.rate:
            yield "Note", "It did not keep up, so a longer run would show longer waits."
        if times.samples < 1000:
            yield "Note", f"p99.9 needs 1,000 messages, and this had {times.samples:,}."
        yield "At full load", f"{rate(run.capacity)} a second"
    else:
        yield "One at a time", f"p50 {duration(run.p50_us)}, p99 {duration(run.p99_us)}"
    if before is not None:
        yield "Against the saved run", _against(before, run)


def show(run: Measured, before: Measured | None) -> None:
    click.secho(f"{printable(run.kind)}: {headline(run)}", bold=True)
    for label, text in facts(run, before):
        _say(f"{label}: {text}")
    if not run.problem:
        click.echo()
        _show_stages(run, before)
        _say(OUTSIDE, indent="")
        click.echo()
        click.secho(f"Bottleneck under load: {printable(run.bottleneck)}", bold=True)
        _say(f"{run.cause} {run.advice}", indent="")
    click.echo()


def _rounds(run: Measured) -> str:
    rates = [each.per_second for each in run.rounds]
    text = f"{len(rates)} of {plural(run.count, 'message')}"
    if len(rates) > 1:
        text += f", from {rate(min(rates))} to {rate(max(rates))} a second"
    text += f", with {duration(median(each.cpu_us for each in run.rounds))} of CPU a message"
    if (quiet := median(each.quiet for each in run.rounds)) > _CROWDED * run.per_second:
        text += f". The machine was busy: with a core to itself, about {rate(quiet)} a second"
    return text


def _against(before: Measured, run: Measured) -> str:
    found = change(before, run)
    text = f"{found.measured:.2f}x the rate"
    if abs(found.likely / found.measured - 1) > 0.05:
        text += f", or {found.likely:.2f}x on an equally busy machine"
    text += f": {found.verdict} ({found.low:.2f}x to {found.high:.2f}x)."
    if before.rounds:
        now, then = (median(each.cpu_us for each in r.rounds) for r in (run, before))
        text += f" {now / then:.2f}x the CPU a message."
    if before.p50_us > 0 and before.p99_us > 0 and before.rate == run.rate:
        text += f" {run.p50_us / before.p50_us:.2f}x the p50,"
        text += f" {run.p99_us / before.p99_us:.2f}x the p99."
    if unlike := differences(before, run):
        text += f" That run was made {' and '.join(unlike)}."
    return text


def _show_stages(run: Measured, before: Measured | None) -> None:
    total = sum(stage.busy_us for stage in run.under_load) or 1
    saved = {stage.label: stage.cpu_us for stage in before.under_load} if before else {}
    heads = ["STAGE (US A MESSAGE)", "CPU", *(["SAVED"] if saved else []), "BLOCKS", "WAITS"]
    rows = [
        [
            stage.label,
            float(stage.cpu_us),
            *([float(saved.get(stage.label, 0))] if saved else []),
            float(stage.blocked_us),
            round(stage.waited_us),
            float(run.stage_us.get(stage.label, 0)),
            "#" * round(_BAR * stage.busy_us / total),
        ]
        for stage in run.under_load
    ]
    print_table([*heads, "ALONE", "BUSY"], rows)


def _say(text: str, indent: str = "  ") -> None:
    # In a pipe each fact stays on one line, so that it can be searched for.
    wraps = sys.stdout.isatty()
    text = printable(text)
    click.echo(textwrap.fill(text, 100, subsequent_indent=indent) if wraps else text)
