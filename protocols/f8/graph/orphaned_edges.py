"""Which halves of cross edges have lost their partner. Pure."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from stagewire.protocols.f8.graph.compiler import lone_halves
from stagewire.protocols.f8.graph.model import HalfEdge, Subgraph

# A client that applies compiled subgraphs itself has this long between the two halves.
GRACE = 5.0

_Half = tuple[str, HalfEdge]  # with the ID of the instance that holds it


class OrphanedEdges:
    """Sees each graph that the daemon reads or writes, to tell lost partners from late ones."""

    def __init__(self) -> None:
        self._paired: set[_Half] = set()  # now or earlier
        self._lone_since: dict[_Half, float] = {}

    def see(
        self, subgraphs: Mapping[str, Subgraph], gone: Collection[str], now: float
    ) -> dict[str, set[str]]:
        """By instance, the edges whose halves it should drop. Those in `gone` unregistered."""
        lone = lone_halves(subgraphs)
        halves = {(name, half) for name, each in subgraphs.items() for half in each.half_edges}
        self._paired = (halves - lone) | (self._paired & lone)
        # A peer that is unknown may only be waiting to register with a daemon that is new.
        self._lone_since = {
            (name, half): self._lone_since.get((name, half), now)
            for name, half in lone
            if half.peer in subgraphs or half.peer in gone
        }
        lost = defaultdict(set)
        for name, half in lone:
            waited = now - self._lone_since.get((name, half), now)
            if (name, half) in self._paired or waited > GRACE:
                lost[name].add(half.edge_id)
        return lost
