"""How a law says which stage broke it."""

from stagewire.testing.trial.simulation import Simulation


class Blame(AssertionError):
    """A broken law that is down to one stage. A comparison gives the `other` run, and its title."""

    def __init__(self, stage: str, did: str, other: tuple[str, Simulation] | None = None) -> None:
        super().__init__(f"{stage} {did}")
        self.stage = stage
        self.other = other
