"""How far this node has read one peer's log. No I/O.

A bookmark only moves on, so each peer offers each message once: what was filtered, forged or
pruned does not come round again. The exception is a message that may do better later. It
leaves a hold, to which the bookmark returns when that time has come.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from stagewire.runtime.gossip.envelopes import Ask, Give


class Hold(NamedTuple):
    place: int
    is_due: Callable[[], bool]


@dataclass
class Bookmark:
    log: str = ""
    place: int = 0
    furthest: int = 0  # the end of all offers so far
    again_until: int = 0  # It went back for what is offered up to here, and will not put it off.
    lap: int = 0  # how often it went back
    holds: dict[str, Hold] = field(default_factory=dict)  # one for each cause

    @property
    def settled(self) -> int:
        """The place before which nothing is left to fetch."""
        return min([self.place, *(hold.place for hold in self.holds.values())])

    def open(self) -> Ask:
        """The first question of an exchange."""
        for cause, hold in list(self.holds.items()):
            if hold.is_due():
                del self.holds[cause]
                self.place, self.lap = min(self.place, hold.place), self.lap + 1
                self.again_until = self.furthest
        return Ask(self.log, self.place, lap=self.lap)

    def hold(self, cause: str, place: int, is_due: Callable[[], bool]) -> None:
        first = self.holds.get(cause, Hold(place, is_due))
        self.holds[cause] = Hold(min(place, first.place), first.is_due)

    def advance(self, give: Give) -> bool:
        """Move past what the peer has sent. False if we went back since we asked for that."""
        if give.lap != self.lap:
            return False
        if give.log == self.log:
            self.place = max(self.place, give.through)
        else:
            self.log, self.place = give.log, give.through
        return True

    def ask(self, give: Give, want: list[int]) -> Ask | None:
        """The next question, or None at the end of the log."""
        self.furthest = max(self.furthest, give.end)
        if not want:
            self.place = max(self.place, give.end)
        return Ask(self.log, give.end, want, self.lap) if want or give.more else None
