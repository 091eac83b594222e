"""`--html`: one file with no script, which fetches nothing."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from html import escape
from importlib.resources import files
from math import ceil, floor, log10
from string import Template

from stagewire.cli.commands.bench import report
from stagewire.cli.commands.bench.bottleneck import duration
from stagewire.cli.commands.bench.results import Measured, Point
from stagewire.cli.output import printable

_WIDTH, _HEIGHT = 760, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 736, 24, 252
_SERIES = {"p50": "p50_us", "p99": "p99_us", "p99.9": "p999_us"}


def render(name: str, runs: Sequence[Measured], saved: Mapping[str, Measured]) -> str:
    frame = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    parts = [_overview(runs)] if len(runs) > 1 else []
    for number, run in enumerate(runs):
        parts += [f'<section id="k{number}">', *_section(run, saved.get(run.kind)), "</section>"]
    when = datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")
    return frame.substitute(name=_text(name), when=when, body="\n".join(parts))


def _text(text: str) -> str:
    return escape(printable(text))


def _prose(text: str) -> str:
    """Our own sentences, in which backquotes mark code."""
    parts = _text(text).split("`")
    return "".join(f"<code>{p}</code>" if i % 2 else p for i, p in enumerate(parts))


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]], style: str = "") -> str:
    head = "".join(f"<th>{each}</th>" for each in heads)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="wide"><table class="{style}"><tr>{head}</tr>{body}</table></div>'


def _overview(runs: Sequence[Measured]) -> str:
    rows = [
        [
            f'<a href="#k{number}">{_text(run.kind)}</a>',
            "none" if run.problem else report.rate(run.per_second),
            _text(run.bottleneck),
        ]
        for number, run in enumerate(runs)
    ]
    return f"<section>{_table(['Kind', 'Messages a second', 'Bottleneck'], rows)}</section>"


def _section(run: Measured, before: Measured | None) -> Iterator[str]:
    yield f'<h2>{_text(run.kind)}</h2><p class="rate">{_text(report.headline(run))}</p>'
    if run.problem:
        yield f'<p class="finding problem">{_text(run.problem[0].upper() + run.problem[1:])}</p>'
    else:
        yield f'<p class="finding"><strong>Bottleneck under load: {_text(run.bottleneck)}</strong>'
        yield f"<br>{_prose(run.cause)} {_prose(run.advice)}</p>"
    facts = report.facts(run, before)
    yield f"<dl>{''.join(f'<dt>{_text(k)}</dt><dd>{_text(v)}</dd>' for k, v in facts)}</dl>"
    if points := [point for point in run.curve if point.latency.samples]:
        yield "<h3>Latency against load</h3>"
        yield _legend({f"s{index}": name for index, name in enumerate(_SERIES)})
        yield f'<div class="wide">{"".join(_chart(points))}</div>'
        yield f"<details><summary>The numbers</summary>{_numbers(points)}</details>"
    if not run.problem:
        yield "<h3>Time by stage, for each message under load</h3>"
        yield _legend({"s0": "CPU", "s1": "Blocks the event loop"})
        yield _stages(run)
        yield f"<p>{_text(report.OUTSIDE)}</p>"


def _legend(names: Mapping[str, str]) -> str:
    keys = (f'<span><i class="{style}"></i>{name}</span>' for style, name in names.items())
    return f'<p class="legend">{"".join(keys)}</p>'


def _chart(points: Sequence[Point]) -> Iterator[str]:
    low = floor(log10(max(1, min(point.latency.p50_us for point in points))))
    high = max(low + 1, ceil(log10(max(1, *(point.latency.p999_us for point in points)))))
    most = max(point.offered for point in points)
    unit = 10 ** floor(log10(most / 6))
    step = next(unit * times for times in (1, 2, 5, 10) if most / (unit * times) <= 6)
    steps = ceil(most / step)

    def x(per_second: float) -> str:
        return f"{_LEFT + (_RIGHT - _LEFT) * per_second / (step * steps):.1f}"

    def y(us: float) -> str:
        return f"{_BOTTOM - (_BOTTOM - _TOP) * (log10(max(1, us)) - low) / (high - low):.1f}"

    yield f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Latency against load">'
    for power in range(low, high + 1):
        at, label = y(10**power), duration(10**power).replace(".0 ", " ")
        yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{at}" y2="{at}"/>'
        yield f'<text x="{_LEFT - 8}" y="{at}" dy="4" text-anchor="end">{label}</text>'
    for tick in (step * index for index in range(steps + 1)):
        yield f'<text x="{x(tick)}" y="{_BOTTOM + 20}" text-anchor="middle">{tick:,g}</text>'
    yield f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">'
    yield "Messages offered a second</text>"
    for index, (name, field) in reversed(list(enumerate(_SERIES.items()))):
        values = [(point.offered, getattr(point.latency, field)) for point in points]
        line = " ".join(f"{x(offered)},{y(us)}" for offered, us in values)
        yield f'<g class="s{index}"><polyline points="{line}"/>'
        for offered, us in values:
            tip = f"{name} {duration(us)} at {report.rate(offered)} a second"
            yield f'<circle cx="{x(offered)}" cy="{y(us)}" r="4"><title>{tip}</title></circle>'
        yield "</g>"
    yield "</svg>"


def _numbers(points: Sequence[Point]) -> str:
    rows = [
        [
            report.rate(point.offered),
            report.rate(point.per_second),
            *(duration(getattr(point.latency, field)) for field in _SERIES.values()),
            f"{point.latency.samples:,}",
        ]
        for point in points
    ]
    return _table(["Offered a second", "Handled a second", *_SERIES, "Messages"], rows)


def _stages(run: Measured) -> str:
    most = max(stage.busy_us for stage in run.under_load) or 1
    rows = []
    for stage in run.under_load:
        name = _text(stage.name)
        name = f"<strong>{name}</strong>" if stage.name == run.bottleneck else name
        parts = enumerate((stage.cpu_us, stage.blocked_us))
        bar = "".join(f'<i class="s{i}" style="width:{us / most:.1%}"></i>' for i, us in parts)
        alone = run.stage_us.get(stage.label, 0)
        times = (stage.cpu_us, stage.blocked_us, stage.waited_us, alone)
        rows.append(
            [
                f"<small>{stage.direction}</small> {name}",
                f'<span class="bar">{bar}</span>',
                *(duration(us) if us >= 0.05 else "" for us in times),
            ]
        )
    return _table(["Stage", "", "CPU", "Blocks", "Waits", "Alone"], rows, "stages") + (
        '<p class="aside">While a stage waits, other messages go on, so a long wait need not limit '
        "the rate. Alone is the stage's whole time with one message in flight.</p>"
    )
