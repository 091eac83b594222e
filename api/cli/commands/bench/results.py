"""What a run finds. This is also the format of `--json`, so a new field needs a default."""

from collections.abc import Iterable
from math import ceil

import msgspec


class Latency(msgspec.Struct):
    p50_us: float = 0
    p90_us: float = 0
    p99_us: float = 0
    p999_us: float = 0
    max_us: float = 0
    samples: int = 0

    @classmethod
    def of(cls, seconds: Iterable[float]) -> "Latency":
        if not (times := sorted(seconds)):
            return cls()
        p50, p90, p99, p999, most = (
            times[ceil(len(times) * thousandths / 1000) - 1] * 1e6
            for thousandths in (500, 900, 990, 999, 1000)
        )
        return cls(p50, p90, p99, p999, most, len(times))


class Round(msgspec.Struct):
    """`quiet` is the rate without the time that other programs kept the event loop off a core.

    `quietest` also leaves out such waits of our other threads and processes.
    """

    per_second: float
    quiet: float
    quietest: float
    cpu_us: float  # for each handled message
    calibration_us: float  # the CPU time of a fixed loop, which tells the machine's speed


class StageLoad(msgspec.Struct):
    """One stage's time under load, as a mean over all the messages that were sent."""

    name: str
    direction: str  # empty for what lies outside all stages
    cpu_us: float
    blocked_us: float = 0  # It held the event loop, and used no CPU.
    waited_us: float = 0  # It let other work go on.
    in_turn: bool = False

    @property
    def label(self) -> str:
        return f"{self.direction} {self.name}".strip()

    @property
    def busy_us(self) -> float:
        return self.cpu_us + self.blocked_us


class Point(msgspec.Struct):
    """What came of one steady load."""

    offered: float
    per_second: float
    latency: Latency


class Measured(msgspec.Struct):
    kind: str
    way: str
    count: int
    per_second: float  # handled messages, in the median round
    p50_us: float  # of a lone message, or else at `rate`
    p99_us: float
    outcomes: dict[str, int]  # of the median round
    stage_us: dict[str, float]  # for a lone message
    p999_us: float = 0
    handled: int = 0
    handlers: bool = False
    handlers_left_out: bool = False  # It has some, and a stand-in took their place.
    rounds: list[Round] = []
    bottleneck: str = ""
    bound_by: str = ""
    cause: str = ""
    advice: str = ""
    under_load: list[StageLoad] = []
    rate: float | None = None
    latency: Latency | None = None  # at `rate`
    capacity: float = 0  # the rate with as many in flight as it takes
    curve: list[Point] = []
    problem: str = ""  # why there is no rate
