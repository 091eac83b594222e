"""How a law says that it is broken, and by which stage."""

from stagewire.testing.trial.simulation import Simulation
from stagewire.testing.trial.traffic import Traffic


class LawBroken(AssertionError):
    """Its text is the story."""

    law: str  # the law's name
    stage: str  # the stage or handler in which it broke, if that is known
    guilty: str  # the stage or handler of yours to mend or to move
    order: list[str]  # an order of the stages in which the laws held, if one does
    traffic: Traffic  # from `check`, the shortest found that breaks it
    seed: int  # repeats the search


class Blame(AssertionError):
    """A broken law that is down to one stage. A comparison gives the `other` run, and its title."""

    def __init__(self, stage: str, did: str, other: tuple[str, Simulation] | None = None) -> None:
        super().__init__(f"{stage} {did}")
        self.stage = stage
        self.other = other
