"""The APP of `check`, `orders` and `bench`, and its `--samples`."""

from pathlib import Path
from typing import Any

import click

from stagewire.behaviors.behavior import Behavior
from stagewire.cli import options
from stagewire.cli.records import read_payloads
from stagewire.testing.targets.choose import target_of
from stagewire.testing.targets.target import Target

samples_option = click.option(
    "--samples", metavar="FILE", help="Real payloads to start from, as JSON Lines or an array."
)


def load_target(app: str) -> Target:
    """`module:attribute`, the folder of a CKP kernel, or the BeamLine router's config folder."""
    folder = Path(app)
    if (folder / "conceptkernel.yaml").is_file():
        from stagewire.protocols.ckp import NatsKernelLoop

        return target_of(NatsKernelLoop(folder))
    if (folder / "router.toml").is_file() or any(folder.glob("policies/*/*.json")):
        from stagewire.protocols.beamline import Router

        return target_of(Router(folder))
    return target_of(options.load_app(app))


def read_samples(file: str | None, target: Target, behavior: Behavior[Any]) -> list[Any]:
    """The payloads in a file. A protocol's are the JSON that its target makes messages of."""
    reader = behavior if target.shape(behavior) is None else Behavior(behavior.kind, dict[str, Any])
    return [payload for _, payload in read_payloads(file, reader)] if file else []
