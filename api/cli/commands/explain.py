"""`stagewire explain`."""

from typing import Any

import click
import msgspec

from stagewire.behaviors.behavior import Behavior
from stagewire.behaviors.wires.plain import codec_of
from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import print_json
from stagewire.pipeline.engine import Pipeline
from stagewire.pipeline.stage import StageLike
from stagewire.runtime.app import Runtime
from stagewire.stages.notify import NotifyStage


class Explained(msgspec.Struct):
    kind: str
    description: str
    payloads: dict[int, str]
    wire: str
    route: str | None
    emit: list[str]
    receive: list[str]
    on_emit_error: str
    on_receive_error: str
    concurrency: int


@click.command()
@app_argument
@json_option
@click.option("--mermaid", is_flag=True, help="Print a Mermaid flowchart.")
def explain(app: Runtime, as_json: bool, mermaid: bool) -> None:
    """Show each behavior's pipelines, with the defaults filled in."""
    behaviors = [explained(behavior) for behavior in app.behaviors]
    for behavior, it in zip(app.behaviors, behaviors, strict=True):
        if (names := list(app._binding(behavior).all_handlers())) and not behavior.listen:
            it.receive[-1:] = names
    if as_json:
        print_json(behaviors)
    elif mermaid:
        click.echo("\n".join(_flowchart(behaviors)))
    else:
        for behavior, it in zip(app.behaviors, behaviors, strict=True):
            if not app.receives(behavior):
                it.receive[-1] = "no handler"
        click.echo("\n\n".join(map(in_words, behaviors)))


def explained(behavior: Behavior[Any]) -> Explained:
    route = behavior.transport.route if behavior.transport else None
    queue = f" (queue {route.queue})" if route and route.queue else ""
    codec = codec_of(behavior.wire)
    return Explained(
        behavior.kind,
        behavior.description,
        {version: _type_name(declared) for version, declared in behavior.types.items()},
        type(behavior.wire).__name__ + (f"({codec.name})" if codec else ""),
        f"{route.transport} {route.address}{queue}".strip() if route else None,
        _names(behavior.emit),
        _names(behavior.receive) + ([] if behavior.listen else ["handler"]),
        repr(behavior.strategy(emitting=True)),
        repr(behavior.strategy(emitting=False)),
        behavior.concurrency,
    )


def in_words(it: Explained) -> str:
    payloads = ", ".join(f"{name} (v{version})" for version, name in it.payloads.items())
    on_error = it.on_receive_error
    if it.on_emit_error != on_error:
        on_error = f"emit: {it.on_emit_error}; receive: {on_error}"
    rows = {
        "payload": f"{payloads}, as {it.wire}",
        "route": it.route or "none",
        "emit": " -> ".join(it.emit),
        "receive": " -> ".join(it.receive),
        "on error": on_error,
    }
    title = click.style(it.kind, bold=True) + (f": {it.description}" if it.description else "")
    return "\n".join([title, *(f"  {label:<9} {text}" for label, text in rows.items())])


def _names(stages: tuple[StageLike, ...]) -> list[str]:
    # Notify runs only where there are observers, but it has its place either way.
    return Pipeline(NotifyStage([print]) if isinstance(s, NotifyStage) else s for s in stages).names


def _type_name(declared: Any) -> str:
    return declared.__name__ if isinstance(declared, type) else str(declared).replace("typing.", "")


def _flowchart(behaviors: list[Explained]) -> list[str]:
    lines = ["flowchart LR"]
    for number, it in enumerate(behaviors):
        boxes = [f'b{number}e{i}["{_label(name)}"]' for i, name in enumerate(it.emit)]
        boxes.append(f'b{number}r(["{_label(it.route or "no transport")}"])')
        boxes += [f'b{number}r{i}["{_label(name)}"]' for i, name in enumerate(it.receive)]
        lines += [
            f'  subgraph b{number}["{_label(it.kind)}"]',
            f"    {' --> '.join(boxes)}",
            "  end",
        ]
    return lines


def _label(text: str) -> str:
    return "".join(c if c.isalnum() or c in " .:/_-" else f"#{ord(c)};" for c in text)
