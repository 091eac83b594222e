"""Whose turn it is: arrival order per key, and at most so many handlers at once."""

import asyncio
from collections import deque
from collections.abc import Hashable

UNORDERED = object()


class Turns:
    def __init__(self, concurrency: int) -> None:
        self.free = concurrency
        self.lines: dict[Hashable, deque[Ticket]] = {}
        self.next_up: deque[Ticket] = deque()  # first in their lines, and waiting for a slot


class Ticket:
    """One message's place in line. Take it on arrival, and `leave` on every path."""

    __slots__ = ("_called", "_key", "_line", "_running", "_turns")

    def __init__(self, turns: Turns, key: Hashable) -> None:
        self._turns = turns
        self._key = key
        self._running = False
        self._called: asyncio.Future[None] | None = None
        self._line = None if key is UNORDERED else turns.lines.setdefault(key, deque())
        if self._line is not None:
            self._line.append(self)

    def start(self) -> "asyncio.Future[None] | None":
        """Take the turn, or return what to wait for."""
        turns = self._turns
        first = self._line is None or self._line[0] is self
        if first and turns.free:
            turns.free -= 1
            self._running = True
            return None
        self._called = asyncio.get_running_loop().create_future()
        if first:
            turns.next_up.append(self)
        return self._called

    def step_aside(self) -> None:
        """Let later messages go first, as this one is about to wait for one of them."""
        if not self._running:
            self.leave()

    def leave(self) -> None:
        """Give up the place. To `start` after that is to start out of order."""
        turns, line = self._turns, self._line
        if line is not None:
            self._line = None
            was_first = line[0] is self
            line.remove(self)
            if not line:
                del turns.lines[self._key]
            elif was_first and line[0]._called is not None:
                turns.next_up.append(line[0])
        if self._running:
            self._running = False
            turns.free += 1
        while turns.next_up and turns.free:
            ticket = turns.next_up.popleft()
            if ticket._called is not None and not ticket._called.done():
                turns.free -= 1
                ticket._running = True
                ticket._called.set_result(None)
