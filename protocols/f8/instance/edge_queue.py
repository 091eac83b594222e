"""The queue at the receiving end of a data edge, and the strategies that empty it."""

from collections import deque
from copy import deepcopy
from typing import Any, NamedTuple

from stagewire.protocols.f8.graph.model import Edge
from stagewire.protocols.f8.graph.profiles import Port


class _Arrival(NamedTuple):
    value: Any
    at: float


class EdgeQueue:
    def __init__(self, edge: Edge, port: Port) -> None:
        self.edge = edge
        self.port = port
        self._waiting: deque[_Arrival] = deque(maxlen=edge.queue_size)
        self._last_two: deque[_Arrival] = deque(maxlen=2)

    def put(self, value: Any, now: float) -> None:
        arrival = _Arrival(value, now)
        self._waiting.append(arrival)
        self._last_two.append(arrival)

    def take(self, now: float) -> Any:
        """Empty the queue. Returns the value for this tick, or None."""
        strategy, limit = self.edge.strategy, self.edge.timeout_ms / 1000
        source = self._waiting if strategy in ("latest", "average") else self._last_two
        samples = [sample for sample in source if not limit or now - sample.at <= limit]
        self._waiting.clear()
        if not samples:
            return None
        if strategy == "average":
            return self._number(_mean([sample.value for sample in samples]))
        if strategy == "interpolate" and samples[0].at != samples[-1].at:
            (v0, t0), (v1, t1) = samples
            share = (now - t1) / (t1 - t0)
            return v1 if share >= 1 else self._number(v0 * (1 - share) + v1 * share)
        value = samples[-1].value
        # A held value is given again, so its reader must not be able to change it.
        return deepcopy(value) if source is self._last_two and self.port.type == "object" else value

    def _number(self, value: float) -> float:
        return round(value) if self.port.type == "int" else value


def _mean(values: list[float]) -> float:
    mean = sum(map(float, values)) / len(values)
    # Finite samples can still add up to infinity.
    return mean if abs(mean) != float("inf") else sum(value / len(values) for value in values)
