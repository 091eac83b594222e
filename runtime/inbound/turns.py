"""Whose turn it is: arrival order per key, and at most so many handlers at once.

A message with an ordering key keeps its place while it waits for another try. Its line is then
paused, and those behind it are held too. A held message costs no task, so other keys go on.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable
from math import inf

import msgspec

from stagewire.pipeline.clock import Clock, Timer

UNORDERED = object()
"""Return it from an `ordering_key` for a message that need not wait for any other."""
ONE_LINE = object()  # the key of all messages where handlers run one at a time


class Turns:
    def __init__(self, concurrency: int, clock: Clock) -> None:
        self.concurrency = self.free = concurrency
        self.clock = clock
        self.one_line: deque[Ticket] = deque()
        self.lines: dict[Hashable, deque[Ticket]] = {ONE_LINE: self.one_line}
        self.paused: set[Hashable] = set()
        self.next_up: deque[Ticket] = deque()  # first in their lines, and waiting for a slot
        self.timers: dict[Ticket, Timer] = {}
        self.sharing = 0  # in a batch or on a thread's queue, where they need no slot
        self.closed = False

    @property
    def running(self) -> int:
        return self.concurrency - self.free + self.sharing

    def ticket(self, key: Hashable) -> "Ticket":
        if key is ONE_LINE:
            self.one_line.append(ticket := Ticket(self, key, self.one_line))
        elif key is UNORDERED:
            ticket = Ticket(self, key)
        else:
            line = self.lines.setdefault(key, deque())
            line.append(ticket := Ticket(self, key, line, True))
        return ticket

    def close(self) -> None:
        """Resume no more held messages."""
        self.closed = True
        while self.timers:
            self.timers.popitem()[1].cancel()


class Ticket(msgspec.Struct, eq=False):
    """One message's place in line. Take it on arrival, and `leave` or `hold` on every path."""

    _turns: "Turns"
    _key: Hashable
    _line: "deque[Ticket] | None" = None
    keyed: bool = False
    running: bool = False
    patient: bool = False  # A caller waits for it, so it is never held.
    ahead: bool = False  # It needs no turn.
    _sharing: bool = False
    _called: "asyncio.Future[bool] | None" = None
    _due: float | None = None  # once it has been held
    _resume: Callable[[], object] | None = None
    _deferred: list[Callable[[], None]] | None = None

    @property
    def was_held(self) -> bool:
        return self._due is not None

    @property
    def waiting(self) -> bool:
        return self._called is not None and not self._called.done()

    def start(self) -> "asyncio.Future[bool] | None":
        """Take the turn, or return what to wait for. That gives False if it must be held."""
        if self.ahead:
            return None
        turns = self._turns
        if self._line is None and self._key is not UNORDERED:
            self._join()
        if first := self._line is None or self._line[0] is self:
            if turns.paused:
                turns.paused.discard(self._key)
            if turns.free:
                turns.free -= 1
                self.running = True
                return None
        self._called = asyncio.get_running_loop().create_future()
        if first:
            turns.next_up.append(self)
        elif self._key in turns.paused and not self.patient:
            self._called.set_result(False)
        return self._called

    def step_aside(self) -> None:
        """This message is about to wait for a later one, such as its own copy."""
        if self.was_held and self._line is not None and self._line[0] is self:
            self._pause()  # It was held and is now first, so the others make way.
        elif not self.running:
            self.leave()

    def go_ahead(self) -> None:
        """Need no turn, as a handler that has one is waiting for this message."""
        called, self._called = self._called, None
        self.leave()
        self._key, self.keyed, self.ahead = UNORDERED, False, True
        if called is not None and not called.done():
            called.set_result(True)

    def keep_until_called(self) -> Callable[[], None]:
        """Its handler runs on. Nothing is given up until the returned function is called."""
        deferred = self._deferred = []

        def catch_up() -> None:
            self._deferred = None
            for step in deferred:
                step()

        return catch_up

    def after_handler(self, step: Callable[[], None]) -> None:
        return step() if self._deferred is None else self._deferred.append(step)

    def share_slot(self) -> None:
        """Its handler keeps the order by other means, so the next may join it there."""
        self.free_slot()
        self._sharing = True
        self._turns.sharing += 1

    def free_slot(self) -> None:
        """Let the next message start, unless that has the same key."""
        if self._sharing:
            self._stop_sharing()
        if self._deferred is not None:
            self._deferred.append(self.free_slot)
        elif self.keyed:
            self._call_next()
        else:
            self.leave()

    def leave(self) -> None:
        """Give up the place. To `start` after that is to go to the end of the line."""
        if self._sharing:
            self._stop_sharing()
        if self._deferred is not None:
            return self._deferred.append(self.leave)
        turns, line = self._turns, self._line
        if line is not None:
            self._line = None
            if line[0] is not self:
                line.remove(self)
            else:
                line.popleft()
                if turns.paused:
                    turns.paused.discard(self._key)
                if line:
                    line[0]._move_up()
                elif self.keyed:
                    del turns.lines[self._key]
        if self.running:
            self.running = False
            turns.free += 1
        return self._call_next() if turns.next_up else None

    def hold(self, wait: float, resume: Callable[[], object]) -> None:
        """Keep the place. `resume` is called after `wait` seconds, and once it is first."""
        if self._deferred is not None:
            return self._deferred.append(lambda: self.hold(wait, resume))
        self.free_slot()
        if self._line is None and self.keyed:
            self._join()
        self._called, self._resume = None, resume
        self._due = self._turns.clock.monotonic() + wait
        if self._line is None or self._line[0] is self:
            self._move_up()
        return None

    def _stop_sharing(self) -> None:
        self._sharing = False
        self._turns.sharing -= 1

    def _join(self) -> None:
        self._line = self._turns.lines.setdefault(self._key, deque())
        self._line.append(self)

    def _move_up(self) -> None:
        """It has become first in its line."""
        turns = self._turns
        if self._resume is None or self._due is None:
            if self._called is not None:
                turns.next_up.append(self)
        elif (wait := self._due - turns.clock.monotonic()) <= 0:
            self._wake()
        elif not turns.closed:
            self._pause()
            if wait < inf:
                turns.timers[self] = turns.clock.call_later(wait, self._wake)

    def _wake(self) -> None:
        resume, self._resume = self._resume, None
        self._turns.timers.pop(self, None)
        if resume is not None and not self._turns.closed:
            resume()

    def _pause(self) -> None:
        if self._line is None:
            return
        self._turns.paused.add(self._key)
        waiting = []
        for ticket in reversed(self._line):
            if ticket._resume is not None:  # Those before it were told at an earlier pause.
                break
            if ticket._called is not None and ticket.waiting and not ticket.patient:
                waiting.append(ticket._called)
        for called in reversed(waiting):
            called.set_result(False)

    def _call_next(self) -> None:
        turns = self._turns
        if self.running:
            self.running = False
            turns.free += 1
        while turns.next_up and turns.free:
            ticket = turns.next_up.popleft()
            if ticket._called is not None and not ticket._called.done():
                turns.free -= 1
                ticket.running = True
                ticket._called.set_result(True)
