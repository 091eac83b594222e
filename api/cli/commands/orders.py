"""`stagewire orders`."""

from itertools import groupby

import click

from stagewire.cli.output import print_json
from stagewire.cli.searching import Search, safe, search_options, silenced
from stagewire.testing.search.stage_orders import Swap, swaps
from stagewire.testing.trial.behavior_under_test import Subject

_EXAMPLES = 60
_COLORS = {"free": "green", "matters": "yellow", "refused": "red"}


@click.command()
@search_options
@click.option("--built-in", is_flag=True, help="Also try the pairs of two built-in stages.")
def orders(search: Search, built_in: bool) -> None:
    """Show which neighbouring stages may be swapped, and why the others may not."""
    rows: list[Swap] = []
    for target, behavior in search.behaviors:
        subject = Subject(behavior, target, handlers=search.handlers, stand_ins=search.stand_ins)
        with silenced():
            examples = search.examples(subject, _EXAMPLES)
            found = swaps(
                subject, search.payloads(subject), examples, search.seed, built_in=built_in
            )
        rows += found
        if found and not search.as_json:
            _show(found)
    if search.as_json:
        print_json(rows)
    else:
        if not built_in:
            click.echo("Pairs of two built-in stages are left out: add --built-in to try them.")
        click.echo(f"Repeat with --seed {search.seed}.")


def _show(rows: list[Swap]) -> None:
    """First the map, and then the stories."""
    width = max((len(" -> ".join(row.stages)) for row in rows), default=0)
    for (kind, direction), pairs in groupby(rows, lambda row: (row.kind, row.direction)):
        click.secho(safe(f"{kind}, {direction}"), bold=True)
        for row in pairs:
            verdict = click.style(f"{row.verdict:<7}", fg=_COLORS[row.verdict])
            click.echo(f"  {verdict}  " + safe(f"{' -> '.join(row.stages):<{width}}  {row.reason}"))
    for row in (row for row in rows if row.story):
        title = f"{' and '.join(row.stages)}, as they are and swapped:"
        click.echo(safe(f"\n{title}\n\n{row.story}"))
    click.echo()
